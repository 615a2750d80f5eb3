"""Reading the settings again on SIGHUP."""

import asyncio
import logging
import signal
import time
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Generic, NoReturn, TypeVar

from c37118 import LinkError
from synchrod.errors import Failure
from synchrod.metrics import Status
from synchrod.settings import Section, load_settings
from synchrod.systemd import notify

log = logging.getLogger("synchrod")

_REFUSALS = (Failure, LinkError, OSError, ValueError)

_S = TypeVar("_S", bound=Section)


class Reloader(Generic[_S]):
    """Loads the settings file on each SIGHUP, and hands the result to `apply`.

    `apply` must leave the old settings running when it refuses the new ones. An error of any other kind may
    have struck halfway, so the settings that were `running` are then applied again.
    """

    def __init__(
        self,
        path: Path | None,
        model: type[_S],
        apply: Callable[[_S], Awaitable[None]],
        running: _S | None = None,
    ) -> None:
        self.problem = ""  # why the last reload failed; empty if it succeeded
        self._path = path
        self._model = model
        self._apply = apply
        self._running = running
        self._done = 0
        self._failed = 0
        self._asked = asyncio.Event()

    def listen(self) -> None:
        """Take SIGHUP as a request to reload, if there is a settings file."""
        if self._path:
            asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, self._asked.set)

    async def run(self) -> NoReturn:
        """Carry out each request in turn, and tell systemd. A failed reload is logged and counted."""
        while True:
            await self._asked.wait()
            self._asked.clear()
            notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
            try:
                await self._reload()
            except Exception as error:
                self._failed += 1
                self.problem = f"the settings were not reloaded, and the old ones go on: {_describe(error)}"
                log.error("%s", self.problem)
                log.debug("the reload failed here", exc_info=True)
            else:
                self._done += 1
                self.problem = ""
                log.info("reloaded %s", self._path)
            notify("READY=1")

    async def _reload(self) -> None:
        assert self._path is not None
        settings = await asyncio.to_thread(load_settings, self._path, self._model)
        try:
            await self._apply(settings)
        except _REFUSALS:
            raise
        except Exception:
            if self._running is not None:
                await self._apply(self._running)
            raise
        self._running = settings

    def status(self) -> Status:
        """Return the counts of reloads that succeeded and that failed."""
        return {"reloads": self._done, "reloads_failed": self._failed}


def _describe(error: Exception) -> str:
    return str(error) if isinstance(error, _REFUSALS) else f"{type(error).__name__}: {error}"

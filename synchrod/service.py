"""The life of a daemon: the event loop, signals, and its listeners."""

import asyncio
import contextlib
import gc
import logging
import resource
import signal
import sys
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any, Protocol, TypeVar

import uvloop

from c37118 import LinkError
from synchrod.errors import Failure
from synchrod.logs import daemon_logging
from synchrod.settings import Section, load_settings
from synchrod.systemd import notify

log = logging.getLogger("synchrod")

_SWITCH_INTERVAL = 0.0005  # s that a helper thread may hold the interpreter while the loop waits

_S = TypeVar("_S", bound=Section)


class _Daemon(Protocol):
    async def run(self) -> None: ...


def run_daemon(make: Callable[[_S, Path], _Daemon], model: type[_S], path: Path, log_level: str) -> None:
    """Load the settings, build the daemon with `make`, and run it until SIGTERM or SIGINT."""
    settings = load_settings(path, model)
    with daemon_logging(log_level):
        run_until_signalled(make(settings, path).run())


def run_until_signalled(main: Coroutine[Any, Any, None]) -> None:
    """Run `main` to its end, or cancel it on SIGTERM or SIGINT and return normally."""

    async def supervise() -> None:
        task = asyncio.create_task(main)
        signalled = False

        def stop(number: signal.Signals) -> None:
            nonlocal signalled
            if not signalled:
                signalled = True
                log.info("stopping on %s", number.name)
                notify("STOPPING=1")
                task.cancel()

        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, stop, number)
        try:
            await task
        except asyncio.CancelledError:
            if not signalled:
                raise
        except Exception as raised:
            error: BaseException = raised
            while isinstance(error, BaseExceptionGroup) and len(error.exceptions) == 1:
                error = error.exceptions[0]
            if isinstance(error, LinkError):
                raise Failure(str(error)) from None
            raise error from None

    with contextlib.suppress(ValueError, OSError):  # each link takes a descriptor
        _, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
    sys.setswitchinterval(_SWITCH_INTERVAL)
    gc.freeze()  # a full collection would otherwise walk every imported module, for tens of milliseconds
    uvloop.run(supervise())

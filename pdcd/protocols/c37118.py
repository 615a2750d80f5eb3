"""One way to an input: keeps its link up."""

import asyncio
import logging
import random
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NoReturn, Protocol

from c37118 import Config, LinkError
from c37118.net.backoff import LONGEST_DELAY, next_delay
from c37118.net.connector import Connector
from c37118.net.endpoint import UDP_PUSH
from c37118.net.link import Link, LinkCounters
from c37118.net.ports import Ports
from pdcd.settings import InputSettings

log = logging.getLogger("pdcd")


class Owner(Protocol):
    settings: InputSettings
    counters: LinkCounters
    stored: Config | None
    received: int
    is_retired: bool

    def on_path_config(self, path: "Path") -> None: ...
    def on_doubt(self) -> None: ...
    def on_path_down(self, path: "Path") -> None: ...
    def make_receiver(self, path: "Path") -> Callable[[bytes], None]: ...


class Path(ABC):
    def __init__(self, owner: Owner, url: str) -> None:
        self.url = url
        self.config: Config | None = None
        self.agrees = False  # it is up, and its frames mean what the input's configuration says
        self.connects = 0
        self.link: Link | None = None
        self._owner = owner
        self._why_down = "not tried yet"

    @property
    def why_down(self) -> str:
        """Empty while it is up."""
        return self._why_down

    @property
    def uses_stored(self) -> bool:
        return self.link is not None and self.link.uses_stored

    @property
    def is_flapping(self) -> bool:
        """It keeps changing between two configurations."""
        return False

    @abstractmethod
    async def run(self) -> NoReturn: ...

    def _on_config(self, config: Config) -> None:
        self.connects += bool(self._why_down)
        self.config, self._why_down = config, ""
        self._owner.on_path_config(self)


class LinkPath(Path):
    def __init__(self, owner: Owner, url: str, ports: Ports) -> None:
        super().__init__(owner, url)
        self.options = owner.settings.receiver_options(url)
        self._connector = Connector(url, owner.settings.id, self.options, ports)

    @property
    def why_down(self) -> str:
        if self._why_down and self.link and self.link.complaint and self._connector.only_waits:
            return self.link.complaint
        return self._why_down

    async def run(self) -> NoReturn:
        settings, owner = self._owner.settings, self._owner
        ask_cfg3, delay, logged = settings.cfg3, None, ""
        try:
            while True:
                started, received = time.monotonic(), owner.received
                link, reason = await self._connect_once(ask_cfg3)
                # One that hangs up on CFG-3 is asked for CFG-2. If that fails too, the cause was another.
                if link.config is None:
                    ask_cfg3 = settings.cfg3 and not link.hung_up_on_cfg3
                has_delivered = link.config is not None and owner.received > received
                if reason != logged or has_delivered:
                    log.warning(
                        "%s%s: %s; trying again", owner, f", by {self.url}" * (len(settings.url) > 1), reason
                    )
                    logged = reason
                has_worked = has_delivered and time.monotonic() - started > LONGEST_DELAY
                delay = next_delay(None if has_worked or self._connector.only_waits else delay)
                if not (self._connector.only_waits and link.config):
                    # So that a fleet does not dial in step.
                    await asyncio.sleep(delay * random.uniform(0.8, 1.0))
        finally:
            self._connector.close()

    async def _connect_once(self, ask_cfg3: bool) -> tuple[Link, str]:
        owner, settings = self._owner, self._owner.settings
        # A device that can be asked and does not answer may be booting with a new configuration.
        may_assume = (
            settings.config_file or settings.spontaneous or self._connector.endpoint.scheme == UDP_PUSH
        )
        self.link = link = Link(
            settings.id,
            self._on_config,
            owner.make_receiver(self),
            timeout=settings.timeout_s,
            ask_cfg3=ask_cfg3,
            stored=owner.stored if may_assume else None,
            counters=owner.counters,
        )
        link.on_doubt = owner.on_doubt
        if (self._connector.only_waits or settings.spontaneous) and self._why_down == "not tried yet":
            self._why_down = "waiting for it to send"
            owner.on_path_down(self)
        try:
            await self._connector.connect(link, settings.timeout_s)
            await link.start()
            reason = await link.ended()
        except LinkError as error:
            reason = str(error)
        finally:
            link.close()
        self._why_down, self.agrees = reason, False
        owner.on_path_down(self)
        return link, reason

"""An input over a C37.118 link: connects, and connects again whenever the link ends."""

import asyncio
import logging
import random
import time
from typing import NoReturn

from c37118 import LinkError
from c37118.net.backoff import LONGEST_DELAY, next_delay
from c37118.net.connector import Connector
from c37118.net.endpoint import UDP_PUSH
from c37118.net.link import Link
from c37118.net.ports import Ports
from pdcd.model.adapters import InputAdapter, InputListener
from pdcd.protocols.c37118.settings import C37118InputSettings

log = logging.getLogger("pdcd")


class C37118Input(InputAdapter):
    """Each attempt is a new `Link`, which does the handshake and watches for silence."""

    def __init__(
        self, settings: C37118InputSettings, url: str, listener: InputListener, ports: Ports
    ) -> None:
        self._settings = settings
        self._listener = listener
        self._options = settings.receiver_options(url)
        self._connector = Connector(url, settings.id, self._options, ports)
        self._link: Link | None = None
        self._check_interval = settings.config_check_s

    async def run(self) -> NoReturn:
        """Try again after a delay that grows while the attempts fail."""
        listener, only_waits = self._listener, self._connector.only_waits
        ask_cfg3 = self._settings.cfg3
        delay: float | None = None
        logged_reason = ""
        if only_waits or self._settings.spontaneous:
            listener.on_down("waiting for it to send")
        try:
            while True:
                started, frames_before = time.monotonic(), listener.frames_received
                link, reason = await self._connect_once(ask_cfg3)
                if link.dislikes_checks:
                    self._check_interval = 0.0
                if link.config is None:
                    # One that hangs up on CFG-3 is asked for CFG-2. If that fails too, the cause was another.
                    ask_cfg3 = self._settings.cfg3 and not link.hung_up_on_cfg3
                has_delivered = link.config is not None and listener.frames_received > frames_before
                if reason != logged_reason or has_delivered:
                    log.warning("%s: %s; trying again", listener, reason)
                    logged_reason = reason
                has_worked = has_delivered and time.monotonic() - started > LONGEST_DELAY
                delay = next_delay(None if has_worked or only_waits else delay)
                if not (only_waits and link.config):
                    await asyncio.sleep(delay * random.uniform(0.8, 1.0))  # a fleet must not dial in step
        finally:
            self._connector.close()

    async def _connect_once(self, ask_cfg3: bool) -> tuple[Link, str]:
        """Run one link to its end. Return the link, and why it ended."""
        settings, listener = self._settings, self._listener
        # A device that can be asked and does not answer may be booting with a new configuration.
        may_use_stored = (
            settings.config_file or settings.spontaneous or self._connector.endpoint.scheme == UDP_PUSH
        )
        self._link = link = Link(
            settings.id,
            listener.on_config,
            listener.on_frame,
            timeout=settings.timeout_s,
            ask_cfg3=ask_cfg3,
            stored=listener.stored_config if may_use_stored else None,
            counters=listener.counters,
            check_interval=self._check_interval,
        )
        link.on_doubt = listener.on_doubt
        link.on_warning = lambda text: log.warning("%s: %s", listener, text)
        try:
            await self._connector.connect(link, settings.timeout_s)
            await link.start()
            reason = await link.ended()
        except LinkError as error:
            reason = str(error)
        finally:
            link.close()
        listener.on_down(reason)
        return link, reason

    def close(self) -> None:
        """Close the link."""
        if self._link:
            self._link.close()

    def refresh(self) -> None:
        """Load the TLS files again, for the next connection."""
        if self._settings.tls and self._options.tls:
            self._settings.tls.load_into(self._options.tls)

    def explain_down(self, reason: str) -> str:
        """A link that only waits makes no attempts that could fail, so what has come to it says more."""
        if self._connector.only_waits and self.complaint:
            return self.complaint
        return reason

    @property
    def complaint(self) -> str:
        """What the link last had to reject."""
        return self._link.complaint if self._link else ""

    @property
    def warning(self) -> str:
        """That another device sends with the same ID, or that the scales of integers are in doubt."""
        return self._link.warning if self._link else ""

    @property
    def uses_stored_config(self) -> bool:
        """Whether the link has fallen back on the stored configuration."""
        return self._link is not None and self._link.uses_stored

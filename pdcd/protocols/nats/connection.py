"""One connection to the broker, kept up for all inputs and outputs."""

import asyncio
import contextlib
import importlib.metadata
import logging
import random
import re
import time
from typing import Any, NoReturn

from c37118.net.backoff import next_delay
from pdcd.settings import NatsSettings
from synchrod.errors import Failure, UsageError
from synchrod.extras import import_extra

log = logging.getLogger("pdcd")

TIMEOUT = 2.0  # s for an answer
NO_SUCH_STREAM = 10059
_STREAM_EXISTS = 10058
#: The server's words for a stream that is larger than its store, or than the account's limit.
_NO_ROOM = re.compile("insufficient storage|exceeds account limit")
_SIZES_TRIED = [1 << power for power in range(42, 15, -1)]  # bytes, from 4 TiB down to 64 KiB
_SHARE_OF_ROOM = 0.75  # a stream that may fill the store is refused before it drops its old messages
_LEAST_VERSION = (2, 17)
_LONGEST_SECRET = 65_536  # characters
_LASTING = 10.0  # s; the loss of a shorter connection is no news
_CAUSES = {
    "ServiceUnavailableError": "JetStream is not ready, or is off (nats-server -js)",
    "NoRespondersError": "JetStream is not ready, or is off (nats-server -js)",
    "NoStreamResponseError": "the stream has no leader, or does not cover these subjects",
    "TimeoutError": "it does not answer",
    "StaleConnectionError": "it does not answer",
}


class Broker:
    """The connection to one of the servers of `[nats]`. `problem` is empty while it is up.

    The client library's own reconnecting is off: it would buffer what the spools must send in order.
    """

    def __init__(self, settings: NatsSettings) -> None:
        self.settings = settings
        self.problem = "not tried yet"
        self.duplicate_window = settings.spool_s  # s for which the stream remembers a message's ID
        self._nats = import_extra("nats", "nats")
        self._api = import_extra("nats.js.api", "nats")
        #: What any call to the broker may raise.
        self.errors: tuple[type[Exception], ...] = (self._nats.errors.Error, OSError)
        version = tuple(map(int, importlib.metadata.version("nats-py").split(".")[:2]))
        if version < _LEAST_VERSION:
            raise Failure("nats-py 2.17 or later is needed: older ones fall back from TLS to plain text")
        self._options = _login(settings)
        self._client: Any = None
        self._is_up = asyncio.Event()
        self._last_error = ""
        self._task: asyncio.Task[NoReturn] | None = None

    def start(self) -> None:
        """Begin to connect, unless that has begun."""
        self._task = self._task or asyncio.create_task(self._keep_up())

    def subject(self, name: str, *more: str) -> str:
        """Return a whole subject, such as "synchrod.north.data"."""
        return ".".join((self.settings.prefix, name, *more))

    async def client(self) -> Any:
        """Wait for a connection, and return its client."""
        while not (self._client and self._client.is_connected and self._is_up.is_set()):
            if self._is_up.is_set():  # the connection is lost, which `_keep_up` has yet to notice
                await asyncio.sleep(0.02)
            else:
                await self._is_up.wait()
        return self._client

    async def ensure_stream(self, client: Any) -> None:
        """Create the stream if there is none. A stream that exists is used as it is."""
        jetstream = client.jetstream(timeout=TIMEOUT)
        try:
            info = await jetstream.stream_info(self.settings.stream)
        except self.errors as error:
            if getattr(error, "err_code", 0) != NO_SUCH_STREAM:
                raise
            info = await self._create_stream(jetstream)
        self.duplicate_window = info.config.duplicate_window

    async def _create_stream(self, jetstream: Any) -> Any:
        try:
            if self.settings.max_size_gb:
                return await jetstream.add_stream(self._stream_config(self.settings.max_size_gb * 1e9))
            size = await self._create_largest_stream(jetstream)
        except self.errors as error:
            if getattr(error, "err_code", 0) != _STREAM_EXISTS:
                raise
            return await jetstream.stream_info(self.settings.stream)  # another output was quicker
        return await jetstream.update_stream(self._stream_config(size * _SHARE_OF_ROOM))

    async def _create_largest_stream(self, jetstream: Any) -> int:
        """Return the stream's size in bytes. A server does not tell its room, but refuses what exceeds it."""
        for size in _SIZES_TRIED:
            try:
                await jetstream.add_stream(self._stream_config(size))
                break
            except self.errors as error:
                if size == _SIZES_TRIED[-1] or not _NO_ROOM.search(describe_error(error)):
                    raise
        return size

    def _stream_config(self, size: float) -> Any:
        settings = self.settings
        return self._api.StreamConfig(
            name=settings.stream,
            subjects=[f"{settings.prefix}.>"],
            num_replicas=settings.replicas,
            max_age=settings.max_age_hours * 3600,
            max_bytes=int(size),
            discard=self._api.DiscardPolicy.OLD,
            duplicate_window=min(2 * settings.spool_s, settings.max_age_hours * 3600),
        )

    async def _keep_up(self) -> NoReturn:
        """Try the servers in turn, and pause after each round. An outage is logged once."""
        servers = list(self.settings.servers)
        random.shuffle(servers)
        delay: float | None = None
        is_outage_logged = is_flapping = False
        while True:
            for url in servers:
                reason, lasted_s = await self._run_connection(url, is_flapping)
                if lasted_s is not None and lasted_s > _LASTING:
                    delay = None
                    is_outage_logged = is_flapping = False
                elif lasted_s is not None:
                    is_flapping = is_outage_logged
                self._is_up.clear()
                self.problem = f"the broker is away: {url}: {reason}"
                await self._disconnect()
                if not is_outage_logged:
                    log.warning("%s; trying again", self.problem)
                    is_outage_logged = True
            delay = next_delay(delay)
            await asyncio.sleep(min(delay, TIMEOUT))

    async def _run_connection(self, url: str, is_flapping: bool) -> tuple[str, float | None]:
        """Return why the connection ended, and how many seconds it lasted; None if it was never made."""
        self._client = self._nats.NATS()
        self._last_error = ""
        closed = asyncio.Event()

        async def on_closed() -> None:
            closed.set()

        try:
            async with asyncio.timeout(2 * TIMEOUT):
                await self._client.connect(url, error_cb=self._on_error, closed_cb=on_closed, **self._options)
        except Exception as error:  # the client lets many kinds through
            return self._last_error or describe_error(error), None
        log.log(logging.DEBUG if is_flapping else logging.INFO, "connected to the broker at %s", url)
        connected_at = time.monotonic()
        self.problem = ""
        self._is_up.set()
        while self._client.is_connected and not closed.is_set():
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(closed.wait(), 0.5)
        reason = self._last_error or "it closed the connection, or does not answer"
        return reason, time.monotonic() - connected_at

    async def _on_error(self, error: Exception) -> None:
        if not self._last_error and self._is_up.is_set() and "permissions" in str(error):
            log.warning("the broker says: %s", describe_error(error))
        self._last_error = describe_error(error)

    async def _disconnect(self) -> None:
        with contextlib.suppress(Exception):
            await asyncio.wait_for(self._client.close(), TIMEOUT)

    async def close(self) -> None:
        """Disconnect, and stop trying."""
        if self._task:
            await stop(self._task)
            await self._disconnect()


async def stop(task: "asyncio.Task[Any]") -> None:
    """Cancel a task until it ends. The client library swallows a cancellation at the wrong moment."""
    while task.cancel():
        await asyncio.wait([task], timeout=0.05)


def describe_error(error: BaseException) -> str:
    """Return an error of the client library in words for the operator: the server's own, if it gave any."""
    text = (
        getattr(error, "description", None)
        or _CAUSES.get(type(error).__name__)
        or getattr(error, "strerror", None)
        or str(error)
    )
    return text.removeprefix("nats: ") or "no answer"


def _login(settings: NatsSettings) -> dict[str, Any]:
    options: dict[str, Any] = {
        "name": "pdcd",
        "allow_reconnect": False,
        "max_reconnect_attempts": 1,
        "reconnect_time_wait": 0,
        "connect_timeout": TIMEOUT,
        "ping_interval": 1,
        "max_outstanding_pings": 4,
    }
    if settings.tls:
        options |= {"tls": settings.tls.context(listens=False), "tls_hostname": settings.tls.name}
    if settings.password_file:
        try:
            with settings.password_file.open(encoding="utf-8-sig") as file:
                secret = file.read(_LONGEST_SECRET).strip()
        except (OSError, UnicodeError) as error:
            raise UsageError(f"password_file {settings.password_file}: {describe_error(error)}") from None
        if settings.user:
            options |= {"user": settings.user, "password": secret}
        else:
            options["token"] = secret
    return options

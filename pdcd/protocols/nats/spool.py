"""Messages that wait for the broker, sent in order and each stored once.

A message leaves the spool only when the broker has confirmed it. After a failure the same messages are sent
again, and the broker drops those that it has already, by their IDs. That works only while the stream
remembers the IDs, so a message is never kept longer than that.
"""

import asyncio
import contextlib
import itertools
import logging
import time
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

from pdcd.protocols.nats.connection import TIMEOUT, Broker, describe_error, stop

log = logging.getLogger("pdcd")

# So much is sent before the answers are awaited.
_BATCH_MESSAGES = 128
_BATCH_BYTES = 1 << 20
_OVERHEAD = 400  # bytes of memory that a waiting message takes beside its payload
_HEADERS = 512  # bytes, at most
_JSON_GROWTH = 10  # about how many times larger a frame is as JSON
_RETRY = 0.25  # s
_FAULTS_LOGGED = 4  # different ones in one outage
_CLOSING_PATIENCE = 2.0  # s


class Message(NamedTuple):
    """One message for the broker."""

    subject: str
    id: str  # by which the broker drops a second copy
    payload: bytes
    headers: dict[str, str]
    #: Turns the payload into what is sent, away from the event loop.
    convert: Callable[[bytes], bytes] | None = None
    #: Returns the message that must be in the stream before this one: its configuration.
    preface: Callable[[], "Message"] | None = None


class Spool:
    """A queue for one subject. Beyond `spool_mb` and `spool_s`, its oldest messages are dropped."""

    def __init__(self, broker: Broker, name: str) -> None:
        self.sent = self.dropped = self.duplicates = 0
        self._broker = broker
        self._name = name
        self._waiting: deque[tuple[float, Message]] = deque()
        self._bytes = 0
        self._max_payload = 0  # bytes, by the server's word
        self._fault = ""
        self._logged_faults: set[str] = set()  # since the last batch that got through
        self._preface_id = ""  # of the preface that was sent last
        self._has_work = asyncio.Event()
        self._task = asyncio.create_task(self._run())

    def __len__(self) -> int:
        return len(self._waiting)

    @property
    def problem(self) -> str:
        """Why the messages do not get through, or nothing."""
        return self._broker.problem or self._fault

    def add(self, message: Message) -> None:
        """Queue a message, without blocking."""
        self._waiting.append((time.monotonic(), message))
        self._bytes += len(message.payload) + _OVERHEAD
        self._trim()
        self._has_work.set()

    def _trim(self) -> None:
        settings = self._broker.settings
        oldest = time.monotonic() - min(settings.spool_s, self._broker.duplicate_window)
        while self._waiting and (self._bytes > settings.spool_mb * 1e6 or self._waiting[0][0] < oldest):
            self._pop()
            self.dropped += 1

    def _pop(self) -> None:
        self._bytes -= len(self._waiting.popleft()[1].payload) + _OVERHEAD

    async def _run(self) -> NoReturn:
        prepared_client = None  # the one that has made sure of the stream
        while True:
            await self._has_work.wait()
            client = await self._broker.client()
            try:
                if prepared_client is not client:
                    await self._broker.ensure_stream(client)
                    prepared_client = client
                    self._preface_id = ""
                    self._max_payload = client.max_payload
                await self._send_batch(client)
                self._fault = ""
                self._logged_faults.clear()
            except Exception as error:  # the client lets many kinds through
                prepared_client = None
                fault = f"the broker does not take its messages: {describe_error(error)}"
                if client.is_connected:
                    self._log_once(fault)
                self._fault = fault
                await asyncio.sleep(_RETRY)
            if not self._waiting:
                self._has_work.clear()

    def _log_once(self, fault: str) -> None:
        if fault not in self._logged_faults and len(self._logged_faults) < _FAULTS_LOGGED:
            self._logged_faults.add(fault)
            log.warning("%s: %s; trying again", self._name, fault)

    async def _send_batch(self, client: Any) -> None:
        self._trim()
        batch = self._next_batch()
        if not batch:
            return
        jetstream = client.jetstream(timeout=TIMEOUT)
        if batch[0].preface:
            preface = batch[0].preface()
            if preface.id != self._preface_id:
                await self._send(jetstream, preface, preface.payload)
                self._preface_id = preface.id
        payloads = await asyncio.to_thread(_payloads, batch) if batch[0].convert else _payloads(batch)
        sendings = (self._send(jetstream, *pair) for pair in zip(batch, payloads, strict=True))
        answers = await asyncio.gather(*sendings, return_exceptions=True)
        for message, answer in zip(batch, answers, strict=True):
            if isinstance(answer, BaseException):
                raise answer
            if self._waiting and self._waiting[0][1] is message:
                self._pop()
            else:  # it was trimmed while on its way, but has arrived after all
                self.dropped -= 1
            self.sent += 1
            if answer.duplicate:
                self.duplicates += 1

    def _next_batch(self) -> list[Message]:
        """Return the oldest messages, as far as they have the same preface."""
        if not self._waiting:
            return []
        _, first = self._waiting[0]
        size = len(first.payload) * _JSON_GROWTH if first.convert else len(first.payload)
        count = min(_BATCH_MESSAGES, max(1, _BATCH_BYTES // (size + 1)))
        oldest = (message for _, message in itertools.islice(self._waiting, count))
        return list(itertools.takewhile(lambda message: message.preface == first.preface, oldest))

    async def _send(self, jetstream: Any, message: Message, payload: bytes) -> Any:
        headers = message.headers | {"Nats-Msg-Id": message.id}
        if len(payload) + _HEADERS > self._max_payload:  # the server would hang up on every subject
            raise ConnectionError(
                f"one has {len(payload)} bytes and its headers, and max_payload is {self._max_payload}"
            )
        return await jetstream.publish(
            message.subject, payload, TIMEOUT, self._broker.settings.stream, headers
        )

    async def close(self) -> None:
        """Give the waiting messages a moment to go, and stop."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_CLOSING_PATIENCE):
                while self._waiting and not self.problem:
                    await asyncio.sleep(0.01)
        if self._waiting:
            log.warning("%s: %d messages were not sent", self._name, len(self._waiting))
        await stop(self._task)


def _payloads(batch: list[Message]) -> list[bytes]:
    return [message.convert(message.payload) if message.convert else message.payload for message in batch]

"""Messages that wait for the broker, sent in order and each stored once."""

import asyncio
import contextlib
import itertools
import logging
import time
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

from pdcd.protocols.nats.connection import TIMEOUT, Broker, describe, stop

log = logging.getLogger("pdcd")

_BATCH, _BATCH_BYTES = 128, 1 << 20  # sent before their answers are awaited
_OVERHEAD = 400  # bytes of memory that a waiting message takes beside its payload
_HEADERS = 512  # bytes, at most
_RETRY = 0.25  # s
_CLOSING_PATIENCE = 2.0  # s


class Message(NamedTuple):
    subject: str
    id: str  # by which the broker drops a second copy
    payload: bytes
    headers: dict[str, str]
    #: Turns the payload into what is sent, away from the event loop.
    convert: Callable[[bytes], bytes] | None = None
    #: Gives what must be in the stream before it.
    preface: Callable[[], "Message"] | None = None


class Spool:
    """Beyond its bounds of size and age, the oldest go. The age is within the stream's memory of IDs."""

    def __init__(self, broker: Broker, name: str) -> None:
        self.sent = self.dropped = self.duplicates = 0
        self._broker, self._name = broker, name
        self._waiting: deque[tuple[float, Message]] = deque()
        self._bytes = self._largest = 0
        self._fault = self._prefaced = ""
        self._has_work = asyncio.Event()
        self._task = asyncio.create_task(self._run())

    def __len__(self) -> int:
        return len(self._waiting)

    @property
    def problem(self) -> str:
        return self._broker.problem or self._fault

    def add(self, message: Message) -> None:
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
        prepared = None
        while True:
            await self._has_work.wait()
            client = await self._broker.client()
            try:
                if prepared is not client:
                    await self._broker.ensure_stream(client)
                    prepared, self._prefaced, self._largest = client, "", client.max_payload
                await self._send_some(client)
                self._fault = ""
            except Exception as error:  # the client lets many kinds through
                fault, prepared = f"the broker does not take its messages: {describe(error)}", None
                if not self._fault and client.is_connected:
                    log.warning("%s: %s; trying again", self._name, fault)
                self._fault = fault
                await asyncio.sleep(_RETRY)
            if not self._waiting:
                self._has_work.clear()

    async def _send_some(self, client: Any) -> None:
        self._trim()
        first = [message for _, message in itertools.islice(self._waiting, _BATCH)]
        if not first:
            return
        preface, jetstream = first[0].preface, client.jetstream(timeout=TIMEOUT)
        if preface and (before := preface()).id != self._prefaced:
            await self._send(jetstream, before, before.payload)
            self._prefaced = before.id
        batch = list(itertools.takewhile(lambda message: message.preface == preface, first))
        batch = batch[: max(1, _BATCH_BYTES // (len(batch[0].payload) * (10 if batch[0].convert else 1) + 1))]
        payloads = await asyncio.to_thread(_payloads, batch) if batch[0].convert else _payloads(batch)
        sendings = (self._send(jetstream, *pair) for pair in zip(batch, payloads, strict=True))
        for message, answer in zip(
            batch, await asyncio.gather(*sendings, return_exceptions=True), strict=True
        ):
            if isinstance(answer, BaseException):
                raise answer
            if self._waiting and self._waiting[0][1] is message:
                self._pop()
            else:  # it was trimmed on its way
                self.dropped -= 1
            self.sent += 1
            self.duplicates += bool(answer.duplicate)

    async def _send(self, jetstream: Any, message: Message, payload: bytes) -> Any:
        headers = message.headers | {"Nats-Msg-Id": message.id}
        if len(payload) + _HEADERS > self._largest:  # the server would hang up on every subject
            raise ConnectionError(
                f"one has {len(payload)} bytes and its headers, and max_payload is {self._largest}"
            )
        return await jetstream.publish(
            message.subject, payload, TIMEOUT, self._broker.settings.stream, headers
        )

    async def close(self) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_CLOSING_PATIENCE):
                while self._waiting and not self.problem:
                    await asyncio.sleep(0.01)
        if self._waiting:
            log.warning("%s: %d messages were not sent", self._name, len(self._waiting))
        await stop(self._task)


def _payloads(batch: list[Message]) -> list[bytes]:
    return [message.convert(message.payload) if message.convert else message.payload for message in batch]

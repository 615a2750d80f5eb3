"""Reads one subject of the stream in order, across lost connections and dead servers.

The client library's ordered consumer does most of it: flow control, heartbeats, and a new consumer when a
message is lost or a server dies. This adds a place that outlasts the connection, and covers two cases that
the library gets wrong. A consumer that is lost before its first message is made again from the start of
the stream. And a stream that is made anew counts from 1 again, which the library does not notice.
"""

import asyncio
import contextlib
from collections.abc import AsyncGenerator
from typing import Any

from pdcd.protocols.nats.connection import NO_SUCH_STREAM, Broker
from synchrod.extras import import_extra

_HEARTBEAT = 0.5  # s; after two to four of them in silence, the library makes a new consumer
_SILENCE = 1.5  # s with no message, after which the stream itself is looked at
_INACTIVE = 10  # s after which the server forgets a consumer that nobody reads
_MESSAGES_AT_A_TIME = 16  # between two turns of the event loop


class OrderedReader:
    """Starts after the stream's newest message. After a failure, it goes on from where it was."""

    def __init__(self, broker: Broker, subject: str) -> None:
        self._broker = broker
        self._subject = subject
        self._api = import_extra("nats.js.api", "nats")
        self._sequence = 0  # in the stream, of the last message taken
        self._has_place = False
        self._stream_created: Any = None

    async def messages(self, jetstream: Any) -> AsyncGenerator[Any, None]:
        """After `find_place`: yield each new message. When this ends or fails, call both again."""
        config = self._api.ConsumerConfig(
            deliver_policy=self._api.DeliverPolicy.BY_START_SEQUENCE,
            opt_start_seq=self._sequence + 1,
            inactive_threshold=_INACTIVE,
        )
        subscription = await jetstream.subscribe(
            self._subject,
            stream=self._broker.settings.stream,
            config=config,
            ordered_consumer=True,
            idle_heartbeat=_HEARTBEAT,
        )
        try:
            taken = 0
            while True:
                try:
                    message = await subscription.next_msg(_SILENCE)
                except TimeoutError:
                    if await self.find_place(jetstream):
                        return
                    continue
                sequence = message.metadata.sequence.stream
                if sequence <= self._sequence:
                    return
                yield message
                self._sequence = sequence
                taken += 1
                if taken % _MESSAGES_AT_A_TIME == 0:
                    await asyncio.sleep(0)
        finally:
            with contextlib.suppress(*self._broker.errors):
                await subscription.unsubscribe()

    async def find_place(self, jetstream: Any) -> bool:
        """Look at the stream, and return whether it is another than the last time."""
        try:
            info = await jetstream.stream_info(self._broker.settings.stream)
        except self._broker.errors as error:
            if getattr(error, "err_code", 0) == NO_SUCH_STREAM:
                self._has_place = True  # all that the stream will hold is new
            raise
        if info.created == self._stream_created:
            return False
        self._stream_created = info.created
        self._sequence = 0 if self._has_place else info.state.last_seq
        self._has_place = True
        return True

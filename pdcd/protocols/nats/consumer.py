"""Reads one subject of the stream in order, across lost connections and dead servers."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from typing import Any, NoReturn

from pdcd.protocols.nats.connection import NO_SUCH_STREAM, TIMEOUT, Broker
from synchrod.extras import import_extra

_HEARTBEAT = 0.5  # s; after three of them in silence, the consumer has gone with its server
_INACTIVE = 10  # s after which the server forgets a consumer that nobody reads
_MESSAGES_AT_A_TIME = 16  # between two turns of the event loop


class _MissedSomething(ConnectionError):
    """The consumer must be made anew, from the last message that was taken."""


class OrderedReader:
    """Starts after the stream's newest message. After a failure, it goes on from where it was."""

    def __init__(self, broker: Broker, subject: str) -> None:
        self._broker = broker
        self._subject = subject
        self._api = import_extra("nats.js.api", "nats")
        self._sequence: int | None = None  # in the stream, of the last message taken
        self._stream_created: Any = None  # a stream that is made anew counts from 1 again

    async def read(
        self, client: Any, on_start: Callable[[], None], take: Callable[[Any, Any], Awaitable[None]]
    ) -> NoReturn:
        """Hand each message to `take`, after the JetStream context, until one of `broker.errors` ends it."""
        jetstream = client.jetstream(timeout=TIMEOUT)
        await self._find_place(jetstream)
        assert self._sequence is not None
        inbox = client.new_inbox()
        subscription = await client.subscribe(inbox)
        try:
            config = self._api.ConsumerConfig(
                deliver_subject=inbox,
                filter_subject=self._subject,
                deliver_policy=self._api.DeliverPolicy.BY_START_SEQUENCE,
                opt_start_seq=self._sequence + 1,
                ack_policy=self._api.AckPolicy.NONE,
                flow_control=True,
                idle_heartbeat=_HEARTBEAT,
                inactive_threshold=_INACTIVE,
                num_replicas=1,
                mem_storage=True,
            )
            await jetstream.add_consumer(self._broker.settings.stream, config)
            on_start()
            delivered = 0
            while True:
                message = await subscription.next_msg(3 * _HEARTBEAT)
                if not message.data:
                    await _answer_control_message(client, message, delivered)
                    continue
                delivered += 1
                sequence = message.metadata.sequence
                if sequence.consumer != delivered:
                    raise _MissedSomething("messages came out of order")
                await take(jetstream, message)
                self._sequence = sequence.stream
                if delivered % _MESSAGES_AT_A_TIME == 0:
                    await asyncio.sleep(0)
        finally:
            with contextlib.suppress(*self._broker.errors):
                await subscription.unsubscribe()

    async def _find_place(self, jetstream: Any) -> None:
        try:
            info = await jetstream.stream_info(self._broker.settings.stream)
        except self._broker.errors as error:
            if getattr(error, "err_code", 0) == NO_SUCH_STREAM:  # all that it will hold is new
                self._sequence = 0
            raise
        if self._sequence is None:
            self._sequence = info.state.last_seq
        elif info.created != self._stream_created:
            self._sequence = 0
        self._stream_created = info.created


async def _answer_control_message(client: Any, message: Any, delivered: int) -> None:
    """A message with no data is flow control or a heartbeat, which says how many the server has sent."""
    headers = message.headers or {}
    if reply := message.reply or headers.get("Nats-Consumer-Stalled"):
        await client.publish(reply)
    if headers.get("Status") != "100" or int(headers.get("Nats-Last-Consumer", delivered)) != delivered:
        raise _MissedSomething("its consumer has ended, or has lost messages")

"""The path of an input that reads a subject."""

import asyncio
import contextlib
import logging
import math
import time
from binascii import crc_hqx
from typing import Any, NoReturn

from c37118 import Config
from c37118.config_bytes import parse_config
from c37118.envelope import CRC_START, id_of, type_of
from pdcd.protocols.c37118 import Owner, Path
from pdcd.protocols.nats.connection import NO_SUCH_STREAM, TIMEOUT, Broker, describe, stop
from pdcd.protocols.nats.publisher import CONFIG_HEADER, CONTENT_TYPES
from synchrod.extras import import_extra

log = logging.getLogger("pdcd")

_HEARTBEAT = 0.5  # s; after three of them in silence, the consumer has gone with its server
_RETRY = 0.25  # s
_FLAPPING = 10.0  # s within which a configuration comes back only if two publishers disagree
_GRACE = 2.0  # s before a fault at the start is logged
_CONFIGS_KEPT = 8


class _Restart(ConnectionError):
    """The consumer has missed something, and is made anew from the last message."""


class SubjectPath(Path):
    """It starts after the newest message. Across a lost connection or server it goes on from where it was."""

    def __init__(self, owner: Owner, url: str, broker: Broker) -> None:
        super().__init__(owner, url)
        assert owner.settings.subject is not None
        self._broker, self._name = broker, owner.settings.subject
        self._api = import_extra("nats.js.api", "nats")
        self._receive = owner.make_receiver(self)
        self._sequence: int | None = None  # in the stream, of the last message taken
        self._born: Any = None  # the stream's time of creation; a new one counts from 1 again
        self._digest = ""
        self._configs: dict[str, Config] = {}
        self._heard = time.monotonic()
        self._fault = self._logged = ""
        self._left: dict[str, float] = {}  # when each digest was given up
        self._flapped = self._missed = -math.inf

    @property
    def is_flapping(self) -> bool:
        return time.monotonic() - self._flapped < _FLAPPING

    async def run(self) -> NoReturn:
        tasks = [asyncio.create_task(work) for work in (self._watch(), self._keep_consuming())]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            raise done.pop().exception() or AssertionError("neither ends by itself")
        finally:
            await asyncio.gather(*map(stop, tasks))

    async def _keep_consuming(self) -> NoReturn:
        while True:
            client = await self._broker.client()
            try:
                await self._consume(client)
            except self._broker.errors as error:
                self._fault = describe(error)
                if getattr(error, "err_code", 0) == NO_SUCH_STREAM:  # all that it will hold is new
                    self._sequence = 0
            await asyncio.sleep(_RETRY)

    async def _watch(self) -> NoReturn:
        """It counts as connected through a short outage, so that slots wait for what the broker has kept."""
        timeout = self._owner.settings.timeout_s
        while True:
            await asyncio.sleep(min(timeout / 5, 0.5))
            if time.monotonic() - self._heard > (0 if self._why_down else timeout):
                reason = self._broker.problem or self._fault or "nothing is published on its subject"
                kind = "away" if self._broker.problem else reason  # which the broker's own line tells
                if kind != self._logged and time.monotonic() - self._heard > min(_GRACE, timeout):
                    log.warning("%s: %s", self._owner, reason)
                    self._logged = kind
                self._go_down(reason)

    def _go_down(self, reason: str) -> None:
        is_news = self.agrees or self._why_down == "not tried yet"
        self._why_down, self.agrees, self._digest = reason, False, ""
        if is_news:
            self._owner.on_path_down(self)

    async def _consume(self, client: Any) -> None:
        stream, jetstream = self._broker.settings.stream, client.jetstream(timeout=TIMEOUT)
        info = await jetstream.stream_info(stream)
        if self._sequence is None:
            self._sequence = info.state.last_seq
        elif info.created != self._born:
            self._sequence = 0
        self._born = info.created
        subscription = await client.subscribe(inbox := client.new_inbox())
        try:
            config = self._api.ConsumerConfig(
                deliver_subject=inbox,
                filter_subject=self._broker.subject(self._name, "data"),
                deliver_policy=self._api.DeliverPolicy.BY_START_SEQUENCE,
                opt_start_seq=self._sequence + 1,
                ack_policy=self._api.AckPolicy.NONE,
                flow_control=True,
                idle_heartbeat=_HEARTBEAT,
                inactive_threshold=10,
                num_replicas=1,
                mem_storage=True,
            )
            await jetstream.add_consumer(stream, config)
            self._fault, delivered = "", 0
            while True:
                message = await subscription.next_msg(3 * _HEARTBEAT)
                if not message.data:
                    await self._answer_control(client, message, delivered)
                elif (sequences := message.metadata.sequence).consumer != (delivered := delivered + 1):
                    raise _Restart("messages came out of order")
                else:
                    await self._take(jetstream, message)
                    self._sequence = sequences.stream
                    if delivered % 16 == 0:  # a backlog must not hold up the event loop
                        await asyncio.sleep(0)
        finally:
            with contextlib.suppress(*self._broker.errors):
                await subscription.unsubscribe()

    async def _answer_control(self, client: Any, message: Any, delivered: int) -> None:
        headers = message.headers or {}
        if reply := message.reply or headers.get("Nats-Consumer-Stalled"):
            await client.publish(reply)
        if headers.get("Status") != "100" or int(headers.get("Nats-Last-Consumer", delivered)) != delivered:
            raise _Restart("its consumer has ended, or has lost messages")

    async def _take(self, jetstream: Any, message: Any) -> None:
        if self._owner.is_retired:
            return None
        headers, frame = message.headers or {}, message.data
        digest = headers.get(CONFIG_HEADER, "")
        if headers.get("Content-Type") != CONTENT_TYPES["c37118"] or not digest.isalnum():
            return self._reject('its messages are not of encoding = "c37118"')
        if (id := id_of(frame)) != self._owner.settings.id:
            return self._reject(f"it sends frames with ID {id}")
        if digest != self._digest:
            if (config := self._configs.get(digest) or await self._fetch(jetstream, digest)) is None:
                return self._reject("the configuration of its frames is not in the stream")
            now, was_flapping = time.monotonic(), self.is_flapping
            if self._digest and now - self._left.get(digest, -math.inf) < _FLAPPING:
                self._flapped = now
            if self.is_flapping and not was_flapping:
                log.warning("%s: its publishers have different layouts", self._owner)
            self._left, self._digest = {self._digest: now}, digest
            self._on_config(config)
        assert self.config is not None
        if (
            frame[0] != 0xAA
            or type_of(frame)
            or len(frame) != self.config.data_frame_size
            or crc_hqx(frame, CRC_START)
        ):
            return self._reject("its messages are not the data frames that its configuration describes")
        self._heard, self._fault, self._logged = time.monotonic(), "", ""
        return self._receive(frame)

    async def _fetch(self, jetstream: Any, digest: str) -> Config | None:
        if time.monotonic() - self._missed < _RETRY:
            return None
        subject = self._broker.subject(self._name, "config", digest)
        try:
            stored = await jetstream.get_last_msg(self._broker.settings.stream, subject)
        except import_extra("nats.js.errors", "nats").NotFoundError:
            self._missed = time.monotonic()
            return None
        if config := parse_config(stored.data or b"", self._owner.settings.id):
            self._configs = dict([*self._configs.items(), (digest, config)][-_CONFIGS_KEPT:])
        return config

    def _reject(self, complaint: str) -> None:
        self._owner.counters.rejected += 1
        self._fault = complaint

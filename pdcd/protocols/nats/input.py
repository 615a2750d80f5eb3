"""An input that reads a subject.

Two tasks run side by side. One reads the messages, and fetches the configuration that each names. The other
reports the input as down once no frame has come for `timeout_s`. So the input counts as connected through a
short outage of the broker, and slots wait for the frames that the broker has kept.
"""

import asyncio
import contextlib
import logging
import math
import time
from typing import Any, ClassVar, NoReturn

from c37118 import Config
from c37118.config_bytes import parse_config
from c37118.envelope import id_of, is_data_frame
from pdcd.model.adapters import InputAdapter, InputListener
from pdcd.protocols.nats.connection import TIMEOUT, Broker, describe_error, stop
from pdcd.protocols.nats.consumer import OrderedReader
from pdcd.protocols.nats.output import CONFIG_HEADER, CONTENT_TYPES
from pdcd.protocols.nats.settings import NatsInputSettings
from synchrod.extras import import_extra

log = logging.getLogger("pdcd")

_RETRY = 0.25  # s
_FLAPPING = 10.0  # s within which a configuration comes back only if two publishers disagree
_GRACE = 2.0  # s before a fault at the start is logged
_CONFIGS_KEPT = 8
_DIFFERENT_LAYOUTS = "its publishers have different layouts"


class NatsInput(InputAdapter):
    """Reads the frames that another pdcd's output publishes."""

    delivers_in_order: ClassVar[bool] = True

    def __init__(self, settings: NatsInputSettings, listener: InputListener, broker: Broker) -> None:
        self._settings = settings
        self._listener = listener
        self._broker = broker
        self._reader = OrderedReader(broker, broker.subject(settings.subject, "data"))
        self._is_closed = False
        self._digest = ""  # of the configuration in force; empty while the input is down
        self._frame_size = 0
        self._configs: dict[str, Config] = {}  # by digest
        self._previous_digest = ""
        self._fault = ""  # why the newest message, or the newest attempt to read, gave no frame
        self._reported_reason = self._logged_reason = ""
        # Monotonic times.
        self._heard_at = time.monotonic()
        self._changed_at = self._flapped_at = self._config_missed_at = -math.inf

    async def run(self) -> NoReturn:
        """Read and watch, until cancelled."""
        tasks = [asyncio.create_task(work) for work in (self._watch(), self._keep_reading())]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            raise done.pop().exception() or AssertionError("neither task ends by itself")
        finally:
            await asyncio.gather(*map(stop, tasks))

    def close(self) -> None:
        """Drop the messages that still come."""
        self._is_closed = True

    @property
    def is_flapping(self) -> bool:
        """Whether a configuration has lately come back, just after it was left."""
        return time.monotonic() - self._flapped_at < _FLAPPING

    @property
    def warning(self) -> str:
        """That two publishers on the subject disagree, if they do."""
        return f"{_DIFFERENT_LAYOUTS}, so some PMUs come and go" if self.is_flapping else ""

    async def _keep_reading(self) -> NoReturn:
        while True:
            client = await self._broker.client()
            jetstream = client.jetstream(timeout=TIMEOUT)
            try:
                await self._reader.find_place(jetstream)
                self._fault = ""
                async with contextlib.aclosing(self._reader.messages(jetstream)) as messages:
                    async for message in messages:
                        await self._take(jetstream, message)
            except self._broker.errors as error:
                self._fault = describe_error(error)
            await asyncio.sleep(_RETRY)

    async def _watch(self) -> NoReturn:
        timeout = self._settings.timeout_s
        while True:
            await asyncio.sleep(min(timeout / 5, 0.5))
            silence = time.monotonic() - self._heard_at
            if self._digest and silence <= timeout:
                continue
            reason = self._broker.problem or self._fault or "nothing is published on its subject"
            # The broker's problem changes with each server that is tried, and is worth only one line.
            log_key = "the broker is away" if self._broker.problem else reason
            if log_key != self._logged_reason and silence > min(_GRACE, timeout):
                log.warning("%s: %s", self._listener, reason)
                self._logged_reason = log_key
            if reason != self._reported_reason:
                self._digest = ""
                self._reported_reason = reason
                self._listener.on_down(reason)

    async def _take(self, jetstream: Any, message: Any) -> None:
        if self._is_closed:
            return
        self._fault = await self._why_unusable(jetstream, message)
        if self._fault:
            self._listener.counters.rejected += 1
            return
        self._heard_at = time.monotonic()
        self._logged_reason = ""
        self._listener.on_frame(message.data)

    async def _why_unusable(self, jetstream: Any, message: Any) -> str:
        """Follow the configuration that the message names. Return nothing if the message is a good frame."""
        headers, frame = message.headers or {}, message.data
        digest = headers.get(CONFIG_HEADER, "")
        if headers.get("Content-Type") != CONTENT_TYPES["c37118"] or not digest.isalnum():
            return 'its messages are not of encoding = "c37118"'
        if id_of(frame) != self._settings.id:
            return f"it sends frames with ID {id_of(frame)}"
        if digest != self._digest:
            config = self._configs.get(digest) or await self._fetch_config(jetstream, digest)
            if config is None:
                return "the configuration of its frames is not in the stream"
            self._change_to(digest, config)
        if not is_data_frame(frame, self._frame_size):
            return "its messages are not the data frames that its configuration describes"
        return ""

    def _change_to(self, digest: str, config: Config) -> None:
        now = time.monotonic()
        if self._digest and digest == self._previous_digest and now - self._changed_at < _FLAPPING:
            if not self.is_flapping:
                log.warning("%s: %s", self._listener, _DIFFERENT_LAYOUTS)
            self._flapped_at = now
        self._previous_digest = self._digest
        self._changed_at = now
        self._digest = digest
        self._frame_size = config.data_frame_size
        self._reported_reason = ""
        self._listener.on_config(config)

    async def _fetch_config(self, jetstream: Any, digest: str) -> Config | None:
        if time.monotonic() - self._config_missed_at < _RETRY:
            return None
        subject = self._broker.subject(self._settings.subject, "config", digest)
        try:
            stored = await jetstream.get_last_msg(self._broker.settings.stream, subject)
        except import_extra("nats.js.errors", "nats").NotFoundError:
            self._config_missed_at = time.monotonic()
            return None
        config = parse_config(stored.data or b"", self._settings.id)
        if config:
            self._configs[digest] = config
            if len(self._configs) > _CONFIGS_KEPT:
                del self._configs[next(iter(self._configs))]
        return config

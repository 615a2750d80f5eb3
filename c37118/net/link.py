"""One connection to a data source: gets its configuration, then hands on its data frames undecoded."""

import asyncio
import math
import time
from binascii import crc_hqx
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

from c37118.codec import Codec
from c37118.config import Config
from c37118.envelope import CRC_START, id_of, type_of
from c37118.errors import FrameError, LinkError
from c37118.frames import Command, CommandFrame, ConfigFrame, FrameType, HeaderFrame
from c37118.net.address import describe_os_error
from c37118.net.data_gate import DataGate
from c37118.net.intake import Intake
from c37118.openpdc import FragmentJoiner
from c37118.reader import FrameReader
from c37118.timing import slot_time

_STORED_PATIENCE = 2.5  # s, after which a stored configuration is used
_COMMAND_PAUSE = 0.05  # s; openPDC reads one command from each segment
_CFG3_PATIENCE = 0.5  # s before CFG-2 is asked for instead; 2005 devices ignore the request
_REQUEST_INTERVAL = 1.0  # s between repeated requests
NEWER_EDITION = "it speaks the 2024 edition, which is not supported"
_JUNK = "it sends bytes that are no good C37.118 frame"
_LONG_GAP = 60.0  # s without data, in which a whole announced change could have passed


@dataclass(slots=True)
class LinkCounters:
    """Totals that may outlive a connection."""

    crc_errors: int = 0
    junk_bytes: int = 0
    rejected: int = 0  # good checksum, but a foreign ID, a wrong size or a body that cannot be read


class Link(asyncio.Protocol):
    """`on_data` gets only frames of the right ID and size for the last `on_config`.

    A `Connector` gives it a transport, and then `start` gets the data going.
    """

    __slots__ = ("__dict__", "_fresh", "_gate", "_on_data", "_quick_size")  # those that every frame touches

    def __init__(
        self,
        id: int,
        on_config: Callable[[Config], None],
        on_data: Callable[[bytes], None],
        *,
        timeout: float,
        ask_cfg3: bool = True,
        stored: Config | None = None,
        counters: LinkCounters | None = None,
    ) -> None:
        self.config: Config | None = None
        self.counters = counters or LinkCounters()
        self.complaint = ""  # the last thing that was wrong with what the source sent
        self.collision = ""  # another device sends with its ID
        self.on_doubt: Callable[[], None] = lambda: None  # what is stored may no longer hold
        self.hung_up_on_cfg3 = False
        self.uses_stored = False
        self.is_mute = False  # it sends no commands
        self.is_lossy = False  # a command may get lost
        self.joins_openpdc_fragments = False
        self._id = id
        self._on_config = on_config
        self._on_data = on_data
        self._timeout = timeout
        self._stored = stored
        self._request = Command.SEND_CFG3 if ask_cfg3 else Command.SEND_CFG2
        self._codec = Codec()
        self._joiner = FragmentJoiner(id)
        self._loop = asyncio.get_running_loop()
        self._transport: asyncio.Transport | None = None
        self._connected: asyncio.Future[None] = self._loop.create_future()
        self._configured: asyncio.Future[None] = self._loop.create_future()
        self._header: asyncio.Future[str] = self._loop.create_future()
        self._ended: asyncio.Future[str] = self._loop.create_future()
        self._watchdog: asyncio.TimerHandle | None = None
        self._gate = DataGate(Config(id, 0, ()))
        self._quick_size = -1  # of a read that is one whole data frame; -1 while a read needs the reader
        self._held_since = self._asked_at = -math.inf
        self._fresh = False  # a data frame has come since the watchdog last looked
        self._last_data = 0.0

    @property
    def peer_host(self) -> str:
        return str(self._transport.get_extra_info("peername", ("",))[0]) if self._transport else ""

    async def wait_for_caller(self) -> None:
        await self._wait_for(self._connected, None)
        if self._ended.done():
            raise LinkError(self._ended.result())

    async def start(self) -> None:
        """Get the configuration and turn data on, or raise LinkError."""
        try:
            await (self._await_config() if self.is_mute else self._get_config())
        except BaseException:
            self.close()
            raise
        if self.config is None:
            raise LinkError(self._ended.result())
        self._send(Command.DATA_ON)
        self._fresh = True
        self._watch()

    async def _await_config(self) -> None:
        """Without a limit, except on a connection that brings nothing: it may be dead, or a stranger's."""
        while self.config is None and not self._ended.done():
            rejected = self.counters.rejected
            await self._wait_for(self._configured, None if self.is_lossy else self._timeout)
            if self.config is None and self.counters.rejected == rejected:
                self.close(self.complaint or f"no data for {self._timeout:g} s")

    async def _get_config(self) -> None:
        deadline = self._loop.time() + min(self._timeout, _STORED_PATIENCE if self._stored else self._timeout)
        self._send(Command.DATA_OFF)  # some devices describe themselves only when stopped
        await self._wait_for(self._configured, _COMMAND_PAUSE)
        while self.config is None:
            if self._ended.done() or (self._loop.time() >= deadline and not self._stored):
                raise self._no_config_error()
            if self._stored and self._loop.time() >= deadline:
                self._use_stored(self._stored)
            else:
                await self._ask_once(deadline)

    async def _ask_once(self, deadline: float) -> None:
        self._send(self._request)
        is_cfg3 = self._request == Command.SEND_CFG3
        patience = min(_CFG3_PATIENCE, self._timeout / 2) if is_cfg3 else _REQUEST_INTERVAL
        await self._wait_for(self._configured, min(patience, deadline - self._loop.time()))
        if self.config is None and self._ended.done():
            self.hung_up_on_cfg3 = is_cfg3
        elif self.config is None and not (self._transport and self._intake.reader.awaits(FrameType.CFG3)):
            self._request = Command.SEND_CFG2

    def _no_config_error(self) -> LinkError:
        has_ended = self._ended.done()
        outcome = self._ended.result() if has_ended else f"no answer in {self._timeout:g} s"
        guess = "is the ID right?" + " Does it need TLS or a certificate?" * (has_ended and not self.is_lossy)
        return LinkError(f"got no configuration for ID {self._id}: {outcome} ({self.complaint or guess})")

    async def header(self) -> str:
        self._header = self._loop.create_future() if self._header.done() else self._header
        self._send(Command.SEND_HEADER)
        await self._wait_for(self._header, self._timeout)
        if not self._header.done():
            raise LinkError("the source did not answer the request for its header")
        return self._header.result()

    async def ended(self) -> str:
        """Wait for the connection to end, and return why it did."""
        return await asyncio.shield(self._ended)

    def close(self, reason: str = "closed") -> None:
        if self._transport and not self._transport.is_closing():
            self._send(Command.DATA_OFF)
            if self._transport.get_write_buffer_size():  # the peer is not reading, so close() would linger
                self._transport.abort()
            else:
                self._transport.close()
        self._end(reason)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._intake = Intake(self._transport, self._on_read)
        self._connected.set_result(None)
        if self._ended.done():
            self._transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        if self._transport:
            self.on_frames(self._intake.reader.finish())
            self._transport = None
            del self._intake  # with no cycle left, it is freed at once
        self._end(describe_os_error(exc) if isinstance(exc, OSError) else "the source closed the connection")

    def data_received(self, data: bytes) -> None:
        # Nearly every read is one whole data frame like the last. This is a concentrator's hottest code.
        gate = self._gate
        if (
            len(data) == self._quick_size
            and data[:6] == gate.head
            and gate.read_stats(data) == gate.stats
            and not crc_hqx(data, CRC_START)
        ):
            self._fresh = True
            self._on_data(data)
        else:
            self._intake.feed(self._joiner.feed(data) if self.joins_openpdc_fragments else data)

    def _on_read(self, frames: list[bytes]) -> None:
        reader = self._intake.reader
        self.on_frames(frames)
        if reader.junk_bytes or reader.crc_errors or reader.unsupported:
            self.note_faults(reader)
        elif reader.is_searching and self.config and not frames:
            self.complaint = _JUNK
        self._quick_size = self._gate.size if reader.is_idle and not self.joins_openpdc_fragments else -1

    def on_frames(self, frames: list[bytes]) -> None:
        """Frames whose checksums are good."""
        for frame in frames:
            gate = self._gate
            if frame[:6] == gate.head and gate.read_stats(frame) == gate.stats:
                self._fresh = True
                self._on_data(frame)
            elif self._ended.done() or type_of(frame) == FrameType.COMMAND:
                continue
            elif (id := id_of(frame)) != self._id:
                self.reject(f"it sends frames with ID {id}")
            elif type_of(frame) == FrameType.DATA:
                self._handle_changed_data(frame)
            else:
                self._handle_reply(frame)

    def note_faults(self, reader: FrameReader) -> None:
        """Takes over a reader's counts."""
        self.complaint = NEWER_EDITION if reader.unsupported else _JUNK
        self.counters.junk_bytes += reader.junk_bytes
        self.counters.crc_errors += reader.crc_errors
        self.counters.rejected += reader.unsupported
        reader.junk_bytes = reader.crc_errors = reader.unsupported = 0

    def reject(self, complaint: str) -> None:
        self.counters.rejected += 1
        self.complaint = complaint

    def hint(self, text: str) -> None:
        """Something that may explain why nothing has come yet."""
        if self.config is None and not self.complaint:
            self.complaint = text

    def _handle_changed_data(self, frame: bytes) -> None:
        if self.config is None and self.is_mute:
            if self._stored and len(frame) == self._stored.data_frame_size:
                self._use_stored(self._stored)
            else:
                self.reject("data is coming, but no configuration for it yet")
        if self.config is None:
            return
        if self._gate.held is None and not self._is_news_of_a_change(frame):
            self._hand_on(frame)
        elif self.is_mute:
            self._await_repeated_config(frame)
        else:
            self._hold_for_answer(frame)

    def _is_news_of_a_change(self, frame: bytes) -> bool:
        """Another size is none if the configuration is only a stored one, or has only just been asked for."""
        if not self._gate.suspects(frame):
            return False
        was_just_asked = not self.is_mute and self._loop.time() - self._held_since < _REQUEST_INTERVAL
        return len(frame) == self._gate.size or not (self.uses_stored or was_just_asked)

    def _await_repeated_config(self, frame: bytes) -> None:
        gate = self._gate
        if gate.held is None:
            self.doubt()
        elif gate.held:
            self.reject("its configuration may have changed, and it has not sent it since")
        self._fresh, gate.held = True, [frame]

    def _hold_for_answer(self, frame: bytes) -> None:
        gate, now = self._gate, self._loop.time()
        if gate.held is None:
            self.doubt()
        elif self.is_lossy and now - self._asked_at > _REQUEST_INTERVAL:
            self._send(self._request)
        self._fresh = True
        if not gate.hold(frame) or now - self._held_since > self._timeout:
            self.close("its configuration has changed, and it does not send the new one while data is on")

    @property
    def doubts_its_config(self) -> bool:
        """Whether the source has signalled a change that no configuration has followed."""
        return self._gate.held is not None

    def doubt(self) -> None:
        """Use no data until the source has given its configuration again."""
        self._stored = None
        self.on_doubt()
        if self.config:
            self._gate.start_holding()
            self._held_since = self._loop.time()
            self._send(self._request)

    def _hand_on(self, frame: bytes) -> None:
        if self._gate.admit(frame):
            self._fresh = True
            self._on_data(frame)
        else:
            self.reject("its data frames do not have the size that its configuration describes")

    def _handle_reply(self, raw: bytes) -> None:
        try:
            frame = self._codec.decode(raw)
        except FrameError as error:
            self.reject(str(error))
            return
        if isinstance(frame, HeaderFrame) and not self._header.done():
            self._header.set_result(frame.text)
        config = self._codec.config(self._id)
        if isinstance(frame, ConfigFrame) and frame.type != FrameType.CFG1 and config is not None:
            held, is_same = self._gate.held, config == self.config
            if frame.type == FrameType.CFG3:
                self._request = Command.SEND_CFG3
            if self.is_mute and is_same and held is None and not self.uses_stored:
                return  # a routine repeat, which must not hide an edge of bit 10 that follows it
            self.uses_stored = False
            self._adopt(config)
            for data in held if held and (is_same or not self.is_mute) else ():
                self._hand_on(data)

    def _use_stored(self, config: Config) -> None:
        self.uses_stored = True
        self._adopt(config)

    def _adopt(self, config: Config) -> None:
        is_new = config is not self.config or self.doubts_its_config
        self.config, self.complaint = config, ""
        self._gate, self._quick_size = DataGate(config), -1
        if is_new:
            self._on_config(config)
        if not self._configured.done():
            self._configured.set_result(None)

    def _watch(self) -> None:
        """End a connection that brings no data, which is also how a half-open one is found."""
        if self._ended.done() or self.config is None:
            return
        now = self._loop.time()
        period = slot_time(1, self.config.rate) / 1e9 if self.config.rate else 0
        if self._fresh:
            self._fresh, self._last_data = False, now
            self.complaint = self.complaint if self.doubts_its_config else ""
        silence = now - self._last_data - 2 * period
        if silence >= self._timeout:
            hint = self.complaint or (
                "it gave no configuration either; is the ID right?" * (self.uses_stored and not self.is_mute)
            )
            self.close(f"no data for {self._timeout + 2 * period:.0f} s" + (f" ({hint})" if hint else ""))
            return
        if silence > _LONG_GAP and not self.is_mute and self._gate.held is None:
            self._gate.start_holding()
            self._send(self._request)
        elif silence > _REQUEST_INTERVAL and self.is_lossy and now - self._asked_at > _REQUEST_INTERVAL:
            self._send(Command.DATA_ON)
        elif self.uses_stored and now - self._asked_at > 2 * _REQUEST_INTERVAL:  # it may have been booting
            self._send(self._request)
        if silence > _LONG_GAP:
            self._held_since = now
        self._watchdog = self._loop.call_later(min(self._timeout / 5, 1.0), self._watch)

    def _send(self, command: Command) -> None:
        if self._transport and not self._transport.is_closing() and not self.is_mute:
            self._asked_at = self._loop.time()
            self._transport.write(self._codec.encode(CommandFrame(self._id, command, time_ns=time.time_ns())))

    async def _wait_for(self, event: "asyncio.Future[Any]", seconds: float | None) -> None:
        await asyncio.wait((event, self._ended), timeout=seconds, return_when=asyncio.FIRST_COMPLETED)

    def _end(self, reason: str) -> None:
        self._gate.stats = None
        if self._watchdog:
            self._watchdog.cancel()
            self._watchdog = None
        if not self._ended.done():
            self._ended.set_result(reason)

"""One connection to a data source: gets its configuration, then hands on its data frames undecoded."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate
from operator import itemgetter
from typing import cast

from c37118.codec import Codec
from c37118.config import Config
from c37118.envelope import HEAD_SIZE, MAX_FRAME
from c37118.errors import FrameError, LinkError
from c37118.frames import Command, CommandFrame, ConfigFrame, FrameType, HeaderFrame
from c37118.net.address import Address, describe_os_error
from c37118.net.intake import Intake
from c37118.status import Stat
from c37118.timing import slot_time

_COMMAND_PAUSE = 0.05  # s; openPDC reads one command from each segment
_CFG3_PATIENCE = 0.5  # s before CFG-2 is asked for instead; 2005 devices ignore the request
_REQUEST_INTERVAL = 1.0  # s between repeated requests
_MOST_HELD = 1024  # frames that wait for a changed configuration
_CONFIG_CHANGE_BIT = Stat.CONFIG_CHANGE >> 8


@dataclass(slots=True)
class LinkCounters:
    """Totals that may outlive a connection."""

    crc_errors: int = 0
    junk_bytes: int = 0
    rejected: int = 0  # good checksum, but a foreign ID, a wrong size or a body that cannot be read


class Link(asyncio.Protocol):
    """`on_data` gets only frames of the right ID and size for the last `on_config`."""

    def __init__(
        self,
        id: int,
        on_config: Callable[[Config], None],
        on_data: Callable[[bytes], None],
        *,
        timeout: float,
        ask_cfg3: bool = True,
        counters: LinkCounters | None = None,
    ) -> None:
        self.config: Config | None = None
        self.counters = counters or LinkCounters()
        self.hung_up_on_cfg3 = False
        self._id = id
        self._on_config = on_config
        self._on_data = on_data
        self._timeout = timeout
        self._request = Command.SEND_CFG3 if ask_cfg3 else Command.SEND_CFG2
        self._codec = Codec()
        self._loop = asyncio.get_running_loop()
        self._transport: asyncio.Transport | None = None
        self._configured: asyncio.Future[None] = self._loop.create_future()
        self._header: asyncio.Future[str] = self._loop.create_future()
        self._ended: asyncio.Future[str] = self._loop.create_future()
        self._watchdog: asyncio.TimerHandle | None = None
        self._data_start = b""  # size and ID of the data frames that the configuration describes
        self._read_stats: Callable[[bytes], object] = len  # gives the high byte of each block's STAT
        self._stat_offsets: list[int] = []
        self._stats: object = None  # of the last frame handed on; None sends the next down the slow path
        self._change_flags: list[int] | None = None
        self._held: list[bytes] | None = None  # data that waits for the answer to a request
        self._held_since = -_REQUEST_INTERVAL
        self._fresh = False  # a data frame has come since the watchdog last looked
        self._last_data = 0.0
        self._complaint = ""  # the last thing that was wrong with what the source sent

    async def open(self, address: Address) -> None:
        """Connect, get the configuration and turn data on, or raise LinkError."""
        try:
            async with asyncio.timeout(self._timeout):
                await self._loop.create_connection(lambda: self, address.host, address.port)
        except TimeoutError:
            raise LinkError(f"no answer in {self._timeout:g} s") from None
        except OSError as error:
            raise LinkError(describe_os_error(error)) from None
        try:
            await self._get_config()
        except BaseException:
            self.close()
            raise
        self._send(Command.DATA_ON)
        self._fresh = True
        self._watch()

    async def _get_config(self) -> None:
        deadline = self._loop.time() + self._timeout
        self._send(Command.DATA_OFF)  # some devices describe themselves only when stopped
        await self._wait_for(self._configured, _COMMAND_PAUSE)
        while self.config is None:
            if self._ended.done() or self._loop.time() >= deadline:
                self.hung_up_on_cfg3 = self._ended.done() and self._request == Command.SEND_CFG3
                outcome = self._ended.result() if self._ended.done() else f"no answer in {self._timeout:g} s"
                hint = self._complaint or "is the ID right?"
                raise LinkError(f"connected, but got no configuration for ID {self._id}: {outcome} ({hint})")
            self._send(self._request)
            is_cfg3 = self._request == Command.SEND_CFG3
            patience = min(_CFG3_PATIENCE, self._timeout / 2) if is_cfg3 else _REQUEST_INTERVAL
            await self._wait_for(self._configured, min(patience, deadline - self._loop.time()))
            if self.config is None and not self._ended.done():
                self._request = Command.SEND_CFG2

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
        self._intake = Intake(self._transport, self._on_frames)

    def connection_lost(self, exc: Exception | None) -> None:
        for frame in self._intake.reader.finish():
            self._handle_unusual(frame)
        self._end(describe_os_error(exc) if isinstance(exc, OSError) else "the source closed the connection")

    def data_received(self, data: bytes) -> None:
        self._intake.feed(data)

    def _on_frames(self, frames: list[bytes]) -> None:
        for frame in frames:
            if frame[2:6] == self._data_start and frame[1] < 0x10 and self._read_stats(frame) == self._stats:
                self._fresh = True
                self._on_data(frame)
            else:
                self._handle_unusual(frame)
        reader = self._intake.reader
        if reader.junk_bytes or reader.crc_errors or reader.unsupported:
            self._complaint = (
                "it speaks the 2024 edition, which is not supported"
                if reader.unsupported
                else "it sent bytes that are no good C37.118 frame"
            )
            self.counters.junk_bytes += reader.junk_bytes
            self.counters.crc_errors += reader.crc_errors
            self.counters.rejected += reader.unsupported
            reader.junk_bytes = reader.crc_errors = reader.unsupported = 0

    def _handle_unusual(self, frame: bytes) -> None:
        id = int.from_bytes(frame[4:6])
        if self._ended.done() or frame[1] >> 4 == FrameType.COMMAND:
            return
        if id != self._id:
            self._reject(f"it sends frames with ID {id}")
        elif frame[1] >> 4 != FrameType.DATA:
            self._handle_reply(frame)
        elif self.config is not None:
            self._handle_changed_data(frame)

    def _handle_changed_data(self, frame: bytes) -> None:
        """A new layout may have the old size, so data waits for the configuration at each edge of bit 10."""
        fits = frame[2:6] == self._data_start
        flags = self._flags_of(frame) if fits else None
        is_edge = fits and self._change_flags not in (None, flags)
        may_ask = self._loop.time() - self._held_since >= _REQUEST_INTERVAL
        if self._held is None and (is_edge or (not fits and may_ask)):
            self._held, self._held_since, self._stats = [], self._loop.time(), None
            self._send(self._request)
        if self._held is None:
            self._hand_on(frame)
        elif len(self._held) < _MOST_HELD and self._loop.time() - self._held_since < self._timeout:
            self._held.append(frame)
        else:
            self.close("its configuration has changed, and it does not send the new one while data is on")

    def _flags_of(self, frame: bytes) -> list[int]:
        return [frame[offset] & _CONFIG_CHANGE_BIT for offset in self._stat_offsets]

    def _hand_on(self, frame: bytes) -> None:
        if frame[2:6] != self._data_start:
            self._reject("its data frames do not have the size that its configuration describes")
            return
        self._stats, self._change_flags = self._read_stats(frame), self._flags_of(frame)
        self._fresh = True
        self._on_data(frame)

    def _handle_reply(self, raw: bytes) -> None:
        try:
            frame = self._codec.decode(raw)
        except FrameError as error:
            self._reject(str(error))
            return
        if isinstance(frame, HeaderFrame) and not self._header.done():
            self._header.set_result(frame.text)
        config = self._codec.config(self._id)
        if not isinstance(frame, ConfigFrame) or frame.type == FrameType.CFG1 or config is None:
            return
        if config is not self.config:
            self._adopt(config)
        held, self._held = self._held or [], None
        for data in held:
            self._hand_on(data)

    def _adopt(self, config: Config) -> None:
        self.config = config
        size = config.data_frame_size
        self._data_start = size.to_bytes(2) + self._id.to_bytes(2) if size <= MAX_FRAME else b""
        self._stat_offsets = list(accumulate((pmu.block_size for pmu in config.pmus), initial=HEAD_SIZE))[:-1]
        self._read_stats = itemgetter(*self._stat_offsets or [0])
        self._stats = self._change_flags = None
        self._on_config(config)
        if not self._configured.done():
            self._configured.set_result(None)

    def _reject(self, complaint: str) -> None:
        self.counters.rejected += 1
        self._complaint = complaint

    def _watch(self) -> None:
        """End a connection that brings no data, which is also how a half-open one is found."""
        if self._ended.done() or self.config is None:
            return
        patience = self._timeout + (2 * slot_time(1, self.config.rate) / 1e9 if self.config.rate else 0)
        if self._fresh:
            self._fresh, self._last_data, self._complaint = False, self._loop.time(), ""
        if self._loop.time() - self._last_data >= patience:
            self.close(f"no data for {patience:.0f} s" + (f" ({self._complaint})" if self._complaint else ""))
        else:
            self._watchdog = self._loop.call_later(self._timeout / 10, self._watch)

    def _send(self, command: Command) -> None:
        if self._transport and not self._transport.is_closing():
            self._transport.write(self._codec.encode(CommandFrame(self._id, command, time_ns=time.time_ns())))

    async def _wait_for(self, event: "asyncio.Future[None] | asyncio.Future[str]", seconds: float) -> None:
        await asyncio.wait((event, self._ended), timeout=seconds, return_when=asyncio.FIRST_COMPLETED)

    def _end(self, reason: str) -> None:
        if self._watchdog:
            self._watchdog.cancel()
        if not self._ended.done():
            self._ended.set_result(reason)

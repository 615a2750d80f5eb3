"""One connection to a data source: gets its configuration, then hands on its data frames undecoded."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

from c37118.codec import Codec
from c37118.config import Config
from c37118.envelope import HEAD_SIZE, MAX_FRAME
from c37118.errors import FrameError, LinkError
from c37118.frames import Command, CommandFrame, ConfigFrame, FrameType, HeaderFrame
from c37118.net.address import Address, describe_os_error
from c37118.reader import FrameReader
from c37118.status import Stat
from c37118.timing import slot_time

_COMMAND_PAUSE = 0.05  # s; openPDC reads one command from each segment
_CFG3_PATIENCE = 0.5  # s before CFG-2 is asked for instead; 2005 devices ignore the request
_REQUEST_INTERVAL = 1.0  # s between repeated requests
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
        self._reader = FrameReader()
        self._codec = Codec()
        self._loop = asyncio.get_running_loop()
        self._transport: asyncio.Transport | None = None
        self._configured: asyncio.Future[None] = self._loop.create_future()
        self._header: asyncio.Future[str] = self._loop.create_future()
        self._ended: asyncio.Future[str] = self._loop.create_future()
        self._watchdog: asyncio.TimerHandle | None = None
        self._data_start = b""  # size and ID of the data frames that the configuration describes
        self._change_flag = 0
        self._last_request = -_REQUEST_INTERVAL
        self._frames = 0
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
        self._watch(-1)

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

    def connection_lost(self, exc: Exception | None) -> None:
        for frame in self._reader.finish():
            self._handle_unusual(frame)
        self._end(describe_os_error(exc) if isinstance(exc, OSError) else "the source closed the connection")

    def data_received(self, data: bytes) -> None:
        reader = self._reader
        for frame in reader.feed(data):
            if (
                frame[2:6] == self._data_start
                and frame[1] < 0x10
                and frame[HEAD_SIZE] & _CONFIG_CHANGE_BIT == self._change_flag
            ):
                self._frames += 1
                self._on_data(frame)
            else:
                self._handle_unusual(frame)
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
        elif frame[2:6] == self._data_start:  # an edge of the configuration change flag
            self._change_flag = frame[HEAD_SIZE] & _CONFIG_CHANGE_BIT
            self._ask_again()
            self._frames += 1
            self._on_data(frame)
        elif self.config is not None:
            self._reject("its data frames do not have the size that its configuration describes")
            self._ask_again()

    def _handle_reply(self, raw: bytes) -> None:
        try:
            frame = self._codec.decode(raw)
        except FrameError as error:
            self._reject(str(error))
            return
        if isinstance(frame, HeaderFrame) and not self._header.done():
            self._header.set_result(frame.text)
        config = self._codec.config(self._id)
        if isinstance(frame, ConfigFrame) and config is not None and config is not self.config:
            self.config = config
            size = config.data_frame_size
            self._data_start = size.to_bytes(2) + self._id.to_bytes(2) if size <= MAX_FRAME else b""
            self._on_config(config)
            if not self._configured.done():
                self._configured.set_result(None)

    def _reject(self, complaint: str) -> None:
        self.counters.rejected += 1
        self._complaint = complaint

    def _ask_again(self) -> None:
        if self._loop.time() - self._last_request >= _REQUEST_INTERVAL:
            self._last_request = self._loop.time()
            self._send(self._request)

    def _watch(self, frames_before: int) -> None:
        """End a connection that brings no data, which is also how a half-open one is found."""
        if self._ended.done() or self.config is None:
            return
        patience = self._timeout + (2 * slot_time(1, self.config.rate) / 1e9 if self.config.rate else 0)
        if self._frames == frames_before:
            self.close(f"no data for {patience:.0f} s" + (f" ({self._complaint})" if self._complaint else ""))
        else:
            self._complaint = ""
            self._watchdog = self._loop.call_later(patience, self._watch, self._frames)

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

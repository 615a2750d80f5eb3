"""One connection to a data source: gets its configuration, then hands on its data frames undecoded.

This is the asyncio layer, and it decides nothing about the handshake or the watchdog. It cuts bytes
into frames, reports them to a `LinkMachine`, carries out the machine's actions, and keeps one timer at
the machine's deadline. The states and their rules are in link_table.py.
"""

import asyncio
import logging
import time
from binascii import crc_hqx
from collections.abc import Awaitable, Callable
from typing import Any, assert_never, cast

from c37118.codec import Codec
from c37118.config import Config
from c37118.envelope import CRC_START, id_of, type_of
from c37118.errors import FrameError, LinkError
from c37118.frames import Command, CommandFrame, ConfigFrame, FrameType, HeaderFrame
from c37118.net.address import describe_os_error
from c37118.net.intake import FrameQueue, Intake, Share
from c37118.net.link_machine import (
    UNCONFIRMED_SCALES,
    Action,
    Close,
    Deliver,
    ForgetStored,
    LinkCounters,
    LinkMachine,
    Redial,
    Send,
    Traits,
    UseConfig,
    Warn,
)
from c37118.net.link_table import State
from c37118.openpdc import FragmentJoiner
from c37118.reader import FrameReader
from c37118.scales import lacks_scales

__all__ = ["NEWER_EDITION", "Link", "LinkCounters"]

log = logging.getLogger("c37118")

NEWER_EDITION = "it speaks the 2024 edition, which is not supported"
_JUNK = "it sends bytes that are no good C37.118 frame"
_FLOOD = "it sends far more frames than its rate, so they are read in turn with the other inputs"
_LONG_GAP = 60.0  # s without data, in which a whole announced change could have passed


class Link(asyncio.Protocol):
    """Calls `on_data` only with frames of the right ID and size for the last `on_config`.

    A `Connector` gives the link a transport, and then `start` gets the data going.
    """

    __slots__ = ("__dict__", "_gate", "_on_data", "_quick_size")  # those that every frame touches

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
        check_interval: float = 0.0,
    ) -> None:
        self.counters = counters or LinkCounters()
        self.collision = ""  # the complaint, if another device sends with the source's ID
        self.on_doubt: Callable[[], None] = lambda: None  # called when a stored configuration may be wrong
        self.on_warning: Callable[[str], None] = lambda text: log.warning("the source of ID %d: %s", id, text)
        self.redial: Callable[[], Awaitable[None]] | None = None  # opens the command link again
        self._id = id
        self._on_config = on_config
        self._on_data = on_data
        self._timeout = timeout
        self._machine = LinkMachine(
            id,
            timeout=timeout,
            long_gap=_LONG_GAP,
            ask_cfg3=ask_cfg3,
            stored=stored,
            counters=self.counters,
            check_interval=check_interval,
        )
        self._gate = self._machine.gate
        self._quick_size = -1  # of a read that is one whole data frame; -1 while a read needs the reader
        self._codec = Codec()
        self._joiner = FragmentJoiner(id)
        self._always_joins = False
        self._joins = True  # reads pass through the joiner, which is spared while no CFG-3 is likely
        self._redialling: asyncio.Task[None] | None = None
        self._unsent: list[Command] = []  # while redialling
        self._loop = asyncio.get_running_loop()
        self._transport: asyncio.Transport | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._timer_deadline: float | None = None
        self._share = Share()
        self.datagrams = FrameQueue(self.on_frames, self._share)  # takes the frames from a UDP port
        self._connected: asyncio.Future[None] = self._loop.create_future()
        self._configured: asyncio.Future[None] = self._loop.create_future()
        self._header: asyncio.Future[str] = self._loop.create_future()
        self._ended: asyncio.Future[str] = self._loop.create_future()

    # For the link's owner

    @property
    def config(self) -> Config | None:
        """The configuration last given to `on_config`, or None before the first."""
        return self._machine.config

    @property
    def complaint(self) -> str:
        """The last thing that was wrong with what the source sent. Good data clears it."""
        return self._machine.complaint

    @property
    def uses_stored(self) -> bool:
        """Whether `config` is a stored one that the source has not confirmed."""
        return self._machine.uses_stored

    @property
    def hung_up_on_cfg3(self) -> bool:
        """Whether the link ended while the request for CFG-3 was open, so that CFG-2 may work better."""
        return self._machine.state is State.HUNG_UP_ON_CFG3

    @property
    def dislikes_checks(self) -> bool:
        """Whether the stream broke off when the source was asked for its configuration amid data."""
        return self._machine.check.has_done_harm

    @property
    def warning(self) -> str:
        """What is doubtful about the data that the link delivers, or an empty string."""
        if self._share.is_flooding:
            return self.collision or _FLOOD
        if self._machine.has_unconfirmed_scales:
            return self.collision or UNCONFIRMED_SCALES
        return self.collision

    async def start(self) -> None:
        """Get the configuration and turn data on, or raise LinkError."""
        try:
            self._carry_out(self._machine.start(self._loop.time()))
            await self._wait_for(self._configured)
        except BaseException:
            self.close()
            raise
        if self.config is None:
            raise LinkError(self._machine.why_no_config())

    async def header(self) -> str:
        """Ask for the source's header text and return it, or raise LinkError after the timeout."""
        if self._header.done():
            self._header = self._loop.create_future()
        self._carry_out(self._machine.ask_header(self._loop.time()))
        await self._wait_for(self._header, self._timeout)
        if not self._header.done():
            raise LinkError("the source did not answer the request for its header")
        return self._header.result()

    async def ended(self) -> str:
        """Wait for the connection to end, and return why it did."""
        return await asyncio.shield(self._ended)

    def close(self, reason: str = "closed") -> None:
        """Turn data off and end the link. A link that has ended already keeps its first reason."""
        self._carry_out(self._machine.close(reason, self._loop.time()))

    # For the connector and its ports

    def prepare(self, traits: Traits, openpdc_fragments: bool) -> None:
        """Say what kind of link this is, before it gets a transport or a frame."""
        self._machine.traits = traits
        self._always_joins = openpdc_fragments

    @property
    def peer_host(self) -> str:
        """The address of the other end, or an empty string without a connection."""
        if self._transport is None:
            return ""
        return str(self._transport.get_extra_info("peername", ("",))[0])

    async def wait_for_caller(self) -> None:
        """Wait until the source has dialled in, or raise LinkError if the link ends first."""
        await self._wait_for(self._connected)
        if self._ended.done():
            raise LinkError(self._ended.result())

    def on_frames(self, frames: list[bytes]) -> None:
        """Take whole frames whose checksums are good."""
        gate = self._gate
        for frame in frames:
            if frame[:6] == gate.head and gate.read_stats(frame) == gate.stats:
                gate.saw_data = True
                self._on_data(frame)
            elif self._ended.done() or type_of(frame) == FrameType.COMMAND:
                continue
            elif id_of(frame) != self._id:
                self.reject(f"it sends frames with ID {id_of(frame)}")
            elif type_of(frame) == FrameType.DATA:
                self._carry_out(self._machine.data_received(frame, self._loop.time()))
            else:
                self._on_reply(frame)

    def sender_changed(self) -> None:
        """Use no data until the host that has taken over the sending has given its configuration."""
        self.datagrams.clear()
        self._carry_out(self._machine.sender_changed(self._loop.time()))

    def note_faults(self, reader: FrameReader) -> None:
        """Move a reader's counts of faults to `counters`, and complain of them."""
        self._machine.note_junk(NEWER_EDITION if reader.unsupported else _JUNK)
        self.counters.junk_bytes += reader.junk_bytes
        self.counters.crc_errors += reader.crc_errors
        self.counters.rejected += reader.unsupported
        reader.junk_bytes = reader.crc_errors = reader.unsupported = 0

    def reject(self, complaint: str) -> None:
        """Count a frame that cannot be used, and keep the complaint."""
        self._machine.reject(complaint)

    def hint(self, text: str) -> None:
        """Offer a reason why no configuration has come. It is kept if there is no complaint yet."""
        if self.config is None and not self.complaint:
            self._machine.complaint = text

    # For the transport

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        """Keep the transport, or abort it if the link was closed while it was being made."""
        self._transport = cast(asyncio.Transport, transport)
        self._intake = Intake(self._transport, self._on_read, self._share)
        if not self._connected.done():
            self._connected.set_result(None)
        if self._ended.done():
            self._transport.abort()
        self._redialling = None
        while self._unsent:
            self._send(self._unsent.pop(0))

    def connection_lost(self, exc: Exception | None) -> None:
        """Take the frames that the reader still holds, and report that the connection has gone."""
        if self._transport:
            self.on_frames(self._intake.finish())
            self._transport = None
            del self._intake  # with no cycle left, it is freed at once
            self._joiner = FragmentJoiner(self._id)
        reason = describe_os_error(exc) if isinstance(exc, OSError) else "the source closed the connection"
        self._carry_out(self._machine.disconnected(reason, self._loop.time()))

    def data_received(self, data: bytes) -> None:
        """Deliver a read that is one whole data frame like the last; give any other to the reader."""
        # Nearly every read takes the first branch. This is a concentrator's hottest code.
        gate = self._gate
        if (
            len(data) == self._quick_size
            and data[:6] == gate.head
            and gate.read_stats(data) == gate.stats
            and not crc_hqx(data, CRC_START)
        ):
            gate.saw_data = True
            self._on_data(data)
        elif self._joins:
            self._intake.feed(self._joiner.feed(data))
            self._choose_joining()
        else:
            self._intake.feed(data)

    def _choose_joining(self) -> None:
        """Decide whether the next read may hold a part of a CFG-3 as openPDC cuts it."""
        joiner = self._joiner
        self._joins = (
            self._always_joins or joiner.has_joined or joiner.is_holding or self._machine.awaits_config
        )

    def _on_read(self, frames: list[bytes]) -> None:
        reader = self._intake.reader
        self.on_frames(frames)
        if reader.junk_bytes or reader.crc_errors or reader.unsupported:
            self.note_faults(reader)
        elif reader.is_searching and self.config and not frames:
            self._machine.complaint = _JUNK
        self._quick_size = self._gate.size if reader.is_idle else -1

    def _on_reply(self, raw: bytes) -> None:
        try:
            frame = self._codec.decode(raw)
        except FrameError as error:
            self.reject(str(error))
            return
        if isinstance(frame, HeaderFrame) and not self._header.done():
            self._header.set_result(frame.text)
        config = self._codec.config(self._id)  # a CFG-2 that restates a CFG-3 leaves the CFG-3 in force
        if isinstance(frame, ConfigFrame) and frame.type != FrameType.CFG1 and config is not None:
            is_cfg3 = frame.type == FrameType.CFG3
            is_unscaled = is_cfg3 and lacks_scales(frame.config)
            actions = self._machine.config_received(
                config, self._loop.time(), is_cfg3=is_cfg3, is_unscaled=is_unscaled, size=len(raw)
            )
            self._carry_out(actions)

    # The machine's actions and its timer

    def _carry_out(self, actions: list[Action]) -> None:
        self._move_timer()
        for action in actions:
            match action:
                case Deliver():
                    self._on_data(action.frame)
                case Send():
                    self._send(action.command)
                case UseConfig():
                    self._use_config(action.config)
                case ForgetStored():
                    self._choose_joining()
                    self.on_doubt()
                case Warn():
                    self.on_warning(action.text)
                case Redial():
                    self._redialling = self._loop.create_task(self._redial())
                case Close():
                    self.datagrams.close()
                    self._close_transport()
                    self._ended.set_result(action.reason)
                case _:
                    assert_never(action)

    def _send(self, command: Command) -> None:
        self._choose_joining()
        if self._redialling:
            self._unsent.append(command)
        elif self._transport and not self._transport.is_closing():
            self._transport.write(self._codec.encode(CommandFrame(self._id, command, time_ns=time.time_ns())))

    async def _redial(self) -> None:
        try:
            if self.redial is None:
                raise LinkError("the source closed the connection")
            await self.redial()
        except LinkError as error:
            self._redialling = None
            self._unsent.clear()
            self._carry_out(self._machine.disconnected(str(error), self._loop.time()))

    def _use_config(self, config: Config) -> None:
        self._quick_size = -1
        self._share.rate = config.rate
        self._on_config(config)
        if not self._configured.done():
            self._configured.set_result(None)

    def _close_transport(self) -> None:
        self.redial = None  # it refers to this link
        if self._redialling:
            self._redialling.cancel()
        if self._transport is None or self._transport.is_closing():
            return
        if self._transport.get_write_buffer_size():  # the peer is not reading, so close() would linger
            self._transport.abort()
        else:
            self._transport.close()

    def _move_timer(self) -> None:
        deadline = self._machine.deadline
        if deadline == self._timer_deadline:
            return
        if self._timer:
            self._timer.cancel()
        self._timer_deadline = deadline
        self._timer = None if deadline is None else self._loop.call_at(deadline, self._on_timer, deadline)

    def _on_timer(self, deadline: float) -> None:
        self._timer = self._timer_deadline = None
        now = max(self._loop.time(), deadline)  # an event loop may call a little early
        is_cfg3_arriving = self._transport is not None and self._intake.reader.awaits(FrameType.CFG3)
        self._carry_out(self._machine.deadline_reached(now, is_cfg3_arriving=is_cfg3_arriving))

    async def _wait_for(self, event: "asyncio.Future[Any]", seconds: float | None = None) -> None:
        """Wait until the event has happened, the link has ended, or the time is up."""
        await asyncio.wait((event, self._ended), timeout=seconds, return_when=asyncio.FIRST_COMPLETED)

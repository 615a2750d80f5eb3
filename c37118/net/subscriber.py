"""The server's side of one client's connection: its commands, its on/off and its queue.

Frames are written straight to the connection while the client keeps up. When the connection's buffer is
full, data frames and replies wait in one queue, so that a new configuration stays ahead of its data.
A full queue drops its oldest data frame. A reply is never dropped; a client that lets too many replies
pile up is disconnected.
"""

import asyncio
import contextlib
import logging
import socket
from collections import deque
from collections.abc import Callable
from typing import cast

from c37118.envelope import HEAD_SIZE, MAX_FRAME, MIN_FRAME, id_of, type_of
from c37118.errors import EncodeError
from c37118.frames import Command, FrameType
from c37118.net.address import Address
from c37118.net.data_gate import changing_blocks
from c37118.net.intake import Intake
from c37118.net.served_stream import ServedStream

log = logging.getLogger("c37118")

_REPLY_TYPES: dict[int, FrameType] = {
    Command.SEND_HEADER: FrameType.HEADER,
    Command.SEND_CFG1: FrameType.CFG1,
    Command.SEND_CFG2: FrameType.CFG2,
    Command.SEND_CFG3: FrameType.CFG3,
}
FRAGMENTS_ADVICE = "if it is openPDC, which cannot read standard fragments, set openpdc_fragments = true"
_SCALES_ADVICE = (
    "gets integer phasors with CFG-3; if it is openPDC, it ignores those scales and reads wrong magnitudes: "
    "send floats, or choose the 2005 protocol in openPDC"
)
_MAX_WAITING = 32  # commands before there is a configuration, and replies that the client has not read
_HANDSHAKE = 4.0  # commands that are always allowed in a row
_MAX_NOISE = 1 << 20  # bytes of junk after which a peer is no C37.118 client
_SOCKET_OPTIONS = (
    (socket.SOL_SOCKET, "SO_KEEPALIVE", 1),
    (socket.IPPROTO_TCP, "TCP_KEEPIDLE", 30),  # s; finds a vanished client that has data off
    (socket.IPPROTO_TCP, "TCP_KEEPINTVL", 10),
    (socket.IPPROTO_TCP, "TCP_NOTSENT_LOWAT", 16384),  # bytes; else the kernel queues minutes of old data
)


class _CommandAllowance:
    """A token bucket that holds one second's worth of commands, and at least a handshake's."""

    def __init__(self, per_second: float, now: float) -> None:
        self._per_second = per_second
        self._capacity = max(per_second, _HANDSHAKE)
        self._tokens = self._capacity
        self._filled_at = now

    def take(self, now: float) -> bool:
        """Use up one command's token, or return False if there is none."""
        self._tokens = min(self._capacity, self._tokens + (now - self._filled_at) * self._per_second)
        self._filled_at = now
        if self._tokens < 1:
            return False
        self._tokens -= 1
        return True


class Subscriber(asyncio.Protocol):
    """One client of a server. `on_gone` is called with the subscriber when its connection is lost."""

    def __init__(
        self,
        stream: ServedStream,
        peer: Address | str,
        spontaneous: bool,
        on_gone: Callable[["Subscriber"], None],
    ) -> None:
        self.data_on = False
        self.host = peer.host if isinstance(peer, Address) else peer
        self.on_data_off: Callable[[str], None] = lambda host: None
        self._loop = asyncio.get_running_loop()
        self.ended: asyncio.Future[None] = self._loop.create_future()
        self._stream = stream
        self._peer = str(peer)
        self._spontaneous = spontaneous
        self._on_gone = on_gone
        self._transport: asyncio.Transport | None = None
        self._repeat: asyncio.TimerHandle | None = None
        self._allowance = _CommandAllowance(stream.options.commands_per_second, self._loop.time())
        self._paused = False  # the connection's buffer is full
        self._queue: deque[bytes] = deque()  # data and replies, in order
        self._queued_replies = 0
        self._dropped = 0
        self._held: deque[bytes] = deque(maxlen=_MAX_WAITING)  # commands that wait for a configuration
        self._config_type: FrameType | None = None  # the kind that this client decodes with
        self._config_sent = ""  # the kind that it was sent to decode with, asked or unasked
        self._has_spoken = False
        self._changing: list[int] = []  # offsets of the blocks with STAT bit 10 in the last frame sent
        self._complained: set[str] = set()  # topics that have been logged

    def snapshot(self) -> dict[str, object]:
        """Return the client's entry for `Server.clients`."""
        return {
            "address": self._peer,
            "data_on": self.data_on,
            "config": self._config_sent,
            "queued": len(self._queue),
            "dropped": self._dropped,
        }

    def stand_in(self, on_gone: Callable[["Subscriber"], None]) -> "Subscriber":
        """Return a subscriber that keeps data on for this client after its connection has gone."""
        successor = Subscriber(self._stream, self._peer, spontaneous=False, on_gone=on_gone)
        successor.host = self.host
        successor.data_on = True
        successor._config_type = self._config_type
        successor._config_sent = self._config_sent
        return successor

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        """Keep the connection's buffers small, and start a spontaneous stream."""
        self._transport = cast(asyncio.Transport, transport)
        self._intake = Intake(self._transport, self._on_frames)
        for level, name, value in _SOCKET_OPTIONS:
            with contextlib.suppress(AttributeError, OSError):  # not every system has each
                transport.get_extra_info("socket").setsockopt(level, getattr(socket, name), value)
        self._transport.set_write_buffer_limits(high=4096)
        if self._spontaneous:
            self.data_on = True
            self._repeat_config()

    def connection_lost(self, exc: Exception | None) -> None:
        """Leave the server. This may be called more than once, and without a connection."""
        self._on_gone(self)
        if self._repeat:
            self._repeat.cancel()
        if not self.ended.done():
            self.ended.set_result(None)
            if self._has_spoken:
                log.info("%s: client %s left", self._stream.endpoint, self._peer)

    def close(self) -> None:
        """Close the connection without waiting for a client that does not read."""
        self.data_on = False
        if self._transport is None:
            self.connection_lost(None)
        elif self._transport.get_write_buffer_size():  # the peer is not reading, so close() would linger
            self._transport.abort()
        else:
            self._transport.close()

    def _repeat_config(self) -> None:
        if self._stream.config is not None and not self._paused:
            self._send_config()
        self._repeat = self._loop.call_later(self._stream.options.config_interval, self._repeat_config)

    def data_received(self, data: bytes) -> None:
        """Obey the commands that these bytes complete."""
        self._intake.feed(data)

    def _on_frames(self, frames: list[bytes]) -> None:
        for frame in frames:
            self._intake.reader.junk_bytes = 0  # a noisy line is fine, as long as commands get through
            if self._allowance.take(self._loop.time()):
                self._obey(frame)
            else:
                self._stream.ignored += 1
                rate = self._stream.options.commands_per_second
                self._complain("rate", f"sends over {rate:g} commands a second; the excess is ignored")
        if self._intake.reader.junk_bytes > _MAX_NOISE:
            self._expel("it sends bytes that are no C37.118 frames")

    def _obey(self, frame: bytes) -> None:
        config = self._stream.config
        if config is None:
            self._held.append(frame)
            return
        id = id_of(frame)
        if not self._has_spoken and id == config.id:
            self._has_spoken = True
            log.info("%s: client %s connected", self._stream.endpoint, self._peer)
        command = int.from_bytes(frame[HEAD_SIZE : HEAD_SIZE + 2])
        if type_of(frame) != FrameType.COMMAND or len(frame) < MIN_FRAME + 2:
            self._stream.ignored += 1
        elif id != config.id:
            self._stream.ignored += 1
            self._complain("id", f"asks for ID {id} and is ignored: this stream has ID {config.id}")
        elif command in (Command.DATA_ON, Command.DATA_OFF):
            self.data_on = command == Command.DATA_ON or self._spontaneous
            if not self.data_on:
                self._queue = deque(queued for queued in self._queue if not _is_data(queued))
                self.on_data_off(self.host)
            elif self._stream.stuck_host == self.host:
                self._stream.stuck_host = ""
        elif command in _REPLY_TYPES:
            # A client that has had CFG-3 goes on decoding with it, though it may want to see CFG-2 too.
            if command in (Command.SEND_CFG2, Command.SEND_CFG3) and self._config_type != FrameType.CFG3:
                self._config_type = _REPLY_TYPES[command]
            self._send_reply(_REPLY_TYPES[command])
        else:
            self._stream.ignored += 1

    def config_changed(self) -> None:
        """Send the new configuration to a client that has the old one, and obey the commands that waited."""
        has_old_config = self._config_type is not None or self.data_on
        if has_old_config and not self._send_config():
            self._expel("it would read the new layout with the old configuration")
        while self._held:
            self._obey(self._held.popleft())

    def _send_config(self) -> bool:
        """Send the configuration unasked, in the kind that this client decodes with."""
        return self._send_reply(self._config_type or self._stream.unasked_type())

    def _send_reply(self, type: FrameType) -> bool:
        """Send or queue a reply. Return False if a frame of this type cannot describe the stream."""
        try:
            frame = self._stream.reply(type)
        except EncodeError as error:
            self._complain("reply", f"cannot have its {type.name}, only CFG-3: {error}")
            return False
        if type == FrameType.CFG3:
            self._config_sent = type.name
            self._advise_on_cfg3(len(frame))
        elif type == FrameType.CFG2 and self._config_type != FrameType.CFG3:
            self._config_sent = type.name
        if not self._paused:
            self._write(frame)
        elif self._queued_replies < _MAX_WAITING:
            self._queued_replies += 1
            self._queue.append(frame)
        else:
            self._expel("it does not read the replies that it asks for")
        return True

    def _advise_on_cfg3(self, size: int) -> None:
        """Warn of what openPDC cannot read in a CFG-3 of so many bytes. A client does not say what it is."""
        stream = self._stream
        if stream.has_scaled_integers:
            self._complain("scales", _SCALES_ADVICE)
        if size > MAX_FRAME and not stream.options.openpdc_fragments:
            self._complain("fragments", f"gets its CFG-3 in fragments; {FRAGMENTS_ADVICE}")
            if not self.data_on:
                stream.stuck_host = self.host

    def send_data(self, frame: bytes) -> int:
        """Send or queue a data frame, and return how many older frames were dropped to make room."""
        if not self._paused:
            self._write(frame)
            if self._spontaneous:
                changing = changing_blocks(frame, self._stream.stat_offsets)
                if changing != self._changing:  # at an edge of bit 10 a receiver would ask, if it could
                    self._changing = changing
                    self._send_config()
            return 0
        self._queue.append(frame)
        if len(self._queue) - self._queued_replies <= self._stream.queue_size:
            return 0
        oldest_data = next(index for index, queued in enumerate(self._queue) if _is_data(queued))
        del self._queue[oldest_data]
        self._dropped += 1
        self._complain("slow", "does not keep up, so its oldest frames are dropped")
        return 1

    def pause_writing(self) -> None:
        """Queue frames from here on, since the connection's buffer is full."""
        self._paused = True

    def resume_writing(self) -> None:
        """Write queued frames until the connection's buffer is full again."""
        self._paused = False
        while self._queue and not self._paused:
            frame = self._queue.popleft()
            if not _is_data(frame):
                self._queued_replies -= 1
            self._write(frame)

    def _write(self, frame: bytes) -> None:
        if self._transport and not self._transport.is_closing():
            self._transport.write(frame)

    def _expel(self, reason: str) -> None:
        self._complain("expelled", f"is disconnected: {reason}")
        self.data_on = False
        if self._transport:
            self._transport.abort()

    def _complain(self, topic: str, text: str) -> None:
        """Log a warning about the client, once for each topic."""
        if topic not in self._complained:
            self._complained.add(topic)
            log.warning("%s: client %s %s", self._stream.endpoint, self._peer, text)


def _is_data(frame: bytes) -> bool:
    return type_of(frame) == FrameType.DATA

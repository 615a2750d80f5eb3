"""Gives each connection a fair share of the event loop, so that no peer's junk or flood holds up the rest.

Frames come in bursts for two reasons. A *backlog* builds up while a link or this process stands still. It
must be read in one go, or a concentrator would end its waits while the frames lie unread. A *flood* has no
end, and must be read a little at a time. Only their amount tells them apart: a backlog holds no more frames
than the source could have measured meanwhile.

So each source has a `Share`, a credit of frames that grows with time. Frames within the credit are never
held up. Beyond the credit, and while junk is searched, a source gets a millisecond in each turn of the loop.

- `Intake` paces a connection by pausing it. Nothing is lost, so a fast replay is still read whole.
- `FrameQueue` paces a source on a UDP port, which cannot be paused. The queue drops what it cannot hold.
- `Waste` tells such a port when to drop a sender's datagrams unread, since even cutting them into frames
  would take too long.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable

from c37118.reader import FrameReader

_SLICE = 512  # bytes; a slice of nothing but false starts takes about a millisecond
_BUDGET = 0.001  # s of searching, or of work beyond the credit, at a time
_REST = 0.01  # s that the connection waits after searching

_LONGEST_BACKLOG = 64  # s of data frames that the credit can hold
_LEAST_RATE = 50  # frames/s, since a device may send more often than it says
_RATE_MARGIN = 2  # the credit grows so many times faster than the source should use it
# Other frames are slow to decode. Their credit is apart, so that they never use up that of the data.
_REPLY_UNIT = 4096  # bytes; a frame costs one unit, and one more for each so many bytes
_MOST_REPLY_UNITS = 128
_REPLY_UNITS_PER_SECOND = 16
_FIRST_REPLY_TYPE = 0x10  # a frame's second byte is lower only in a data frame

_FLOOD_MEMORY = 2.0  # s for which a source counts as flooding after it has last overdrawn its credit
_FLOOD_FRAMES = 1000  # beyond the credit, before it counts so
_MOST_QUEUED_BYTES = 4 << 20  # as much as the socket's own buffer
_QUEUED_OVERHEAD = 200  # bytes that are counted for each frame besides its own
_MOST_WASTE = 200  # slices in `_WASTE_PERIOD`; a small frame counts as one
_WASTE_PERIOD = 0.02  # s
_SHEDDING = 0.05  # s for which datagrams are then dropped unread


class Share:
    """One source's credit of frames. `rate` is what its configuration says, in frames a second."""

    __slots__ = ("_clock", "_data", "_data_at", "_excess", "_excess_at", "_replies", "_replies_at", "rate")

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.rate = 0
        self._clock = clock
        self._data = 0.0  # frames
        self._replies = 0.0  # units
        self._data_at = self._replies_at = -math.inf  # when each credit was last topped up
        self._excess = 0  # frames and units beyond the credit, in the present flood
        self._excess_at = -math.inf

    @property
    def is_flooding(self) -> bool:
        """Whether the source keeps sending far more than its credit."""
        return self._excess >= _FLOOD_FRAMES and self._clock() - self._excess_at < _FLOOD_MEMORY

    def covers(self, frame: bytes) -> bool:
        """Take a frame off the credit, and return whether there was enough."""
        if frame[1] >= _FIRST_REPLY_TYPE:
            return self._covers_reply(1 + len(frame) // _REPLY_UNIT)
        if self._data < 1:  # only then is the clock read, since this runs for each datagram
            now = self._clock()
            earned = _RATE_MARGIN * (now - self._data_at)
            self._data += min(earned, _LONGEST_BACKLOG) * max(self.rate, _LEAST_RATE)
            self._data_at = now
            if self._data < 1:
                self._note_excess(1, now)
                return False
        self._data -= 1
        return True

    def _covers_reply(self, units: int) -> bool:
        now = self._clock()
        earned = _REPLY_UNITS_PER_SECOND * (now - self._replies_at)
        self._replies = min(self._replies + earned, _MOST_REPLY_UNITS)
        self._replies_at = now
        if self._replies < units:
            self._note_excess(units, now)
            return False
        self._replies -= units
        return True

    def _note_excess(self, units: int, now: float) -> None:
        if now - self._excess_at > _FLOOD_MEMORY:
            self._excess = 0
        self._excess += units
        self._excess_at = now


def _rest_after(spent: float) -> float:
    """Return the seconds to wait after paced work. One long frame cannot be cut up, so it is made up for."""
    return max(0.0, spent - 2 * _BUDGET)


class Intake:
    """One connection's frame reader, which pauses the connection while junk or a flood takes too long."""

    def __init__(
        self,
        transport: asyncio.Transport,
        on_frames: Callable[[list[bytes]], None],
        share: Share | None = None,
    ) -> None:
        self.reader = FrameReader()
        self._transport = transport
        self._on_frames = on_frames
        self._share = share or Share()
        self._unread: bytes | memoryview = b""  # while the connection is paused
        self._overdrawn = 0.0  # s of work beyond the credit since the last pause, over any number of reads

    def feed(self, data: bytes) -> None:
        """Pass the frames that these bytes complete to `on_frames`, at once or after a rest.

        `on_frames` is also called with no frames, so that it can look at the reader's counters.
        """
        if self._unread:  # TLS may hand over what it has decrypted already
            self._unread = b"".join((self._unread, data))
        elif len(data) <= _SLICE:
            self._on_frames(self.reader.feed(data))
        elif (rest := self._read(memoryview(data))) is not None:
            self._transport.pause_reading()
            asyncio.get_running_loop().call_later(rest, self._resume)

    def finish(self) -> list[bytes]:
        """Return the frames that are still held when the connection has gone, unless junk hides them."""
        unread = self._unread
        self._unread = b""
        frames = []
        searched = 0.0
        for start in range(0, len(unread), _SLICE):
            started = time.perf_counter()
            frames += self.reader.feed(bytes(unread[start : start + _SLICE]))
            if self.reader.is_searching:
                searched += time.perf_counter() - started
                if searched > _REST:
                    break
        return frames + self.reader.finish()

    def _read(self, data: memoryview) -> float | None:
        """Work through the bytes. Return the seconds to rest if some are left in `_unread`, or else None."""
        reader = self.reader
        covers = self._share.covers
        searched = 0.0
        for start in range(0, len(data), _SLICE):
            if searched > _BUDGET or self._overdrawn > _BUDGET or self._transport.is_closing():
                rest = _rest_after(self._overdrawn)
                self._overdrawn = 0.0
                self._unread = data[start:]
                return max(rest, _REST) if searched > _BUDGET else rest
            started = time.perf_counter()
            frames = reader.feed(bytes(data[start : start + _SLICE]))
            if reader.is_searching:
                searched += time.perf_counter() - started
            beyond_credit = [frame for frame in frames if not covers(frame)]
            self._on_frames(frames)
            if beyond_credit:
                self._overdrawn += time.perf_counter() - started
        return None

    def _resume(self) -> None:
        if self._transport.is_closing():  # `finish` takes the rest
            return
        unread = self._unread
        self._unread = b""
        rest = self._read(memoryview(unread))
        if rest is None:
            self._transport.resume_reading()
        else:
            asyncio.get_running_loop().call_later(rest, self._resume)


class FrameQueue:
    """Passes on one source's frames from a UDP port: at once within its share, and else a few at a time."""

    __slots__ = ("_bytes", "_on_frames", "_share", "_waiting")

    def __init__(self, on_frames: Callable[[list[bytes]], None], share: Share) -> None:
        self._on_frames = on_frames
        self._share = share
        self._waiting: deque[bytes] = deque()
        self._bytes = 0

    def pass_on(self, frame: bytes) -> bool:
        """Pass the frame on at once, or return False if it has to wait its turn."""
        if self._share.covers(frame) and not self._waiting:
            self._on_frames([frame])
            return True
        return False

    def add(self, frame: bytes) -> bool:
        """Queue a frame that has to wait. Return False if the queue is full, and the frame is dropped."""
        if self._bytes > _MOST_QUEUED_BYTES:
            return False
        if not self._waiting:
            asyncio.get_running_loop().call_soon(self._work)
        self._waiting.append(frame)
        self._bytes += len(frame) + _QUEUED_OVERHEAD
        return True

    def clear(self) -> None:
        """Drop the frames that wait."""
        self._waiting.clear()
        self._bytes = 0

    def close(self) -> None:
        """Drop the waiting frames and all later ones, and let go of the link so that it can be freed."""
        self.clear()
        self._on_frames = lambda frames: None

    def _work(self) -> None:
        started = time.perf_counter()
        try:
            while self._waiting and time.perf_counter() - started < _BUDGET:
                frame = self._waiting.popleft()
                self._bytes -= len(frame) + _QUEUED_OVERHEAD
                self._on_frames([frame])
        finally:
            if self._waiting:
                asyncio.get_running_loop().call_later(_rest_after(time.perf_counter() - started), self._work)


class Waste:
    """Counts one UDP sender's frames that no link took: foreign, refused, or too many for a queue."""

    def __init__(self) -> None:
        self.shed_until = 0.0  # s on the monotonic clock; until then, such datagrams are not worth reading
        self.ids: set[bytes] = set()  # the IDCODE of each such frame in the latest period
        self._period_end = 0.0
        self._slices = 0

    def add(self, frame: bytes, now: float) -> None:
        """Count a frame, and begin to shed if there have been too many."""
        if now > max(self._period_end, self.shed_until):
            self._period_end = now + _WASTE_PERIOD
            self._slices = 0
            self.ids.clear()
        self.ids.add(frame[4:6])
        self._slices += 1 + len(frame) // _SLICE
        if self._slices > _MOST_WASTE and now > self.shed_until:
            self.shed_until = now + _SHEDDING

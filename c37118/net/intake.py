"""Feeds a connection's bytes to a reader without letting one peer's junk hold up the event loop.

Good frames are cheap to read, but searching junk for the next frame is slow. So a large read is fed in
slices. Once the search has used up its budget, the connection rests while the others are served.
"""

import asyncio
import time
from collections.abc import Callable

from c37118.reader import FrameReader

_SLICE = 512  # bytes; a slice of nothing but false starts takes about a millisecond
_BUDGET = 0.001  # s of searching at a time
_REST = 0.01  # s that the connection then waits


class Intake:
    """One connection's frame reader, which pauses the connection while junk takes too long to search."""

    def __init__(self, transport: asyncio.Transport, on_frames: Callable[[list[bytes]], None]) -> None:
        self.reader = FrameReader()
        self._transport = transport
        self._on_frames = on_frames

    def feed(self, data: bytes) -> None:
        """Pass the frames that these bytes complete to `on_frames`, at once or after a rest.

        `on_frames` is also called with no frames, so that it can look at the reader's counters.
        """
        reader = self.reader
        if len(data) <= _SLICE:
            self._on_frames(reader.feed(data))
            return
        spent = 0.0
        for start in range(0, len(data), _SLICE):
            if self._transport.is_closing():
                return
            if spent > _BUDGET:
                self._transport.pause_reading()
                asyncio.get_running_loop().call_later(_REST, self._resume, data[start:])
                return
            started = time.perf_counter()
            frames = reader.feed(data[start : start + _SLICE])
            if reader.is_searching:
                spent += time.perf_counter() - started
            self._on_frames(frames)

    def _resume(self, data: bytes) -> None:
        if not self._transport.is_closing():
            self._transport.resume_reading()
            self.feed(data)

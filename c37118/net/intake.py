"""Feeds a connection's bytes to a reader without letting one peer's junk hold up the event loop."""

import asyncio
import time
from collections.abc import Callable

from c37118.reader import FrameReader

_SLICE = 512  # bytes; nothing but false starts, they take about a millisecond
_BUDGET = 0.001  # s of searching at a time
_REST = 0.01  # s that the connection then waits


class Intake:
    def __init__(self, transport: asyncio.Transport, on_frames: Callable[[list[bytes]], None]) -> None:
        self.reader = FrameReader()
        self._transport = transport
        self._on_frames = on_frames

    def feed(self, data: bytes) -> None:
        """`on_frames` is called at least once, so that it can look at the reader's counters."""
        reader, spent = self.reader, 0.0
        if len(data) <= _SLICE:
            self._on_frames(reader.feed(data))
            return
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

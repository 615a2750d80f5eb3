"""Cuts a byte stream into frames, with no I/O and no timer.

A frame begins with the byte 0xAA and gives its own size, but 0xAA also occurs inside frames and in noise.
Only a good checksum proves that a frame began there. The reader therefore works in two modes.

It is *in step* when the next bytes start like an earlier good data frame (sync, size and ID). It then
simply waits for the rest of that frame. Anywhere else it *searches*: every possible start is a
candidate, and the first candidate to end with a good checksum wins. So a false start never holds up the
frames behind it, whatever size it claims, and the result does not depend on how the bytes were cut into
chunks. The price: a frame of a new shape that holds another whole frame in its body is read as the
inner frame.

Cost: each byte is checksummed at most twice, and each candidate takes constant time, because
the checksum of any stretch follows from the running checksums at its two ends. At most two
frames' worth of bytes (128 KiB) are kept between calls.
"""

import heapq
import re
from binascii import crc_hqx
from itertools import accumulate

from c37118.envelope import CRC_START, MAX_FRAME, MIN_FRAME
from c37118.frames import FrameType

_START_SIZE = 6  # SYNC, FRAMESIZE, IDCODE
_MAX_KNOWN_STARTS = 256
_SECOND_BYTES = bytes(type << 4 | version for type in range(6) for version in (1, 2))
_SECOND_BYTES_2024 = bytes(type << 4 | 3 for type in range(8, 16))
_SYNC = re.compile(b"\xaa[" + re.escape(_SECOND_BYTES + _SECOND_BYTES_2024) + b"]")

_ZEROS = bytes(256)
_PAGE_FACTORS = list(accumulate(range(255), lambda factor, _: crc_hqx(_ZEROS, factor), initial=1))


def _after_zeros(crc: int, count: int) -> int:
    """Return what a checksum becomes after `count` zero bytes: crc * x**(8 * count) modulo the polynomial."""
    crc = crc_hqx(_ZEROS[: count & 0xFF], crc)
    factor, product = _PAGE_FACTORS[count >> 8], 0
    while factor:
        lowest = factor & -factor
        product ^= crc * lowest
        factor ^= lowest
    return crc_hqx((product >> 16).to_bytes(2), 0) ^ (product & 0xFFFF)


class FrameReader:
    """Finds the frames with a good checksum in a byte stream, and counts what lies between them."""

    def __init__(self) -> None:
        self.crc_errors = 0
        self.junk_bytes = 0  # bytes that were part of no good frame
        self.unsupported = 0  # good frames of the 2024 edition, skipped
        self._known: dict[bytes, int] = {}  # first bytes of good data frames, to their size
        self._buffer = bytearray()
        self._base = 0  # stream position of the buffer's first byte
        self._search: _Search | None = None

    @property
    def is_searching(self) -> bool:
        """Whether the reader is out of step, and looking for the next frame."""
        return self._search is not None

    @property
    def is_idle(self) -> bool:
        """Whether the reader holds no part of a frame."""
        return not self._buffer and self._search is None

    def awaits(self, type: FrameType) -> bool:
        """Return whether the bytes that the reader holds begin like a frame of this type."""
        return len(self._buffer) > 1 and self._buffer[0] == 0xAA and self._buffer[1] >> 4 == type

    def feed(self, data: bytes) -> list[bytes]:
        """Take the next bytes of the stream, and return the good frames that they complete."""
        data = bytes(data)
        in_step = not self._buffer and self._search is None
        frames, start = [], 0
        while in_step and (size := self._known.get(data[start : start + _START_SIZE])):  # the usual case
            frame = data[start : start + size]
            if len(frame) < size or crc_hqx(frame, CRC_START):
                break
            frames.append(frame)
            start += size
        self._buffer += data[start:]
        return frames + self._drain(ended=False) if self._buffer else frames

    def finish(self) -> list[bytes]:
        """End the stream, and return any good frames that lay behind a truncated frame."""
        frames = self._drain(ended=True)
        self.junk_bytes += len(self._buffer)
        self._discard(len(self._buffer))
        self._search = None
        return frames

    def _drain(self, ended: bool) -> list[bytes]:
        frames: list[bytes] = []
        while self._search or len(self._buffer) >= _START_SIZE:
            if self._search:
                frame = self._continue_search(self._search)
                if frame is None:
                    break
                self._accept(frame, frames)
                continue
            size = self._known.get(bytes(self._buffer[:_START_SIZE]), 0)
            if size > len(self._buffer) and not ended:
                break
            frame = bytes(self._buffer[:size])
            if size and len(frame) == size and not crc_hqx(frame, CRC_START):
                frames.append(frame)
                self._discard(size)
            else:
                self._search = _Search(self._base)
        return frames

    def _continue_search(self, search: "_Search") -> bytes | None:
        found, failures = search.advance(self._buffer, self._base, self._known)
        self.crc_errors += failures
        start, end = found or (search.oldest_needed(), 0)
        junk = max(0, start - self._base)
        self.junk_bytes += junk
        self._discard(junk)
        if found is None:
            return None
        frame = bytes(self._buffer[: end - start])
        self._discard(len(frame))
        self._search = None
        return frame

    def _accept(self, frame: bytes, frames: list[bytes]) -> None:
        if frame[1] in _SECOND_BYTES_2024:
            self.unsupported += 1
            return
        if frame[1] >> 4 == 0:
            if len(self._known) >= _MAX_KNOWN_STARTS:
                self._known.clear()
            self._known[frame[:_START_SIZE]] = len(frame)
        frames.append(frame)

    def _discard(self, count: int) -> None:
        del self._buffer[:count]
        self._base += count


class _Search:
    """One pass that follows every candidate at once. Positions count from the stream's start."""

    def __init__(self, position: int) -> None:
        self._origin = position
        self._scanned = position  # every start before this is a candidate already
        self._summed = position  # the running checksum covers the bytes up to here
        self._crc = 0
        # A heap of (end, start, the running checksum that is due at the end if the frame is good).
        self._candidates: list[tuple[int, int, int]] = []

    def oldest_needed(self) -> int:
        """Return the position of the first byte that may still be part of a frame."""
        return self._summed - MAX_FRAME if self._candidates else self._summed

    def advance(
        self, buffer: bytearray, base: int, known: dict[bytes, int]
    ) -> tuple[tuple[int, int] | None, int]:
        """Return the next good frame's start and end, or None, and how many real frames failed on the way."""
        available = base + len(buffer)
        failures = 0
        while True:
            match = _SYNC.search(buffer, self._scanned - base)
            start = base + match.start() if match else max(self._scanned, available - 1)
            has_size = match is not None and start + 4 <= available
            while self._candidates and self._candidates[0][0] <= (start if has_size else available):
                end, first, due = heapq.heappop(self._candidates)
                if self._peek(buffer, base, end, commit=end <= start) != due:
                    head = bytes(buffer[first - base : first - base + _START_SIZE])
                    failures += first == self._origin or head in known
                else:
                    return (first, end), failures
            self._peek(buffer, base, start, commit=True)
            self._scanned = start
            if not has_size:
                return None, failures
            size = int.from_bytes(buffer[start - base + 2 : start - base + 4])
            if size >= MIN_FRAME:
                due = _after_zeros(self._crc ^ CRC_START, size)
                heapq.heappush(self._candidates, (start + size, start, due))
            self._scanned = start + 1

    def _peek(self, buffer: bytearray, base: int, position: int, commit: bool) -> int:
        """Return the running checksum at a position. Commit only when no start can lie before it."""
        crc = crc_hqx(buffer[self._summed - base : position - base], self._crc)
        if commit:
            self._summed, self._crc = position, crc
        return crc

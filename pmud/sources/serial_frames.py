"""The framed format of a serial ADC, which docs/hardware.md defines. No I/O."""

import struct
from binascii import crc_hqx
from collections import Counter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_SYNC = b"\xa5\x5a\x01"  # and the format's version
_HEAD = struct.Struct("<3sBBBII")
_NO_PULSE = 0xFFFFFFFF
_PULSE_UNIT = 1 << 16  # per sample
_LONGEST = 2048  # bytes; it bounds how long a false start can hold up the frames behind it


class Frame(NamedTuple):
    """One frame whose CRC is right. A scan is one sample of every channel."""

    counter: int  # of its first scan, modulo 2**32
    counts: NDArray[np.integer]  # channels by scans
    pulse: float | None  # the place of a PPS edge, in samples after the first scan


class SerialReader:
    """Finds frames in a stream of bytes. A false start or a wrong CRC is counted as malformed."""

    def __init__(self, counts: Counter[str]) -> None:
        self._counts = counts
        self._buffer = b""

    def feed(self, data: bytes) -> list[Frame]:
        """Return the frames that these bytes complete, and keep the bytes of an unfinished frame."""
        buffer = self._buffer + data
        frames = []
        at = 0
        while (start := buffer.find(_SYNC, at)) >= 0 and start + _HEAD.size <= len(buffer):
            _, channels, width, scans, counter, pulse = _HEAD.unpack_from(buffer, start)
            size = _HEAD.size + channels * scans * width + 2
            if width in (2, 4) and channels and scans and size <= _LONGEST:
                if start + size > len(buffer):
                    break
                frame = buffer[start : start + size]
                if crc_hqx(frame[:-2], 0xFFFF) == int.from_bytes(frame[-2:], "little"):
                    counts = (
                        np.frombuffer(frame, f"<i{width}", channels * scans, _HEAD.size).reshape(scans, -1).T
                    )
                    frames.append(Frame(counter, counts, None if pulse == _NO_PULSE else pulse / _PULSE_UNIT))
                    at = start + size
                    continue
            self._counts["malformed"] += 1
            at = start + 1
        if start < 0:  # no frame has begun, but the last bytes may be part of a sync word
            start = max(at, len(buffer) - len(_SYNC))
        self._buffer = buffer[start:]
        return frames

"""Pulses from a Linux PPS device, which the kernel stamps in its interrupt."""

import fcntl
import struct
from collections.abc import Callable
from pathlib import Path
from typing import Any

from c37118.timing import SECOND

_POINTER = struct.calcsize("P")
_FETCH = 0xC00070A4 | _POINTER << 16  # its size field is that of a pointer, not of the structure
# Two sequence numbers, two times, the mode, and a timeout of zero: answer at once. i386 alone does not pad.
_DATA = struct.Struct("@IIqiIqiIiqiI")


class KernelPps:
    """An open PPS device, such as /dev/pps0. Raises OSError when the device is missing, or has gone."""

    def __init__(self, path: Path, falling: bool, ioctl: Callable[..., Any] = fcntl.ioctl) -> None:
        self._device = path.open("rb", buffering=0)
        self._falling = falling
        self._ioctl = ioctl
        self._sequence: int | None = None

    def fetch(self) -> int | None:
        """Return the host's time of the newest pulse in ns, or None if none came since the last call."""
        data = bytearray(_DATA.size)
        self._ioctl(self._device, _FETCH, data)
        rises, falls, rise_s, rise_ns, _, fall_s, fall_ns, *_ = _DATA.unpack(data)
        if self._falling:
            sequence, time_ns = falls, fall_s * SECOND + fall_ns
        else:
            sequence, time_ns = rises, rise_s * SECOND + rise_ns
        is_new = self._sequence not in (None, sequence)
        self._sequence = sequence
        return int(time_ns) if is_new else None

    def close(self) -> None:
        """Close the device file."""
        self._device.close()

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
    """Raises OSError when the device is not there, or has gone."""

    def __init__(self, path: Path, falling: bool, ioctl: Callable[..., Any] = fcntl.ioctl) -> None:
        self._device = path.open("rb", buffering=0)
        self._falling = falling
        self._ioctl = ioctl
        self._sequence: int | None = None

    def fetch(self) -> int | None:
        """The host's time of a pulse that has come since the last call."""
        data = bytearray(_DATA.size)
        self._ioctl(self._device, _FETCH, data)
        fields = _DATA.unpack(data)
        sequence, seconds, nanoseconds = (
            (fields[1], *fields[5:7]) if self._falling else (fields[0], *fields[2:4])
        )
        is_new = self._sequence not in (None, sequence)
        self._sequence = sequence
        return int(seconds * SECOND + nanoseconds) if is_new else None

    def close(self) -> None:
        self._device.close()

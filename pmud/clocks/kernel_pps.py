"""Pulses from a Linux PPS device, which the kernel stamps in its interrupt."""

import fcntl
import re
import struct
from collections.abc import Callable
from pathlib import Path
from typing import Any

from c37118.timing import SECOND

_POINTER = struct.calcsize("P")
_FETCH = 0xC00070A4 | _POINTER << 16  # its size field is that of a pointer, not of the structure
# Two sequence numbers, two times, the mode, and a timeout of zero: answer at once. i386 alone does not pad.
_DATA = struct.Struct("@IIqiIqiIiqiI")
_CAPTURES_CLEAR = 0x02
_SYSFS = Path("/sys/class/pps")


class KernelPps:
    """An open PPS device, such as /dev/pps0.

    Raises OSError when the device is missing or has gone, and ValueError if it cannot give the wanted pulses.
    """

    def __init__(
        self, path: Path, falling: bool, ioctl: Callable[..., Any] = fcntl.ioctl, sysfs: Path = _SYSFS
    ) -> None:
        _check_origin(sysfs / path.resolve().name)
        self._device = path.open("rb", buffering=0)
        self._falling = falling
        self._ioctl = ioctl
        self._sequence: int | None = None

    def fetch(self) -> int | None:
        """Return the host's time of the newest pulse in ns, or None if none came since the last call."""
        data = bytearray(_DATA.size)
        self._ioctl(self._device, _FETCH, data)
        rises, falls, rise_s, rise_ns, _, fall_s, fall_ns, _, mode, *_ = _DATA.unpack(data)
        if self._falling and mode and not mode & _CAPTURES_CLEAR:  # the mode is 0 until the first pulse
            raise ValueError(
                "it gives only one edge; remove pps_edge, and choose the edge in its driver "
                "(assert-falling-edge, for pps-gpio)"
            )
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


def _check_origin(folder: Path) -> None:
    """The devices are numbered as their drivers load, so /dev/pps0 is often not the receiver's."""
    try:
        name, port = ((folder / key).read_text(errors="replace").strip() for key in ("name", "path"))
    except OSError:  # opening the device says what is wrong
        return
    advice = f"{folder.parent}/*/name tells which device is the receiver's"
    if re.fullmatch(r"ptp\d+", name):
        raise ValueError(f"its pulses come from a network card's clock ({name}); {advice}")
    if name == "ktimer":
        raise ValueError(f"its pulses come from the kernel's own timer; {advice}")
    if port.startswith(("/dev/ttyUSB", "/dev/ttyACM")):
        raise ValueError("its pulses come over USB, which is up to 1 ms late; use a GPIO pin or pps_channel")

"""What the kernel says of the host's clock.

The kernel measures nothing. It keeps the error that the steering daemon last stated, and adds 500 µs each
second. chrony and ntpd state a bound and an estimate. systemd-timesyncd and linuxptp only write 0, so that
the clock counts as synchronised. Such a clock is good enough to name a second, and no better.
"""

import ctypes
import math
import sys
import time
from typing import NamedTuple

from c37118.leaps import Leap, leap_tonight

_TIME_ERROR = 5  # adjtimex's answer for an unsynchronised clock
_STA_INS, _STA_DEL, _STA_UNSYNC = 0x10, 0x20, 0x40
_STA_NANO = 0x2000  # `offset` is in ns, and else in µs
_UNSTATED_ERROR_NS = 1e8


class _Timex(ctypes.Structure):
    _fields_ = (
        ("modes", ctypes.c_uint),  # 0: only read
        ("offset", ctypes.c_long),  # what the kernel has still to slew
        ("freq", ctypes.c_long),
        ("maxerror", ctypes.c_long),  # µs
        ("esterror", ctypes.c_long),
        ("status", ctypes.c_int),
        ("rest", ctypes.c_byte * 256),
    )


if sys.platform == "linux":
    _adjtimex = ctypes.CDLL(None).adjtimex


class HostClock(NamedTuple):
    """What the kernel says of the host's clock: its error bound, and any leap second to come."""

    error_ns: float = math.inf  # infinite when it is not synchronised, or the system will not say
    leap: Leap | None = None


def read_host_clock() -> HostClock:
    """Return the kernel's view of the host's clock, from adjtimex. Only Linux gives one."""
    if sys.platform != "linux":
        return HostClock()
    timex = _Timex()
    answer = _adjtimex(ctypes.byref(timex))
    if answer < 0 or answer == _TIME_ERROR or timex.status & _STA_UNSYNC:
        return HostClock()
    step = 0
    if timex.status & _STA_INS:
        step += 1
    if timex.status & _STA_DEL:
        step -= 1
    error_ns = (timex.maxerror + 1) * 1000.0 + abs(timex.offset) * (1 if timex.status & _STA_NANO else 1000)
    if not 0 < timex.esterror <= timex.maxerror:
        error_ns += _UNSTATED_ERROR_NS
    return HostClock(error_ns, leap_tonight(time.time_ns(), step))

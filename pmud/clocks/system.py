"""The host's clock, in the state that the kernel reports."""

import ctypes
import math
import sys
import time
from collections.abc import Callable

from pmud.clocks.base import ClockState

_TIME_ERROR = 5  # adjtimex's answer for an unsynchronised clock
_STA_UNSYNC = 0x40


class _Timex(ctypes.Structure):
    _fields_ = (
        ("modes", ctypes.c_uint),  # 0: only read
        ("offset", ctypes.c_long),
        ("freq", ctypes.c_long),
        ("maxerror", ctypes.c_long),  # µs
        ("esterror", ctypes.c_long),
        ("status", ctypes.c_int),
        ("rest", ctypes.c_byte * 256),
    )


def read_kernel_error() -> float | None:
    """The kernel's bound on the clock's error in ns, or None when it is not synchronised or will not say."""
    if sys.platform != "linux":
        return None
    timex = _Timex()
    answer = _adjtimex(ctypes.byref(timex))
    if answer < 0 or answer == _TIME_ERROR or timex.status & _STA_UNSYNC:
        return None
    return float(timex.maxerror + 1) * 1000  # it counts whole microseconds


if sys.platform == "linux":
    _adjtimex = ctypes.CDLL(None).adjtimex


class SystemClock:
    """Locked only while the kernel's own bound is within `max_error_ns`: NTP alone is not lock."""

    def __init__(
        self,
        max_error_ns: float,
        read_error: Callable[[], float | None] = read_kernel_error,
        now_ns: Callable[[], int] = time.time_ns,
    ) -> None:
        self._max_error_ns = max_error_ns
        self._read_error = read_error
        self._now_ns = now_ns
        self._last_locked_ns: int | None = None

    def state(self) -> ClockState:
        error_ns = self._read_error()
        if error_ns is None:
            return ClockState(False, math.inf, self._last_locked_ns, "the host's clock is not synchronised")
        if error_ns > self._max_error_ns:
            reason = f"the host's clock may be off by more than {self._max_error_ns / 1000:g} µs"
            return ClockState(False, error_ns, self._last_locked_ns, reason)
        self._last_locked_ns = self._now_ns()
        return ClockState(True, error_ns)

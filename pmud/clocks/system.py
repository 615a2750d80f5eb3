"""The host's clock, in the state that the kernel reports."""

import ctypes
import math
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

from c37118.leaps import Leap, leap_tonight
from pmud.clocks.base import Clock, ClockState
from synchrod.text import describe_duration

_TIME_ERROR = 5  # adjtimex's answer for an unsynchronised clock
_STA_INS, _STA_DEL, _STA_UNSYNC = 0x10, 0x20, 0x40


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
    return HostClock((timex.maxerror + 1) * 1000.0, leap_tonight(time.time_ns(), step))


class LockRule:
    """A steered clock is locked while its error bound is within a limit: NTP alone is not lock."""

    def __init__(self, max_error_ns: float, now_ns: Callable[[], int] = time.time_ns) -> None:
        self._max_error_ns = max_error_ns
        self._now_ns = now_ns
        self._locked_until_ns: int | None = None

    def judge(self, error_ns: float, problem: str = "", leap: Leap | None = None) -> ClockState:
        """Return the state for this error bound and problem, and remember when the clock was last locked."""
        if not problem and error_ns > self._max_error_ns:
            problem = f"the clock may be off by more than {describe_duration(self._max_error_ns / 1e9)}"
        if problem:
            return ClockState(False, error_ns, self._locked_until_ns, problem, leap=leap)
        self._locked_until_ns = self._now_ns()
        return ClockState(True, error_ns, leap=leap)


class SystemClock(Clock):
    """The host's clock, with the error bound that the kernel keeps for it."""

    def __init__(self, rule: LockRule, read: Callable[[], HostClock] = read_host_clock) -> None:
        self._rule = rule
        self._read = read

    def state(self) -> ClockState:
        """Ask the kernel, and return the state that the lock rule makes of its answer."""
        error_ns, leap = self._read()
        problem = "the host's clock is not synchronised" if error_ns == math.inf else ""
        return self._rule.judge(error_ns, problem, leap)

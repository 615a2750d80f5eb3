"""The host's clock, in the state that the kernel reports."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

from c37118.leaps import Leap
from pmud.clocks.base import Clock, ClockState
from synchrod.host_clock import HostClock, read_host_clock
from synchrod.text import describe_duration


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
        state = self._rule.judge(error_ns, problem, leap)
        if state.locked or problem:
            return state
        return replace(state, reason=f'{state.reason}; set pps_channel, or [clock] kind = "chrony" or "ptp"')

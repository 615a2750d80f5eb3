"""What every clock offers, and the function that turns a clock's state into STAT and time quality bits."""

import math
import time
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from c37118.leaps import Leap
from c37118.status import Stat, TimeQuality

LOCK_LIMIT_NS = 26_000.0  # 1 % TVE at 60 Hz
_DECADES_NS = 10.0 ** np.arange(11)  # the limits of time quality codes 1 to 11
_UNLOCKED_STEPS_NS = np.array([10, 100, 1000]) * 10**9  # the limits of STAT's codes for unlocked time
_NEVER = -(10**13)  # a time of last lock that is beyond all those limits


@dataclass(frozen=True)
class ClockState:
    """How well a clock knows UTC at present. The default is a clock that knows nothing.

    A source with `has_own_time` puts one in `Block.state`. A report is marked as synchronised only while
    `locked` is true, its time is not past `locked_until_ns`, and its samples are tied to the clock within 26
    µs.
    """

    locked: bool = False  # the clock is synchronised to UTC
    error_ns: float | None = math.inf  # bound against UTC; None: said to be locked, with no figure given
    locked_until_ns: int | None = None  # when lock ended (None: never had it), or will unless it is renewed
    reason: str = ""  # why it is not locked, or will not be after locked_until_ns
    no_fix: bool = False  # the receiver says that its pulses mean nothing
    is_disputed: bool = False  # another synchronised clock says that this is a different second
    leap: Leap | None = None  # a leap second that has been announced


class Clock:
    """A source of UTC. `run` is on the event loop; the other methods may be called from any thread."""

    def state(self) -> ClockState:
        """Return whether the clock is locked at present, and its error bound."""
        raise NotImplementedError

    def to_utc(self, host_ns: int) -> int:
        """Return UTC, in nanoseconds since 1970, for a recent reading of the host's clock."""
        return host_ns

    def counters(self) -> dict[str, int]:
        """Return the counts `pulses` and `pulses_rejected`, or nothing if the clock sees no PPS."""
        return {}

    async def run(self) -> None:
        """Keep the state up to date until cancelled, if that takes any work."""


class FixedClock(Clock):
    """A clock whose state is given: the simulated one, and that of a recording."""

    def __init__(self, state: ClockState) -> None:
        self._state = state

    def state(self) -> ClockState:
        """Return the state that the clock was made with."""
        return self._state


def host_minus_monotonic() -> int:
    """Return the nanoseconds to add to a monotonic time to get the host's time.

    The clocks are read again if this thread was interrupted between the readings.
    """
    for _ in range(5):
        before, host, after = time.monotonic_ns(), time.time_ns(), time.monotonic_ns()
        if after - before < 2000:
            break
    return host - (before + after) // 2


def time_bits(
    state: ClockState, times_ns: NDArray[np.int64], tagging_error_ns: NDArray[np.float64]
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return STAT bits 13 and 8-4, and the time quality code, for the reports at `times_ns`.

    `tagging_error_ns` is the time base's error bound for each report; the clock's own bound is added to it.
    Bit 13 says that synchronisation is lost, bits 8-6 give the decade of the error (0: not known), and bits
    5-4 say how long the clock has been unlocked.
    """
    error_ns = tagging_error_ns + (state.error_ns or 0.0)
    decades = _DECADES_NS.searchsorted(error_ns, side="right")
    stat = np.minimum(np.maximum(decades - 1, 1), 7) << 6
    if state.error_ns is None:
        stat[tagging_error_ns == 0] = 0
    limit_ns = LOCK_LIMIT_NS if state.locked else -1.0  # without lock, even an error of 0 is too much
    lost = tagging_error_ns > limit_ns
    if not state.locked or state.locked_until_ns is not None:
        since_ns = times_ns - (_NEVER if state.locked_until_ns is None else state.locked_until_ns)
        stat |= _UNLOCKED_STEPS_NS.searchsorted(since_ns, side="right") << 4
        lost |= since_ns > 0
    quality = np.zeros(len(stat), np.int64)
    if lost.any():
        quality[lost] = np.where(decades < len(_DECADES_NS), decades + 1, TimeQuality.FAILED)[lost]
        stat[lost] |= Stat.SYNC_LOST
    return stat, quality

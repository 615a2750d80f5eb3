"""Leap seconds.

Time stamps count seconds since 1970 without leap seconds, so they repeat a second when one is inserted,
and skip a second when one is left out. Slots and sample times need a count that does neither. That count
is *continuous* time: it equals UTC until the first leap that the program sees, and then runs straight on.
`Leaps` converts between the two, and gives the leap bits of the time quality byte.
"""

from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from c37118.status import TimeQuality
from c37118.timing import SECOND

DAY = 86_400 * SECOND
_AMBIGUOUS = 2 * SECOND  # around the leap, a count of seconds since 1970 could mean either side of it


class Leap(NamedTuple):
    """One leap second, at the end of a UTC day."""

    midnight_ns: int  # UTC; the start of the day after the leap
    step: int  # 1: a second is inserted; -1: a second is left out


def leap_tonight(now_ns: int, step: int) -> Leap | None:
    """Return the leap at the coming midnight, or None if `step` is 0 or no leap can be due.

    A flag that announces a leap may be stale, so it counts only on the last day of a month.
    """
    midnight_ns = (now_ns // DAY + 1) * DAY
    if step == 0 or datetime.fromtimestamp(midnight_ns // SECOND, UTC).day != 1:
        return None
    return Leap(midnight_ns, step)


class Leaps:
    """The leap seconds seen so far. `leap` is the latest, which may still be to come."""

    def __init__(self) -> None:
        self.leap: Leap | None = None
        self._earlier_ns = 0  # the sum of the leaps before `leap`

    def announce(self, leap: Leap | None, now_ns: int) -> None:
        """Take note of a coming leap at UTC time `now_ns`. None withdraws a leap that is still to come."""
        is_past = self.leap is not None and now_ns > self.leap.midnight_ns - _AMBIGUOUS
        if leap == self.leap or (leap is None and is_past):
            return
        if self.leap and is_past:
            self._earlier_ns += self.leap.step * SECOND
        self.leap = leap

    def continuous(self, utc_ns: int) -> int | None:
        """Return the continuous time of a UTC time, or None within 2 s of the leap, where it is ambiguous."""
        if self.leap is None or utc_ns <= self.leap.midnight_ns - _AMBIGUOUS:
            return utc_ns + self._earlier_ns
        if utc_ns < self.leap.midnight_ns + _AMBIGUOUS:
            return None
        return utc_ns + self._earlier_ns + self.leap.step * SECOND

    def shift(self, continuous_ns: int) -> int:
        """Return the nanoseconds to add to a continuous time to get UTC."""
        return self.utc(continuous_ns) - continuous_ns if self.leap else -self._earlier_ns

    def utc(self, continuous_ns: int) -> int:
        """Return the time stamp of a continuous time, in nanoseconds since 1970."""
        times_ns, _ = self.stamps(np.array([continuous_ns]))
        return int(times_ns[0])

    def stamps(self, continuous_ns: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.int64] | int]:
        """Return the time stamps of continuous times, and the leap bits of their time quality bytes.

        An inserted second has midnight's SOC, and so has the second after it.
        """
        times_ns = continuous_ns - self._earlier_ns
        if self.leap is None:
            return times_ns, 0
        since_ns = times_ns - (self.leap.midnight_ns + self.leap.step * SECOND)
        pending = (since_ns < 0) & (times_ns >= self.leap.midnight_ns - 60 * SECOND)
        occurred = (since_ns >= 0) & (since_ns < DAY)
        direction = TimeQuality.LEAP_DELETE if self.leap.step < 0 else 0
        pending_bits = TimeQuality.LEAP_PENDING | direction
        occurred_bits = TimeQuality.LEAP_OCCURRED | direction
        bits = pending * pending_bits + occurred * occurred_bits
        return times_ns - (since_ns >= 0) * self.leap.step * SECOND, bits

"""Carries the stream across a leap second, when most inputs announce it.

An inserted second repeats its stamps, so the aligner works on a *continuous* time that runs straight on.
Stamps are turned into continuous time as they come in, and back into UTC as they leave.
"""

from collections import Counter
from collections.abc import Iterable

from c37118 import TimeQuality
from c37118.leaps import Leaps, leap_tonight
from c37118.timing import SECOND

_NEAR = 61 * SECOND


class LeapWatch:
    """Knows the leap that the inputs have announced. `is_near` holds for a minute on each side of it."""

    def __init__(self) -> None:
        self.leaps = Leaps()
        self.is_near = False

    def look(self, stream_ns: int, qualities: Iterable[int]) -> None:
        """Call it a few times a second, with the time quality bytes of the inputs' newest frames."""
        utc_ns = self.leaps.utc(stream_ns)
        possible = leap_tonight(utc_ns, 1)
        if possible and possible.midnight_ns - utc_ns < _NEAR:
            votes = Counter(map(_announced_step, qualities))
            step = next((step for step in (1, -1) if 2 * votes[step] > votes.total()), 0)
            self.leaps.announce(leap_tonight(utc_ns, step), utc_ns)
        self.is_near = self.leaps.leap is not None and abs(self.leaps.leap.midnight_ns - utc_ns) < _NEAR

    def continuous(self, stamp_ns: int, quality: int, expected_ns: int) -> int:
        """Return a stamp in continuous time.

        Around the leap, the frame's flags say which side it is on. With no flags, `expected_ns` decides.
        """
        leap = self.leaps.leap
        if leap is None:
            return stamp_ns - self.leaps.shift(stamp_ns)  # by the leaps that are past
        well_before = leap.midnight_ns - _NEAR
        earlier_leaps_ns = (self.leaps.continuous(well_before) or 0) - well_before
        before = stamp_ns + earlier_leaps_ns
        after = before + leap.step * SECOND
        if not -2 * SECOND <= stamp_ns - leap.midnight_ns < 3 * SECOND:
            return after if stamp_ns > leap.midnight_ns else before
        if quality & (TimeQuality.LEAP_OCCURRED | TimeQuality.LEAP_PENDING):
            return after if quality & TimeQuality.LEAP_OCCURRED else before
        return min(before, after, key=lambda time_ns: abs(time_ns - expected_ns))

    def host_offset(self, monotonic_ns: int, host_ns: int) -> int | None:
        """Return the monotonic time minus the host's continuous time, or None while that is ambiguous."""
        time_ns = self.leaps.continuous(host_ns)
        return None if time_ns is None else monotonic_ns - time_ns


def _announced_step(quality: int) -> int:
    if not quality & TimeQuality.LEAP_PENDING:
        return 0
    return -1 if quality & TimeQuality.LEAP_DELETE else 1

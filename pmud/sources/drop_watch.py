"""Finds the scans that a driver drops, when it gives no time stamps.

A driver that reads each scan in an interrupt thread misses a scan whenever that thread runs late. Nothing
tells the reader. Every later sample then has a number that is too low, and so a time that is too early by a
whole sample period, until the next PPS pulse shows it.

So after each read, the device is polled until one more scan comes. That brackets the scan's arrival to a few
microseconds. Its arrival, less its number times the period, is the "origin": the time of scan 0. The origin
moves only as slowly as the converter's crystal drifts, but each dropped scan adds one period to it. One scan
that is on time proves that none was dropped. Several that are late by the same whole number of periods show
how many were.

A driver that hands over its scans in bursts cannot be watched like this, and nothing is then reported.
"""

import math
import time
from collections.abc import Callable

from pmud.sources.base import CRYSTAL_TOLERANCE

_WITNESSES = 4  # late scans in a row before a drop is believed
_LONGEST_POLL = 12  # periods
_LONGEST_WAIT = 2  # periods for one scan
_CREEP = 1 / 8  # of a period, by which one look may move the origin later
_MOST_COUNTED = 100  # scans


class DropWatch:
    """Watches one run of a device. `monotonic_ns` is there for tests to replace."""

    def __init__(self, period_ns: float, monotonic_ns: Callable[[], int] = time.monotonic_ns) -> None:
        self._period_ns = period_ns
        self._now = monotonic_ns
        self._origin_ns = math.inf
        self._seen_at_ns = 0

    def look(self, poll: Callable[[], int]) -> int | None:
        """Return how many scans were dropped since the last look, or None if some were but not how many.

        `poll` reads what the device has, without waiting, and returns the number of all scans read so far.
        """
        period_ns = self._period_ns
        origins: list[float] = []
        started_ns = heard_ns = earlier_ns = self._now()
        count = poll()
        while len(origins) < _WITNESSES:
            before_ns = self._now()
            new_count = poll()
            after_ns = self._now()
            if new_count == count + 1 and after_ns - earlier_ns < period_ns / 2:
                origin_ns = (earlier_ns + after_ns) / 2 - count * period_ns
                if origin_ns < self._origin_ns + period_ns / 2 + self._drift_ns(after_ns):
                    return self._take_prompt(origin_ns, after_ns)
                origins.append(origin_ns)
            if new_count != count:
                heard_ns = after_ns
            is_silent = after_ns - heard_ns > _LONGEST_WAIT * period_ns
            if is_silent or after_ns - started_ns > _LONGEST_POLL * period_ns:
                return 0
            earlier_ns = before_ns
            count = new_count
        return self._take_late(origins, after_ns)

    def _drift_ns(self, now_ns: int) -> float:
        """Return how far the crystal may have moved the origin since it was last seen."""
        return CRYSTAL_TOLERANCE * (now_ns - self._seen_at_ns)

    def _take_prompt(self, origin_ns: float, now_ns: int) -> int | None:
        """Follow a scan that is not late. Return None if it is so early that an earlier count was wrong."""
        known_ns = origin_ns if math.isinf(self._origin_ns) else self._origin_ns
        drift_ns = self._drift_ns(now_ns)
        self._origin_ns = min(origin_ns, known_ns + max(drift_ns, _CREEP * self._period_ns))
        self._seen_at_ns = now_ns
        return None if origin_ns < known_ns - 0.75 * self._period_ns - drift_ns else 0

    def _take_late(self, origins: list[float], now_ns: int) -> int | None:
        """Return the drop that these late scans show: 0 if the driver may only be slow for a moment."""
        earliest, second, *_ = sorted(origins)
        periods = (earliest - self._origin_ns) / self._period_ns
        if periods < 0.75:
            return 0
        is_steady = max(second - earliest, self._drift_ns(now_ns)) < self._period_ns / 4
        is_whole = abs(periods - round(periods)) < 0.25
        self._origin_ns = earliest
        self._seen_at_ns = now_ns
        return round(periods) if is_steady and is_whole and periods < _MOST_COUNTED else None

"""A coarse time for samples that have none: when they reached this process."""

import math
import time
from collections.abc import Callable

from pmud.clocks.base import host_minus_monotonic
from pmud.sources.base import Mark

ARRIVAL_ERROR_NS = 20e6  # what a driver's and a bus's buffers may add, unseen
_CREEP = 1e-3  # per second: the earliest arrival is forgotten as fast as the slowest ADC could fall behind
# Samples have gone missing when arrivals are this late, and do not catch up for this long.
_LOST_NS = 100e6
_LOST_FOR_NS = 1e9


class ArrivalTimes:
    """Makes time marks for a device that has no clock, from the moments at which its samples are read.

    Buffers can only delay a sample, so the promptest arrival so far gives the best estimate of the time. If
    samples come over 0.1 s late for a second on end, some are taken to be lost, and the estimate starts
    again.

    The marks claim an error of 20 ms. That is enough to tell which second a PPS pulse begins, but never
    enough for lock. Make a new object whenever the sample numbers start again. `sample_rate` is in samples/s,
    and `monotonic_ns` is there for tests to replace.
    """

    def __init__(self, sample_rate: float, monotonic_ns: Callable[[], int] = time.monotonic_ns) -> None:
        self._period_ns = 1e9 / sample_rate
        self._monotonic_ns = monotonic_ns
        self._origin_ns = math.inf  # the monotonic time of sample 0
        self._last_ns = self._prompt_at_ns = 0

    def mark(self, sample: int) -> Mark:
        """Return the mark for the sample with this number. Call it as soon as that sample has been read."""
        now = self._monotonic_ns()
        origin_ns = now - sample * self._period_ns
        self._origin_ns = min(self._origin_ns + _CREEP * (now - self._last_ns), origin_ns)
        is_prompt = origin_ns - self._origin_ns < _LOST_NS
        has_backlog = now - self._last_ns > _LOST_FOR_NS / 2  # this process stood still
        if is_prompt or has_backlog:
            self._prompt_at_ns = now
        elif now - self._prompt_at_ns > _LOST_FOR_NS:
            self._origin_ns = origin_ns
        self._last_ns = now
        monotonic_ns = round(self._origin_ns + sample * self._period_ns)
        return Mark(sample, monotonic_ns + host_minus_monotonic(), ARRIVAL_ERROR_NS)

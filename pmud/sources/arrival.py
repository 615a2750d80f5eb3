"""A coarse time for samples that have none: when they reached this process."""

import math
import time
from collections.abc import Callable

from pmud.clocks.base import host_minus_monotonic
from pmud.sources.base import Mark

ARRIVAL_ERROR_NS = 20e6  # what a driver's and a bus's buffers may add, unseen
_CREEP = 1e-3  # per second: the earliest arrival is forgotten as fast as the slowest ADC could fall behind
_LOST_NS, _LOST_FOR_NS = (
    100e6,
    1e9,
)  # so late, and not catching up for so long, means that samples went missing


class ArrivalTimes:
    """Delays only ever add, so the promptest arrival so far tells the most."""

    def __init__(self, sample_rate: float, monotonic_ns: Callable[[], int] = time.monotonic_ns) -> None:
        self._period_ns = 1e9 / sample_rate
        self._monotonic_ns = monotonic_ns
        self._origin_ns = math.inf  # the monotonic time of sample 0
        self._last_ns = self._prompt_at_ns = 0

    def mark(self, sample: int) -> Mark:
        """Call it as soon as that sample has been read."""
        now = self._monotonic_ns()
        origin_ns = now - sample * self._period_ns
        self._origin_ns = min(self._origin_ns + _CREEP * (now - self._last_ns), origin_ns)
        if origin_ns - self._origin_ns < _LOST_NS or now - self._last_ns > _LOST_FOR_NS / 2:
            self._prompt_at_ns = now  # or this process stood still, and there is a backlog to read
        elif now - self._prompt_at_ns > _LOST_FOR_NS:
            self._origin_ns = origin_ns
        self._last_ns = now
        monotonic_ns = round(self._origin_ns + sample * self._period_ns)
        return Mark(sample, monotonic_ns + host_minus_monotonic(), ARRIVAL_ERROR_NS)

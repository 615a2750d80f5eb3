"""Maps sample numbers to UTC and back, with a bound on the error."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from pmud.sources.base import Mark

_MARKS_KEPT = 5
_DRIFT = 1e-8  # per second: how fast a free crystal's rate is taken to change, at most


class TimeBase:
    """A line through the newest mark, with the slope that the kept marks span."""

    def __init__(self, sample_rate: float, rate_tolerance: float) -> None:
        self._claimed_rate = sample_rate
        self._tolerance = rate_tolerance
        self._drift = _DRIFT if rate_tolerance else 0.0
        self._marks: deque[Mark] = deque(maxlen=_MARKS_KEPT)
        self.rate = sample_rate  # samples per true second
        self._rate_error = rate_tolerance

    @property
    def ready(self) -> bool:
        return bool(self._marks)

    def add(self, mark: Mark) -> bool:
        """Take a mark. False: it contradicts the earlier ones, which are forgotten."""
        agrees = not self._marks or self._agrees(mark)
        if not agrees:
            self._marks.clear()
        self._marks.append(mark)
        oldest = self._marks[0]
        span = (mark.time_ns - oldest.time_ns) / 1e9
        self.rate, self._rate_error = self._claimed_rate, self._tolerance
        if span > 0:
            rate_error = (oldest.error_ns + mark.error_ns) / 1e9 / span + self._drift * span / 2
            if rate_error < self._tolerance:
                self.rate, self._rate_error = (mark.sample - oldest.sample) / span, rate_error
        return agrees

    def _agrees(self, mark: Mark) -> bool:
        times = np.array([mark.time_ns])
        miss_ns = abs(self.positions(times)[0] - mark.sample) / self.rate * 1e9
        return bool(miss_ns <= self.errors_ns(times)[0] + mark.error_ns + 1000)

    def time_of(self, sample: float) -> int:
        newest = self._marks[-1]
        return newest.time_ns + round((sample - newest.sample) / self.rate * 1e9)

    def positions(self, times_ns: NDArray[np.int64]) -> NDArray[np.float64]:
        """Sample numbers, with their fractions. They resolve 10 ns for over a year of running."""
        newest = self._marks[-1]
        return newest.sample + (times_ns - newest.time_ns) * (self.rate / 1e9)

    def errors_ns(self, times_ns: NDArray[np.int64]) -> NDArray[np.float64]:
        newest = self._marks[-1]
        age_ns = np.abs(times_ns - newest.time_ns)
        return newest.error_ns + age_ns * (self._rate_error + self._drift / 2e9 * age_ns)

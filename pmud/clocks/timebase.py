"""Maps sample numbers to time and back, with a bound on the error.

An ADC's clock runs free: its true rate differs from the rate that it claims, and drifts with temperature.
Each time mark says when one sample was taken. A parabola is fitted through the last ten marks, which gives
the offset, the rate and the drift of the ADC's clock at the newest mark. Reports mostly lie after that mark,
so the parabola is extrapolated. "Age" is the time since the newest mark, in seconds.

The error bound is the newest mark's own error, plus three standard deviations of the fit, plus what the
oscillator may have done since. Its drift may reverse, and in holdover, when the marks have stopped, its rate
may be off by `holdover_ppm`.
"""

from collections import deque
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from pmud.clocks.marks import Mark

_T = TypeVar("_T", float, NDArray[np.float64])

DEFAULT_HOLDOVER_PPM = 1.0
_MARKS_KEPT = 10
_MARK_SPACING_NS = 900_000_000  # a closer mark is kept only if it shows that the bound was too tight
_LIKELY_DRIFT = 5e-7  # per second; weighs the fit's curvature against the marks' errors
_DRIFT_LASTS = 10.0  # s for which a measured drift is extrapolated
_HOLDOVER_STARTS = 1.5  # s after the newest mark
_WANDER = 0.05  # of the holdover allowance, per second


class TimeBase:
    """The relation between sample numbers and time, fitted to the latest marks.

    `rate_tolerance` is how far the true rate may be from `sample_rate`, as a ratio. With 0 the rate is exact
    and nothing is fitted. No time or position can be asked for until the time base is `ready`.
    """

    def __init__(
        self, sample_rate: float, rate_tolerance: float, holdover_ppm: float = DEFAULT_HOLDOVER_PPM
    ) -> None:
        self._claimed_rate = sample_rate
        self._tolerance = rate_tolerance
        self._holdover = holdover_ppm / 1e6 if rate_tolerance else 0.0
        self._marks: deque[Mark] = deque(maxlen=_MARKS_KEPT)
        # How far the samples run ahead of their claimed rate: s, s/s and s/s² at the newest mark.
        self._offset = self._speed = self._drift = 0.0
        self._bound = (0.0, 0.0, 0.0)  # coefficients of 1, age and age², in seconds

    @property
    def ready(self) -> bool:
        """Whether there is at least one mark."""
        return bool(self._marks)

    @property
    def rate(self) -> float:
        """The measured sample rate, in samples per true second."""
        return self._claimed_rate * (1 + self._speed)

    @property
    def newest_ns(self) -> int:
        """The time of the newest mark."""
        return self._marks[-1].time_ns

    def clear(self) -> None:
        """Forget all marks."""
        self._marks.clear()

    def shift(self, step_ns: int) -> None:
        """Add `step_ns` to the time of every mark, as when the pulses were given the wrong seconds."""
        shifted = [mark._replace(time_ns=mark.time_ns + step_ns) for mark in self._marks]
        self._marks = deque(shifted, maxlen=_MARKS_KEPT)

    def miss_ns(self, mark: Mark) -> float:
        """Return how far a mark lies from where the time base expects it, without sign."""
        return abs(self.position(mark.time_ns) - mark.sample) / self._claimed_rate * 1e9

    def add(self, mark: Mark, margin_ns: float = 1000.0) -> bool:
        """Take a mark. Return False if it contradicts the earlier marks, which are then forgotten."""
        agrees = True
        if self._marks:
            miss_ns = self.miss_ns(mark)
            bound_ns = self.error_ns(mark.time_ns)
            agrees = miss_ns <= bound_ns + mark.error_ns + margin_ns
            exceeds_bound = miss_ns > bound_ns + 1 or mark.error_ns > 2 * bound_ns
            if not agrees:
                self._marks.clear()
            elif mark.time_ns - self.newest_ns < _MARK_SPACING_NS and not exceeds_bound:
                return True
        self._marks.append(mark)
        self._fit()
        return agrees

    def _fit(self) -> None:
        newest = self._marks[-1]
        if not self._tolerance:
            self._bound = (newest.error_ns / 1e9, 0.0, 0.0)
            return
        points = []
        for mark in self._marks:
            age = (mark.time_ns - newest.time_ns) / 1e9
            ahead = (mark.sample - newest.sample) / self._claimed_rate - age
            points.append((age, ahead, max(mark.error_ns / 6, 1.0) / 1e9))
        terms, deviations = _fit_parabola(points, self._tolerance / 3, _LIKELY_DRIFT)
        self._offset, self._speed, self._drift = terms
        offset, speed, drift = (3 * deviation for deviation in deviations)
        drift += 2 * abs(self._drift) + _WANDER * self._holdover
        self._bound = (newest.error_ns / 1e9 + offset, speed, drift / 2)

    def _position(self, age: _T) -> _T:
        drifted = np.minimum(age, _DRIFT_LASTS) if isinstance(age, np.ndarray) else min(age, _DRIFT_LASTS)
        start = self._marks[-1].sample + self._offset * self._claimed_rate
        return start + (self.rate * age + self._drift * self._claimed_rate * drifted * (age - drifted / 2))

    def _error_ns(self, age: _T) -> _T:
        age = abs(age)
        over = age - _HOLDOVER_STARTS
        held = np.maximum(over, 0.0) if isinstance(over, np.ndarray) else max(over, 0.0)
        constant, linear, square = self._bound
        return 1e9 * constant + age * (1e9 * linear + 1e9 * square * age) + 1e9 * self._holdover * held

    def time_of(self, sample: float) -> int:
        """Return the time, in nanoseconds, at which a sample was or will be taken."""
        age = (sample - self._marks[-1].sample) / self.rate
        for _ in range(2):
            age += (sample - self._position(age)) / self.rate
        return self.newest_ns + round(age * 1e9)

    def position(self, time_ns: int) -> float:
        """Return the sample number, with its fraction, that belongs to a time."""
        return self._position((time_ns - self.newest_ns) / 1e9)

    def error_ns(self, time_ns: int) -> float:
        """Return the bound on the time base's error at a time."""
        return self._error_ns((time_ns - self.newest_ns) / 1e9)

    def at(self, times_ns: NDArray[np.int64]) -> tuple[NDArray[np.float64], ...]:
        """Return for each time its sample number, its error bound in ns, and true rate / claimed rate."""
        age = (times_ns - self.newest_ns) / 1e9
        speed = 1 + self._speed + self._drift * np.minimum(age, _DRIFT_LASTS)
        return self._position(age), self._error_ns(age), speed


def _fit_parabola(
    points: list[tuple[float, float, float]], likely_slope: float, likely_curve: float
) -> tuple[list[float], list[float]]:
    """Fit (x, y, deviation) points. Return the value, slope and curvature at 0, and their deviations.

    This is least squares with priors: `likely_slope` and `likely_curve` are the deviations expected before
    any point is seen. It is written out, because at this size NumPy's overhead is ten times the work.
    """
    # The weighted sums of the normal equations, for the shapes 1, x and x²/2.
    s0 = s1 = s2 = s3 = s4 = y0 = y1 = y2 = 0.0
    for x, y, deviation in points:
        w0 = deviation**-2
        w1, w2 = w0 * x, w0 * x * x / 2
        s0, s1, s2, s3, s4 = s0 + w0, s1 + w1, s2 + w2, s3 + w2 * x, s4 + w2 * x * x / 2
        y0, y1, y2 = y0 + w0 * y, y1 + w1 * y, y2 + w2 * y
    # The value is eliminated first, which leaves two equations in the slope (b) and the curvature (c).
    bb = 2 * s2 - s1 * s1 / s0 + likely_slope**-2
    bc = s3 - s1 * s2 / s0
    cc = s4 - s2 * s2 / s0 + likely_curve**-2
    by = y1 - s1 * y0 / s0
    cy = y2 - s2 * y0 / s0
    determinant = bb * cc - bc * bc
    slope, curve = (cc * by - bc * cy) / determinant, (bb * cy - bc * by) / determinant
    value = (y0 - s1 * slope - s2 * curve) / s0
    misfit = sum(((y - value - x * (slope + curve * x / 2)) / deviation) ** 2 for x, y, deviation in points)
    scatter = max(1.0, misfit / max(1, len(points) - 3))
    value_variance = 1 / s0 + (cc * s1 * s1 - 2 * bc * s1 * s2 + bb * s2 * s2) / determinant / s0**2
    variances = (value_variance, cc / determinant, bb / determinant)
    return [value, slope, curve], [abs(scatter * variance) ** 0.5 for variance in variances]

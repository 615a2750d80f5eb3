"""The reporting rate that the times of a table lie on."""

import numpy as np
from numpy.typing import NDArray

from c37118.timing import SECOND

_HIGHEST_RATE = 240  # rows a second
_MIXED_RATES = (300, 600, 1200)  # the grids of PMUs at 50 and at 60 Hz in one table
_ROUNDING_NS = 1_600_000  # times are often cut to milliseconds
_MIXED_ROUNDING_NS = 10_000  # on so fine a grid, a wide tolerance would fit any times


def find_grid(times_ns: NDArray[np.int64]) -> int:
    """Return the rate, in rows a second, whose instants these sorted times lie on. Raises ValueError."""
    steps = np.diff(times_ns)
    if not len(steps):
        raise ValueError("it has only one row")
    if np.median(steps) == 0:
        raise ValueError(
            "its times repeat: they need their fractions of a second, and a row must hold all the PMUs"
        )
    # A low quantile is one reporting interval even if many rows are missing. The mean undoes the rounding.
    usual = np.percentile(steps[steps > 0], 25, method="lower")
    single_steps = steps[(steps > usual / 2) & (steps < 1.45 * usual)]
    rate = max(1, round(float(SECOND / single_steps.mean())))
    if rate <= _HIGHEST_RATE and _fits(steps, rate, max(_ROUNDING_NS, 0.2 * SECOND / rate)):
        return rate
    for rate in _MIXED_RATES:
        if _fits(steps, rate, _MIXED_ROUNDING_NS):
            return rate
    raise ValueError(f"its rows are about {usual / 1e6:.4g} ms apart, and on no grid of 1 to 240 a second")


def _fits(steps_ns: NDArray[np.int64], rate: int, tolerance_ns: float) -> bool:
    """Return whether over 99 % of the steps are whole reporting intervals."""
    intervals = steps_ns * (rate / SECOND)
    misses_ns = np.abs(intervals - np.rint(intervals)) * (SECOND / rate)
    return bool(np.mean(misses_ns <= tolerance_ns) > 0.99)

"""Wavelet energy and standard deviation over sliding windows (Aalam 2023), and quantiles that skip NaN.

The standard deviation sees every change within a window. The wavelet energy sees only the fast part, and
so is blind to slow drift. Both are in the signal's own unit, and are computed about ten times a second.
The step from one such window to the next is a *hop*.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from c37118.row import Values

#: The statistics, in the order that they have in every array.
STATISTICS = ("wavelet", "deviation")
WAVELET, DEVIATION = range(len(STATISTICS))

_WAVELET_SPAN = 8 / 30  # s; three levels at 30 frames/s
_LEAST_SHARE = 0.5  # of a window that must have been measured


def hop_for(rate: int) -> int:
    """Return the slots in a hop: the divisor of the rate that is nearest to a tenth of a second."""
    divisors = [hop for hop in range(1, rate + 1) if rate % hop == 0]
    return min(divisors, key=lambda hop: abs(math.log(10 * hop / rate)))


def sliding_statistics(values: Values, rate: int, length: int) -> Values:
    """Return the statistics of windows of `length` slots, by statistic, hop of the last second, and column.

    `values` holds that second and a window before it. A window that lacks over half of its values gives NaN.

    The Haar details of levels 1 to J hold just the variance within blocks of 2^J values, so no transform
    is needed. The blocks count back from the window's end.
    """
    is_known = ~np.isnan(values)
    # Offsets from each column's newest value keep the running sums of squares precise.
    newest = len(values) - 1 - is_known[::-1].argmax(axis=0)
    offsets = np.where(is_known, values - values[newest, np.arange(values.shape[1])], 0.0)
    sums = np.zeros((3, len(values) + 1, values.shape[1]))
    for running_sum, terms in zip(sums, (is_known, offsets, offsets * offsets), strict=True):
        np.cumsum(terms, axis=0, out=running_sum[1:])
    hop = hop_for(rate)
    ends = np.arange(len(values) - rate + hop, len(values) + 1, hop)
    block = 2 ** max(1, round(math.log2(_WAVELET_SPAN * rate)))

    with np.errstate(invalid="ignore", divide="ignore"):
        count, total, squares = sums[:, ends] - sums[:, ends - length]
        variance = np.where(count >= _LEAST_SHARE * length, squares / count - (total / count) ** 2, np.nan)

        block_edges = ends[:, np.newaxis] - block * np.arange(length // block + 1)
        count, total, squares = -np.diff(sums[:, block_edges], axis=2)
        energy = np.where(count > 0, squares - total * total / count, 0.0).sum(axis=1)
        known = count.sum(axis=1)
        mean_energy = np.where(known >= _LEAST_SHARE * (length - length % block), energy / known, np.nan)

        statistics: Values = np.sqrt(np.maximum(np.stack([mean_energy, variance]), 0.0))
    return statistics


def quantile(array: NDArray[np.floating[Any]], share: float) -> Values:
    """Return the quantile along the first axis, leaving out NaN. Between two values, it is the higher."""
    ordered = np.sort(array, axis=0)
    places = np.ceil(share * (np.count_nonzero(~np.isnan(array), axis=0) - 1)).astype(np.intp)
    return np.asarray(np.take_along_axis(ordered, np.maximum(places, 0)[np.newaxis], axis=0)[0], float)


def median(array: Values) -> Values:
    """Return the median along the first axis, leaving out NaN. Between two values, it is their mean."""
    return (quantile(array, 0.5) - quantile(-array, 0.5)) / 2

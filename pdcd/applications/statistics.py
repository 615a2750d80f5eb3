"""Wavelet energy and standard deviation over sliding windows (Aalam 2023), and quantiles."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from c37118.layout import Values

_WAVELET_SPAN = 8 / 30  # s; three levels at 30 frames/s
_LEAST_SHARE = 0.5  # of a window that must have been measured


def hop_for(rate: int) -> int:
    """The whole part of a second, in slots, that is nearest to a tenth."""
    return min(
        (hop for hop in range(1, rate + 1) if rate % hop == 0), key=lambda hop: abs(math.log(10 * hop / rate))
    )


def sliding_statistics(values: Values, rate: int, length: int) -> Values:
    """By statistic, hop of the last second, and column. `values` holds that second and a window before it.

    The Haar details of levels 1 to J hold just the variance within blocks of 2^J values, so no transform
    is needed. The blocks count back from the window's end.
    """
    is_known = ~np.isnan(values)
    newest = len(values) - 1 - is_known[::-1].argmax(axis=0)
    offsets = np.where(is_known, values - values[newest, np.arange(values.shape[1])], 0.0)
    sums = np.zeros((3, len(values) + 1, values.shape[1]))
    for row, terms in zip(sums, (is_known, offsets, offsets * offsets), strict=True):
        np.cumsum(terms, axis=0, out=row[1:])
    hop, block = hop_for(rate), 2 ** max(1, round(math.log2(_WAVELET_SPAN * rate)))
    ends = np.arange(len(values) - rate + hop, len(values) + 1, hop)

    with np.errstate(invalid="ignore", divide="ignore"):
        count, total, squares = sums[:, ends] - sums[:, ends - length]
        deviation = np.where(count >= _LEAST_SHARE * length, squares / count - (total / count) ** 2, np.nan)
        edges = ends[:, np.newaxis] - block * np.arange(length // block + 1)
        count, total, squares = -np.diff(sums[:, edges], axis=2)
        energy, known = (
            np.where(count > 0, squares - total * total / count, 0.0).sum(axis=1),
            count.sum(axis=1),
        )
        wavelet = np.where(known >= _LEAST_SHARE * (length - length % block), energy / known, np.nan)
        both: Values = np.sqrt(np.maximum(np.stack([wavelet, deviation]), 0.0))
    return both


def quantile(table: NDArray[np.floating[Any]], share: float) -> Values:
    """Along the first axis, leaving out NaN."""
    ordered = np.sort(table, axis=0)
    places = np.ceil(share * (np.count_nonzero(~np.isnan(table), axis=0) - 1)).astype(np.intp)
    return np.asarray(np.take_along_axis(ordered, np.maximum(places, 0)[np.newaxis], axis=0)[0], float)


def median(table: Values) -> Values:
    """Likewise, and between the middle two of an even number."""
    return (quantile(table, 0.5) - quantile(-table, 0.5)) / 2

"""Finds the reports whose window holds a signal that went beyond its input's span."""

import numpy as np
from numpy.typing import NDArray

from pmud.estimators.base import Floats
from pmud.sources.base import RAIL, SourceInfo

_LONGEST_PEAK = 0.02  # of a cycle; a peak cut off for less costs under 0.02 % of the magnitude


class ClipDetector:
    """Calls a signal clipped where two samples, 2 % of a cycle apart, are at the same end of its span."""

    def __init__(self, info: SourceInfo, nominal: int, before: int, after: int) -> None:
        spans = {
            row: channel.span for row, channel in enumerate(info.channels) if channel.clips and channel.span
        }
        self._rows = list(spans)
        low, high = np.array(list(spans.values())).reshape(-1, 2).T[:, :, np.newaxis]
        self._low, self._high = low + RAIL * (high - low), high - RAIL * (high - low)
        self._run = max(1, round(_LONGEST_PEAK * info.sample_rate / nominal))
        self._before, self._after = before, after

    def find(self, samples: Floats, centres: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Return for each centre whether any channel is clipped within the estimator's window."""
        if not self._rows:
            return np.zeros(len(centres), bool)
        start = centres[0] - self._before
        run = self._run
        stretch = samples[self._rows, start : centres[-1] + self._after + 1]
        low, high = stretch <= self._low, stretch >= self._high
        stuck = (low[:, run:] & low[:, :-run]) | (high[:, run:] & high[:, :-run])
        onsets = start + np.flatnonzero(stuck.any(axis=0))
        before_start = onsets.searchsorted(centres - self._before)
        up_to_end = onsets.searchsorted(centres + self._after - run, "right")
        return np.asarray(up_to_end > before_start)

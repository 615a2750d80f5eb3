"""Analog and digital channels at the reporting instants."""

import numpy as np
from numpy.typing import NDArray

from pmud.estimators.base import Floats
from pmud.sources.base import SourceInfo


class Auxiliary:
    """Reads each analog as its mean over a nominal cycle, to reject hum, and each digital as one sample."""

    def __init__(self, info: SourceInfo, nominal: int, before: int, after: int) -> None:
        roles = [channel.role for channel in info.channels]
        self._analogs = [row for row, role in enumerate(roles) if role == "analog"]
        self._digitals = [row for row, role in enumerate(roles) if role == "digital"]
        self._thresholds = np.array([info.channels[row].threshold for row in self._digitals])
        half = info.sample_rate / nominal / 2
        self._taps = np.arange(-round(half), round(half) + 1)
        self._weights = np.clip(half + 0.5 - np.abs(self._taps), 0, 1) / (2 * half)
        # The cycle moves into the estimator's window, where that is not centred on the instant.
        self._taps += max(0, round(half) - before) - max(0, round(half) - after)

    def read(self, samples: Floats, centres: NDArray[np.int64]) -> tuple[Floats, Floats]:
        """Return the analogs and the digitals (0 or 1) as instants by channels, with NaN where missing."""
        analogs = np.empty((len(centres), len(self._analogs)))
        digitals = np.empty((len(centres), 0))
        for column, row in enumerate(self._analogs):
            cycles = samples[row, centres[:, np.newaxis] + self._taps]
            analogs[:, column] = (cycles * self._weights).sum(axis=1)
        if self._digitals:
            levels = samples[np.array(self._digitals), centres[:, np.newaxis]]
            digitals = np.where(np.isnan(levels), np.nan, levels > self._thresholds)
        return analogs, digitals

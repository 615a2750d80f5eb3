"""The most recent samples, kept contiguous so that a kernel can read any window in place."""

import numpy as np
from numpy.typing import NDArray


class SampleRing:
    """A buffer of channels by time, which always holds `history` samples before those just added."""

    def __init__(self, channels: int, history: int, largest_block: int) -> None:
        self.samples = np.full((channels, 2 * history + largest_block), np.nan)
        self.first = 0  # sample number of column 0
        self.end = 0  # the next sample's number
        self._history = history

    def restart(self, sample: int) -> None:
        """Go on at another sample number, with nothing but missing samples before it."""
        self.samples[:, : self._history] = np.nan
        self.first = sample - self._history
        self.end = sample

    def append(self, block: NDArray[np.float64]) -> None:
        """Add at most `largest_block` samples. If they do not fit, the history moves to the front first."""
        used = self.end - self.first
        count = block.shape[1]
        if used + count > self.samples.shape[1]:
            self.samples[:, : self._history] = self.samples[:, used - self._history : used]
            self.first = self.end - self._history
            used = self._history
        self.samples[:, used : used + count] = block
        self.end += count

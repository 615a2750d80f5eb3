"""Stands in for missing blocks, for a bounded time and always with STAT bit 9 set."""

import numpy as np
from numpy.typing import NDArray

from c37118 import Stat
from c37118.layout import Layout, Values, wrap_angle
from pdcd.settings import FillMethod

Mask = NDArray[np.bool_]

_NOT_A_BASE = Stat.VALIDITY | Stat.SYNC_LOST | Stat.SORTED_BY_ARRIVAL | Stat.MODIFIED
_PLAUSIBLE_DEVIATION = 10.0  # Hz; idle blocks, and devices that send the deviation itself, lie beyond it


class Filler:
    """Fills from a block's last received values, and only if those were good, synchronised measurements."""

    def __init__(self, layout: Layout, method: FillMethod, max_gap: int, rate: int) -> None:
        self._layout = layout
        self._method = method
        self._max_gap = max_gap if method != "none" else 0
        self._rate = rate
        self._nominal = np.array([pmu.nominal for pmu in layout.pmus], float)
        self._absent = layout.absent()
        self._last = layout.absent()
        self._last_slot = np.zeros(len(layout.pmus), np.int64)

    def complete(self, slot: int, values: Values, missing: Mask) -> Mask:
        """Overwrite the missing blocks in `values` as filled or absent. Returns which were filled."""
        layout = self._layout
        if not missing.any():
            self._last[:] = values
            self._last_slot[:] = slot
            return missing
        missing_columns = missing[layout.owner]
        np.copyto(self._last, values, where=~missing_columns)
        self._last_slot[~missing] = slot
        np.copyto(values, self._absent, where=missing_columns)

        gap = slot - self._last_slot
        stat = self._last[layout.stat].astype(np.int64)
        filled: Mask = missing & (gap > 0) & (gap <= self._max_gap) & (stat & _NOT_A_BASE == 0)
        deviation = self._last[layout.freq] - self._nominal
        if self._method == "predict":
            filled &= np.abs(deviation) <= _PLAUSIBLE_DEVIATION
        if filled.any():
            guess = self._last.copy()
            guess[layout.stat] = stat | Stat.MODIFIED
            if self._method == "predict":
                with np.errstate(invalid="ignore"):  # blocks that are not filled may hold anything
                    turn = 2 * np.pi * deviation * gap / self._rate
                    guess[layout.angle] = wrap_angle(guess[layout.angle] + turn[layout.owner[layout.angle]])
                guess[layout.rocof] = 0.0
            np.copyto(values, guess, where=filled[layout.owner])
        return filled

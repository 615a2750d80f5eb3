"""Stands in for missing blocks, for a bounded time and always with STAT bit 9 set."""

import numpy as np

from c37118 import Stat
from c37118.layout import Layout, Values, wrap_angle
from pdcd.model.arrays import Integers, Mask
from pdcd.model.outgoing import FLAWS
from pdcd.settings import FillMethod
from pdcd.stages.neighbours import Neighbours

_PLAUSIBLE_DEVIATION = 10.0  # Hz


def interpolate(
    layout: Layout, nominal: Values, before: Values, after: Values, share: Values, seconds: Values
) -> Values:
    """Each block at its `share` of the way across its `seconds`. STAT and digitals are those from before.

    The two frequencies say how many turns an angle has made, so it never takes the short way round.
    """
    with np.errstate(invalid="ignore"):  # absent blocks hold NaN
        values = before + share[layout.owner] * (after - before)
        start, end = (2 * np.pi * (row[layout.freq] - nominal) * seconds for row in (before, after))
        start, end = np.nan_to_num(start), np.nan_to_num(end)
        blocks = layout.owner[layout.angle]
        turned = (share * (start + share * (end - start) / 2))[blocks]
        surplus = wrap_angle(after[layout.angle] - before[layout.angle] - ((start + end) / 2)[blocks])
        values[layout.angle] = wrap_angle(before[layout.angle] + turned + share[blocks] * surplus)
    values[layout.stat], values[layout.digital] = before[layout.stat], before[layout.digital]
    return values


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
        self._neighbours = Neighbours(layout) if method == "neighbours" else None
        self._last_slot = np.zeros(len(layout.pmus), np.int64)

    def inherit(self, old: "Filler", blocks: list[int], old_blocks: list[int]) -> None:
        """Take over what another filler knew of the blocks that have not changed."""
        columns, old_columns = self._layout.columns_of(blocks), old._layout.columns_of(old_blocks)
        self._last[columns] = old._last[old_columns]
        if self._neighbours and old._neighbours:
            self._neighbours.inherit(old._neighbours, columns, old_columns)
        self._last_slot[blocks] = old._last_slot[old_blocks]

    def complete(
        self, slot: int, values: Values, missing: Mask, following: tuple[Values, Integers] | None = None
    ) -> Mask:
        """Overwrite the missing blocks in `values` as filled or absent, and return which were filled.

        `following` has the next values of each block, and their slots: 0 where none have come.
        """
        layout = self._layout
        if self._neighbours:
            self._neighbours.remember(slot, values, ~missing & self._is_base(values))
        if not missing.any():
            self._last[:] = values
            self._last_slot[:] = slot
            return missing
        missing_columns = missing[layout.owner]
        np.copyto(self._last, values, where=~missing_columns)
        self._last_slot[~missing] = slot
        np.copyto(values, self._absent, where=missing_columns)
        gap = slot - self._last_slot
        filled: Mask = missing & (gap > 0) & (gap <= self._max_gap) & self._is_base(self._last)
        if not filled.any():
            return filled
        guess = self._last.copy() if self._method == "hold" else self._predict(gap)
        if self._neighbours:
            self._neighbours.improve(guess, self._last, gap, filled)
        if following is not None:
            after, slots = following
            span = np.maximum(slots - self._last_slot, 1)
            between = interpolate(layout, self._nominal, self._last, after, gap / span, span / self._rate)
            is_bridged = (slots > slot) & (span <= self._max_gap + 1) & self._is_base(after)
            np.copyto(guess, between, where=is_bridged[layout.owner])
        guess[layout.stat] = self._last[layout.stat].astype(np.int64) | Stat.MODIFIED
        np.copyto(values, guess, where=filled[layout.owner])
        return filled

    def _is_base(self, row: Values) -> Mask:
        is_good: Mask = row[self._layout.stat].astype(np.int64) & FLAWS == 0
        if self._method == "hold":
            return is_good
        is_good &= np.abs(row[self._layout.freq] - self._nominal) <= _PLAUSIBLE_DEVIATION
        return is_good

    def _predict(self, gap: Integers) -> Values:
        layout, guess = self._layout, self._last.copy()
        with np.errstate(invalid="ignore"):  # blocks that are not filled may hold anything
            turn = 2 * np.pi * (guess[layout.freq] - self._nominal) * gap / self._rate
            guess[layout.angle] = wrap_angle(guess[layout.angle] + turn[layout.owner[layout.angle]])
        guess[layout.rocof] = 0.0
        return guess

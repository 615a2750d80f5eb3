"""Stands in for missing blocks, for a bounded time and always with STAT bit 9 set.

The stage remembers the last block that came from each PMU. A missing block is filled only if that last
block was good, and is at most `max_gap` slots old. Otherwise the block stays absent. The methods:

- `hold` repeats the last block;
- `predict` also turns its angles on at its frequency;
- `neighbours` improves the prediction from how the other PMUs have moved since;
- `interpolate` replaces the prediction, if the PMU's next good block has come already.
"""

from typing import Self

import numpy as np

from c37118.layout import wrap_angle
from c37118.row import Values
from pdcd.model import quality
from pdcd.model.arrays import Integers, Mask
from pdcd.model.signals import SignalList
from pdcd.model.stage import Stage
from pdcd.model.table import NextBlocks, PhasorTable
from pdcd.settings import FillSettings
from pdcd.stages.interpolation import interpolate
from pdcd.stages.neighbours import Neighbours

_PLAUSIBLE_DEVIATION = 10.0  # Hz from nominal; an angle is not turned on at a frequency further off


class Fill(Stage):
    """Fills the gaps of a live stream, by the method of `[fill]`."""

    def __init__(self, settings: FillSettings) -> None:
        self._method = settings.method
        self._max_gap = settings.frames_filled

    def configure(self, signals: SignalList) -> SignalList:
        """Start with no PMU heard yet."""
        self._signals = signals
        self._last = signals.absent()
        self._last_slot = np.zeros(len(signals.pmus), np.int64)
        self._neighbours = Neighbours(signals) if self._method == "neighbours" else None
        return signals

    def take_over(self, earlier: Self) -> None:
        """Keep what is known of the PMUs whose configuration has not changed."""
        if earlier._signals.rate != self._signals.rate:
            return
        numbers, earlier_numbers = self._signals.unchanged_pmus(earlier._signals)
        columns = self._signals.columns_of(numbers)
        earlier_columns = earlier._signals.columns_of(earlier_numbers)
        self._last[columns] = earlier._last[earlier_columns]
        self._last_slot[numbers] = earlier._last_slot[earlier_numbers]
        if self._neighbours and earlier._neighbours:
            self._neighbours.take_over(earlier._neighbours, columns, earlier_columns)

    def process(self, table: PhasorTable) -> PhasorTable:
        """Fill what can be filled, in place. `present` stays false for a filled block."""
        for row, slot in enumerate(table.slots.tolist()):
            self._fill_row(slot, table.values[row], table.present[row], table.next_blocks)
        return table

    def _fill_row(self, slot: int, values: Values, present: Mask, next_blocks: NextBlocks | None) -> None:
        signals = self._signals
        if self._neighbours:
            self._neighbours.remember(slot, values, present & self._can_fill_from(values))
        if present.all():
            self._last[:] = values
            self._last_slot[:] = slot
            return
        np.copyto(self._last, values, where=present[signals.owner])
        self._last_slot[present] = slot
        gaps = slot - self._last_slot
        is_filled = ~present & (gaps > 0) & (gaps <= self._max_gap) & self._can_fill_from(self._last)
        if not is_filled.any():
            return
        guess = self._last.copy() if self._method == "hold" else self._predict(gaps)
        if self._neighbours:
            self._neighbours.improve(guess, self._last, gaps, is_filled)
        if next_blocks:
            self._interpolate(guess, slot, next_blocks)
        guess[signals.stat] = quality.as_modified(self._last[signals.stat].astype(np.int64))
        np.copyto(values, guess, where=is_filled[signals.owner])

    def _can_fill_from(self, row: Values) -> Mask:
        signals = self._signals
        is_usable = quality.is_good(row[signals.stat].astype(np.int64))
        if self._method != "hold":
            is_usable &= np.abs(row[signals.freq] - signals.nominal) <= _PLAUSIBLE_DEVIATION
        return is_usable

    def _predict(self, gaps: Integers) -> Values:
        signals, guess = self._signals, self._last.copy()
        with np.errstate(invalid="ignore"):  # blocks that are not filled may hold anything
            turns = 2 * np.pi * (guess[signals.freq] - signals.nominal) * gaps / signals.rate
            guess[signals.angle] = wrap_angle(guess[signals.angle] + turns[signals.owner[signals.angle]])
        guess[signals.rocof] = 0.0
        return guess

    def _interpolate(self, guess: Values, slot: int, next_blocks: NextBlocks) -> None:
        """Overwrite the guess for each PMU whose whole gap is short enough, and ends in a good block."""
        signals, after = self._signals, next_blocks.table.values[0]
        spans = np.maximum(next_blocks.slots - self._last_slot, 1)
        between = interpolate(
            signals, self._last, after, (slot - self._last_slot) / spans, spans / signals.rate
        )
        is_bridged = (next_blocks.slots > slot) & (spans <= self._max_gap + 1) & self._can_fill_from(after)
        np.copyto(guess, between, where=is_bridged[signals.owner])

"""Marks the blocks of the PMUs that are in doubt, as far as `[checks] mark` asks for it."""

from collections.abc import Hashable, Mapping

import numpy as np

from pdcd.model import quality
from pdcd.model.signals import SignalList
from pdcd.model.stage import Stage
from pdcd.model.table import PhasorTable

#: The STAT bits to add, by a PMU's identity. Such a mapping is replaced, and never changed.
Marks = Mapping[Hashable, int]


class MarkDoubtful(Stage):
    """Its owner keeps `marks` up to date."""

    def __init__(self) -> None:
        self.marks: Marks = {}

    def configure(self, signals: SignalList) -> SignalList:
        """Forget the bits that were gathered for other signals."""
        self._gathered_from: Marks | None = None
        return signals

    def process(self, table: PhasorTable) -> PhasorTable:
        """Add the bits to the valid blocks, in place."""
        if not self.marks:
            return table
        if self._gathered_from is not self.marks:
            self._gathered_from = self.marks
            self._bits = np.array([self.marks.get(pmu.identity, 0) for pmu in table.signals.pmus], np.int64)
        stats = table.stats
        table.stats = np.where(quality.is_invalid(stats), stats, stats | self._bits)
        return table

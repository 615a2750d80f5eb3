"""Marks the blocks of a PMU that sends faster than pdcd aligns."""

import numpy as np

from pdcd.model import quality
from pdcd.model.signals import SignalList
from pdcd.model.stage import Stage
from pdcd.model.table import PhasorTable


class MarkPicked(Stage):
    """Alignment uses only those of its frames that fall on a slot, which is a change of rate: STAT bit 9.

    This comes after filling, because nothing is filled from a block that has bit 9.
    """

    def configure(self, signals: SignalList) -> SignalList:
        """Find the PMUs that are faster than the grid."""
        self._is_faster = np.array([pmu.rate > signals.rate for pmu in signals.pmus], bool)
        self._has_faster = bool(self._is_faster.any())
        return signals

    def process(self, table: PhasorTable) -> PhasorTable:
        """Set bit 9 in their blocks, in place."""
        if self._has_faster:
            table.stats = quality.as_modified(table.stats, self._is_faster & table.present)
        return table

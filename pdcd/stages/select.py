"""Takes an output's signals from a table, by identity and never by position."""

import numpy as np

from pdcd.model import quality
from pdcd.model.signals import NOWHERE, SignalList
from pdcd.model.stage import Stage
from pdcd.model.table import PhasorTable


class Select(Stage):
    """Gives the `wanted` signals, also when the source has lost some of them.

    A PMU that has gone is absent. A channel that has gone is NaN, and its block is marked "PMU error". So
    is a block in which a wanted phasor or the frequency is no number.
    """

    def __init__(self, wanted: SignalList) -> None:
        self._wanted = wanted

    def configure(self, signals: SignalList) -> SignalList:
        """Find each wanted signal among these."""
        wanted = self._wanted
        self._columns = wanted.map_from(signals)
        self._is_everything = np.array_equal(self._columns, np.arange(signals.width))
        self._is_found = self._columns != NOWHERE
        self._is_all_found = bool(self._is_found.all())
        self._lacks_a_signal = np.isin(np.arange(len(wanted.pmus)), wanted.owner[~self._is_found])
        return wanted

    def process(self, table: PhasorTable) -> PhasorTable:
        """Return a new table. If all signals are wanted, it shares the given table's memory and STAT."""
        source_pmus = self._columns[self._wanted.stat]  # a PMU's number is the column of its STAT
        if self._is_everything:
            values, present = table.values, table.present
        elif self._is_all_found:
            values, present = (
                table.values.take(self._columns, axis=1),
                table.present.take(source_pmus, axis=1),
            )
        else:
            partial = PhasorTable.absent(self._wanted, table.slots)
            partial.values[:, self._is_found] = table.values[:, self._columns[self._is_found]]
            has_pmu = source_pmus != NOWHERE
            partial.present[:, has_pmu] = table.present[:, source_pmus[has_pmu]]
            partial.stats = quality.with_error(partial.stats, self._lacks_a_signal)
            values, present = partial.values, partial.present
        selected = PhasorTable(
            self._wanted, table.slots, values, present, table.time_quality, leap_shift_ns=table.leap_shift_ns
        )
        selected.stats = quality.with_missing_values(selected)
        return selected

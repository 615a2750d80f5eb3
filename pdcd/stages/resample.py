"""From the concentrator's rate to an output's, by picking and interpolating.

`anti_alias.py` has the other method. With either, every block that results has STAT bit 9, and the worst
STAT of the blocks that went into it. A trigger in a row that is left out shows in the next row that is sent.

A PMU that is so slow that the lower rate drops none of its frames is *untouched*: its blocks and its
configuration stay as they are.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from c37118 import PmuConfig
from c37118.row import Values
from pdcd.model import quality
from pdcd.model.arrays import Integers, Mask
from pdcd.model.channels import Kind
from pdcd.model.signals import SignalList
from pdcd.model.stage import Stage
from pdcd.model.table import PhasorTable
from pdcd.stages.interpolation import interpolate

# CFG-3's flags for what has been done to a phasor.
_INTERPOLATED = 1 << 1
_PICKED = 1 << 3


class Instant(NamedTuple):
    """One row of a table, while its rate is being changed."""

    slot: int
    time_quality: int
    values: Values


def is_untouched(own_rate: int, source_rate: int, rate: int) -> bool:
    """Return whether `rate` is lower than `source_rate`, and both have every instant of a PMU's own rate."""
    if rate >= source_rate:
        return False
    return own_rate < 0 or source_rate % own_rate == rate % own_rate == 0


class RateChange(Stage):
    """What both methods share. A row that goes in can give no row, one row, or several."""

    def __init__(self, rate: int) -> None:
        self._rate = rate

    def configure(self, signals: SignalList) -> SignalList:
        """Return the signals at the new rate, with configurations that say what was done to them."""
        self._source_rate = signals.rate
        #: Averaging would spoil these, so they are taken from the nearest row.
        self._stepwise = signals.analogs_of_kind(Kind.ANALOG_ANGLE, Kind.ANALOG_COUNT)
        self._is_untouched = np.array(
            [is_untouched(pmu.rate, signals.rate, self._rate) for pmu in signals.pmus], bool
        )
        #: For each PMU, a STAT word with its first trigger since the last instant that was sent.
        self._unsent_triggers: Integers | None = None
        pmus = [
            pmu if untouched else replace(pmu, config=self._described(pmu.config), rate=self._rate)
            for pmu, untouched in zip(signals.pmus, self._is_untouched, strict=True)
        ]
        self._signals = SignalList(pmus, self._rate, signals.stream_id)
        return self._signals

    def process(self, table: PhasorTable) -> PhasorTable:
        """Return a new table of the instants that these rows complete. The given table stays as it is."""
        rows = map(Instant, table.slots.tolist(), table.time_quality.tolist(), table.values)
        instants = []
        for row, present in zip(rows, table.present, strict=True):
            self._collect_triggers(row.values, present)
            for instant in self._add(row):
                self._send_triggers(instant.values)
                instants.append(instant)
        values = np.array([instant.values for instant in instants]).reshape(-1, self._signals.width)
        return PhasorTable(
            self._signals,
            np.array([instant.slot for instant in instants], np.int64),
            values,
            ~quality.is_absent(values[:, self._signals.stat].astype(np.int64)),
            np.array([instant.time_quality for instant in instants], np.uint8),
            leap_shift_ns=table.leap_shift_ns,
        )

    def _collect_triggers(self, row: Values, present: Mask) -> None:
        stats = row[self._signals.stat].astype(np.int64)
        if not quality.is_triggered(stats).any():
            return
        # A filled block only repeats a trigger, and an untouched PMU's triggers are sent in their own frames.
        stats[~present | self._is_untouched] = 0
        if self._unsent_triggers is not None:
            stats = quality.with_first_trigger(stats, np.array([self._unsent_triggers, stats]))
        self._unsent_triggers = stats

    def _send_triggers(self, values: Values) -> None:
        """Put the unsent triggers into the blocks of a new row that have no trigger, in place."""
        if self._unsent_triggers is not None:
            stat = self._signals.stat
            stats = values[stat].astype(np.int64)
            values[stat] = quality.with_first_trigger(stats, np.array([stats, self._unsent_triggers]))
            self._unsent_triggers = None

    @abstractmethod
    def _described(self, pmu: PmuConfig) -> PmuConfig:
        """Return a block's configuration after the change of rate."""

    @abstractmethod
    def _add(self, row: Instant) -> Iterator[Instant]:
        """Take the source's next row, and yield the instants at the new rate that it completes."""


def with_modification(pmu: PmuConfig, flag: int) -> PmuConfig:
    """Return the configuration with one of CFG-3's modification flags set in every phasor."""
    phasors = [replace(phasor, modifications=phasor.modifications | flag) for phasor in pmu.phasors]
    return replace(pmu, phasors=phasors)


class Resample(RateChange):
    """Picks the rows that fall on the new rate's instants, and interpolates between two for the others."""

    def __init__(self, rate: int) -> None:
        super().__init__(rate)
        self._previous: Instant | None = None

    def _described(self, pmu: PmuConfig) -> PmuConfig:
        # Class M needs an anti-alias filter, and no class covers a rate above that of the measurement.
        keeps_class = pmu.service_class == "P" and self._rate < self._source_rate
        flag = _PICKED if self._source_rate % self._rate == 0 else _INTERPOLATED
        return replace(with_modification(pmu, flag), service_class="P" if keeps_class else "")

    def _add(self, row: Instant) -> Iterator[Instant]:
        rate, source_rate = self._rate, self._source_rate
        previous, self._previous = self._previous, row
        # The new rate's instants after the previous row, up to and including this one.
        for slot in range((row.slot - 1) * rate // source_rate + 1, row.slot * rate // source_rate + 1):
            before_row = row.slot * rate - slot * source_rate  # in 1/rate of a source interval
            if before_row == 0:
                values = self._picked(row.values)
            elif previous is not None and previous.slot == row.slot - 1:
                values = self._between(previous.values, row.values, 1 - before_row / rate)
            else:
                values = self._signals.absent()
            yield Instant(slot, row.time_quality, values)

    def _picked(self, row: Values) -> Values:
        values, stat = row.copy(), self._signals.stat
        if self._rate < self._source_rate:  # at a higher rate, the source's own rows all stay as they are
            values[stat] = quality.as_modified(values[stat].astype(np.int64), ~self._is_untouched)
        return values

    def _between(self, before: Values, after: Values, share: float) -> Values:
        signals = self._signals
        each_pmu = np.ones(len(signals.pmus))
        values = interpolate(signals, before, after, share * each_pmu, each_pmu / self._source_rate)
        stats = np.array([before[signals.stat], after[signals.stat]], np.int64)
        values[signals.stat] = quality.with_first_trigger(quality.combined(stats, nearest_row=0), stats)
        nearest = before if share < 0.5 else after
        values[self._stepwise] = nearest[self._stepwise]
        return values

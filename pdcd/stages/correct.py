"""Applies `[[correction]]`: a gain, an angle and perhaps another source for a phasor, between two times.

The times at which any correction begins or ends cut all time into *periods*. Within a period the same
corrections apply, so they are gathered into arrays once, and each table takes a few array operations.
"""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from c37118.layout import wrap_angle
from c37118.row import Indices, Values
from pdcd.model.arrays import Mask
from pdcd.model.pmu import Pmu, as_floats
from pdcd.model.signals import SignalList, UnknownSignal
from pdcd.model.table import PhasorTable
from pdcd.settings.adjustments import CorrectionSettings
from pdcd.stages.adjusting import AdjustingStage, named_pmu

# CFG-3's flags for what has been done to a phasor.
_MAGNITUDE_CALIBRATED = 1 << 7
_ANGLE_CALIBRATED = 1 << 8
_ANGLE_ROTATED = 1 << 9
_OTHER_CHANGE = 1 << 15
_PHASE_STEP = 30  # degrees; a multiple of it moves a phasor to another phase, or across a transformer


class _Correction(NamedTuple):
    """An entry of the settings, with its phasors found."""

    entry: CorrectionSettings
    pmu: int
    place: int  # of the corrected phasor in its PMU
    source_place: int


class _Period(NamedTuple):
    """The corrections that apply between two neighbouring boundaries."""

    number: int
    targets: Indices  # numbers of phasors
    sources: Indices
    gains: Values
    turns: Values  # rad
    pmus: Mask  # by PMU: it has one of the targets


class Correct(AdjustingStage):
    """Every source is taken as the PMU sent it, so two corrections can exchange two phases."""

    def __init__(self, entries: Sequence[CorrectionSettings]) -> None:
        self._entries = entries

    def configure(self, signals: SignalList) -> SignalList:
        """Return the signals with CFG-3's flags on each phasor that is corrected at any time."""
        self._corrections = []
        self.problems = problems = []
        for entry in self._entries:
            try:
                number = named_pmu(signals, entry.channel, entry.station)
                if number is not None:
                    self._corrections.append(_found(entry, signals, number))
            except UnknownSignal as error:
                problems.append(f'[[correction]] of "{entry.channel}" does nothing: {error}')
        entries = [correction.entry for correction in self._corrections]
        self._boundaries = sorted({time_ns for entry in entries for time_ns in (entry.since, entry.until)})
        self._period: _Period | None = None  # the one that was needed last
        self._signals = signals
        if self._corrections:
            self._signals = SignalList(self._described(signals.pmus), signals.rate, signals.stream_id)
        return self._signals

    def _described(self, pmus: Sequence[Pmu]) -> list[Pmu]:
        phasors = {each.pmu: list(pmus[each.pmu].config.phasors) for each in self._corrections}
        for entry, number, place, _ in self._corrections:
            phasor = phasors[number][place]
            phasors[number][place] = replace(phasor, modifications=phasor.modifications | _flags(entry))
        described = list(pmus)
        for number, own in phasors.items():  # a corrected value may not fit the PMU's own integers
            config = as_floats(replace(pmus[number].config, phasors=own))
            described[number] = replace(pmus[number], config=config)
        return described

    def process(self, table: PhasorTable) -> PhasorTable:
        """Correct the phasors, in place."""
        table.signals = self._signals
        last_period = self._period_of(table, len(table) - 1)
        start = 0
        while (number := self._period_of(table, start)) < last_period:
            end = int(table.times_ns.searchsorted(self._boundaries[number]))
            self._apply(table, slice(start, end), number)
            start = end
        self._apply(table, slice(start, None), number)
        return table

    def _period_of(self, table: PhasorTable, row: int) -> int:
        return bisect_right(self._boundaries, table.time_ns(int(table.slots[row])))

    def _apply(self, table: PhasorTable, rows: slice, period_number: int) -> None:
        if self._period is None or self._period.number != period_number:
            self._period = self._gather(period_number)
        period = self._period
        if not len(period.targets):
            return
        magnitudes = table.values[rows, self._signals.magnitude]
        angles = table.values[rows, self._signals.angle]
        magnitudes[:, period.targets] = magnitudes.take(period.sources, axis=1) * period.gains
        angles[:, period.targets] = wrap_angle(angles.take(period.sources, axis=1) + period.turns)
        table.note_adjusted(period.pmus, rows)

    def _gather(self, number: int) -> _Period:
        start_ns = self._boundaries[number - 1] if number else -1
        active = [each for each in self._corrections if each.entry.since <= start_ns < each.entry.until]
        signals = self._signals
        gains = np.array([each.entry.gain for each in active])
        turns = np.radians([each.entry.angle_deg for each in active]) + np.where(gains < 0, math.pi, 0)
        return _Period(
            number,
            np.array([signals.phasor_number(each.pmu, each.place) for each in active], np.intp),
            np.array([signals.phasor_number(each.pmu, each.source_place) for each in active], np.intp),
            np.abs(gains),
            turns,
            np.isin(np.arange(len(signals.pmus)), [each.pmu for each in active]),
        )


def _found(entry: CorrectionSettings, signals: SignalList, pmu: int) -> _Correction:
    place = signals.find_place(pmu, entry.channel)
    source_place = signals.find_place(pmu, entry.source) if entry.source else place
    phasors = signals.pmus[pmu].config.phasors
    if phasors[place].is_current != phasors[source_place].is_current:
        raise UnknownSignal(f'of it and "{entry.source}", one is a voltage and one a current')
    return _Correction(entry, pmu, place, source_place)


def _flags(entry: CorrectionSettings) -> int:
    """CFG-3 has two flags for an angle. A turn by whole phases is a calibration and a rotation."""
    flags = 0
    if abs(entry.gain) != 1:
        flags |= _MAGNITUDE_CALIBRATED
    if entry.angle_deg or entry.gain < 0:
        flags |= _ANGLE_CALIBRATED
        if entry.angle_deg % _PHASE_STEP == 0:
            flags |= _ANGLE_ROTATED
    if entry.source:
        flags |= _OTHER_CHANGE
    return flags

"""Differences of angle and frequency as a stabiliser needs them, carried forward over their delay."""

from collections.abc import Sequence

import numpy as np

from c37118.layout import wrap_angle
from c37118.row import Values
from pdcd.applications.derived import Derived, Quantity, Result
from pdcd.model.arrays import Integers
from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable
from pdcd.settings.applications import ControlSettings

_LONGEST_DELAY = 1.0  # s; a prediction over more would be a guess


class Controls(Derived[ControlSettings]):
    """Gives, for each [[control]], the second end's angle and frequency less the first end's."""

    heading = "control"
    results = (
        Result("angle", "angle", Quantity.ANGLE, "deg"),
        Result("freq", "frequency", Quantity.FREQUENCY_DIFFERENCE, "Hz"),
        Result("ahead", "ahead_seconds", Quantity.DURATION, "s"),
    )

    def __init__(self, entries: Sequence[ControlSettings]) -> None:
        super().__init__(entries)
        self._predicts = np.array([entry.predict for entry in entries])
        self._extra_delays_s = np.array([entry.extra_delay_ms / 1000 for entry in entries])

    def _resolve(self, entry: ControlSettings, signals: SignalList) -> Sequence[int]:
        return [*map(signals.find_phasor, entry.between), *map(signals.find_pmu, entry.between)]

    def _compute(self, table: PhasorTable, delay_s: float) -> Values:
        def difference(section: slice, first: Integers, second: Integers) -> Values:
            return table.values[:, section.start + second] - table.values[:, section.start + first]

        first_phasors, second_phasors, first_pmus, second_pmus = self._numbers
        angle = difference(table.signals.angle, first_phasors, second_phasors)
        freq = difference(table.signals.freq, first_pmus, second_pmus)
        rocof = np.nan_to_num(difference(table.signals.rocof, first_pmus, second_pmus))  # some give none

        if not 0 <= delay_s <= _LONGEST_DELAY:
            delay_s = np.nan
        predicts = self._predicts[self._resolved]
        ahead_s = np.where(predicts, delay_s + self._extra_delays_s[self._resolved], 0.0)
        turn = np.where(predicts, 2 * np.pi * ahead_s * (freq + rocof * ahead_s / 2), 0.0)
        results = [
            np.degrees(wrap_angle(angle + turn)),
            freq + rocof * ahead_s,
            np.where(np.isnan(angle), np.nan, ahead_s),
        ]
        return np.stack(results, axis=2)

"""Differences of angle and frequency as a stabiliser needs them, carried forward over their delay."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from c37118.layout import Values, wrap_angle
from pdcd.applications.derived import Derived
from pdcd.model.table import PhasorTable
from pdcd.settings.applications import ControlSettings

_LONGEST_DELAY = 1.0  # s; a prediction over more would be a guess


class Controls(Derived[ControlSettings]):
    table = "control"
    quantities: ClassVar = {"angle": "angle", "freq": "frequency", "ahead": "ahead_seconds"}

    def __init__(self, entries: Sequence[ControlSettings]) -> None:
        super().__init__(entries)
        self._timing = np.array([(entry.predict, entry.extra_delay_ms / 1000) for entry in entries]).T

    def _resolve(self, entry: ControlSettings) -> Sequence[int]:
        return [*map(self._signals.find_phasor, entry.between), *map(self._signals.find_pmu, entry.between)]

    def _compute(self, table: PhasorTable, delay_s: float) -> Values:
        layout, (predicts, extra) = table.signals, self._timing[:, self._resolved]
        angle, freq, rocof = (
            table.values[:, section.start + second] - table.values[:, section.start + first]
            for section, (first, second) in (
                (layout.angle, self._numbers[:2]),
                (layout.freq, self._numbers[2:]),
                (layout.rocof, self._numbers[2:]),
            )
        )
        ahead = np.where(predicts, delay_s + extra if 0 <= delay_s <= _LONGEST_DELAY else np.nan, 0.0)
        rocof = np.nan_to_num(rocof)  # some sources give none
        turned = np.where(predicts, 2 * np.pi * ahead * (freq + rocof * ahead / 2), 0.0)
        return np.stack(
            [np.degrees(wrap_angle(angle + turned)), freq + rocof * ahead, ahead + 0 * angle], axis=2
        )

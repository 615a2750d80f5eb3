"""Differences of angle and frequency as a stabiliser needs them, carried forward over their delay."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from c37118.layout import Values, wrap_angle
from pdcd.applications.derived import Derived
from pdcd.applications.fleet import Rows
from pdcd.settings.applications import ControlSettings

_LONGEST_DELAY = 1.0  # s; a prediction over more would be a guess


class Controls(Derived[ControlSettings]):
    table = "control"
    quantities: ClassVar = {"angle": "angle", "freq": "frequency", "ahead": "ahead_seconds"}

    def __init__(self, entries: Sequence[ControlSettings]) -> None:
        super().__init__(entries)
        self._timing = np.array([(entry.predict, entry.extra_delay_ms / 1000) for entry in entries]).T

    def _resolve(self, entry: ControlSettings) -> Sequence[int]:
        return [*map(self._fleet.phasor, entry.between), *map(self._fleet.pmu, entry.between)]

    def _compute(self, rows: Rows) -> Values:
        layout, (predicts, extra) = self._fleet.layout, self._timing[:, self._resolved]
        angle, freq, rocof = (
            rows.values[:, section.start + second] - rows.values[:, section.start + first]
            for section, (first, second) in (
                (layout.angle, self._numbers[:2]),
                (layout.freq, self._numbers[2:]),
                (layout.rocof, self._numbers[2:]),
            )
        )
        ahead = np.where(predicts, rows.delay + extra if 0 <= rows.delay <= _LONGEST_DELAY else np.nan, 0.0)
        rocof = np.nan_to_num(rocof)  # some sources give none
        turned = np.where(predicts, 2 * np.pi * ahead * (freq + rocof * ahead / 2), 0.0)
        return np.stack(
            [np.degrees(wrap_angle(angle + turned)), freq + rocof * ahead, ahead + 0 * angle], axis=2
        )

"""The angle across each configured pair, and whether it is slipping out of step."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from c37118.layout import Values
from pdcd.applications.derived import Derived
from pdcd.applications.findings import Notify
from pdcd.applications.swing import Swing
from pdcd.model.records import Record
from pdcd.model.table import PhasorTable
from pdcd.settings.applications import PairSettings


class Pairs(Derived[PairSettings]):
    table = "pair"
    quantities: ClassVar = {"angle": "angle", "slips": "slips"}

    def __init__(self, entries: Sequence[PairSettings], notify: Notify, old: "Pairs | None" = None) -> None:
        super().__init__(entries)
        known = old._swings if old else {}
        self._swings: dict[PairSettings, Swing] = {
            entry: known.get(entry) or Swing(entry.warn_deg) for entry in entries
        }
        self._notify, self._time = notify, 0.0

    def _resolve(self, entry: PairSettings) -> Sequence[int]:
        ends = [self._signals.find_phasor(end) for end in entry.between]
        return [*ends, self._signals.find_phasor(entry.current, True) if entry.current else ends[0]]

    def _compute(self, table: PhasorTable, delay_s: float) -> Values:
        entries = [self.settings[place] for place in self._resolved]
        near, far, current = (table.phasors(numbers) for numbers in self._numbers)
        far = far * np.exp(-1j * np.radians([entry.shift_deg for entry in entries]))
        angles = np.where((near != 0) & (far != 0), np.angle(far * near.conj(), deg=True), np.nan)
        is_closed = np.abs(current) >= [entry.min_current * bool(entry.current) for entry in entries]
        swings, slips = [self._swings[entry] for entry in entries], np.empty_like(angles)
        tables = ((is_closed & ~np.isnan(angles)).tolist(), near.tolist(), far.tolist())
        for row, (slot, *lists) in enumerate(zip(table.slots.tolist(), *tables, strict=True)):
            self._time = slot / table.signals.rate
            for entry, swing, is_known, one, other in zip(entries, swings, *lists, strict=True):
                if is_known and (found := swing.add(self._time, one, other)):
                    self._notify(
                        {"type": "out-of-step", "start": table.time_text(slot), "pair": entry.name} | found
                    )
            slips[row] = [swing.slips for swing in swings]
        return np.stack([angles, slips], axis=2)

    def status(self) -> list[Record]:
        return [
            own
            | {
                "slips": s.slips,
                "warning": s.is_warned(self._time),
                "armed": s.is_armed and own["angle"] is not None,
            }
            for own, s in zip(super().status(), self._swings.values(), strict=True)
        ]

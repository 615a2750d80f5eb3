"""The angle across each configured pair, and whether the pair is slipping out of step."""

from collections.abc import Sequence

import numpy as np

from c37118.row import Values
from pdcd.applications.derived import Derived, Quantity, Result
from pdcd.applications.findings import Notify
from pdcd.applications.swing import Swing
from pdcd.model.records import Record
from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable
from pdcd.settings.applications import PairSettings


class Pairs(Derived[PairSettings]):
    """Gives the angle and the count of slips for each [[pair]], and reports warnings and slips."""

    heading = "pair"
    results = (Result("angle", "angle", Quantity.ANGLE, "deg"), Result("slips", "slips", Quantity.COUNT))

    def __init__(
        self, entries: Sequence[PairSettings], notify: Notify, earlier: "Pairs | None" = None
    ) -> None:
        """A pair that `earlier` has with the same settings keeps its swing and its count."""
        super().__init__(entries)
        kept = earlier._swings if earlier else {}
        self._swings: dict[PairSettings, Swing] = {
            entry: kept.get(entry) or Swing(entry.warn_deg) for entry in entries
        }
        self._notify = notify
        self._time_s = 0.0  # of the newest row

    def _resolve(self, entry: PairSettings, signals: SignalList) -> Sequence[int]:
        near, far = map(signals.find_phasor, entry.between)
        if entry.current:
            return near, far, signals.find_phasor(entry.current, is_current=True)
        return near, far, near  # any phasor will do, since the least current is then 0

    def _compute(self, table: PhasorTable, delay_s: float) -> Values:
        entries = [self._entries[place] for place in self._resolved]
        near, far, current = (table.phasors(numbers) for numbers in self._numbers)
        far = far * np.exp(-1j * np.radians([entry.shift_deg for entry in entries]))
        angles = np.where((near != 0) & (far != 0), np.angle(far * near.conj(), deg=True), np.nan)
        is_closed = np.abs(current) >= [entry.min_current if entry.current else 0.0 for entry in entries]
        is_usable = is_closed & ~np.isnan(angles)

        swings = [self._swings[entry] for entry in entries]
        slips = np.empty_like(angles)
        for row, slot in enumerate(table.slots.tolist()):
            self._time_s = slot / table.signals.rate
            for entry, swing, usable, near_voltage, far_voltage in zip(
                entries, swings, is_usable[row].tolist(), near[row].tolist(), far[row].tolist(), strict=True
            ):
                if not usable:
                    continue
                if finding := swing.add(self._time_s, near_voltage, far_voltage):
                    start = table.time_text(slot)
                    self._notify({"type": "out-of-step", "start": start, "pair": entry.name} | finding)
            slips[row] = [swing.slips for swing in swings]
        return np.stack([angles, slips], axis=2)

    def status(self) -> list[Record]:
        """Add to each pair's values whether it warns, and whether a slip would be recognised."""
        records = super().status()
        for record, swing in zip(records, self._swings.values(), strict=True):
            record["slips"] = swing.slips
            record["warning"] = swing.is_warned(self._time_s)
            record["armed"] = swing.is_armed and record["angle"] is not None
        return records

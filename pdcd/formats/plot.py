"""`pdcd export --plot`."""

import heapq
from pathlib import Path
from typing import NamedTuple

import numpy as np

from c37118.row import Values
from pdcd.model import quality
from pdcd.model.channels import channel_names
from pdcd.model.historian import Historian
from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable
from synchrod.plots import Envelope, draw

_MOST_LINES = 36  # in a panel
_MOST_GAPS = 1000


class _Gap(NamedTuple):
    """Two successive rows that are far apart."""

    distance: int  # slots
    end: int  # the slot of the second row, counted from the plot's origin


class RecordingPlot:
    """Frequencies and magnitudes. Values that STAT rejects are left out, and their times shaded."""

    def __init__(self, historian: Historian) -> None:
        self._historian = historian
        self._envelope = Envelope()
        self._origin: int | None = None  # the slot at 0 s
        self._last_slot = 0
        self._gaps: list[_Gap] = []  # the longest
        panels = _all_lines(historian.signals)
        self._is_cut = any(len(lines) > _MOST_LINES for lines in panels.values())
        self._panels = {axis: list(lines)[:_MOST_LINES] for axis, lines in panels.items() if lines}
        self._columns = [panels[axis][name] for axis, names in self._panels.items() for name in names]

    def add(self, table: PhasorTable) -> None:
        """Take the next table. Only its outline is kept, so memory does not grow with the range."""
        signals, rate = table.signals, table.signals.rate
        if self._origin is None:
            self._last_slot = int(table.slots[0])
            self._origin = self._last_slot // rate * rate
        slots = table.slots - self._origin
        is_invalid = table.present & quality.is_invalid(table.stats)
        values = np.where(is_invalid[:, signals.owner[self._columns]], np.nan, table.values[:, self._columns])
        self._envelope.add(slots / rate, np.column_stack([values, is_invalid.any(axis=1)]))

        distances = np.diff(table.slots, prepend=self._last_slot)
        self._last_slot = int(table.slots[-1])
        ends_gap = distances > max(1, rate // 10)
        gaps = map(_Gap, distances[ends_gap].tolist(), slots[ends_gap].tolist())
        self._gaps = heapq.nlargest(_MOST_GAPS, [*self._gaps, *gaps])

    def save(self, path: Path) -> None:
        """Draw what was added, in the format that the name's ending says."""
        seconds, *curves, invalid, missing = self._points().T
        next_curve = iter(curves)
        panels = {axis: {name: next(next_curve) for name in names} for axis, names in self._panels.items()}
        title = self._historian.path.resolve().name
        if self._is_cut:
            title += f" (the first {_MOST_LINES} lines of each kind)"
        label = self._historian.axis_label(self._origin or 0)
        shades = [("invalid", invalid > 0), ("nothing recorded", missing > 0)]
        draw(path, title, label, seconds, panels, shades)

    def _points(self) -> Values:
        """Return rows in the order of time: seconds, each line's value, and flags for invalid and missing."""
        recorded = self._envelope.points()
        recorded = np.column_stack([recorded, np.zeros(len(recorded))])
        # An empty row at each end of a gap keeps the lines from being drawn across it.
        edges = np.array([(gap.end - gap.distance + 1, gap.end - 1) for gap in self._gaps]).ravel()
        no_values = np.full((len(edges), len(self._columns)), np.nan)
        seconds = edges / self._historian.signals.rate
        missing = np.column_stack([seconds, no_values, np.zeros(len(edges)), np.ones(len(edges))])
        order = np.concatenate([recorded[:, 0], seconds]).argsort(kind="stable")
        return np.concatenate([recorded, missing])[order]


def _all_lines(signals: SignalList) -> dict[str, dict[str, int]]:
    """Return the column of each line, by the label of its panel's axis and by its own name."""
    frequencies, voltages, currents = dict[str, int](), dict[str, int](), dict[str, int]()
    for pmu, spans in zip(signals.pmus, signals.spans, strict=True):
        frequencies[f"{pmu.label} {pmu.config.station}"] = spans.freq.start
        phasors = zip(channel_names(pmu.config).phasors, pmu.config.phasors, strict=True)
        for column, (name, phasor) in enumerate(phasors, spans.magnitudes.start):
            lines = currents if phasor.is_current else voltages
            lines[f"{pmu.label}.{name}"] = column
    return {"frequency (Hz)": frequencies, "voltage (V)": voltages, "current (A)": currents}

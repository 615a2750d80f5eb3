"""`pdcd export --plot`."""

import heapq
from pathlib import Path

import numpy as np

from c37118 import Stat
from c37118.layout import Values
from pdcd.model.channels import channel_names
from pdcd.model.historian import Historian
from pdcd.model.table import PhasorTable
from synchrod.plots import Envelope, draw

_MOST_LINES = 36  # in a panel
_MOST_HOLES = 1000


class RecordingPlot:
    """Frequencies and magnitudes. Values that STAT rejects are left out, and their times shaded."""

    def __init__(self, recording: Historian) -> None:
        self._recording, self._envelope = recording, Envelope()
        self._origin: int | None = None
        self._newest = 0
        self._holes: list[tuple[int, int]] = []  # the longest: their lengths and ends, in slots
        panels: dict[str, dict[str, int]] = {"frequency (Hz)": {}, "voltage (V)": {}, "current (A)": {}}
        for member, spans in zip(recording.signals.pmus, recording.signals.spans, strict=True):
            panels["frequency (Hz)"][f"{member.label} {member.config.station}"] = spans[3].start
            for place, (name, phasor) in enumerate(
                zip(channel_names(member.config)[0], member.config.phasors, strict=True)
            ):
                panels["current (A)" if phasor.is_current else "voltage (V)"][f"{member.label}.{name}"] = (
                    spans[1].start + place
                )
        self._is_cut = any(len(lines) > _MOST_LINES for lines in panels.values())
        self._panels = {
            axis: dict(list(lines.items())[:_MOST_LINES]) for axis, lines in panels.items() if lines
        }
        self._places = [place for lines in self._panels.values() for place in lines.values()]

    def add(self, chunk: PhasorTable) -> None:
        layout, rate = self._recording.signals, self._recording.signals.rate
        if self._origin is None:
            self._origin, self._newest = int(chunk.slots[0]) // rate * rate, int(chunk.slots[0])
        is_bad = chunk.present & (chunk.values[:, layout.stat].astype(np.int64) & Stat.VALIDITY != 0)
        values = np.where(is_bad[:, layout.owner[self._places]], np.nan, chunk.values[:, self._places])
        self._envelope.add((chunk.slots - self._origin) / rate, np.column_stack([values, is_bad.any(axis=1)]))
        steps, self._newest = np.diff(chunk.slots, prepend=self._newest), int(chunk.slots[-1])
        is_hole = steps > max(1, rate // 10)
        holes = zip(steps[is_hole].tolist(), (chunk.slots[is_hole] - self._origin).tolist(), strict=True)
        self._holes = heapq.nlargest(_MOST_HOLES, [*self._holes, *holes])

    def save(self, path: Path) -> None:
        points = self._envelope.points()
        # Empty rows at the ends of each hole keep lines from being drawn across it.
        marks = np.full((2 * len(self._holes), points.shape[1] + 1), np.nan)
        marks[:, 0] = [
            slot / self._recording.signals.rate
            for step, end in self._holes
            for slot in (end - step + 1, end - 1)
        ]
        marks[:, -2:] = 0, 1
        rows = np.concatenate([np.column_stack([points, np.zeros(len(points))]), marks])
        seconds, *columns, invalid, missing = rows[rows[:, 0].argsort(kind="stable")].T
        lines = iter(columns)
        panels: dict[str, dict[str, Values]] = {
            axis: {name: next(lines) for name in own} for axis, own in self._panels.items()
        }
        title = (
            self._recording.path.resolve().name
            + f" (the first {_MOST_LINES} lines of each kind)" * self._is_cut
        )
        label = self._recording.axis_label(self._origin or 0)
        draw(
            path, title, label, seconds, panels, [("invalid", invalid > 0), ("nothing recorded", missing > 0)]
        )

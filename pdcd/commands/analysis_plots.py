"""The offline commands' plots: the signals, with what was found in them."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from c37118.layout import Values
from c37118.timing import slot_time
from pdcd.model.arrays import Integers, Mask
from pdcd.model.historian import Historian
from pdcd.model.records import Record
from synchrod.plots import Envelope, draw
from synchrod.times import parse_time

MOST_LINES = 40  # in a panel


class FindingsPlot:
    def __init__(self, recording: Historian, panels: Mapping[str, Mapping[str, int]]) -> None:
        """Each panel's lines, by their columns in the rows that will be added."""
        self._recording, self._envelope = recording, Envelope()
        self._panels = {
            axis: dict(list(lines.items())[:MOST_LINES]) for axis, lines in panels.items() if lines
        }
        self._columns = [column for lines in self._panels.values() for column in lines.values()]
        self._origin: int | None = None

    def add(self, slots: Integers, values: Values) -> None:
        rate = self._recording.signals.rate
        if self._origin is None:
            self._origin = int(slots[0]) // rate * rate if self._recording.is_dated else 0
        self._envelope.add((slots - self._origin) / rate, values[:, self._columns])

    def _seconds(self, time: str) -> float:
        return (parse_time(time) - slot_time(self._origin or 0, self._recording.signals.rate)) / 1e9

    def save(self, path: Path, found: Mapping[str, Sequence[Record]], windows: Sequence[Record] = ()) -> None:
        """Each group of findings is shaded under its name. The windows' modes get panels of their own."""
        seconds, *columns = self._envelope.points().T
        lines, panels = iter(columns), {}
        for axis, names in self._panels.items():
            own = {name: next(lines) for name in names}
            if own := {name: values for name, values in own.items() if not np.isnan(values).all()}:
                panels[axis] = (
                    {name: _percent_of_usual(values) for name, values in own.items()} if "%" in axis else own
                )

        def during(record: Record) -> Mask:
            start, end = (self._seconds(record.get(key) or record["start"]) for key in ("start", "end"))
            return np.asarray((seconds >= start) & (seconds <= max(end, start + np.ptp(seconds) / 400)))

        for key, axis in (("frequency", "mode (Hz)"), ("damping_percent", "damping (%)")) if windows else ():
            steps = np.full(len(seconds), np.nan)
            for window in windows:
                steps[during(window) & window["credible"]] = window[key]
            panels[axis] = {"credible fits": steps}
        shades = [
            (name, np.any([during(record) for record in own], axis=0)) for name, own in found.items() if own
        ]
        draw(
            path,
            self._recording.path.resolve().name,
            self._recording.axis_label(self._origin or 0),
            seconds,
            panels,
            shades,
        )


def _percent_of_usual(values: Values) -> Values:
    changes: Values = 100 * (values / (np.nanmedian(values) or np.nan) - 1)
    return changes

"""The offline commands' plots: the signals, with what was found in them."""

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from c37118.row import Values
from c37118.timing import slot_time
from pdcd.applications.derived import DerivedChannel, Quantity
from pdcd.model.arrays import Integers, Mask
from pdcd.model.channels import main_phasor
from pdcd.model.historian import Historian
from pdcd.model.records import Record
from pdcd.model.signals import SignalList
from synchrod.plots import Envelope, draw
from synchrod.times import parse_time

_MOST_LINES = 40  # in a panel
#: The derived quantities that are drawn, each in a panel with this axis.
_DERIVED_AXES = {
    Quantity.ANGLE: "angle (°)",
    Quantity.POWER: "power (W, var)",
    Quantity.FREQUENCY_DIFFERENCE: "frequency difference (Hz)",
}


class Panel(NamedTuple):
    """Some lines on one axis."""

    axis: str
    lines: Mapping[str, int]  # each line's column in the values that the plot is given
    is_relative: bool = False  # each line is drawn in percent from its own median


def frequency_lines(signals: SignalList) -> dict[str, int]:
    """Return a line for each PMU's frequency."""
    return {
        f"PMU {pmu.label}": spans.freq.start for pmu, spans in zip(signals.pmus, signals.spans, strict=True)
    }


def signal_panels(signals: SignalList) -> list[Panel]:
    """Return panels for each PMU's main voltage, frequency and ROCOF."""
    voltages = {}
    rocofs = {}
    for pmu, spans in zip(signals.pmus, signals.spans, strict=True):
        voltage = main_phasor(pmu.config)
        if voltage is not None:
            voltages[f"PMU {pmu.label}"] = spans.magnitudes.start + voltage
        rocofs[f"PMU {pmu.label}"] = spans.rocof.start
    return [
        Panel("voltage (% from its median)", voltages, is_relative=True),
        Panel("frequency (Hz)", frequency_lines(signals)),
        Panel("ROCOF (Hz/s)", rocofs),
    ]


def derived_panels(channels: Sequence[DerivedChannel]) -> list[Panel]:
    """Return panels for values that have a column for each of these channels."""
    panels = []
    for quantity, axis in _DERIVED_AXES.items():
        lines = {
            channel.name: column for column, channel in enumerate(channels) if channel.quantity is quantity
        }
        panels.append(Panel(axis, lines))
    return panels


class FindingsPlot:
    """Gathers the lines while a recording is read, and draws them at the end. With no path, it is idle."""

    def __init__(self, path: Path | None, recording: Historian, panels: Sequence[Panel]) -> None:
        self._path = path
        self._recording = recording
        self._rate = recording.signals.rate
        self._panels = [
            panel._replace(lines=dict(itertools.islice(panel.lines.items(), _MOST_LINES))) for panel in panels
        ]
        self._columns = [column for panel in self._panels for column in panel.lines.values()]
        self._envelope = Envelope()
        self._origin: int | None = None  # the slot at which the time axis has its 0

    def add(self, slots: Integers, values: Values) -> None:
        """Extend the lines by these rows."""
        if not self._path:
            return
        if self._origin is None:
            self._origin = int(slots[0]) // self._rate * self._rate if self._recording.is_dated else 0
        self._envelope.add((slots - self._origin) / self._rate, values[:, self._columns])

    def save(self, found: Mapping[str, Sequence[Record]], windows: Sequence[Record] = ()) -> None:
        """Write the plot. Each group of findings is shaded under its name, and windows' modes get panels."""
        if not self._path:
            return
        seconds, *columns = self._envelope.points().T
        panels = self._lines_by_axis(columns)
        if windows:
            panels["mode (Hz)"] = {"credible fits": self._steps(seconds, windows, "frequency")}
            panels["damping (%)"] = {"credible fits": self._steps(seconds, windows, "damping_percent")}
        shades = [
            (name, np.any([self._during(seconds, finding) for finding in findings], axis=0))
            for name, findings in found.items()
            if findings
        ]
        title = self._recording.path.resolve().name
        draw(self._path, title, self._recording.axis_label(self._origin or 0), seconds, panels, shades)

    def _lines_by_axis(self, columns: Sequence[Values]) -> dict[str, dict[str, Values]]:
        """Share the columns out to the panels. Empty lines and empty panels are left out."""
        remaining = iter(columns)
        by_axis: dict[str, dict[str, Values]] = {}
        for panel in self._panels:
            for name in panel.lines:
                values = next(remaining)
                if np.isnan(values).all():
                    continue
                if panel.is_relative:
                    values = 100 * (values / (np.nanmedian(values) or np.nan) - 1)
                by_axis.setdefault(panel.axis, {})[name] = values
        return by_axis

    def _steps(self, seconds: Values, windows: Sequence[Record], key: str) -> Values:
        """Return a line that holds each credible window's value for as long as the window lasts."""
        steps = np.full(len(seconds), np.nan)
        for window in windows:
            if window["credible"]:
                steps[self._during(seconds, window)] = window[key]
        return steps

    def _during(self, seconds: Values, record: Record) -> Mask:
        """Return the points within a finding or a window. A short finding is widened until it shows."""
        start = self._seconds(record["start"])
        end = self._seconds(record.get("end") or record["start"])
        return np.asarray((seconds >= start) & (seconds <= max(end, start + np.ptp(seconds) / 400)))

    def _seconds(self, time: str) -> float:
        return (parse_time(time) - slot_time(self._origin or 0, self._rate)) / 1e9

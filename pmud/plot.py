"""The picture that `pmud estimate --plot` draws."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from c37118 import PhasorChannel, Stat
from pmud.estimators.base import Floats
from pmud.pipeline import Reports
from synchrod.plots import Envelope, draw
from synchrod.times import format_time


class PhasorPlot:
    """Collects reports, thinned to an envelope so that any length fits, and draws them.

    With `shades_held`, STAT bit 9 is shown as a frequency that was carried across a step.
    """

    def __init__(self, channels: Sequence[PhasorChannel], shades_held: bool = False) -> None:
        self._shades_held = shades_held
        self._channels = channels
        self._envelope = Envelope()
        self._start_ns: int | None = None

    def add(self, reports: Reports, values: Floats) -> None:
        """Take more reports. `values` has each phasor's magnitude and angle, then frequency and ROCOF."""
        if self._start_ns is None:
            self._start_ns = int(reports.times_ns[0]) // 10**9 * 10**9
        flags = [reports.stat & mask != 0 for mask in (Stat.VALIDITY, Stat.SYNC_LOST, Stat.MODIFIED)]
        self._envelope.add((reports.times_ns - self._start_ns) / 1e9, np.column_stack([values, *flags]))

    def save(self, path: Path, title: str) -> None:
        """Write the picture, with the invalid and the unsynchronised stretches shaded."""
        seconds, *phasors, freq, rocof, invalid, unsynchronised, held = self._envelope.points().T
        panels: dict[str, dict[str, Floats]] = {"RMS": {}, "RMS current (A)": {}, "angle (°)": {}}
        for channel, magnitude, angle in zip(self._channels, phasors[::2], phasors[1::2], strict=True):
            panels["RMS current (A)" if channel.is_current else "RMS"][channel.name] = magnitude
            panels["angle (°)"][channel.name] = angle
        panels |= {"frequency (Hz)": {"freq": freq}, "ROCOF (Hz/s)": {"rocof": rocof}}
        shades = [("invalid", invalid > 0)]
        if self._shades_held:
            shades.append(("frequency carried", held > 0))
        if unsynchronised.all():
            title += " (time not synchronised)"
        else:
            shades.append(("unsynchronised", unsynchronised > 0))
        label = f"seconds after {format_time(self._start_ns or 0)}"
        draw(path, title, label, seconds, {axis: lines for axis, lines in panels.items() if lines}, shades)

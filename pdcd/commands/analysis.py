"""`pdcd events`, `pdcd modes` and `pdcd analyse`: the applications on a recording."""

import json
import logging
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TextIO, TypeVar

import numpy as np
from pydantic import ValidationError

from c37118.row import Values
from pdcd.applications.wording import UNITS, describe_finding, describe_place
from pdcd.commands.analysis_plots import FindingsPlot, Panel, derived_panels, frequency_lines, signal_panels
from pdcd.commands.analysis_run import Job, Run, running
from pdcd.model.records import Record
from pdcd.model.table import PhasorTable
from pdcd.settings.applications import Applications, EventSettings, ModeSettings
from synchrod.errors import UsageError
from synchrod.output import check_writable, open_output
from synchrod.tables.cells import aligned, cell, write_header
from synchrod.text import listing, printable

log = logging.getLogger("pdcd")

_SHAPE_SHOWN = 8  # columns of an alarm's shape
_Settings = TypeVar("_Settings", EventSettings, ModeSettings)


def find_events(job: Job, options: dict[str, Any]) -> None:
    """Print the recording's events. `options` override the settings of [events]."""
    job.check_outputs()
    given = job.settings()
    settings = _overridden(given.events or EventSettings(), options)
    with running(job, Applications(analytics=given.analytics, events=settings)) as run:
        plot = FindingsPlot(job.plot, run.recording, signal_panels(run.recording.signals))
        run.go(lambda table, _: plot.add(table.slots, table.values))
        plot.save({f"{signal} event": _having(run.findings, "signal", signal) for signal in UNITS})
    records = [
        {key: value for key, value in event.items() if key not in ("type", "state")} for event in run.findings
    ]
    _print(job, records, _event_lines(run))


def _event_lines(run: Run) -> list[str]:
    if not run.findings:
        return ["No events."]
    rows = [["Start", "End", "Signal", "Scope", "Peak", "Where"]]
    for event in run.findings:
        peak = f"{event['peak']:.3g} {UNITS[event['signal']]}"
        rows.append([*_times(run, event), event["signal"], event["scope"], peak, describe_place(event)])
    return aligned(rows)


def find_modes(job: Job, options: dict[str, Any]) -> None:
    """Print each window's dominant mode, and the alarms. `options` override the settings of [modes]."""
    job.check_outputs()
    given = job.settings()
    settings = _overridden(given.modes or ModeSettings(), options)
    windows: list[Record] = []
    with running(job, Applications(analytics=given.analytics, modes=settings)) as run:
        assert run.engine.modes is not None
        run.engine.modes.on_window = windows.append
        signals = run.recording.signals
        lines = {signal.name: signal.column for signal in map(signals.find, settings.columns)}
        plot = FindingsPlot(job.plot, run.recording, [Panel("signal", lines or frequency_lines(signals))])

        def on_table(table: PhasorTable, _: Values) -> None:
            table.values[:, signals.angle] = np.degrees(table.values[:, signals.angle])
            plot.add(table.slots, table.values)

        run.go(on_table)
        plot.save({"alarm": run.findings}, windows)
    _print(job, windows, _window_lines(run, windows) + _alarm_lines(run))


def _window_lines(run: Run, windows: Sequence[Record]) -> list[str]:
    rows = [["Start", "End", "Hz", "Damping %", "Amplitude", "Fit dB", "Column", ""]]
    for window in windows:
        numbers = [
            f"{window['frequency']:.3f}",
            f"{window['damping_percent']:.2f}",
            f"{window['amplitude']:.3g}",
            f"{window['snr_db']:.0f}",
        ]
        rows.append([*_times(run, window), *numbers, window["column"], _remark(window)])
    return aligned(rows, to_the_right=range(2, 6))


def _remark(window: Record) -> str:
    if window["alarm"]:
        return "ALARM"
    return "" if window["credible"] else "weak: may be noise"


def _alarm_lines(run: Run) -> list[str]:
    lines = []
    for alarm in run.findings:
        start, end = _times(run, alarm)
        lines += ["", f"From {start} to {end}: {describe_finding(alarm)}"]
        largest = sorted(alarm["shape"], key=lambda part: -part["size"])[:_SHAPE_SHOWN]
        if len(largest) > 1:
            rows = [
                [f"  {part['column']}", f"{part['size']:.2f}", f"{part['angle']:+.0f}°"] for part in largest
            ]
            lines += aligned([["  Shape", "Size", "Angle"], *rows], to_the_right=(1, 2))
    return lines


def analyse(job: Job, values_path: Path | None) -> None:
    """Print what all applications of the settings find, and write the derived channels to `values_path`."""
    job.check_outputs()
    settings = job.settings().model_copy(update={"state": None})
    check_writable(values_path)
    if not settings.has_applications:
        raise UsageError(
            f"{job.config}: it has no [events], [modes], [[pair]], [[flow]] or [[control]], no [[limit]],"
            " and no log, subject or webhook in [analytics]"
        )
    with running(job, settings, wants_triggers=True) as run, ExitStack() as stack:
        names = [channel.name for channel in run.engine.channels]
        if values_path and not names:
            raise UsageError("--values: only [[pair]], [[flow]] and [[control]] give values")
        panels = derived_panels(run.engine.channels) if names else signal_panels(run.recording.signals)
        plot = FindingsPlot(job.plot, run.recording, panels)
        ranges = _Ranges(names)
        file = None
        if values_path:
            file = stack.enter_context(open_output(values_path, [job.path]))
            write_header(file, ["time", *names])

        def on_table(table: PhasorTable, derived: Values) -> None:
            ranges.add(derived)
            plot.add(table.slots, derived if names else table.values)
            if file:
                _write_values(file, run, table, derived)

        run.go(on_table)
        if empty := ranges.empty():
            log.warning("no values for %s; each phasor needs its magnitude and its angle", listing(empty))
        kinds = ("event", "oscillation", "out-of-step", "limit", "trigger")
        plot.save({kind: _having(run.findings, "type", kind) for kind in kinds})
    _print(job, run.findings, _finding_lines(run) + ranges.lines())


class _Ranges:
    """The lowest and the highest value of each derived channel."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self._lowest = np.full(len(names), np.nan)
        self._highest = np.full(len(names), np.nan)

    def add(self, values: Values) -> None:
        self._lowest = np.fmin.reduce([self._lowest, *values])
        self._highest = np.fmax.reduce([self._highest, *values])

    def empty(self) -> list[str]:
        """Return the channels that have had no value."""
        return [name for name, lowest in zip(self._names, self._lowest, strict=True) if np.isnan(lowest)]

    def lines(self) -> list[str]:
        if not self._names:
            return []
        rows = [
            [name, f"{lowest:.6g}", f"{highest:.6g}"]
            for name, lowest, highest in zip(self._names, self._lowest, self._highest, strict=True)
        ]
        return ["", *aligned([["Channel", "Lowest", "Highest"], *rows], to_the_right=(1, 2))]


def _finding_lines(run: Run) -> list[str]:
    if not run.findings:
        return ["Nothing was found."]
    rows = []
    for finding in run.findings:
        remark = " (not cleared when its data ends)" if finding.get("cleared") is False else ""
        rows.append([*_times(run, finding), describe_finding(finding) + remark])
    return aligned([["Start", "End", "Finding"], *rows])


def _write_values(file: TextIO, run: Run, table: PhasorTable, derived: Values) -> None:
    for slot, row in zip(table.slots.tolist(), derived.tolist(), strict=True):
        file.write(f"{run.recording.time_text(slot)},{','.join(map(cell, row))}\n")


def _overridden(settings: _Settings, options: dict[str, Any]) -> _Settings:
    """Return the settings with the options that were given in place of their own values."""
    given = {key: value for key, value in options.items() if value}
    try:
        return type(settings).model_validate(settings.model_dump(exclude_unset=True) | given)
    except ValidationError as error:
        fault = error.errors()[0]
        key = " ".join(map(str, fault["loc"]))
        reason = fault["msg"].removeprefix("Value error, ")
        raise UsageError(f"{key}: {reason}" if key else reason) from None


def _having(findings: Sequence[Record], key: str, value: str) -> list[Record]:
    return [finding for finding in findings if finding[key] == value]


def _times(run: Run, record: Record) -> tuple[str, str]:
    """Return the start and the end, if there is one, to a tenth of a second."""

    def shortened(time: str) -> str:
        if run.recording.is_dated:
            return time[: len("2026-01-31T12:00:00.0")] + "Z"
        microseconds = np.datetime64(time.removesuffix("Z")).astype(np.int64)
        return f"{microseconds / 1e6:.1f} s"

    end = record.get("end")
    return shortened(record["start"]), shortened(end) if end else ""


def _print(job: Job, records: Sequence[Record], lines: Sequence[str]) -> None:
    with open_output(job.output, [job.path]) as file:
        print(json.dumps(records, indent=2) if job.as_json else "\n".join(map(printable, lines)), file=file)

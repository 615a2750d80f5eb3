"""`pdcd events`, `pdcd modes` and `pdcd analyse`: the applications on a recording."""

import json
import logging
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from pydantic import ValidationError

from c37118.layout import Values
from pdcd.applications.wording import UNITS, describe_finding, describe_place
from pdcd.commands.analysis_plots import FindingsPlot
from pdcd.commands.analysis_run import Job, Run, running
from pdcd.model.channels import main_phasor
from pdcd.model.historian import Historian
from pdcd.model.records import Record
from pdcd.model.table import PhasorTable
from pdcd.settings.applications import Applications, EventSettings, ModeSettings
from synchrod.errors import UsageError
from synchrod.output import check_writable, open_output
from synchrod.tables.cells import aligned, cell, write_header
from synchrod.text import listing, printable

log = logging.getLogger("pdcd")

_SHAPE_SHOWN = 8


def _overridden(base: Any, changes: dict[str, Any]) -> Any:
    try:
        return type(base).model_validate(
            base.model_dump(exclude_unset=True) | {k: v for k, v in changes.items() if v}
        )
    except ValidationError as error:
        fault = error.errors()[0]
        raise UsageError(
            f"{' '.join(map(str, fault['loc']))}: {fault['msg'].removeprefix('Value error, ')}".lstrip(": ")
        ) from None


def _print(job: Job, records: Sequence[Record], lines: Sequence[str]) -> None:
    with open_output(job.output, [job.path]) as file:
        print(json.dumps(records, indent=2) if job.as_json else "\n".join(map(printable, lines)), file=file)


def _clock(run: Run, time: str) -> str:
    """Seconds, for a table with no dates."""
    return (
        time[:21] + "Z"
        if run.recording.is_dated
        else f"{np.datetime64(time[:-1]).astype(np.int64) / 1e6:.1f} s"
    )


def _signal_panels(recording: Historian) -> dict[str, dict[str, int]]:
    panels: dict[str, dict[str, int]] = {
        "voltage (% from its median)": {},
        "frequency (Hz)": {},
        "ROCOF (Hz/s)": {},
    }
    for member, spans in zip(recording.signals.pmus, recording.signals.spans, strict=True):
        voltage = main_phasor(member.config)
        places = (None if voltage is None else spans[1].start + voltage, spans[3].start, spans[4].start)
        for lines, place in zip(panels.values(), places, strict=True):
            lines |= {} if place is None else {f"PMU {member.label}": place}
    return panels


def find_events(job: Job, changes: dict[str, Any]) -> None:
    given = job.settings()
    own = _overridden(given.events or EventSettings(), changes)
    with running(job, Applications(analytics=given.analytics, events=own)) as run:
        plot = FindingsPlot(run.recording, _signal_panels(run.recording)) if job.plot else None
        run.go((lambda rows, _: plot.add(rows.slots, rows.values)) if plot else None)
        if plot and job.plot:
            plot.save(
                job.plot,
                {f"{kind} event": [e for e in run.findings if e["signal"] == kind] for kind in UNITS},
            )
    rows = [
        [
            _clock(run, e["start"]),
            _clock(run, e["end"]),
            e["signal"],
            e["scope"],
            f"{e['peak']:.3g} {UNITS[e['signal']]}",
            describe_place(e),
        ]
        for e in run.findings
    ]
    table = aligned([["Start", "End", "Signal", "Scope", "Peak", "Where"], *rows]) if rows else ["No events."]
    _print(
        job,
        [{key: value for key, value in e.items() if key not in ("type", "state")} for e in run.findings],
        table,
    )


def find_modes(job: Job, changes: dict[str, Any]) -> None:
    given, windows = job.settings(), list[Record]()
    own = _overridden(given.modes or ModeSettings(), changes)
    with running(job, Applications(modes=own)) as run:
        monitor = run.engine.modes
        assert monitor is not None
        monitor.on_window = windows.append
        lines = {s.name: s.column for s in map(run.recording.signals.find, own.columns)} or _signal_panels(
            run.recording
        )["frequency (Hz)"]
        plot = FindingsPlot(run.recording, {"signal": lines}) if job.plot else None
        run.go(
            (lambda rows, _: plot.add(rows.slots, _in_degrees(run.recording, rows.values))) if plot else None
        )
        if plot and job.plot:
            plot.save(job.plot, {"alarm": run.findings}, windows)
    _print(job, windows, _mode_table(run, windows))


def _in_degrees(recording: Historian, values: Values) -> Values:
    values[:, recording.signals.angle] = np.degrees(values[:, recording.signals.angle])
    return values


def _mode_table(run: Run, windows: Sequence[Record]) -> list[str]:
    rows = [
        [
            *(_clock(run, window[key]) for key in ("start", "end")),
            *(
                f"{window[key]:{form}}"
                for key, form in (
                    ("frequency", ".3f"),
                    ("damping_percent", ".2f"),
                    ("amplitude", ".3g"),
                    ("snr_db", ".0f"),
                )
            ),
            window["column"],
            "ALARM" if window["alarm"] else "" if window["credible"] else "weak: may be noise",
        ]
        for window in windows
    ]
    lines = aligned(
        [["Start", "End", "Hz", "Damping %", "Amplitude", "Fit dB", "Column", ""], *rows], range(2, 6)
    )
    for alarm in run.findings:
        lines += [
            "",
            f"From {_clock(run, alarm['start'])} to {_clock(run, alarm['end'])}: {describe_finding(alarm)}",
        ]
        if len(largest := sorted(alarm["shape"], key=lambda part: -part["size"])[:_SHAPE_SHOWN]) > 1:
            shape = [
                [f"  {part['column']}", f"{part['size']:.2f}", f"{part['angle']:+.0f}°"] for part in largest
            ]
            lines += aligned([["  Shape", "Size", "Angle"], *shape], (1, 2))
    return lines


def analyse(job: Job, values_path: Path | None) -> None:
    settings = job.settings()
    check_writable(values_path)
    if not settings.model_copy(update={"state": None}).has_applications:
        raise UsageError(f"{job.config}: it has no [events], [modes], [[pair]], [[flow]] or [[control]]")
    with running(job, settings) as run, ExitStack() as stack:
        channels, width = run.engine.channels, run.recording.signals.width
        if values_path and not channels:
            raise UsageError("--values: only [[pair]], [[flow]] and [[control]] give values")
        panels = {
            axis: {name: width + place for place, name in enumerate(channels) if name.endswith(ending)}
            for axis, ending in (
                ("angle (°)", ".angle"),
                ("power (W, var)", (".P", ".Q")),
                ("frequency difference (Hz)", ".freq"),
            )
        }
        plot = (
            FindingsPlot(run.recording, panels if channels else _signal_panels(run.recording))
            if job.plot
            else None
        )
        file = stack.enter_context(open_output(values_path, [job.path])) if values_path else None
        extremes = np.full((2, len(channels)), np.nan)
        if file:
            write_header(file, ["time", *channels])

        def on_rows(rows: PhasorTable, derived: Values) -> None:
            extremes[:] = np.fmin.reduce([extremes[0], *derived]), np.fmax.reduce([extremes[1], *derived])
            if plot:
                plot.add(rows.slots, np.hstack([rows.values, derived]))
            if file:
                _write_values(file, run, rows, derived)

        run.go(on_rows)
        if empty := [name for name, low in zip(channels, extremes[0], strict=True) if np.isnan(low)]:
            log.warning("no values for %s; each phasor needs its magnitude and its angle", listing(empty))
        if plot and job.plot:
            plot.save(
                job.plot,
                {
                    kind: [f for f in run.findings if f["type"] == kind]
                    for kind in ("event", "oscillation", "out-of-step")
                },
            )
    found = [
        [_clock(run, f["start"]), _clock(run, f["end"]) if f.get("end") else "", describe_finding(f)]
        for f in run.findings
    ]
    lines = aligned([["Start", "End", "Finding"], *found]) if found else ["Nothing was found."]
    ranges = [
        [name, f"{low:.6g}", f"{high:.6g}"]
        for name, (low, high) in zip(channels, extremes.T.tolist(), strict=True)
    ]
    _print(
        job,
        run.findings,
        lines + ["", *aligned([["Channel", "Lowest", "Highest"], *ranges], (1, 2))] * bool(ranges),
    )


def _write_values(file: TextIO, run: Run, rows: PhasorTable, derived: Values) -> None:
    for slot, row in zip(rows.slots.tolist(), derived.tolist(), strict=True):
        file.write(f"{run.recording.time_text(slot)},{','.join(map(cell, row))}\n")

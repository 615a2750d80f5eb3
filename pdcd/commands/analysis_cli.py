"""The commands that run the applications on a recording. Heavy imports wait, so that --help is quick."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from pdcd.commands import options
from synchrod import cli

Config = Annotated[
    Path | None,
    typer.Option("--config", "-c", metavar="FILE", help="Take the application's settings from here."),
]
UseModified = Annotated[
    bool, typer.Option("--use-modified", help="Also use blocks that are filled in or resampled (STAT bit 9).")
]
UseUnsynchronised = Annotated[
    bool, typer.Option("--use-unsynchronised", help="Also use blocks with no time lock (STAT bit 13 or 12).")
]


def add_commands(app: typer.Typer) -> None:
    """Add `events`, `modes` and `analyse` to the command line, with their examples."""
    examples: dict[Callable[..., None], list[str]] = {
        events: ["pdcd events recording.csv --plot events.png", "pdcd events archive --seconds 3600 --json"],
        modes: [
            "pdcd modes recording.csv --column 3.freq --window 10",
            "pdcd modes archive --start 2026-01-31T12:00 --seconds 120 --step 2 --plot modes.png",
        ],
        analyse: ["pdcd analyse archive -c pdcd.toml --seconds 600 --values flows.csv"],
    }
    for command, lines in examples.items():
        app.command(epilog=cli.examples(*lines))(command)


def events(
    path: options.Recording,
    window: Annotated[int | None, typer.Option(metavar="SECONDS", min=2, max=59, help="Default: 10.")] = None,
    threshold: Annotated[
        str | None, typer.Option(metavar="KIND", help="auto (the default), percentile or 3sd.")
    ] = None,
    count_by: Annotated[str | None, typer.Option(metavar="pmu|substation", help="Default: pmu.")] = None,
    config: Config = None,
    start: options.Start = None,
    end: options.End = None,
    seconds: options.Seconds = None,
    pmu: options.Pmus = None,
    origin: options.Origin = None,
    encoding: options.Encoding = None,
    use_modified: UseModified = False,
    use_unsynchronised: UseUnsynchronised = False,
    as_json: options.Json = False,
    plot: options.Plot = None,
    output: cli.OutputFile = None,
) -> None:
    """Find events in voltage, frequency and ROCOF, and say where they lie."""
    from pdcd.commands.analysis import find_events
    from pdcd.commands.analysis_run import Admitted, Job

    request = options.request(start, end, seconds, pmu, None, None, origin, encoding)
    admitted = Admitted(use_modified, use_unsynchronised)
    changes = {"window_s": window, "threshold": threshold, "count_by": count_by}
    find_events(Job(path, request, config, as_json, plot, output, admitted), changes)


def modes(
    path: options.Recording,
    column: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Such as 3.freq; may be repeated. Default: all frequencies."),
    ] = None,
    window: Annotated[
        float | None, typer.Option(metavar="SECONDS", min=1, max=120, help="Default: 10.")
    ] = None,
    step: Annotated[
        float | None, typer.Option(metavar="SECONDS", min=0.1, help="Between windows. Default: their length.")
    ] = None,
    method: Annotated[str | None, typer.Option(metavar="pencil|prony", help="Default: pencil.")] = None,
    order: Annotated[int | None, typer.Option(metavar="N", min=2, max=500, help="Of the model.")] = None,
    config: Config = None,
    start: options.Start = None,
    end: options.End = None,
    seconds: options.Seconds = None,
    pmu: options.Pmus = None,
    origin: options.Origin = None,
    encoding: options.Encoding = None,
    use_modified: UseModified = False,
    use_unsynchronised: UseUnsynchronised = False,
    as_json: options.Json = False,
    plot: options.Plot = None,
    output: cli.OutputFile = None,
) -> None:
    """Fit each window's oscillations: frequency, damping, amplitude and shape."""
    from pdcd.commands.analysis import find_modes
    from pdcd.commands.analysis_run import Admitted, Job

    request = options.request(start, end, seconds, pmu, None, None, origin, encoding)
    admitted = Admitted(use_modified, use_unsynchronised)
    changes = {
        "columns": options.words(column),
        "window_s": window,
        "step_s": step,
        "method": method,
        "order": order,
    }
    find_modes(Job(path, request, config, as_json, plot, output, admitted), changes)


def analyse(
    path: options.Recording,
    config: cli.SettingsFile,
    values: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the derived values as CSV.")
    ] = None,
    start: options.Start = None,
    end: options.End = None,
    seconds: options.Seconds = None,
    pmu: options.Pmus = None,
    origin: options.Origin = None,
    encoding: options.Encoding = None,
    use_modified: UseModified = False,
    use_unsynchronised: UseUnsynchronised = False,
    as_json: options.Json = False,
    plot: options.Plot = None,
    output: cli.OutputFile = None,
) -> None:
    """Run a settings file's limits, pairs, flows, events and modes as the daemon would, and list triggers."""
    from pdcd.commands.analysis import analyse
    from pdcd.commands.analysis_run import Admitted, Job

    request = options.request(start, end, seconds, pmu, None, None, origin, encoding)
    admitted = Admitted(use_modified, use_unsynchronised)
    analyse(Job(path, request, config, as_json, plot, output, admitted), values)

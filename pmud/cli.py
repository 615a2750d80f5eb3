"""The `pmud` command. Each subcommand imports what it needs, so that --help loads no numerics."""

from pathlib import Path
from typing import Annotated

import typer

from synchrod import cli
from synchrod.errors import UsageError

app = cli.make_app(
    "pmud",
    "A phasor measurement unit: samples in, IEEE C37.118.2 out.",
    cli.examples(
        "pmud run -c config/pmud.toml",
        "pmud estimate mains.wav -o phasors.csv",
        "pmud compliance --estimator pm",
    ),
    "A kind of source, such as iio or sv; or miswired. Default: the simulator.",
)

_ESTIMATOR_HELP = "p (fast), m (filtered), pm (both), or another that pmud estimators lists."
_Nominal = Annotated[int, typer.Option(metavar="HZ", help="50 or 60.")]
_Rate = Annotated[
    int | None, typer.Option(metavar="FPS", min=1, max=240, help="Reports per second. Default: nominal.")
]
_Phases = Annotated[int, typer.Option(metavar="1|3", help="One phase, or a balanced set of three.")]
_TestSampleRate = Annotated[float | None, typer.Option(metavar="HZ", help="Default: 256 samples per cycle.")]
_RideThrough = Annotated[
    bool, typer.Option("--ride-through", help="Carry frequency and ROCOF across a phase jump or a dip.")
]
_Json = Annotated[bool, typer.Option("--json", help="Print JSON, not a table.")]


@app.command(epilog=cli.examples("pmud run -c config/pmud.toml"))
def run(config: cli.SettingsFile, log_level: cli.LogLevelOption = cli.LogLevel.info) -> None:
    """Run the daemon until SIGTERM or Ctrl-C. SIGHUP reloads the settings."""
    cli.handle_signals_while_starting()
    from pmud.daemon import Daemon
    from pmud.settings import Settings
    from synchrod.service import run_daemon

    run_daemon(Daemon, Settings, config, log_level)


@app.command(epilog=cli.examples("pmud check -c config/pmud.toml"))
def check(config: cli.SettingsFile) -> None:
    """Validate settings and say what they mean, opening nothing."""
    from pmud.describe import describe, doubts
    from pmud.settings import Settings
    from synchrod.settings import load_settings

    settings = load_settings(config, Settings)
    cli.print_check(config, describe(settings), doubts(settings))


@app.command(epilog=cli.examples("pmud probe -c config/pmud.toml --seconds 10"))
def probe(
    config: cli.SettingsFile,
    seconds: Annotated[float, typer.Option(metavar="N", min=1, max=600, help="How long to listen.")] = 6,
) -> None:
    """Open the source and the clock, show what they give, and say what looks wrong. Serves nothing."""
    cli.exit_on_signal(130)
    from pmud.probe import probe
    from pmud.settings import Settings
    from synchrod.settings import load_settings

    if not probe(load_settings(config, Settings), seconds):
        raise typer.Exit(1)


@app.command(
    epilog=cli.examples(
        "pmud estimate mains.wav --start 2026-01-31T12:00:00Z --channel ch1",
        "pmud estimate fault.cfg --phases VA,VB,VC --estimator m --rate 25 -o phasors.csv",
    )
)
def estimate(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="WAV, FLAC, COMTRADE, CSV, or sampled values in a pcap.")
    ],
    estimator: Annotated[str, typer.Option(metavar="NAME", help=_ESTIMATOR_HELP)] = "p",
    nominal: Annotated[
        int | None, typer.Option(metavar="HZ", help="50 or 60. Default: what the file says, else 50.")
    ] = None,
    rate: _Rate = None,
    start: Annotated[
        str | None,
        typer.Option(metavar="ISO_TIME", help="The time of the first sample; UTC if it has no zone."),
    ] = None,
    channel: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Only this channel; may be repeated.")
    ] = None,
    phases: Annotated[
        str | None, typer.Option(metavar="A,B,C", help="Three channels whose positive sequence is wanted.")
    ] = None,
    sequences: Annotated[
        bool, typer.Option("--sequences", help="With --phases, add the negative and zero sequence.")
    ] = False,
    ride_through: _RideThrough = False,
    pps_channel: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Take the time from its pulses; --start names the second."),
    ] = None,
    sample_rate: Annotated[
        float | None, typer.Option(metavar="HZ", min=1, help="For a table with no usable time column.")
    ] = None,
    sv_id: Annotated[str | None, typer.Option(metavar="ID", help="Which stream of a capture.")] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also draw the result: PNG, SVG or PDF.")
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="The code page of a file that is not Unicode.")
    ] = None,
    output: cli.OutputFile = None,
) -> None:
    """Turn a waveform file into a CSV table of phasors."""
    from pmud.estimate import Request, estimate_file
    from pmud.settings import check_estimator, check_nominal
    from synchrod.text import check_encoding
    from synchrod.times import parse_time

    phase_names = [name.strip() for name in phases.split(",")] if phases is not None else []
    if (phase_names or sequences) and len(phase_names) != 3:
        raise UsageError("--phases takes three channel names, such as ch1,ch2,ch3")
    request = Request(
        path=file,
        estimator=cli.checked("--estimator", check_estimator, estimator.lower()) or "p",
        nominal=cli.checked("--nominal", check_nominal, nominal),
        rate=rate,
        start_ns=cli.checked("--start", parse_time, start),
        channels=channel or [],
        phases=phase_names,
        all_sequences=sequences,
        encoding=cli.checked("--encoding", check_encoding, encoding),
        sample_rate=sample_rate,
        sv_id=sv_id,
        pps_channel=pps_channel,
        plot=plot,
        ride_through=ride_through,
    )
    estimate_file(request, output)


@app.command(
    epilog=cli.examples(
        "pmud compliance --estimator pm --snr 80 --html report.html",
        "pmud compliance --estimator dft --class P --phases 1",
        "pmud compliance --compare p,pm,pmu-b1,wi-twls:paper --class P",
    )
)
def compliance(
    estimator: Annotated[
        str | None, typer.Option(metavar="NAME", help=f"{_ESTIMATOR_HELP} Default: p.")
    ] = None,
    classes: Annotated[
        list[str] | None,
        typer.Option(
            "--class", metavar="P|M", help="May be repeated. Default: what the estimator is built for."
        ),
    ] = None,
    nominal: _Nominal = 50,
    rate: _Rate = None,
    snr: Annotated[float | None, typer.Option(metavar="DB", help="Add white noise. Default: none.")] = None,
    phases: _Phases = 3,
    sample_rate: _TestSampleRate = None,
    ride_through: _RideThrough = False,
    compare: Annotated[
        list[str] | None, typer.Option(metavar="A,B,...", help="Put these estimators side by side; or all.")
    ] = None,
    as_json: _Json = False,
    html: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write a report with plots.")] = None,
    output: cli.OutputFile = None,
) -> None:
    """Run the tests of IEC/IEEE 60255-118-1 on an estimator. Exits with 1 if any fails."""
    cli.exit_on_signal(130)
    from pmud.compliance import commands

    names = commands.estimator_names(estimator, compare or [])
    setups = [
        commands.checked_setup(name, nominal, rate, sample_rate, phases, snr, ride_through) for name in names
    ]
    if not commands.run_compliance(setups, commands.class_letters(classes or []), as_json, html, output):
        raise typer.Exit(1)


@app.command(
    epilog=cli.examples("pmud estimators", "pmud estimators --nominal 60 --rate 30 --phases 1 p m caf")
)
def estimators(
    names: Annotated[list[str] | None, typer.Argument(metavar="[NAME]...", help="Only these.")] = None,
    nominal: _Nominal = 50,
    rate: _Rate = None,
    phases: _Phases = 3,
    sample_rate: _TestSampleRate = None,
    as_json: _Json = False,
    output: cli.OutputFile = None,
) -> None:
    """List the estimators, and measure each one's window, latency, cost and classes."""
    cli.exit_on_signal(130)
    from pmud.compliance import commands

    chosen = commands.estimator_names(None, names or ["all"])
    setups = [commands.checked_setup(name, nominal, rate, sample_rate, phases, None) for name in chosen]
    commands.list_estimators(setups, as_json, output)


def main() -> None:
    """Run the `pmud` command with the process's arguments."""
    cli.run_app(app, "pmud")

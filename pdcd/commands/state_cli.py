"""The commands of state estimation. Heavy imports wait, so that --help is quick."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from pdcd.commands import options
from pdcd.commands.analysis_cli import UseModified, UseUnsynchronised
from synchrod import cli
from synchrod.errors import UsageError, blame
from synchrod.text import listing

NetworkName = Annotated[
    str,
    typer.Argument(metavar="NETWORK", help="pandapower JSON, a MATPOWER file, or a case such as case118."),
]
Tve = Annotated[float, typer.Option(metavar="PERCENT", min=0, max=100, help="Of each phasor.")]


def add_commands(app: typer.Typer) -> None:
    """Add `state`, `place`, `sensitivity` and `simulate` to the command line, with their examples."""
    examples: dict[Callable[..., None], list[str]] = {
        state: ["pdcd state archive -c pdcd.toml --seconds 60 -o state.csv", "pdcd state -c scada-only.toml"],
        place: ["pdcd place case118", "pdcd place feeder.json --greedy --plot errors.png"],
        sensitivity: [
            "pdcd sensitivity case33bw -o best.csv",
            "pdcd sensitivity case33bw --measurements ours.csv",
        ],
        simulate: ["pdcd simulate case118 --settings case118.toml --spoil 11@20-30 --lose 11@40-50"],
    }
    for command, lines in examples.items():
        app.command(epilog=cli.examples(*lines))(command)


def state(
    config: cli.SettingsFile,
    path: Annotated[
        Path | None,
        typer.Argument(metavar="PATH", help="A recording. Without one, the SCADA file alone is used."),
    ] = None,
    start: options.Start = None,
    end: options.End = None,
    seconds: options.Seconds = None,
    origin: options.Origin = None,
    encoding: options.Encoding = None,
    use_modified: UseModified = False,
    use_unsynchronised: UseUnsynchronised = False,
    output: cli.OutputFile = None,
) -> None:
    """Estimate every bus's voltage on each frame of a recording, as CSV."""
    from pdcd.commands.analysis_run import Admitted
    from pdcd.commands.state import estimate_state

    request = options.request(start, end, seconds, None, None, None, origin, encoding)
    estimate_state(path, request, config, output, Admitted(use_modified, use_unsynchronised))


def place(
    network: NetworkName,
    greedy: Annotated[
        bool, typer.Option("--greedy", help="On a feeder: the most useful buses first.")
    ] = False,
    count: Annotated[int | None, typer.Option(metavar="N", min=1, help="Greedy: stop at so many.")] = None,
    load_error: Annotated[
        float, typer.Option(metavar="PERCENT", min=0.01, help="Greedy: of each load.")
    ] = 50,
    tve: Tve = 1,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Greedy: draw the error curve.")] = None,
    as_json: options.Json = False,
    output: cli.OutputFile = None,
) -> None:
    """Find the fewest PMUs that observe a network, or the best order for a feeder."""
    from pdcd.commands.placement import place_fewest, place_greedily

    if greedy or plot or count:
        place_greedily(network, load_error / 100, max(tve, 1e-4) / 100, count, plot, as_json, output)
    else:
        place_fewest(network, as_json, output)


def sensitivity(
    network: NetworkName,
    measurements: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A SCADA table to judge. Default: search for the best."),
    ] = None,
    worst: Annotated[bool, typer.Option("--worst", help="Search by the worst bus, not the average.")] = False,
    restarts: Annotated[int, typer.Option(metavar="N", min=1, max=10_000, help="Of the search.")] = 10,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="Of the search.")] = 0,
    as_json: options.Json = False,
    output: cli.OutputFile = None,
) -> None:
    """Say how much of the measurements' uncertainty reaches the state, or find the best set."""
    from pdcd.commands.placement import report_best_set, report_sensitivity

    if measurements:
        report_sensitivity(network, measurements, as_json, output)
    else:
        report_best_set(network, worst, restarts, seed, as_json, output)


def simulate(
    network: NetworkName,
    settings: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write settings for a pdcd that estimates its state.")
    ] = None,
    bus: Annotated[
        list[str] | None,
        typer.Option(metavar="N,...", help="With PMUs. Default: the fewest that observe all."),
    ] = None,
    port: Annotated[int, typer.Option(metavar="N", min=0, max=60_000, help="The first; 0 takes any.")] = 4800,
    rate: Annotated[int, typer.Option(metavar="FPS", min=1, max=240)] = 60,
    swing: Annotated[float, typer.Option(metavar="PERCENT", min=0, max=100, help="Of each load.")] = 5,
    tve: Tve = 1,
    spoil: Annotated[
        list[str] | None,
        typer.Option(metavar="BUS@FROM-TO", help="Its voltage reads 10 % high in those seconds."),
    ] = None,
    lose: Annotated[
        list[str] | None, typer.Option(metavar="BUS@FROM-TO", help="Its PMU sends nothing.")
    ] = None,
    scada: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a snapshot there every 5 s.")
    ] = None,
    seconds: Annotated[
        float | None, typer.Option(metavar="N", min=0, max=1e9, help="End after this long.")
    ] = None,
) -> None:
    """Serve simulated PMUs on loopback, from a network's power flow with moving loads."""
    import logging

    from pdcd.applications.state.networks import load_network
    from pdcd.applications.state.placement import fewest_pmus
    from pdcd.applications.state.simulation import DEFAULT_KV, Fault, Scenario, Simulation
    from pdcd.applications.state.simulator import serve
    from synchrod.service import run_until_signalled

    logging.getLogger("pdcd").setLevel(logging.INFO)
    if not all(word.isdecimal() for word in options.words(bus)):
        raise UsageError("--bus takes numbers")
    model = load_network(network).with_voltage_level(DEFAULT_KV)
    with blame(Path(network)):
        buses = list(dict.fromkeys(map(int, options.words(bus)))) or fewest_pmus(model).buses
        spoiled = [Fault(*_parse_fault(text, buses)) for text in spoil or ()]
        lost = [Fault(*_parse_fault(text, buses)) for text in lose or ()]
        simulation = Simulation(model, Scenario(buses, rate, swing / 100, tve / 100, spoiled, lost))
    source = str(Path(network).resolve()) if Path(network).is_file() else network
    run_until_signalled(serve(simulation, source, port, settings, scada, seconds))


def _parse_fault(text: str, buses: list[int]) -> tuple[int, float, float]:
    """Return the bus, and the start and the end in seconds, of a fault such as "11@20-30"."""
    match = re.fullmatch(r"(\d+)@(\d+\.?\d*)-(\d+\.?\d*)", text)
    if not match:
        raise UsageError(f"{text!r} should be a bus and a range of seconds, as in 11@20-30")
    bus, start, end = match.groups()
    if int(bus) not in buses:
        raise UsageError(f"{text}: there is no PMU at bus {bus}; they are at {listing(buses, 50)}")
    return int(bus), float(start), float(end)

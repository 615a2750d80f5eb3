"""`pdcd place` and `pdcd sensitivity`."""

import json
import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pdcd.applications.state.measurements import Measurements
from pdcd.applications.state.networks import load_network
from pdcd.applications.state.placement import fewest_pmus, greedy_order
from pdcd.applications.state.power_flow import power_flow
from pdcd.applications.state.scada import read_snapshots, table_rows
from pdcd.applications.state.sensitivity import best_set, sensitivity
from pdcd.model.arrays import Complexes
from pdcd.model.records import Record
from synchrod.errors import blame
from synchrod.output import open_output
from synchrod.plots import check_plot_path, draw
from synchrod.progress import progress_bar
from synchrod.tables.cells import aligned
from synchrod.text import listing

log = logging.getLogger("pdcd")


def _print(output: Path | None, as_json: bool, record: Record, lines: Sequence[str]) -> None:
    with open_output(output) as file:
        print(json.dumps(record) if as_json else "\n".join(lines), file=file)


def place_fewest(name: str, as_json: bool, output: Path | None) -> None:
    """Print the buses of the fewest PMUs that observe a network."""
    network = load_network(name)
    with blame(Path(name)):
        buses, is_proven = fewest_pmus(network)
    if not is_proven:
        log.warning("the search ran out of time, so fewer may do")
    head = f"{len(buses)} PMU(s), each with all its branch currents, observe the {len(network.nodes)} buses:"
    _print(output, as_json, {"buses": buses}, [head, listing(buses, len(buses))])


def place_greedily(
    name: str,
    load_error: float,
    tve: float,
    count: int | None,
    plot: Path | None,
    as_json: bool,
    output: Path | None,
) -> None:
    """Print a feeder's buses in the order in which PMUs help most. `load_error` and `tve` are shares."""
    if plot:
        check_plot_path(plot)
    network = load_network(name)
    with blame(Path(name)):
        buses, errors = greedy_order(network, load_error, tve, count)
    if plot:
        curve = {"RMS error of all voltages (%)": {"predicted": 100 * np.array(errors)}}
        draw(plot, network.name, "PMUs", np.arange(len(errors), dtype=float), curve)
    rows = [["PMUs", "Bus", "Error %"]]
    for placed, (bus, error) in enumerate(zip(["", *buses], errors, strict=True)):
        rows.append([str(placed), str(bus), f"{100 * error:.3f}"])
    _print(output, as_json, {"buses": buses, "errors": errors}, aligned(rows, to_the_right=range(3)))


def report_sensitivity(name: str, path: Path, as_json: bool, output: Path | None) -> None:
    """Print how well the measurements of a SCADA table's last snapshot fix the network's voltages."""
    network = load_network(name)
    with blame(Path(name)):
        voltages = power_flow(network)
    with blame(path):
        snapshot = read_snapshots(path, network)[-1]
        measurements = Measurements(network, snapshot.parts, snapshot.places)
        record, summary = _judged(measurements, voltages)
        lines = [summary]
        if not np.isnan(snapshot.sigmas).any():
            errors = sensitivity(measurements, voltages, snapshot.sigmas)
            record |= {"average_error": errors.average, "worst_error": errors.worst}
            lines.append(
                f"With their own sigmas: {100 * errors.average:.3f} % and {100 * errors.worst:.3f} %."
            )
    _print(output, as_json, record, lines)


def report_best_set(
    name: str, worst: bool, restarts: int, seed: int, as_json: bool, output: Path | None
) -> None:
    """Print the best minimal set of measurements that a search finds, as a SCADA table with no values."""
    network = load_network(name)
    with blame(Path(name)):
        voltages = power_flow(network)
        with progress_bar("searching", restarts) as advance:
            measurements = best_set(network, voltages, worst, restarts, seed, on_restart=advance)
        record, summary = _judged(measurements, voltages)
    rows = record["measurements"]
    lines = [f"# {summary}", ",".join(rows[0])]
    for row in rows:
        lines.append(",".join("" if value is None else str(value) for value in row.values()))
    _print(output, as_json, record, lines)


def _judged(measurements: Measurements, voltages: Complexes) -> tuple[Record, str]:
    """Return a set's sensitivity, as a JSON object and as a sentence."""
    found = sensitivity(measurements, voltages)
    bus = measurements.network.numbers.get(found.worst_node)
    rows = list(table_rows(measurements))
    record = {"average": found.average, "worst": found.worst, "worst_bus": bus, "measurements": rows}
    summary = (
        f"With 1 % on each of {len(rows)} measurements, voltages are off by {found.average:.3f} % RMS, "
        f"and by {found.worst:.3f} % at the worst bus, {bus}."
    )
    return record, summary

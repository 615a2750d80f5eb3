"""`pdcd place` and `pdcd sensitivity`."""

import json
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pdcd.applications.state.measurements import Measurements
from pdcd.applications.state.networks import load_network
from pdcd.applications.state.placement import fewest_pmus, greedy_order
from pdcd.applications.state.power_flow import power_flow
from pdcd.applications.state.scada import read_snapshots, table_rows
from pdcd.applications.state.sensitivity import best_set, sensitivity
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
    if plot:
        check_plot_path(plot)
    network = load_network(name)
    with blame(Path(name)):
        buses, errors = greedy_order(network, load_error, tve, count)
    if plot:
        curve = {"RMS error of all voltages (%)": {"predicted": 100 * np.array(errors)}}
        draw(plot, network.name, "PMUs", np.arange(len(errors), dtype=float), curve)
    rows = [
        [str(n), str(bus), f"{100 * error:.3f}"]
        for n, (bus, error) in enumerate(zip(["", *buses], errors, strict=True))
    ]
    _print(
        output,
        as_json,
        {"buses": buses, "errors": errors},
        aligned([["PMUs", "Bus", "Error %"], *rows], range(3)),
    )


def report_sensitivity(
    name: str, path: Path | None, search: dict[str, Any], as_json: bool, output: Path | None
) -> None:
    network = load_network(name)
    with blame(Path(name)):
        voltages, sigmas = power_flow(network), None
        if not path:
            with progress_bar("searching", search["restarts"]) as advance:
                measurements = best_set(network, voltages, on_restart=advance, **search)
    with blame(path or Path(name)):
        if path:
            given = read_snapshots(path, network)[-1]
            measurements = Measurements(network, given.parts, given.places)
            sigmas = None if np.isnan(given.sigmas).any() else given.sigmas
        found = sensitivity(measurements, voltages)
        errors = None if sigmas is None else sensitivity(measurements, voltages, sigmas)
    bus, rows = network.numbers.get(found.worst_node), list(table_rows(measurements))
    record: Record = {"average": found.average, "worst": found.worst, "worst_bus": bus, "measurements": rows}
    lines = [
        f"With 1 % on each of {len(rows)} measurements, voltages are off by {found.average:.3f} % RMS, "
        f"and by {found.worst:.3f} % at the worst bus, {bus}."
    ]
    if errors:
        record |= {"average_error": errors.average, "worst_error": errors.worst}
        lines.append(f"With their own sigmas: {100 * errors.average:.3f} % and {100 * errors.worst:.3f} %.")
    if not path:
        cells = ([("" if value is None else str(value)) for value in row.values()] for row in rows)
        lines = [f"# {lines[0]}", ",".join(rows[0]), *map(",".join, cells)]
    _print(output, as_json, record, lines)

"""`pdcd state`: the estimator on a recording, or on SCADA snapshots."""

import csv
import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TextIO

import numpy as np

from pdcd.applications.state import wls
from pdcd.applications.state.application import StateEstimation
from pdcd.applications.state.check import checked_mapping
from pdcd.applications.state.estimate import Estimate
from pdcd.applications.state.mapping import Mapping
from pdcd.applications.state.measurements import Measurements
from pdcd.applications.state.networks import load_network
from pdcd.applications.state.scada import read_snapshots
from pdcd.applications.wording import describe_finding
from pdcd.commands.progress import with_progress
from pdcd.formats.recordings import open_recording
from pdcd.model import quality
from pdcd.model.historian import Request
from pdcd.model.records import Record
from pdcd.protocols.registry import OfflineSettings
from synchrod.errors import Failure, UsageError, blame
from synchrod.output import check_writable, open_output
from synchrod.settings import load_settings
from synchrod.tables.cells import cell, write_header
from synchrod.times import format_time

log = logging.getLogger("pdcd")

_MOST_TOLD = 20


class _Table:
    def __init__(self, file: TextIO, mapping: Mapping) -> None:
        self._writer, self._mapping = csv.writer(file, lineterminator="\n"), mapping
        columns = [f"bus{bus}.{part}" for bus in mapping.buses for part in ("stat", "mag", "ang")]
        write_header(file, ["time", "chi_square", "degrees", "removed", *columns])

    def add(self, time: str, estimate: Estimate, stats: Sequence[int], removed: Sequence[str]) -> None:
        volts = self._mapping.volts(estimate)
        parts = zip(
            stats, map(cell, np.abs(volts).tolist()), map(cell, np.angle(volts, True).tolist()), strict=True
        )
        names = "; ".join(removed)
        names = "'" * names.startswith(("=", "+", "-", "@")) + names
        self._writer.writerow(
            [time, cell(estimate.chi_square), estimate.degrees, names, *(c for bus in parts for c in bus)]
        )


def estimate_state(path: Path | None, request: Request, config: Path, output: Path | None) -> None:
    check_writable(output)
    if not (settings := (everything := load_settings(config, OfflineSettings)).state):
        raise UsageError(f"{config}: it has no [state]")
    mapping = checked_mapping(everything, load_network(settings.network))
    if path:
        _estimate_recording(path, request, mapping, output)
    elif settings.scada and settings.method != "bayesian":
        _estimate_snapshots(settings.scada, mapping, output)
    else:
        raise UsageError(f'method = "{settings.method}" needs a recording')


def _estimate_snapshots(path: Path, mapping: Mapping, output: Path | None) -> None:
    network, limits = mapping.network, mapping.limits
    with blame(path):
        snapshots = read_snapshots(path, network)
    with open_output(output, [path]) as file, blame(path):
        table = _Table(file, mapping)
        for own in snapshots:
            measurements = Measurements(network, own.parts, own.places)
            time = "" if own.time_ns is None else format_time(own.time_ns)
            try:
                estimate = wls.solve(measurements, own.values, own.sigmas_or_usual(network), limits).estimate
            except ValueError as error:
                if len(snapshots) == 1:
                    raise
                log.warning("%s: at %s: %s", path, time, error)
                estimate = Estimate.nothing(network.size)
            table.add(
                time,
                estimate,
                mapping.stats(estimate, False).tolist(),
                [own.names[row] for row in estimate.removed],
            )


def _estimate_recording(path: Path, request: Request, mapping: Mapping, output: Path | None) -> None:
    findings: list[Record] = []
    application, problems, is_seen = (
        StateEstimation(mapping, False, findings.append),
        dict[str, None](),
        False,
    )
    with (
        open_recording(path, replace(request, one_era=True)) as recording,
        open_output(output, [path]) as file,
    ):
        application.follow(recording.signals)
        table = _Table(file, mapping)
        for chunk in with_progress(recording):
            for state in application.feed(quality.only_good(chunk)):
                table.add(
                    recording.time_text(state.slot), state.estimate, state.stats.tolist(), state.removed
                )
                is_seen = is_seen or not np.isnan(state.volts).all()
            problems |= dict.fromkeys(application.problems)
        if not is_seen:
            raise Failure(
                f"{path}: no frame observes any bus: {next(iter(problems), 'it has no good voltages')}"
            )
    application.finish()
    told = [
        f"from {record['start']}: {describe_finding(record)}"
        for record in findings
        if record["state"] != "started" and record.get("unobservable", True)
    ]
    suspect = [f"{application.suspect_frames} of {application.frames} frames contradict the network"]
    for line in [*problems, *suspect * bool(application.suspect_frames), *told][:_MOST_TOLD]:
        log.warning("%s", line)

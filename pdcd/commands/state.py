"""`pdcd state`: the estimator on a recording, or on SCADA snapshots."""

import csv
import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TextIO

import numpy as np

from pdcd.applications.left_out import LeftOut
from pdcd.applications.needs import used_pmus
from pdcd.applications.state import wls
from pdcd.applications.state.application import StateEstimation
from pdcd.applications.state.check import checked_mapping
from pdcd.applications.state.estimate import Estimate
from pdcd.applications.state.mapping import Mapping
from pdcd.applications.state.measurements import Measurements
from pdcd.applications.state.networks import load_network
from pdcd.applications.state.scada import read_snapshots
from pdcd.applications.wording import describe_finding
from pdcd.commands.analysis_run import Admitted
from pdcd.commands.progress import with_progress
from pdcd.formats.recordings import open_recording
from pdcd.model import quality
from pdcd.model.arrays import Integers
from pdcd.model.historian import Request
from pdcd.model.records import Record
from pdcd.protocols.registry import OfflineSettings
from pdcd.settings.adjustments import Adjustments
from pdcd.settings.applications import Applications
from synchrod.errors import Failure, UsageError, blame
from synchrod.output import check_writable, open_output
from synchrod.settings import load_settings
from synchrod.tables.cells import cell, write_header
from synchrod.times import format_time

log = logging.getLogger("pdcd")

_MOST_WARNINGS = 20


class _StateWriter:
    """Writes CSV, with a row for each estimate."""

    def __init__(self, file: TextIO, mapping: Mapping) -> None:
        self._writer = csv.writer(file, lineterminator="\n")
        self._mapping = mapping
        columns = [f"bus{bus}.{part}" for bus in mapping.buses for part in ("stat", "mag", "ang")]
        write_header(file, ["time", "chi_square", "degrees", "removed", *columns])

    def add(self, time: str, estimate: Estimate, stats: Integers, removed: Sequence[str]) -> None:
        names = "; ".join(removed)
        if names.startswith(("=", "+", "-", "@")):  # a spreadsheet would run it as a formula
            names = f"'{names}"
        row = [time, cell(estimate.chi_square), estimate.degrees, names]
        volts = self._mapping.volts(estimate)
        for stat, magnitude, angle in zip(
            stats.tolist(), np.abs(volts).tolist(), np.angle(volts, deg=True).tolist(), strict=True
        ):
            row += [stat, cell(magnitude), cell(angle)]
        self._writer.writerow(row)


def estimate_state(
    path: Path | None, request: Request, config: Path, output: Path | None, admitted: Admitted
) -> None:
    """Write the state for each frame of the recording, or with no recording for each SCADA snapshot."""
    check_writable(output)
    settings = load_settings(config, OfflineSettings)
    if not settings.state:
        raise UsageError(f"{config}: it has no [state]")
    mapping = checked_mapping(settings, load_network(settings.state.network))
    if path:
        _estimate_recording(path, request, settings, admitted.added_to(settings), mapping, output)
    elif settings.state.scada and settings.state.method != "bayesian":
        _estimate_snapshots(settings.state.scada, mapping, output)
    else:
        raise UsageError(f'method = "{settings.state.method}" needs a recording')


def _estimate_snapshots(path: Path, mapping: Mapping, output: Path | None) -> None:
    network = mapping.network
    with blame(path):
        snapshots = read_snapshots(path, network)
    with open_output(output, [path]) as file, blame(path):
        writer = _StateWriter(file, mapping)
        for snapshot in snapshots:
            measurements = Measurements(network, snapshot.parts, snapshot.places)
            sigmas = snapshot.sigmas_or_usual(network)
            time = "" if snapshot.time_ns is None else format_time(snapshot.time_ns)
            try:
                estimate = wls.solve(measurements, snapshot.values, sigmas, mapping.limits).estimate
            except ValueError as error:
                if len(snapshots) == 1:
                    raise
                log.warning("%s: at %s: %s", path, time, error)
                estimate = Estimate.nothing(network.size)
            removed = [snapshot.names[row] for row in estimate.removed]
            writer.add(time, estimate, mapping.stats(estimate, is_synchronised=False), removed)


def _estimate_recording(
    path: Path,
    request: Request,
    adjustments: Adjustments,
    settings: Applications,
    mapping: Mapping,
    output: Path | None,
) -> None:
    findings: list[Record] = []
    application = StateEstimation(mapping, is_live=False, notify=findings.append)
    problems: list[str] = []
    has_observed = False
    analytics = settings.analytics
    left_out = LeftOut()
    with (
        open_recording(path, replace(request, one_era=True, for_applications=True), adjustments) as recording,
        open_output(output, [path]) as file,
    ):
        application.follow(recording.signals)
        state_only = Applications(state=settings.state)
        left_out.follow(recording.signals, used_pmus(state_only, recording.signals, ()), analytics)
        writer = _StateWriter(file, mapping)
        for table in with_progress(recording):
            good = quality.only_good(
                table, use_modified=analytics.use_modified, use_unsynchronised=analytics.use_unsynchronised
            )
            left_out.feed(table, good.present)
            for state in application.feed(good):
                writer.add(recording.time_text(state.slot), state.estimate, state.stats, state.removed)
                has_observed = has_observed or not np.isnan(state.volts).all()
            problems += [problem for problem in application.problems if problem not in problems]
        problems = left_out.summary() + problems
        if not has_observed:
            reason = problems[0] if problems else "it has no good voltages"
            raise Failure(f"{path}: no frame observes any bus: {reason}")
    application.finish()
    if application.suspect_frames:
        problems.append(f"{application.suspect_frames} of {application.frames} frames contradict the network")
    for finding in findings:
        if finding["state"] != "started" and finding.get("unobservable") != []:
            problems.append(f"from {finding['start']}: {describe_finding(finding)}")
    for problem in problems[:_MOST_WARNINGS]:
        log.warning("%s", problem)

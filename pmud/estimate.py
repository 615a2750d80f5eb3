"""`pmud estimate`: a waveform file to a table of phasors."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

import numpy as np

from c37118 import Stat
from pmud.clocks.base import ClockState, FixedClock
from pmud.files import open_recording
from pmud.files.recording import Recording
from pmud.framing import SEQUENCE_NAMES, SEQUENCES, with_sequences
from pmud.pipeline import Pipeline, Reports
from pmud.sources.playback import Playback
from pmud.wiring import ChannelSettings, Wired, find_channel
from synchrod.errors import Failure, UsageError
from synchrod.progress import progress_bar
from synchrod.tables import cell, open_output, write_header
from synchrod.text import describe_duration
from synchrod.times import format_time

log = logging.getLogger("pmud")


@dataclass(frozen=True)
class Request:
    path: Path
    estimator: str
    nominal: int | None
    rate: int | None
    start_ns: int | None
    channels: Sequence[str]
    phases: Sequence[str]
    all_sequences: bool
    encoding: str | None


def estimate_file(request: Request, output: Path | None) -> None:
    recording = open_recording(request.path, request.encoding)
    nominal = request.nominal or recording.nominal or 50
    # Whoever gives the start vouches for it; otherwise the time is as good as the file claims.
    if request.start_ns is not None:
        start_ns, clock = request.start_ns, ClockState(True, None)
    else:
        start_ns, clock = recording.start_ns or 0, recording.clock
    try:
        source = Wired(Playback(recording, start_ns), _wiring(recording, request))
    except ValueError as error:
        raise UsageError(f"{request.path}: {error}") from None
    try:
        pipeline = Pipeline(
            source.info, FixedClock(clock), request.estimator, nominal, request.rate or nominal
        )
    except ValueError as error:
        raise Failure(f"{request.path}: {error}") from None

    components = SEQUENCES["all" if request.all_sequences else "positive"] if request.phases else ()
    names = [channel.name for channel in source.info.channels] + [SEQUENCE_NAMES[c] for c in components]
    total = flagged = 0
    with open_output(output, recording.paths) as file:
        for reports in _reports(source, pipeline, recording, quiet=file.isatty()):
            if not total:
                columns = [f"{name}.{part}" for name in names for part in ("mag", "ang")]
                write_header(file, ["time", "stat", *columns, "freq", "rocof"])
            phasors = with_sequences(reports.phasors, source.info.groups, components)
            _write_rows(file, reports._replace(phasors=phasors))
            total += len(reports.stat)
            flagged += int(np.count_nonzero(reports.stat & Stat.VALIDITY))
        if not total:
            raise Failure(f"{request.path}: {_why_no_reports(recording, pipeline)}")
    if not clock.locked:
        log.warning("the file's time is not known to be UTC, so STAT says unsynchronised (see --start)")
    if flagged:
        hint = (
            f"; is it clipped, or not a {nominal} Hz signal (see --nominal)?" if 2 * flagged > total else ""
        )
        log.warning("%d of %d reports are marked as invalid in STAT%s", flagged, total, hint)


def _wiring(recording: Recording, request: Request) -> list[ChannelSettings]:
    """The chosen channels in the order given, or all; then any phases that are not among them."""
    channels = recording.channels
    phases = [find_channel(channels, name) for name in request.phases]
    if len(set(phases)) != len(phases):
        raise ValueError("--phases names one channel twice")
    chosen = [find_channel(channels, name) for name in request.channels] or list(range(len(channels)))
    letters = dict(zip(phases, "abc", strict=False))
    return [
        ChannelSettings.model_validate(
            {"input": channels[row].name, "phase": letters.get(row), "group": "--phases"}
        )
        for row in dict.fromkeys(chosen + phases)
    ]


def _reports(source: Wired, pipeline: Pipeline, recording: Recording, quiet: bool) -> Iterator[Reports]:
    with progress_bar(recording.paths[0].name, recording.length, quiet) as advance:
        while (block := source.read(1 << 16)) is not None:
            if reports := pipeline.process(block):
                yield reports
            advance(block.samples.shape[1])


def _write_rows(file: TextIO, reports: Reports) -> None:
    values = np.empty((len(reports.stat), 2 * reports.phasors.shape[1] + 2))
    values[:, 0:-2:2] = np.abs(reports.phasors)
    values[:, 1:-2:2] = np.angle(reports.phasors + 0j, deg=True)  # adding 0 clears the sign of a zero
    values[:, -2], values[:, -1] = reports.freq, reports.rocof
    for time_ns, stat, row in zip(
        reports.times_ns.tolist(), reports.stat.tolist(), values.tolist(), strict=True
    ):
        file.write(f"{format_time(time_ns)},{stat},{','.join(map(cell, row))}\n")


def _why_no_reports(recording: Recording, pipeline: Pipeline) -> str:
    window = (pipeline.estimator.before + pipeline.estimator.after + 1) / recording.sample_rate
    return (
        f"it lasts {describe_duration(recording.length / recording.sample_rate)}, too short for a report: "
        f"the estimator needs {describe_duration(window)} around a reporting instant"
    )

"""`pmud estimate`: a waveform file to a table of phasors."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from c37118 import Stat
from pmud.clocks.base import ClockState, FixedClock
from pmud.clocks.pulses import COARSE_EDGE
from pmud.estimators.base import Floats
from pmud.estimators.catalogue import choose
from pmud.files import open_recording
from pmud.files.playback import Playback
from pmud.files.recording import Recording
from pmud.framing import SEQUENCE_NAMES, SEQUENCES, phasor_channels, with_sequences
from pmud.pipeline import Pipeline, Reports
from pmud.plot import PhasorPlot
from pmud.wiring import ChannelSettings, PulseInput, Wired, find_channel
from synchrod.errors import Failure, UsageError, blame
from synchrod.output import open_output
from synchrod.plots import check_plot_path
from synchrod.progress import progress_bar
from synchrod.tables.cells import cell, write_header
from synchrod.tables.row_times import not_utc
from synchrod.text import describe_duration
from synchrod.times import format_time

log = logging.getLogger("pmud")

_START_ERROR_NS = 0.41e9  # with a PPS channel, the start only has to name the second
_RECORDER_TOLERANCE = 5e-4  # the share by which a recorder's true sample rate may differ from the stated one


@dataclass(frozen=True)
class Request:
    """The options of `pmud estimate`. None or an empty list means that an option was not given."""

    path: Path
    estimator: str
    nominal: int | None
    rate: int | None
    start_ns: int | None
    channels: Sequence[str]
    phases: Sequence[str]
    all_sequences: bool
    encoding: str | None
    sample_rate: float | None
    sv_id: str | None
    pps_channel: str | None
    plot: Path | None
    ride_through: bool = False


def estimate_file(request: Request, output: Path | None) -> None:
    """Run a file through the daemon's pipeline, and write a CSV row for each report. Raises `Failure`."""
    if request.plot:
        check_plot_path(request.plot)
    with progress_bar(f"Reading {request.path.name}", None):
        recording = open_recording(request.path, request.encoding, request.sample_rate, request.sv_id)
    if recording.zone and request.start_ns is None:
        raise Failure(f"{request.path}: {not_utc(recording.zone, '--start')}")
    source, pipeline = _assemble(recording, request)
    wanted = "all" if request.all_sequences else "positive"
    components = SEQUENCES[wanted] if request.phases else ()
    channels = phasor_channels(source.info, components)
    for place, component in enumerate(components, len(source.info.channels)):
        channels[place] = replace(channels[place], name=SEQUENCE_NAMES[component])
    plot = PhasorPlot(channels, shades_held=request.ride_through and not pipeline.is_modified)
    total = flagged = unsynchronised = 0
    with open_output(output, recording.paths) as file:
        for reports in _reports(source, pipeline, recording, quiet=file.isatty()):
            if not total:
                columns = [f"{channel.name}.{part}" for channel in channels for part in ("mag", "ang")]
                write_header(file, ["time", "stat", *columns, "freq", "rocof"])
            values = _values(reports, with_sequences(reports.phasors, source.info.groups, components))
            for time_ns, stat, row in zip(
                reports.times_ns.tolist(), reports.stat.tolist(), values.tolist(), strict=True
            ):
                file.write(f"{format_time(time_ns)},{stat},{','.join(map(cell, row))}\n")
            if request.plot:
                plot.add(reports, values)
            total += len(reports.stat)
            flagged += int(np.count_nonzero(reports.stat & Stat.VALIDITY))
            unsynchronised += int(np.count_nonzero(reports.stat & Stat.SYNC_LOST))
        if not total:
            raise Failure(f"{request.path}: {_why_no_reports(recording, pipeline)}")
    if caveat := choose(request.estimator).caveat:
        log.warning("%s", caveat)
    if request.plot:
        plot.save(request.plot, f"{request.path.name}, estimator {request.estimator}")
    _warn_of_flags(pipeline, total, flagged, unsynchronised)


def _warn_of_flags(pipeline: Pipeline, total: int, flagged: int, unsynchronised: int) -> None:
    if unsynchronised == total:
        reason = pipeline.timing.state.reason or "the file's time is not known to be UTC"
        if pipeline.timing.state.locked:
            reason = COARSE_EDGE
        log.warning("STAT says unsynchronised: %s (see --start)", reason)
    if flagged:
        hint = ""
        if 2 * flagged > total:
            hint = f"; is it clipped, or not a {pipeline.nominal} Hz signal (see --nominal)?"
        log.warning("%d of %d reports are marked as invalid in STAT%s", flagged, total, hint)


def _assemble(recording: Recording, request: Request) -> tuple[Wired, Pipeline]:
    """Return the recording as a source with the chosen channels, and the pipeline that it feeds."""
    nominal = request.nominal or recording.nominal or 50
    # Whoever gives the start vouches for it; otherwise the time is as good as the file claims.
    start_ns = recording.start_ns or 0
    clock = recording.clock
    if request.start_ns is not None:
        start_ns = request.start_ns
        clock = ClockState(True, None)
    if request.pps_channel and clock.locked:
        clock = ClockState(False, _START_ERROR_NS)
    playback = Playback(recording, start_ns)
    if request.pps_channel:
        playback.info = replace(playback.info, rate_tolerance=_RECORDER_TOLERANCE)
    try:
        pulses = PulseInput(request.pps_channel) if request.pps_channel else None
        source = Wired(playback, _wiring(recording, request), pulses)
    except ValueError as error:
        raise UsageError(f"{request.path}: {error}") from None
    with blame(request.path):
        return source, Pipeline(
            source.info,
            FixedClock(clock),
            request.estimator,
            nominal,
            request.rate or nominal,
            ride_through=request.ride_through,
        )


def _wiring(recording: Recording, request: Request) -> list[ChannelSettings]:
    """Return the chosen channels in the order given, or all but the pulses; then any other phases."""
    channels = recording.channels
    phases = [find_channel(channels, name) for name in request.phases]
    if len(set(phases)) != len(phases):
        raise ValueError("--phases names one channel twice")
    pulse_row = find_channel(channels, request.pps_channel) if request.pps_channel else None
    chosen = [find_channel(channels, name) for name in request.channels]
    chosen = chosen or [row for row in range(len(channels)) if row != pulse_row]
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


def _values(reports: Reports, phasors: NDArray[np.complex128]) -> Floats:
    """Return a row for each report: each magnitude and angle in degrees, then frequency and ROCOF."""
    values = np.empty((len(phasors), 2 * phasors.shape[1] + 2))
    values[:, 0:-2:2] = np.abs(phasors)
    values[:, 1:-2:2] = np.angle(phasors + 0j, deg=True)  # adding 0 clears the sign of a zero
    values[:, -2], values[:, -1] = reports.freq, reports.rocof
    return values


def _why_no_reports(recording: Recording, pipeline: Pipeline) -> str:
    window = (pipeline.estimator.before + pipeline.estimator.after + 1) / recording.sample_rate
    return (
        f"it lasts {describe_duration(recording.length / recording.sample_rate)}, too short for a report: "
        f"the estimator needs {describe_duration(window)} around a reporting instant"
    )

"""A capture is read by way of a temporary archive, which puts its streams in order."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from c37118 import Config, DataFrame
from pdcd.archive.segments import own_segments
from pdcd.archive.streams import RecordedStream
from pdcd.archive.writer import Batch, SegmentWriter
from pdcd.formats.captures.capture import Capture, CapturedFrame
from pdcd.settings import ArchiveSettings
from synchrod.progress import progress_bar

_FRAMES_IN_BATCH = 2000


def archive_capture(path: Path, folder: Path) -> list[Path]:
    """Write a capture's data frames into an archive in `folder`, and return its segments.

    Warns of what was skipped, and raises Failure if there are no data frames.
    """
    capture = Capture(path)
    writer = SegmentWriter(ArchiveSettings(path=folder), clock=lambda: 0.0)
    writer.is_durable = False
    with progress_bar(f"Reading {path.name}", path.stat().st_size) as advance:
        written = sum(writer.write(batch) for batch in _batches(capture.frames(advance=advance)))
    writer.close()
    if not written:
        raise capture.failure("there are no C37.118 data frames in it")
    capture.warn_of_faults()
    return [segment for _, segment in own_segments(folder)]


def _batches(frames: Iterable[CapturedFrame]) -> Iterator[Batch]:
    runs: dict[RecordedStream, bytearray] = {}
    for count, (stream, raw) in enumerate(_data_frames(frames), 1):
        runs.setdefault(stream, bytearray()).extend(raw)
        if count % _FRAMES_IN_BATCH == 0:
            yield _batch(runs)
            runs = {}
    yield _batch(runs)


def _batch(runs: dict[RecordedStream, bytearray]) -> Batch:
    return Batch((), [(stream, bytes(frames)) for stream, frames in runs.items()])


def _data_frames(frames: Iterable[CapturedFrame]) -> Iterator[tuple[RecordedStream, bytes]]:
    """Yield each data frame with its stream. Each sender counts as an input."""
    configs: dict[tuple[str, int], Config] = {}  # by sender and ID code
    streams: dict[tuple[str, int], RecordedStream] = {}
    for sender, frame, config, raw in frames:
        if isinstance(frame, DataFrame) and config:
            source = (sender, config.id)
            if configs.get(source) is not config:
                configs[source] = config
                streams[source] = RecordedStream(sender, replace(config, rate=config.rate or 1))
            yield streams[source], raw

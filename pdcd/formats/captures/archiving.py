"""A capture is read by way of a temporary archive, which puts its streams in order."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

from c37118 import Config, DataFrame
from pdcd.archive.segments import own_segments
from pdcd.archive.streams import RecordedStream
from pdcd.archive.writer import Batch, SegmentWriter
from pdcd.formats.captures.capture import Capture, CapturedFrame
from pdcd.settings import ArchiveSettings
from synchrod.progress import progress_bar

_FRAMES_IN_BATCH = 2000
_FRAMES_IN_SMALL_BATCH = 100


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
    """Yield the frames in batches. Those at the two ends are small, to show which frames came together."""
    data_frames = _data_frames(frames)
    yield from _small_batches(list(islice(data_frames, _FRAMES_IN_BATCH)))
    held = list(islice(data_frames, _FRAMES_IN_BATCH))
    while len(following := list(islice(data_frames, _FRAMES_IN_BATCH))) == _FRAMES_IN_BATCH:
        yield _batch(held)
        held = following
    yield from _small_batches(held + following)


def _small_batches(frames: Sequence[tuple[RecordedStream, bytes]]) -> Iterator[Batch]:
    for start in range(0, len(frames), _FRAMES_IN_SMALL_BATCH):
        yield _batch(frames[start : start + _FRAMES_IN_SMALL_BATCH])


def _batch(frames: Iterable[tuple[RecordedStream, bytes]]) -> Batch:
    runs: defaultdict[RecordedStream, list[bytes]] = defaultdict(list)
    for stream, raw in frames:
        runs[stream].append(raw)
    return Batch((), [(stream, b"".join(run)) for stream, run in runs.items()])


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

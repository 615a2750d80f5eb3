"""A capture is read by way of a temporary archive, which puts its streams in order."""

import logging
from dataclasses import replace
from pathlib import Path

from c37118 import Config, DataFrame
from pdcd.archive.segments import own_segments
from pdcd.archive.streams import RecordedStream
from pdcd.archive.writer import Batch, SegmentWriter
from pdcd.formats.captures.capture import Capture
from pdcd.settings import ArchiveSettings
from synchrod.errors import Failure
from synchrod.progress import progress_bar

log = logging.getLogger("pdcd")

_FRAMES_AT_A_TIME = 2000


def archive_capture(path: Path, folder: Path) -> list[Path]:
    capture, writer = Capture(path), SegmentWriter(ArchiveSettings(path=folder), clock=lambda: 0.0)
    writer.is_durable = False
    streams: dict[tuple[str, int], tuple[Config, RecordedStream]] = {}
    runs: dict[RecordedStream, bytearray] = {}
    count = 0

    def flush() -> None:
        writer.write(Batch((), [(stream, bytes(frames)) for stream, frames in runs.items()]))
        runs.clear()

    with progress_bar(f"Reading {path.name}", path.stat().st_size) as advance:
        for sender, frame, config, raw in capture.frames(advance=advance):
            if isinstance(frame, DataFrame) and config:
                known = streams.get((sender, config.id))
                if known is None or known[0] is not config:
                    stream = RecordedStream(sender, replace(config, rate=config.rate or 1))
                    known = streams[sender, config.id] = (config, stream)
                runs.setdefault(known[1], bytearray()).extend(raw)
                if (count := count + 1) % _FRAMES_AT_A_TIME == 0:
                    flush()
    flush()
    writer.close()
    faults = capture.fault_texts()
    if not count:
        raise Failure(f"{path}: {'; '.join(faults[:3]) or 'there are no C37.118 data frames in it'}")
    for fault in faults[:10]:
        log.warning("%s: %s", path, fault)
    return [segment for _, segment in own_segments(folder)]

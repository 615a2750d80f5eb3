"""Appends batches of frames to the open segment. Every call here may wait for the disk."""

import contextlib
import fcntl
import os
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from pdcd.archive.grouping import blocks_by_time
from pdcd.archive.runs import Run
from pdcd.archive.segments import own_segments, segment_name, streams_block
from pdcd.archive.streams import RecordedStream
from pdcd.settings import ArchiveSettings
from synchrod.errors import Failure

_LARGEST_SEGMENT = 1 << 30  # bytes
_SEGMENTS_IN_QUOTA = 10  # at least, so that deleting the oldest segment loses little
# The streams are described again and again, so that damage to one description loses no frames.
_FIRST_REPEAT = 1.0  # s after a new stream
_LATER_REPEATS = 10.0  # s


class Batch(NamedTuple):
    """The frames that are written together, as one run for each stream that has any."""

    streams: tuple[RecordedStream, ...]  # of every input, also the silent ones
    frames: Sequence[tuple[RecordedStream, bytes | memoryview]]


class FolderLock:
    """Keeps a second writer out. The kernel releases the lock when its process dies, so it is never stale."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            self.close()
            if isinstance(error, BlockingIOError):
                raise OSError(error.errno, "another pdcd is writing to it") from None
            raise

    def holds(self, folder: Path) -> bool:
        """Return whether this path still leads to the folder that is locked."""
        with contextlib.suppress(FileNotFoundError):
            return os.path.samestat(os.fstat(self._descriptor), folder.stat())
        return False

    def sync_names(self) -> None:
        """Make the folder's list of files survive a power cut."""
        os.fsync(self._descriptor)

    def close(self) -> None:
        """Release the lock."""
        os.close(self._descriptor)


class SegmentWriter:
    """The one writer of an archive. It begins and ends segments as the settings say."""

    def __init__(self, settings: ArchiveSettings, clock: Callable[[], float] = time.time) -> None:
        self.settings = settings
        self.path: Path | None = None  # of the open segment
        self.is_durable = True  # each batch is synced to the disk
        self._claimed: Path | None = None  # like `path`, but set before the file exists
        self._clock = clock
        try:
            self._lock = FolderLock(settings.path)
        except OSError as error:
            raise Failure(f"cannot keep the archive in {settings.path}: {error.strerror}") from None
        self._descriptor = 0
        self._size = 0  # bytes in the open segment
        self._period = 0.0  # in which it was begun, counted in `segment_s` from 1970
        self._streams: tuple[RecordedStream, ...] = ()  # of the last batch
        self._described: set[int] = set()  # the keys of the streams that the open segment describes
        self._repeat_at = 0.0

    def may_write_to(self, path: Path) -> bool:
        """Return whether this segment is open, or about to be. Another thread may ask."""
        return path == self._claimed

    def write(self, batch: Batch) -> int:
        """Append a batch, and return the number of its frames.

        After an OSError nothing of the batch is left in the file, so the caller can try again.
        """
        now = self._clock()
        if self.path and self._must_end_segment(batch, now):
            self.end_segment()
        if not batch.frames:
            return 0
        if self.path is None:
            self._begin_segment(now)
        runs = [Run(stream.key, stream.frame_size, frames) for stream, frames in batch.frames]
        blocks = list(blocks_by_time(runs))
        streams = (*batch.streams, *(stream for stream, _ in batch.frames))
        lines = self._descriptions_due(streams, now)
        if lines:
            blocks.insert(0, streams_block(lines.values()))
        self._append(b"".join(blocks))
        self._described.update(lines)
        self._streams = batch.streams
        return sum(len(frames) // size for _, size, frames in runs)

    def _descriptions_due(self, streams: Sequence[RecordedStream], now: float) -> dict[int, bytes]:
        """Return the lines to write before the next frames, by key, and plan their repetition."""
        new_lines = {stream.key: stream.line for stream in streams if stream.key not in self._described}
        if new_lines:
            self._repeat_at = now + _FIRST_REPEAT
            return new_lines
        if 0 < self._repeat_at - now < _LATER_REPEATS:  # a longer wait means that the clock has stepped back
            return {}
        self._repeat_at = now + _LATER_REPEATS
        return {stream.key: stream.line for stream in streams}

    def _must_end_segment(self, batch: Batch, now: float) -> bool:
        assert self.path is not None
        quota = (self.settings.max_size_gb or float("inf")) * 1e9 / _SEGMENTS_IN_QUOTA
        if now // self.settings.segment_s != self._period or self._size >= min(quota, _LARGEST_SEGMENT):
            return True
        # A reader takes two inputs in one segment for two devices. So a renamed input needs a new segment.
        if batch.streams is not self._streams and _inputs(self._streams) - _inputs(batch.streams):
            return True
        return not self.path.exists()

    def _begin_segment(self, now: float) -> None:
        folder = self.settings.path
        if not self._lock.holds(folder):  # someone has moved it away
            old_lock = self._lock
            self._lock = FolderLock(folder)
            old_lock.close()
        number = max((number for number, _ in own_segments(folder)), default=0) + 1
        path = folder / segment_name(number, now)
        self._claimed = path  # so that upkeep never takes the new file for a closed segment
        self._descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_APPEND, 0o666)
        self.path = path
        self._size = 0
        self._period = now // self.settings.segment_s
        self._described = set()
        with contextlib.suppress(OSError):  # some file systems cannot
            self._lock.sync_names()

    def _append(self, data: bytes) -> None:
        try:
            rest = memoryview(data)
            while rest:
                rest = rest[os.write(self._descriptor, rest) :]
            if self.is_durable:
                os.fdatasync(self._descriptor)
        except OSError:
            with contextlib.suppress(OSError):
                os.ftruncate(self._descriptor, self._size)
            self.end_segment()
            raise
        self._size += len(data)

    def end_segment(self) -> None:
        """Close the open segment, if there is one. An empty segment is deleted."""
        if self.path:
            with contextlib.suppress(OSError):
                os.close(self._descriptor)
                if not self._size:
                    self.path.unlink()
            self.path = self._claimed = None

    def close(self) -> None:
        """End the open segment, and let another writer have the folder."""
        self.end_segment()
        self._lock.close()


def _inputs(streams: Sequence[RecordedStream]) -> set[tuple[str, int]]:
    return {(stream.input, stream.config.id) for stream in streams}

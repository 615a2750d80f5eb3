"""Appends batches of frames to the open segment. Every call here may wait for the disk."""

import contextlib
import fcntl
import os
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from pdcd.archive.runs import Run, blocks_by_time
from pdcd.archive.segments import own_segments, segment_name, streams_block
from pdcd.archive.streams import RecordedStream
from pdcd.settings import ArchiveSettings
from synchrod.errors import Failure

_LARGEST_SEGMENT = 1 << 30
_SEGMENTS_IN_QUOTA = 10  # at least, so that the oldest one's going costs little
_REPEATS = (1.0, 10.0)  # s after which the streams are described again: the first time, and from then on


class Batch(NamedTuple):
    streams: tuple[RecordedStream, ...]  # of every input, also the silent ones
    frames: Sequence[tuple[RecordedStream, bytes | memoryview]]


class Lock:
    """The kernel lets go of it when its process dies, so it is never stale."""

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
        with contextlib.suppress(FileNotFoundError):
            return os.path.samestat(os.fstat(self._descriptor), folder.stat())
        return False

    def sync_names(self) -> None:
        os.fsync(self._descriptor)

    def close(self) -> None:
        os.close(self._descriptor)


class SegmentWriter:
    def __init__(self, settings: ArchiveSettings, clock: Callable[[], float] = time.time) -> None:
        self.settings = settings
        self.path: Path | None = None  # of the open segment
        self.is_durable = True
        self._newest: Path | None = None
        self._clock = clock
        try:
            self._lock = Lock(settings.path)
        except OSError as error:
            raise Failure(f"cannot keep the archive in {settings.path}: {error.strerror}") from None
        self._descriptor = self._size = 0
        self._period = 0.0
        self._streams: tuple[RecordedStream, ...] = ()  # of the last batch
        self._described: dict[int, bytes] = {}
        self._repeat_at = 0.0

    def may_write_to(self, path: Path) -> bool:
        """Safe to ask from another thread."""
        return path == self._newest

    def write(self, batch: Batch) -> int:
        """Returns the frames written. After an OSError none of the batch is left, so it can be retried."""
        now = self._clock()
        if self.path and self._is_over(batch, now):
            self.end_segment()
        if not batch.frames:
            return 0
        if self.path is None:
            self._begin_segment(now)
        runs = [Run(stream.key, stream.frame_size, frames) for stream, frames in batch.frames]
        parts = list(blocks_by_time(runs))
        streams = (*batch.streams, *(stream for stream, _ in batch.frames))
        news = {stream.key: stream.line for stream in streams if stream.key not in self._described}
        if news or abs(now - self._repeat_at + _REPEATS[1] / 2) >= _REPEATS[1] / 2:
            parts.insert(0, streams_block((news or {s.key: s.line for s in streams}).values()))
            self._repeat_at = now + _REPEATS[not news]
        self._append(b"".join(parts))
        self._described |= news
        self._streams = batch.streams
        return sum(len(frames) // size for _, size, frames in runs)

    def _is_over(self, batch: Batch, now: float) -> bool:
        """Also when an input leaves, so that two inputs in one segment are never one under two names."""
        assert self.path is not None
        quota = (self.settings.max_size_gb or float("inf")) * 1e9 / _SEGMENTS_IN_QUOTA
        has_left = batch.streams is not self._streams and bool(
            _inputs(self._streams) - _inputs(batch.streams)
        )
        is_due = now // self.settings.segment_s != self._period or self._size >= min(quota, _LARGEST_SEGMENT)
        return is_due or has_left or not self.path.exists()

    def _begin_segment(self, now: float) -> None:
        folder = self.settings.path
        if not self._lock.holds(folder):  # someone has moved it away
            lock, self._lock = self._lock, Lock(folder)
            lock.close()
        number = max((number for number, _ in own_segments(folder)), default=0) + 1
        path = folder / segment_name(number, now)
        self._newest = path  # before it exists, so that upkeep never takes it for closed
        self._descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_APPEND, 0o666)
        self.path, self._size, self._period, self._described = path, 0, now // self.settings.segment_s, {}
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
        if self.path:
            with contextlib.suppress(OSError):
                os.close(self._descriptor)
                if not self._size:
                    self.path.unlink()
            self.path = self._newest = None

    def close(self) -> None:
        self.end_segment()
        self._lock.close()


def _inputs(streams: Sequence[RecordedStream]) -> set[tuple[str, int]]:
    return {(stream.input, stream.config.id) for stream in streams}

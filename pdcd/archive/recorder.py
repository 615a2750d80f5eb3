"""Takes the inputs' frames on the event loop, and leaves all that may wait for the disk to two threads.

The inputs append their frames to one `FrameBuffer`. A few times a second, the event loop empties it into a
bounded queue. One thread writes the queue to the current segment. The other packs finished segments and
deletes old ones (`upkeep.py`). A failed write is tried again, so frames are lost only if the queue fills.
"""

import asyncio
import contextlib
import itertools
import logging
import threading
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

from pdcd.archive.frame_buffer import FrameBuffer
from pdcd.archive.streams import RecordedStream
from pdcd.archive.upkeep import Upkeep
from pdcd.archive.writer import Batch, SegmentWriter
from pdcd.model.pmu import InputDescription
from pdcd.settings import ArchiveSettings
from synchrod.metrics import Status

log = logging.getLogger("pdcd")

_INTERVAL = 0.4  # s between batches; with the disk's time it must stay under the second that may be lost
_SLOW = 1.0  # s that frames may wait for the disk before the status says so
_RETRY = 1.0  # s after a failed write
_CLOSING_PATIENCE = 5.0  # s


class RecordedInput(Protocol):
    """An input, as the archive sees it."""

    @property
    def description(self) -> InputDescription:
        """What its frames mean now."""

    def record_into(self, buffer: FrameBuffer | None, track: int, wrong_time_track: int) -> None:
        """From now on, add each frame to this buffer under one of these tracks; or to none."""


class _Queued(NamedTuple):
    frames: FrameBuffer
    streams: dict[int, RecordedStream]  # by track; never changed once it is queued
    current_streams: tuple[RecordedStream, ...]  # of all inputs, the silent ones too
    queued_at: float  # monotonic time


class Recorder:
    """Records the inputs that it is told to `follow`. `rate` stands in for a stream that states none."""

    def __init__(self, writer: SegmentWriter, rate: int) -> None:
        self._writer = writer
        self._rate = rate
        self._buffer = FrameBuffer()
        self._track_numbers = itertools.count(step=2)  # the next number is for frames with a wrong time
        self._track_of: dict[RecordedInput, int] = {}
        self._streams: dict[int, RecordedStream] = {}  # by track, as at the last hand-over
        self._new_streams: dict[int, RecordedStream] = {}  # since then
        self._current_streams: tuple[RecordedStream, ...] = ()
        self._queue: deque[_Queued] = deque()  # the batch that is being written stays at its front
        self._bytes_queued = self._bytes_written = 0  # each is changed by one thread only
        self._written = self._dropped = self._errors = 0
        self._problem = ""
        self._has_work = threading.Event()
        self._closing = threading.Event()
        self._upkeep = Upkeep(writer, self._closing)
        self._threads = [
            threading.Thread(target=work, name="archive", daemon=True)
            for work in (self._keep_writing, self._upkeep.run)
        ]
        for thread in self._threads:
            thread.start()
        self._task = asyncio.create_task(self._keep_handing_over())

    @property
    def settings(self) -> ArchiveSettings:
        """The `[archive]` table in force."""
        return self._writer.settings

    def adjust(self, settings: ArchiveSettings, rate: int) -> None:
        """Take new settings for the same folder."""
        self._writer.settings = settings
        self._rate = rate
        self._upkeep.is_due.set()

    def follow(self, inputs: Sequence[RecordedInput]) -> None:
        """Record these inputs, and no others."""
        self._hand_over()
        for source in set(self._track_of).difference(inputs):
            del self._track_of[source]
            source.record_into(None, 0, 0)
        self._keep_current(self._streams)
        for source in inputs:
            if source not in self._track_of:
                self.on_config(source)

    def on_config(self, source: RecordedInput) -> None:
        """Give an input a new track, before the first frame of its new configuration."""
        name, _, config, freq_is_deviation = source.description
        if config is None:
            return
        track = self._track_of[source] = next(self._track_numbers)
        config = config if config.rate else replace(config, rate=self._rate)
        self._new_streams[track] = RecordedStream(name, config, freq_is_deviation)
        self._new_streams[track + 1] = RecordedStream(name, config, freq_is_deviation, has_wrong_time=True)
        source.record_into(self._buffer, track, track + 1)

    def _keep_current(self, streams: dict[int, RecordedStream]) -> None:
        tracks = self._track_of.values()
        self._streams = {each: streams[each] for track in tracks for each in (track, track + 1)}
        self._new_streams = {}
        self._current_streams = tuple(streams[track] for track in tracks)

    async def _keep_handing_over(self) -> None:
        while True:
            await asyncio.sleep(_INTERVAL)
            self._hand_over()

    def _hand_over(self) -> None:
        """Queue the buffered frames. When the disk is too far behind, the newest frames are those that go."""
        streams = self._streams
        if self._new_streams:
            streams = streams | self._new_streams
            self._keep_current(streams)
        taken = self._buffer.take_all()
        waiting_bytes = self._bytes_queued - self._bytes_written + len(taken.frames)
        if self._queue and waiting_bytes > self.settings.buffer_mb * 1e6:
            self._dropped += len(taken.tracks)
        elif taken.frames or not self._queue:  # an empty batch lets the writer end a segment on time
            self._bytes_queued += len(taken.frames)
            self._queue.append(_Queued(taken, streams, self._current_streams, time.monotonic()))
            self._has_work.set()

    def _keep_writing(self) -> None:
        while self._queue or not self._closing.is_set():
            if not self._queue:
                self._has_work.wait()
                self._has_work.clear()
                continue
            segment = self._writer.path
            try:
                self._write_oldest()
            except Exception as error:  # whatever it is, it must show, and must not end the recording
                self._errors += 1
                self._report(f"cannot write: {getattr(error, 'strerror', None) or repr(error)}")
                self._upkeep.is_due.set()
                if self._closing.wait(_RETRY):
                    break
            if segment and self._writer.path != segment:
                self._upkeep.is_due.set()
        self._writer.end_segment()

    def _write_oldest(self) -> None:
        taken, streams, current_streams, _ = self._queue[0]
        runs = taken.by_track({track: stream.frame_size for track, stream in streams.items()})
        self._written += self._writer.write(
            Batch(current_streams, [(streams[t], frames) for t, frames in runs])
        )
        self._queue.popleft()
        self._bytes_written += len(taken.frames)
        if runs:
            self._report("")

    def _report(self, problem: str) -> None:
        if problem and problem != self._problem:
            log.error("archive %s: %s", self.settings.path, problem)
        elif self._problem and not problem:
            log.info("archive %s: writing again", self.settings.path)
        self._problem = problem

    def status(self) -> Status:
        """Return the archive's entry in /status."""
        lag, upkeep = 0.0, self._upkeep
        with contextlib.suppress(IndexError):  # the writing thread may empty the queue at any moment
            lag = time.monotonic() - self._queue[0].queued_at
        slowness = f"the disk is {lag:.0f} s behind" if lag > _SLOW else ""
        problem = self._problem or slowness or upkeep.problem
        return {
            "path": str(self.settings.path),
            "ok": not problem,
            "problem": problem,
            "written": self._written,
            "dropped": self._dropped,
            "errors": self._errors + upkeep.errors,
            "lag_seconds": round(lag, 3),
            "bytes": upkeep.size,
            "kept_bytes": upkeep.kept,
            "free_bytes": upkeep.free,
            "segments_deleted": upkeep.deleted,
        }

    def release(self) -> None:
        """Take the inputs' last frames, and no more."""
        self._task.cancel()
        self.follow(())

    async def close(self) -> None:
        """Give the threads a few seconds to write what is queued, and close the segment."""
        self.release()
        for event in (self._closing, self._has_work, self._upkeep.is_due):
            event.set()
        deadline = time.monotonic() + _CLOSING_PATIENCE
        while any(thread.is_alive() for thread in self._threads) and time.monotonic() < deadline:
            await asyncio.sleep(0.01)
        if unwritten := self._bytes_queued - self._bytes_written:
            log.error("archive %s: the last %d bytes could not be written", self.settings.path, unwritten)
        if not any(thread.is_alive() for thread in self._threads):
            self._writer.close()

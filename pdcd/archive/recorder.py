"""Takes the inputs' frames on the event loop, and leaves all that may wait for the disk to two threads."""

import asyncio
import contextlib
import itertools
import logging
import threading
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from pdcd.archive.frame_buffer import FrameBuffer
from pdcd.archive.streams import RecordedStream
from pdcd.archive.upkeep import Upkeep
from pdcd.archive.writer import Batch, SegmentWriter
from pdcd.inputs.input import Input
from pdcd.settings import ArchiveSettings
from synchrod.metrics import Status

log = logging.getLogger("pdcd")

_INTERVAL = 0.4  # s between batches; with the disk's time it must stay under the second that may be lost
_SLOW = 1.0  # s
_RETRY = 1.0  # s after a failed write
_CLOSING_PATIENCE = 5.0  # s


class _Piece(NamedTuple):
    buffer: FrameBuffer
    tracks: dict[int, RecordedStream]  # never changed once handed over
    current: tuple[RecordedStream, ...]
    taken: float  # monotonic time


class Recorder:
    def __init__(self, writer: SegmentWriter, rate: int) -> None:
        self._writer, self._rate = writer, rate
        self._buffer, self._numbers = FrameBuffer(), itertools.count()
        self._inputs: dict[Input, RecordedStream] = {}
        self._new_tracks: dict[int, RecordedStream] = {}
        self._tracks: dict[int, RecordedStream] = {}
        self._current: tuple[RecordedStream, ...] = ()
        self._queue: deque[_Piece] = deque()  # the one being written stays at its front
        self._bytes_in = self._bytes_out = 0  # each has one thread that writes it
        self._written = self._dropped = self._errors = 0
        self._problem = ""
        self._has_work, self._closing = threading.Event(), threading.Event()
        self._upkeep = Upkeep(writer, self._closing)
        self._threads = [
            threading.Thread(target=work, name="archive", daemon=True)
            for work in (self._write, self._upkeep.run)
        ]
        for thread in self._threads:
            thread.start()
        self._task = asyncio.create_task(self._collect())

    @property
    def settings(self) -> ArchiveSettings:
        return self._writer.settings

    def adjust(self, settings: ArchiveSettings, rate: int) -> None:
        self._writer.settings, self._rate = settings, rate
        self._upkeep.is_due.set()

    def follow(self, inputs: Sequence[Input]) -> None:
        self._hand_over()
        for source in set(self._inputs).difference(inputs):
            del self._inputs[source]
            source.buffer = None
        self._list_tracks()
        for source in inputs:
            if source not in self._inputs:
                self.on_config(source)

    def on_config(self, source: Input) -> None:
        """Before the first frame under a new configuration."""
        if config := source.config:
            config = config if config.rate else replace(config, rate=self._rate)
            source.buffer, source.track = self._buffer, next(self._numbers)
            stream = RecordedStream(source.settings.label, config, source.settings.freq_is_deviation)
            self._inputs[source] = self._new_tracks[source.track] = stream

    def _list_tracks(self) -> None:
        self._tracks, self._new_tracks = {source.track: stream for source, stream in self._inputs.items()}, {}
        self._current = tuple(self._inputs.values())

    async def _collect(self) -> None:
        while True:
            await asyncio.sleep(_INTERVAL)
            self._hand_over()

    def _hand_over(self) -> None:
        """When the disk is too far behind, the newest frames are the ones that go."""
        tracks = self._tracks
        if self._new_tracks:
            tracks = tracks | self._new_tracks
            self._list_tracks()
        buffer = self._buffer.cut()
        if (
            self._queue
            and self._bytes_in - self._bytes_out + len(buffer.frames) > self.settings.buffer_mb * 1e6
        ):
            self._dropped += len(buffer.tracks)
        elif buffer.frames or not self._queue:
            self._bytes_in += len(buffer.frames)
            self._queue.append(_Piece(buffer, tracks, self._current, time.monotonic()))
            self._has_work.set()

    def _write(self) -> None:
        while self._queue or not self._closing.is_set():
            if not self._queue:
                self._has_work.wait()
                self._has_work.clear()
                continue
            before, (buffer, tracks, current, _) = self._writer.path, self._queue[0]
            try:
                runs = buffer.sorted({track: stream.frame_size for track, stream in tracks.items()})
                self._written += self._writer.write(
                    Batch(current, [(tracks[track], frames) for track, frames in runs])
                )
            except Exception as error:  # whatever it is, it must show, and must not end the recording
                self._errors += 1
                self._note(f"cannot write: {getattr(error, 'strerror', None) or repr(error)}")
                self._upkeep.is_due.set()
                if self._closing.wait(_RETRY):
                    break
            else:
                self._queue.popleft()
                self._bytes_out += len(buffer.frames)
                if runs:
                    self._note("")
            if before and self._writer.path != before:
                self._upkeep.is_due.set()
        self._writer.end_segment()

    def _note(self, problem: str) -> None:
        if problem != self._problem:
            log.log(
                logging.ERROR if problem else logging.INFO,
                "archive %s: %s",
                self.settings.path,
                problem or "writing again",
            )
        self._problem = problem

    def status(self) -> Status:
        lag, upkeep = 0.0, self._upkeep
        with contextlib.suppress(IndexError):
            lag = time.monotonic() - self._queue[0].taken
        problem = self._problem or f"the disk is {lag:.0f} s behind" * (lag > _SLOW) or upkeep.problem
        return {
            "path": str(self.settings.path),
            "ok": not problem,
            "problem": problem,
            "written": self._written,
            "dropped": self._dropped,
            "errors": self._errors + upkeep.errors,
            "lag_seconds": round(lag, 3),
            "bytes": upkeep.size,
            "free_bytes": upkeep.free,
            "segments_deleted": upkeep.deleted,
        }

    def release(self) -> None:
        """Take the inputs' last frames, and no more."""
        self._task.cancel()
        self.follow(())

    async def close(self) -> None:
        self.release()
        for event in (self._closing, self._has_work, self._upkeep.is_due):
            event.set()
        deadline = time.monotonic() + _CLOSING_PATIENCE
        while any(thread.is_alive() for thread in self._threads) and time.monotonic() < deadline:
            await asyncio.sleep(0.01)
        if unwritten := self._bytes_in - self._bytes_out:
            log.error("archive %s: the last %d bytes could not be written", self.settings.path, unwritten)
        if not any(thread.is_alive() for thread in self._threads):
            self._writer.close()

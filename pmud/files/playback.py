"""A recording as a source."""

from collections.abc import Iterator
from typing import Annotated, ClassVar

import numpy as np
from pydantic import AfterValidator

from pmud.files import open_recording
from pmud.files.recording import Recording, Samples
from pmud.sources.base import Block, Mark, Source, SourceInfo
from pmud.sources.paced import PacedSource
from pmud.sources.settings import SampleRate, SourceSettings
from synchrod.settings import LocalPath, Text
from synchrod.text import check_encoding


class Playback:
    """Gives a recording's samples as fast as they are asked for, with the first one at `start_ns`.

    With `loop`, one sample is left missing between two passes, so that no good report spans the join.
    """

    def __init__(self, recording: Recording, start_ns: int, loop: bool = False) -> None:
        self.info = SourceInfo(recording.sample_rate, recording.channels, recording.groups)
        self._recording = recording
        self._start_ns = start_ns
        self._loop = loop
        self._pieces: Iterator[Samples] = recording.pieces()
        self._piece: Samples = np.empty((len(recording.channels), 0))
        self._next = 0

    def time_of(self, sample: int) -> int:
        """Return the time of a sample, in nanoseconds since 1970."""
        return self._start_ns + round(sample / self.info.sample_rate * 1e9)

    def read(self, wanted: int) -> Block | None:
        """Return at most `wanted` samples, or None at the end. The first block has the only time mark."""
        if self._piece.shape[1] == 0:
            piece = next(self._pieces, None)
            if piece is None and self._loop:
                self._pieces = self._recording.pieces()
                piece = next(self._pieces, None)
                self._next += 1
            if piece is None:
                return None
            self._piece = piece
        samples, self._piece = self._piece[:, :wanted], self._piece[:, wanted:]
        block = Block(self._next, samples, [Mark(0, self._start_ns)] if self._next == 0 else ())
        self._next += samples.shape[1]
        return block

    def close(self) -> None:
        """Let go of the recording's reader."""
        self._pieces = iter(())


def _check_exists(path: LocalPath) -> LocalPath:
    if not path.is_file():
        raise ValueError(f"there is no file {path}")
    return path


class FileSettings(SourceSettings):
    """The keys for a waveform file that is played as if it were live."""

    is_hardware: ClassVar[bool] = False

    path: Annotated[LocalPath, AfterValidator(_check_exists)]
    loop: bool = True
    sample_rate: SampleRate | None = None
    sv_id: Text | None = None
    encoding: Annotated[str, AfterValidator(check_encoding)] | None = None

    def describe(self, nominal: int) -> str:
        """Return a line with the file's path, and whether it is repeated."""
        return f"{self.path}, played {'over and over' if self.loop else 'once'} in real time"

    def open(self, nominal: int) -> Source:
        """Open the file, and play it from the present time at the pace of the host's clock."""
        recording = open_recording(self.path, self.encoding, self.sample_rate, self.sv_id)
        return PacedSource(lambda now_ns, _: Playback(recording, now_ns, self.loop))

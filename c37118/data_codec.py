"""Data frames of one configuration, to and from values."""

from bisect import bisect_right
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate

import numpy as np

from c37118.config import Config
from c37118.envelope import MAX_FRAME, MIN_FRAME, Envelope, Wrapper, wrapper
from c37118.errors import EncodeError, FrameError
from c37118.frames import DataFrame, FrameType, Phasor, PmuData
from c37118.layout import Layout, Values
from c37118.timing import join_time


class DataCodec:
    """Encodes and decodes the data frames of one stream."""

    def __init__(self, config: Config, version: int = 1) -> None:
        self.config = config
        self.layout = Layout(config.pmus)
        self._version = version

    def decode(self, envelope: Envelope) -> DataFrame:
        """Return a frame's scaled values, or raise FrameError if its size does not fit."""
        if len(envelope.body) != self.layout.size:
            raise FrameError(
                f"a data frame of stream {envelope.id} has {len(envelope.body) + 16} bytes, "
                f"but its configuration describes {self.layout.size + 16}"
            )
        row = self.layout.decode(envelope.body)[0].tolist()
        blocks = tuple(
            PmuData(
                phasors=tuple(map(Phasor, row[magnitudes], row[angles])),
                freq=row[freq.start],
                rocof=row[rocof.start],
                stat=int(row[stat.start]),
                analogs=tuple(row[analogs]),
                digitals=tuple(map(int, row[digitals])),
            )
            for stat, magnitudes, angles, freq, rocof, analogs, digitals in self.layout.spans
        )
        time_ns = join_time(envelope.soc, envelope.fracsec, self.config.time_base)
        return DataFrame(envelope.id, time_ns, blocks, envelope.quality)

    def encode(self, frame: DataFrame) -> bytes:
        """Return a frame's bytes, or raise EncodeError if it does not fit the configuration."""
        if frame.id != self.config.id:
            raise EncodeError(f"the frame has ID {frame.id}, but the stream has ID {self.config.id}")
        given = [(len(pmu.phasors), len(pmu.analogs), len(pmu.digitals)) for pmu in frame.pmus]
        wanted = [(len(pmu.phasors), len(pmu.analogs), len(pmu.digitals)) for pmu in self.config.pmus]
        if given != wanted:
            raise EncodeError(
                f"the frame's blocks have {given} phasors, analogs and digital words; "
                f"the configuration has {wanted}"
            )
        if not all(0 <= word <= 0xFFFF for pmu in frame.pmus for word in (pmu.stat, *pmu.digitals)):
            raise EncodeError("STAT and digital words must lie in 0 to 65535")
        row = np.empty(self.layout.width)
        for pmu, spans in zip(frame.pmus, self.layout.spans, strict=True):
            magnitudes, angles = [p[0] for p in pmu.phasors], [p[1] for p in pmu.phasors]
            sections = ([pmu.stat], magnitudes, angles, [pmu.freq], [pmu.rocof], pmu.analogs, pmu.digitals)
            for span, section in zip(spans, sections, strict=True):
                row[span] = np.asarray(section, float)
        return self.encode_rows([frame.time_ns], [frame.quality], row[np.newaxis])[0]

    def encode_rows(self, times_ns: Sequence[int], qualities: Sequence[int], values: Values) -> list[bytes]:
        """Return one frame for each row of values, which are in the order of `layout`."""
        payloads = [payload.tobytes() for payload in self.layout.encode(values)]
        return list(map(self._wrap, times_ns, qualities, payloads))

    @cached_property
    def _wrap(self) -> Wrapper:
        return wrapper(FrameType.DATA, self.config.id, self.config.time_base, self.layout.size, self._version)


def check_data_size(config: Config, limit: int = MAX_FRAME) -> None:
    """Raise EncodeError, with advice, if this stream's data frames would have more than `limit` bytes."""
    if config.data_frame_size > limit:
        sizes = list(accumulate((pmu.block_size for pmu in config.pmus), initial=MIN_FRAME))
        fitting = bisect_right(sizes, limit) - 1
        raise EncodeError(
            f"a data frame of {len(config.pmus)} PMUs would take {config.data_frame_size} bytes and the "
            f"limit is {limit}; split the PMUs over streams of at most {fitting}, or send fewer channels"
        )

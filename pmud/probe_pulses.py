"""What `pmud probe` measures from a PPS channel: the delay of a driver's stamps, and AC coupling.

The pulse passes through the same input circuit and converter as the mains, and its true time and shape are
known. So the time that the source's marks give its edge shows how late the marks are. And a top that sags
shows a high-pass filter, which advances the mains.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from c37118.timing import nearest_second
from pmud.clocks.base import Clock
from pmud.estimators.base import Floats
from pmud.sources.arrival import ARRIVAL_ERROR_NS
from pmud.sources.base import Block, Mark

_MARKS_KEPT = 200  # an edge is found up to 0.15 s after it came
_LINE_KEPT = 10.0  # s of the PPS channel
_SETTLE = 0.002  # s from an edge to its top
_LONGEST_TOP = 0.08  # s; a whole number of 50 Hz cycles, within the usual pulse of 0.1 s
_SHORTEST_TOP = 0.003  # s


class MarkDelay(NamedTuple):
    """How much later than their samples a source's marks are."""

    delay_ns: float
    error_ns: float


class PulseSurvey:
    """Collects a source's pulses, its marks and its PPS channel's samples."""

    def __init__(self, sample_rate: float, clock: Clock) -> None:
        self._rate = sample_rate
        self._clock = clock
        self._marks: deque[Mark] = deque(maxlen=_MARKS_KEPT)
        self._delays: list[MarkDelay] = []
        # An unbroken stretch of the PPS channel, from sample `_first` up to `_end`, and the edges in it.
        self._line: list[Floats] = []
        self._first = self._end = 0
        self._edges: list[float] = []

    @property
    def has_coarse_marks(self) -> bool:
        """Whether the marks come from the samples' arrival, and so have no steady delay."""
        return bool(self._marks) and self._marks[-1].error_ns == ARRIVAL_ERROR_NS

    def note(self, block: Block, line: Floats) -> None:
        """Take a block that has just been read, and the same samples of the PPS channel."""
        if block.afresh:
            self._marks.clear()
        self._marks.extend(block.marks)
        state = self._clock.state()
        if self._marks and state.locked and state.error_ns is not None:
            for pulse in block.pulses:
                mark = self._marks[int(np.argmin([abs(m.sample - pulse.sample) for m in self._marks]))]
                host_ns = mark.time_ns + round((pulse.sample - mark.sample) / self._rate * 1e9)
                utc_ns = self._clock.to_utc(host_ns)
                self._delays.append(
                    MarkDelay(utc_ns - nearest_second(utc_ns), state.error_ns + pulse.error_ns)
                )
        if self._end - self._first < _LINE_KEPT * self._rate:
            if block.afresh or block.first != self._end:
                self._line = []
                self._edges = []
                self._first = block.first
            self._line.append(line)
            self._end = block.first + len(line)
            self._edges += [pulse.sample for pulse in block.pulses]

    def mark_delay(self) -> MarkDelay | None:
        """Return the marks' delay, or None if fewer than two pulses came while the clock was locked."""
        if len(self._delays) < 2:
            return None
        delays, errors = np.array(self._delays).T
        middle = float(np.median(delays))
        return MarkDelay(middle, float(np.median(errors) + np.median(np.abs(delays - middle))))

    def corner(self) -> float | None:
        """Return the input's high-pass corner in Hz, or None if no pulse is long enough to show it."""
        second = round(self._rate)
        if self._end - self._first < second:
            return None
        line = np.concatenate(self._line)
        # A high-pass filter's output has no mean over a whole second, so what remains is the input's offset.
        line = line - line[-second:].mean()
        corners = [self._corner_at(line, round(edge) - self._first) for edge in self._edges]
        found = [corner for corner in corners if math.isfinite(corner)]
        return float(np.median(found)) if found else None

    def _corner_at(self, line: Floats, edge: int) -> float:
        """Return the corner by one pulse, or NaN. Its top falls by 2π times the corner times its own area."""
        settle = max(round(_SETTLE * self._rate), 8)
        top = line[edge + settle : edge + 2 * settle + round(_LONGEST_TOP * self._rate)]
        if edge < settle or len(top) <= settle:
            return math.nan
        height = top[0] - line[edge - settle]
        falls = np.flatnonzero(top[settle:] - top[:-settle] < -height / 2)
        top = top[: falls[0] if len(falls) else -settle]
        if len(top) < max(_SHORTEST_TOP * self._rate, 8) or not top[0] > 0 or not np.isfinite(top).all():
            return math.nan
        return float(-np.polyfit(np.cumsum(top) / self._rate, top, 1)[0] / (2 * np.pi))

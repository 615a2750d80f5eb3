"""Sample blocks in, reports out. The daemon and the file commands run this same code."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from c37118 import Stat
from c37118.timing import SECOND, nearest_slot, slot_time
from pmud.clipping import ClipDetector
from pmud.clocks.base import Clock, ClockState, time_bits
from pmud.clocks.timebase import TimeBase
from pmud.estimators import build_estimator
from pmud.estimators.base import Floats, Task, check_sample_rate
from pmud.ring import SampleRing
from pmud.sources.base import Block, Mark, SourceInfo

_LONGEST_BRIDGED_GAP = 60  # s; after a longer one, reports resume without covering it
_FAINT = 0.002  # RMS as a share of the input's span
_SLACK = 16  # samples of history beyond the window, for when a mark moves the next instant back


class Reports(NamedTuple):
    """One row for each reporting instant."""

    times_ns: NDArray[np.int64]
    stat: NDArray[np.int64]
    quality: NDArray[np.int64]
    phasors: NDArray[
        np.complex128
    ]  # RMS; angle 0 is a cosine at the nominal frequency, peaking on the second
    freq: Floats
    rocof: Floats


class Pipeline:
    """How the samples are cut into blocks never changes a result."""

    def __init__(self, info: SourceInfo, clock: Clock, estimator: str, nominal: int, rate: int) -> None:
        check_sample_rate(info.sample_rate, nominal)
        skews = tuple(channel.skew for channel in info.channels)
        phases = info.groups[0].phases if info.groups else ()
        faint = tuple(_FAINT * (c.span[1] - c.span[0]) if c.span else 0.0 for c in info.channels)
        self.estimator = build_estimator(
            estimator, Task(nominal, rate, info.sample_rate, skews, faint, phases)
        )
        self._clipping = ClipDetector(info, nominal, self.estimator.before, self.estimator.after)
        self.info = info
        self.nominal = nominal
        self.rate = rate
        self.clock_state = ClockState()
        self.tagging_error_ns = math.inf  # of the newest report
        self.timebase = TimeBase(info.sample_rate, info.rate_tolerance)
        self.gaps = 0
        self.samples_lost = 0
        self._clock = clock
        self._piece = max(math.ceil(1.1 * info.sample_rate), 8192)  # samples taken at a time
        history = self.estimator.before + self.estimator.after + _SLACK
        self._ring = SampleRing(len(info.channels), history, self._piece)
        self._started = False
        self._next_slot: int | None = None
        self._next_end = 0  # the ring's end at which the next report can be made
        slots = np.arange(rate)  # of one second
        self._slot_offsets_ns = np.array([slot_time(slot, rate) for slot in range(rate)])
        self._demodulation = np.exp(-2j * np.pi * (nominal * slots % rate) / rate)

    def samples_wanted(self) -> int:
        """How many more samples complete the next report."""
        return max(1, self._next_end - self._ring.end)

    def process(self, block: Block) -> Reports | None:
        self.clock_state = self._clock.state()
        parts: list[Reports] = []
        if not self._started or block.first != self._ring.end:
            self._jump_to(block.first, parts)
        taken = 0
        for mark in block.marks:
            upto = max(taken, math.ceil(mark.sample) - block.first)
            self._take(block.samples[:, taken:upto], parts)
            self._apply(mark)
            taken = upto
        self._take(block.samples[:, taken:], parts)
        if len(parts) > 1:
            return Reports(*map(np.concatenate, zip(*parts, strict=True)))
        return parts[0] if parts else None

    def _jump_to(self, sample: int, parts: list[Reports]) -> None:
        missing = sample - self._ring.end
        if self._started:
            self.gaps += 1
            self.samples_lost += max(0, missing)
            if 0 < missing <= _LONGEST_BRIDGED_GAP * self.info.sample_rate:
                self._take(np.broadcast_to(np.nan, (len(self.info.channels), missing)), parts)
                return
        self._started = True
        self._ring.restart(sample)
        self.timebase = TimeBase(self.info.sample_rate, self.info.rate_tolerance)
        self._next_slot = None

    def _apply(self, mark: Mark) -> None:
        if not self.timebase.add(mark):  # time has stepped, so no window may span this point
            self.gaps += 1
            self._ring.restart(self._ring.end)
            self._next_slot = None
        self._next_end = 0

    def _take(self, samples: Floats, parts: list[Reports]) -> None:
        for start in range(0, samples.shape[1], self._piece):
            if self._next_slot is None and self.timebase.ready:
                earliest_ns = self.timebase.time_of(self._ring.end + self.estimator.before - 0.499)
                slot = nearest_slot(earliest_ns, self.rate)
                self._next_slot = slot + (slot_time(slot, self.rate) < earliest_ns)
            self._ring.append(samples[:, start : start + self._piece])
            is_due = self._next_slot is not None and self._ring.end >= self._next_end
            if is_due and (reports := self._report()):
                parts.append(reports)

    def _report(self) -> Reports | None:
        """Every report whose window is complete."""
        assert self._next_slot is not None
        ring, timebase, after = self._ring, self.timebase, self.estimator.after
        beyond = nearest_slot(timebase.time_of(ring.end - after), self.rate) + 2
        seconds, places = np.divmod(np.arange(self._next_slot, max(beyond, self._next_slot + 1)), self.rate)
        times_ns = seconds * SECOND + self._slot_offsets_ns[places]
        positions = timebase.positions(times_ns)
        centres = np.rint(positions).astype(np.int64)
        count = int(centres.searchsorted(ring.end - after))
        self._next_slot += count
        self._next_end = int(centres[count]) + after + 1
        # The kernel checks no bounds. An instant whose samples are gone cannot be reported.
        due = slice(int(centres.searchsorted(ring.first + self.estimator.before)), count)
        times_ns, centres = times_ns[due], centres[due]
        if not len(centres):
            return None

        estimates = self.estimator.estimate(ring.samples, centres - ring.first, positions[due] - centres)
        errors_ns = timebase.errors_ns(times_ns)
        self.tagging_error_ns = float(errors_ns[-1])
        stat, quality = time_bits(self.clock_state, times_ns, errors_ns)
        validity = estimates.validity
        validity[self._clipping.find(ring.samples, centres - ring.first) & (validity == 0)] = Stat.ERROR
        speed = timebase.rate / self.info.sample_rate  # the ADC's seconds in a true second
        phasors = estimates.phasors * self._demodulation[places[due], np.newaxis]
        freq, rocof = estimates.freq * speed, estimates.rocof * speed**2
        return Reports(times_ns, stat | validity, quality, phasors, freq, rocof)

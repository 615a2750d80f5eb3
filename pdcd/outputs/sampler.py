"""Gathers a few slots each second from all real inputs, for the checks of their values.

The frames come from the feeds as their slots leave, or from the aligner for an input that no feed has. So
sampling needs no wait window of its own, and changes no input's counters. Feeds send a slot at different
moments, so a sample is held for a while before it is decoded.
"""

import time
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pdcd.alignment.input_timing import InputTiming
from pdcd.alignment.slots import AlignedSlot
from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable
from pdcd.outputs.slot_decoder import SlotDecoder
from pdcd.outputs.sources import Source

_SAMPLES_PER_SECOND = 5  # at least; nearly every reporting rate has a frame at each fifth of a second
_HOLD = 0.5  # s
_MOST_HELD = 100  # samples; of a faster replay, stretches are skipped


class _Sample(NamedTuple):
    due: float  # monotonic time
    frames: list[bytes | None]  # by the place of the input


class Sampler:
    """Samples these inputs on a grid of `rate` slots a second."""

    def __init__(self, sources: Sequence[Source], rate: int) -> None:
        self.signals = SignalList([pmu for source in sources for pmu in source.pmus], rate)
        self._stride = max(n for n in range(1, max(1, rate // _SAMPLES_PER_SECOND) + 1) if rate % n == 0)
        # One more sample each second is out of step, or an oscillation at 5 or 10 Hz would look constant.
        self._odd_slot = round(0.3 * self._stride)
        self._places = {source.input.timing: place for place, source in enumerate(sources)}
        self._decoder = SlotDecoder(self.signals, [source.config for source in sources])
        self._held: dict[int, _Sample] = {}  # by slot, the oldest first

    def add(self, number: int, timings: Iterable[InputTiming], frames: Iterable[bytes | None]) -> None:
        """Keep these inputs' frames, if the slot is one that is sampled."""
        if number % self._stride and number % self.signals.rate != self._odd_slot:
            return
        if number not in self._held:
            if len(self._held) >= _MOST_HELD:
                return
            self._held[number] = _Sample(time.monotonic() + _HOLD, [None] * len(self._places))
        held = self._held[number].frames
        for timing, frame in zip(timings, frames, strict=True):
            if frame and (place := self._places.get(timing)) is not None:
                held[place] = frame

    def take_due(self) -> Iterator[PhasorTable]:
        """Yield each sample that has been held long enough, as it was sent."""
        now = time.monotonic()
        while self._held:
            number, sample = next(iter(self._held.items()))
            if sample.due > now:
                return
            del self._held[number]
            missing = np.array([frame is None for frame in sample.frames], bool)
            if not missing.all():
                yield self._decoder.decode(AlignedSlot(number, sample.frames, missing))

"""Where frames become values: an aligned slot is decoded into a table of one row."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from c37118 import Config, TimeQuality
from c37118.data_frames import JointDecoder
from pdcd.alignment.slots import AlignedSlot
from pdcd.model import quality
from pdcd.model.arrays import Mask
from pdcd.model.signals import SignalList
from pdcd.model.table import BlockTiming, NextBlocks, PhasorTable


class SlotDecoder:
    """Decodes the slots of some inputs. `signals` has the PMUs of all their `configs`, in the same order.

    A slot with no frames has no time quality of its own, and keeps that of the slot before.
    """

    def __init__(
        self, signals: SignalList, configs: Sequence[Config], time_quality: int = TimeQuality.FAILED
    ) -> None:
        self.time_quality = time_quality  # of the newest slot
        self._signals = signals
        self._decoder = JointDecoder(configs)
        self._absent = signals.absent()
        #: For each PMU, the place of its input.
        self._places = np.repeat(np.arange(len(configs)), [len(config.pmus) for config in configs])

    def decode(self, slot: AlignedSlot) -> PhasorTable:
        """Return the slot's values as they were sent. The blocks of a missing input are absent."""
        table = self._decode(slot.number, slot.frames, slot.missing, slot.moved)
        self.time_quality = int(table.time_quality[0])
        if slot.later_frames:
            table.next_blocks = self._next_blocks(slot)
        return table

    def places_of(self, pmus: Mask) -> list[int]:
        """Return the places of the inputs that these PMUs came from."""
        return list(np.unique(self._places[pmus]).tolist()) if pmus.any() else []

    def _decode(
        self, number: int, frames: Sequence[bytes | None], missing: Mask, moved: Sequence[int] = ()
    ) -> PhasorTable:
        slots, present = np.array([number]), ~missing[self._places]
        present_count = np.count_nonzero(present)
        if not present_count:
            return PhasorTable.absent(self._signals, slots, self.time_quality)
        if missing.any():
            frames = [frame or blank for frame, blank in zip(frames, self._decoder.blanks, strict=True)]
        values, time_qualities = self._decoder.decode(cast(Sequence[bytes], frames))
        if present_count < len(present):
            np.copyto(values[0], self._absent, where=~present[self._signals.owner])
        best, timing = 0, None
        if moved or time_qualities.any():
            best = quality.best_time_quality(time_qualities[present])
            timing = BlockTiming(time_qualities, np.isin(self._places, moved) & present if moved else None)
        return PhasorTable(
            self._signals, slots, values, present[np.newaxis], np.array([best], np.uint8), block_timing=timing
        )

    def _next_blocks(self, slot: AlignedSlot) -> NextBlocks:
        frames: list[bytes | None] = [None] * len(slot.frames)
        numbers = np.zeros(len(frames), np.int64)
        for place, later in slot.later_frames.items():
            frames[place] = later.frame
            numbers[place] = later.slot
        return NextBlocks(self._decode(slot.number, frames, numbers == 0), numbers[self._places])

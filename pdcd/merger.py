"""Turns a finished slot into one row of values for all PMUs, with its gaps filled or marked."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from c37118 import Config, Stat, TimeQuality
from c37118.envelope import HEAD_SIZE, QUALITY_OFFSET
from c37118.layout import Layout, Values
from c37118.timing import slot_time
from pdcd.aligner import Slot
from pdcd.filling import Filler, Mask
from pdcd.settings import FillSettings


class Row(NamedTuple):
    time_ns: int
    quality: int
    values: Values  # in the order of the merger's layout
    missing: Mask  # by input
    filled: Mask  # by input: some block of it was


class Merger:
    """For one set of configurations. An input that has none yet is None, and has no blocks."""

    def __init__(self, configs: Sequence[Config | None], rate: int, fill: FillSettings) -> None:
        self.stream_ids = {index: config.id for index, config in enumerate(configs) if config}
        self._rate = rate
        # The slot's frames are joined whole, envelopes included, so that nothing is sliced per frame.
        self._blanks = [bytes(config.data_frame_size if config else 0) for config in configs]
        pmus, offsets, inputs, quality_bytes, picked = [], [], [], [], []
        frame_start = 0
        for index, config in enumerate(configs):
            offset = frame_start + HEAD_SIZE
            for pmu in config.pmus if config else ():
                pmus.append(pmu)
                offsets.append(offset)
                inputs.append(index)
                quality_bytes.append(frame_start + QUALITY_OFFSET)
                picked.append(config is not None and config.rate > rate)
                offset += pmu.block_size
            frame_start += len(self._blanks[index])
        self.layout = Layout(pmus, offsets)
        #: For each block, the input that it comes from.
        self.inputs = np.array(inputs, np.intp)
        self._quality_bytes = np.array(quality_bytes, np.intp)
        self._picked = np.flatnonzero(picked)
        self._filler = Filler(self.layout, fill.method, fill.max_gap, rate)
        self._quality = TimeQuality.FAILED

    def merge(self, slot: Slot) -> Row:
        count = len(self._blanks)
        missing = ~_unpack(slot.arrived, count)
        joined = b"".join([frame or blank for frame, blank in zip(slot.frames, self._blanks, strict=True)])
        values = self.layout.decode(joined)[0]
        stat = values[self.layout.stat]
        missing_blocks = missing[self.inputs]

        # A frame's time quality would be lost in concentration, so it moves into its blocks' STAT.
        qualities = np.frombuffer(joined, np.uint8)[self._quality_bytes]
        codes = qualities & TimeQuality.CODE
        if codes.any():
            stat[:] = stat.astype(np.int64) | np.where(codes, Stat.SYNC_LOST, 0)
        if slot.moved:
            moved = _unpack(slot.moved, count)[self.inputs]
            stat[moved] = stat[moved].astype(np.int64) | Stat.SORTED_BY_ARRIVAL
        if not missing_blocks.all():
            self._quality = int(qualities[np.argmin(np.where(missing_blocks, 0xFF, codes))])

        filled_blocks = self._filler.complete(slot.number, values, missing_blocks)
        if self._picked.size:
            picked = self._picked[~missing_blocks[self._picked]]
            stat[picked] = stat[picked].astype(np.int64) | Stat.MODIFIED
        filled = np.zeros(count, bool)
        filled[self.inputs[filled_blocks]] = True
        return Row(slot_time(slot.number, self._rate), self._quality, values, missing, filled)


def _unpack(bits: int, count: int) -> Mask:
    packed = np.frombuffer(bits.to_bytes((count + 7) // 8, "little"), np.uint8)
    return np.unpackbits(packed, count=count, bitorder="little").view(np.bool_)

"""Turns a finished slot into one row of checked values, with its gaps filled or marked."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from c37118 import Config, PmuConfig, Stat, TimeQuality
from c37118.envelope import HEAD_SIZE, QUALITY_OFFSET
from c37118.layout import Layout, Values
from pdcd.alignment.slots import AlignedSlot
from pdcd.model.arrays import Integers, Mask
from pdcd.model.outgoing import check_values, freq_offsets
from pdcd.settings import FillSettings
from pdcd.stages.fill import Filler


class Described(NamedTuple):
    """An input, as far as merging is concerned."""

    key: Hashable
    config: Config
    freq_is_deviation: bool = False
    identity: Hashable = None  # if it outlives the key, as when the input's settings are edited


class Row(NamedTuple):
    quality: int
    values: Values  # in the order of the merger's layout
    filled: Mask  # by input: some block of it was
    invalid: Sequence[int] = ()  # the inputs that sent such a block
    unsynchronised: Sequence[int] = ()


class Merger:
    def __init__(
        self,
        inputs: Sequence[Described],
        rate: int,
        fill: FillSettings,
        old: "Merger | None" = None,
        marks_picked: bool = True,
    ) -> None:
        self.inputs = tuple(inputs)
        self.fill = fill
        # The slot's frames are joined whole, envelopes included, so that nothing is sliced per frame.
        self._blanks = [bytes(entry.config.data_frame_size) for entry in inputs]
        pmus: list[PmuConfig] = []
        offsets, owners, quality_bytes = [], [], []
        #: For each input, the number of its first block.
        self.first_block: dict[Hashable, int] = {}
        frame_start = 0
        for place, (key, config, *_) in enumerate(inputs):
            self.first_block[key], offset = len(pmus), frame_start + HEAD_SIZE
            for pmu in config.pmus:
                pmus.append(pmu)
                offsets.append(offset)
                owners.append(place)
                quality_bytes.append(frame_start + QUALITY_OFFSET)
                offset += pmu.block_size
            frame_start += config.data_frame_size
        self.layout = Layout(pmus, offsets)
        self._owners = np.array(owners, np.intp)
        self._quality_bytes = np.array(quality_bytes, np.intp)
        self._picked = (
            np.array([marks_picked and inputs[place].config.rate > rate for place in owners], bool)
            * Stat.MODIFIED
        )
        self._freq_offsets = np.concatenate(
            [[], *(freq_offsets(e.config.pmus, e.freq_is_deviation) for e in inputs)]
        )
        self._filler = Filler(self.layout, fill.method, fill.max_gap, rate)
        self._quality = TimeQuality.FAILED
        if old:
            self._inherit(old)

    def _inherit(self, old: "Merger") -> None:
        before = {entry.key: entry for entry in old.inputs}
        same = [entry for entry in self.inputs if before.get(entry.key) == entry]
        blocks = (
            [m.first_block[e.key] + n for e in same for n in range(len(e.config.pmus))] for m in (self, old)
        )
        self._filler.inherit(old._filler, *blocks)
        self._quality = old._quality

    def merge(self, slot: AlignedSlot) -> Row:
        layout = self.layout
        is_complete = not slot.missing.any()
        frames = (
            slot.frames
            if is_complete
            else [f or blank for f, blank in zip(slot.frames, self._blanks, strict=True)]
        )
        values, qualities = self._decode(frames)  # type: ignore[arg-type]
        missing = slot.missing[self._owners]
        if slot.moved:
            moved = np.isin(self._owners, slot.moved)
            values[layout.stat] = values[layout.stat].astype(np.int64) | moved * Stat.SORTED_BY_ARRIVAL
        if not qualities.any():
            self._quality = 0 if is_complete or not missing.all() else self._quality
        elif not missing.all():
            self._quality = int(qualities[np.argmin(np.where(missing, 0xFF, qualities & TimeQuality.CODE))])
        filled_blocks = self._filler.complete(slot.number, values, missing, self._following(slot))
        if self._picked.any():
            values[layout.stat] = values[layout.stat].astype(np.int64) | self._picked * ~missing
        filled = np.zeros(len(self._blanks), bool)
        filled[self._owners[filled_blocks]] = True
        stats = values[layout.stat].astype(np.int64) * ~missing
        if not (stats & (Stat.VALIDITY | Stat.SYNC_LOST)).any():
            return Row(self._quality, values, filled)
        invalid, unsynchronised = (
            np.unique(self._owners[stats & bits != 0]).tolist() for bits in (Stat.VALIDITY, Stat.SYNC_LOST)
        )
        return Row(self._quality, values, filled, invalid, unsynchronised)

    def _decode(self, frames: Sequence[bytes]) -> tuple[Values, NDArray[np.uint8]]:
        layout, joined = self.layout, b"".join(frames)
        values = layout.decode(joined)[0]
        qualities = np.frombuffer(joined, np.uint8)[self._quality_bytes]
        check_values(layout, values, qualities, self._freq_offsets)
        return values, qualities

    def _following(self, slot: AlignedSlot) -> tuple[Values, Integers] | None:
        if not slot.following:
            return None
        frames, slots = list(self._blanks), np.zeros(len(self._blanks), np.int64)
        for place, (number, frame) in slot.following.items():
            slots[place], frames[place] = number, frame
        return self._decode(frames)[0], slots[self._owners]

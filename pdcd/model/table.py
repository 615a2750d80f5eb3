"""`PhasorTable`: the one form in which pdcd holds the values of PMUs.

A table has a row for each instant and a column for each signal. A live table has one row, and a table from
a recording has many. A *block* is one PMU's part of one row.

Time is a *slot*: the number of a reporting instant, counted from 1970 at the rate of the table's signals.
Slots run straight through leap seconds, and `leap_shift_ns` leads back to UTC.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from c37118.row import Indices, Values
from c37118.timing import SECOND, slot_time
from pdcd.model.arrays import Bytes, Complexes, Integers, Mask
from pdcd.model.signals import SignalList
from synchrod.times import format_time


class BlockTiming(NamedTuple):
    """What the blocks' frames said about time. Each array is by row and PMU, or broadcasts."""

    time_quality: Bytes  # the frame's time quality byte
    is_moved: Mask | None = None  # the frame's stamp was far from the slot that it was put in
    is_wrong: Mask | None = None  # alignment judged the frame's stamp to be wrong


class NextBlocks(NamedTuple):
    """For the PMUs that are missing from a live row: the next block that has come from each."""

    table: "PhasorTable"  # one row, in which only those PMUs are present
    slots: Integers  # by PMU: the slot of that block


@dataclass(slots=True, eq=False)
class PhasorTable:
    """Values in volts, amperes, radians, Hz and Hz/s. NaN is an absent value, and STAT then says so."""

    signals: SignalList
    slots: Integers  # by row, rising
    values: Values  # by row and column
    present: Mask  # by row and PMU: the block came from its source, and is neither absent nor filled
    time_quality: Bytes  # by row: the best time quality byte among the row's frames
    #: By row and PMU, in recordings: the slots from one of the PMU's frames to the next, at that time.
    strides: Integers | None = None
    #: Given by whoever decodes frames. The check stage moves it into STAT.
    block_timing: BlockTiming | None = None
    #: Given by alignment when an output interpolates.
    next_blocks: NextBlocks | None = None
    leap_shift_ns: int = 0
    #: By row and PMU, in an archive that has such blocks: the block's time was judged wrong when it came.
    has_wrong_time: Mask | None = None
    #: By row and column, in a recording that lacks some signals: the source had this signal at that time.
    carried: Mask | None = None
    #: By row and PMU: the block has a corrected or a computed phasor. A later stage moves this into STAT.
    is_adjusted: Mask | None = None

    def __len__(self) -> int:
        return len(self.slots)

    @classmethod
    def absent(cls, signals: SignalList, slots: Integers, time_quality: int = 0) -> "PhasorTable":
        """Return a table in which every block is absent."""
        return cls(
            signals,
            slots,
            np.tile(signals.absent(), (len(slots), 1)),
            np.zeros((len(slots), len(signals.pmus)), bool),
            np.full(len(slots), time_quality, np.uint8),
        )

    @property
    def stats(self) -> Integers:
        """A copy of the STAT words, by row and PMU. Assign to it to change them."""
        return self.values[:, self.signals.stat].astype(np.int64)

    @stats.setter
    def stats(self, stats: Integers) -> None:
        self.values[:, self.signals.stat] = stats

    @property
    def received(self) -> Mask:
        """By row and PMU: the block is present, and not one that a wrong clock has put at this instant."""
        if self.has_wrong_time is None:
            return self.present
        return self.present & ~self.has_wrong_time

    @property
    def times_ns(self) -> Integers:
        """Each row's time in UTC, as nanoseconds since 1970."""
        return slot_times(self.slots, self.signals.rate) + self.leap_shift_ns

    def time_ns(self, slot: int) -> int:
        """Return the time in UTC of a slot in or near this table, as nanoseconds since 1970."""
        return slot_time(slot, self.signals.rate) + self.leap_shift_ns

    def time_text(self, slot: int) -> str:
        """Return the time of a slot in or near this table, in ISO 8601."""
        return format_time(self.time_ns(slot))

    def phasors(self, numbers: Integers) -> Complexes:
        """Return the phasors that `SignalList.find_phasor` has numbered, by row and phasor."""
        magnitudes = self.values[:, self.signals.magnitude.start + numbers]
        angles = self.values[:, self.signals.angle.start + numbers]
        phasors: Complexes = magnitudes * np.exp(1j * angles)
        return phasors

    def rows(self, chosen: Mask | slice) -> "PhasorTable":
        """Return a table of some rows. With a slice, it shares this table's memory."""
        return replace(
            self,
            slots=self.slots[chosen],
            values=self.values[chosen],
            present=self.present[chosen],
            time_quality=self.time_quality[chosen],
            strides=_part(self.strides, chosen),
            has_wrong_time=_part(self.has_wrong_time, chosen),
            carried=_part(self.carried, chosen),
            is_adjusted=_part(self.is_adjusted, chosen),
        )

    def columns(self, signals: SignalList, columns: Indices) -> "PhasorTable":
        """Return a new table of `signals`, each of which is taken from the given column of this table."""
        pmus = np.s_[:, columns[signals.stat]]  # a PMU's number is the column of its STAT
        return replace(
            self,
            signals=signals,
            values=self.values[:, columns],
            present=self.present[pmus],
            strides=_part(self.strides, pmus),
            has_wrong_time=_part(self.has_wrong_time, pmus),
            carried=_part(self.carried, np.s_[:, columns]),
            is_adjusted=_part(self.is_adjusted, pmus),
        )

    def note_adjusted(self, pmus: Mask, rows: slice = slice(None)) -> None:
        """Add these PMUs' blocks in these rows to `is_adjusted`."""
        if self.is_adjusted is None:
            self.is_adjusted = np.zeros(self.present.shape, bool)
        self.is_adjusted[rows] |= pmus


def _part(array: NDArray[Any] | None, index: Any) -> NDArray[Any] | None:
    return None if array is None else array[index]


def slot_times(slots: Integers, rate: int) -> Integers:
    """Return the time of each slot in nanoseconds, rounded as `c37118.timing.slot_time` rounds."""
    seconds, places = np.divmod(slots, rate)
    times_ns: Integers = seconds * SECOND + (2 * places * SECOND + rate) // (2 * rate)
    return times_ns

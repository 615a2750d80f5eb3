"""The order of the values in a row: the form that data blocks have once they are decoded.

A row is float64 and has seven sections. Each section holds one quantity for all blocks, in the blocks'
order, so that one array operation reaches every PMU:

    STAT | magnitudes (V, A) | angles (rad) | frequency (Hz) | ROCOF (Hz/s) | analogs | digital words

STAT comes first, so the number of a block is also the column of its STAT. NaN is an absent value.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from c37118.config import PmuConfig
from c37118.status import Stat

Values = NDArray[np.float64]
Indices = NDArray[np.intp]


class BlockSpans(NamedTuple):
    """One block's columns in each section of a row."""

    stat: slice
    magnitudes: slice
    angles: slice
    freq: slice
    rocof: slice
    analogs: slice
    digitals: slice


class RowLayout:
    """Where each value of some blocks lies in a row. `stat` to `digital` are the sections, as slices."""

    def __init__(self, pmus: Sequence[PmuConfig]) -> None:
        counts = [(1, len(p.phasors), len(p.phasors), 1, 1, len(p.analogs), len(p.digitals)) for p in pmus]
        self._counts = np.array(counts, np.intp).reshape(-1, len(BlockSpans._fields))  # by block and section
        self._edges = [0, *accumulate(self._counts.sum(axis=0).tolist())]
        self.width: int = self._edges[-1]
        self.stat, self.magnitude, self.angle, self.freq, self.rocof, self.analog, self.digital = (
            slice(start, end) for start, end in pairwise(self._edges)
        )
        #: For each column, the block that it belongs to.
        self.owner: Indices = np.concatenate([np.repeat(np.arange(len(pmus)), n) for n in self._counts.T])

    @cached_property
    def spans(self) -> list[BlockSpans]:
        """For each block, its columns in each section."""
        starts = self.first_columns()
        ends = starts + self._counts
        return [
            BlockSpans(*map(slice, own_starts, own_ends))
            for own_starts, own_ends in zip(starts.tolist(), ends.tolist(), strict=True)
        ]

    def first_columns(self) -> Indices:
        """Return, by block and section, the column at which the block's values begin."""
        return np.asarray(np.cumsum(self._counts, axis=0) + self._edges[:-1] - self._counts)

    def columns_of(self, blocks: Sequence[int]) -> Indices:
        """Return the columns that make up a row of only these blocks, in this order."""
        sections = zip(*(self.spans[block] for block in blocks), strict=True)
        columns = [column for spans in sections for span in spans for column in range(span.start, span.stop)]
        return np.array(columns, np.intp)

    def absent(self) -> Values:
        """Return a row in which every block is absent, as a data frame would carry it."""
        row = np.full(self.width, np.nan)
        row[self.stat] = Stat.ABSENT
        row[self.digital] = 0
        return row

"""Gathers rows into windows, for the applications that look at many seconds at once.

Rows come one at a time when live, and by the thousand from a recording, and some are missing. The backlog
keeps the latest values of some columns in a ring, with NaN for a missing slot, and hands on a window at
fixed instants. The windows are therefore the same however the rows arrive.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from c37118.row import Values
from c37118.timing import stride_of
from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable


def rekeyed(
    array: NDArray[Any], old: Sequence[Hashable], new: Sequence[Hashable], blank: float = np.nan
) -> NDArray[Any]:
    """Return the array with its last axis in the order of the new keys. A key that is new gets `blank`."""
    places = {key: place for place, key in enumerate(old)}
    padded = np.concatenate([array, np.full((*array.shape[:-1], 1), blank, array.dtype)], axis=-1)
    return padded[..., [places.get(key, -1) for key in new]]


class Window(NamedTuple):
    """The values of consecutive slots."""

    end: int  # the slot after the last
    values: Values  # by slot and column
    follows_break: bool  # it is the first window, or time has jumped since the one before


class Backlog:
    """Gives the last `length` slots at every `step`th. A slower PMU's value stands until its next is due.

    Windows end at the multiples of `step`. With `from_first_row`, the first starts at the first row instead.
    """

    def __init__(self, length: int, step: int, from_first_row: bool = False) -> None:
        self._length = length
        self._step = step
        self._from_first_row = from_first_row
        self._keys: Sequence[Hashable] = ()
        self._columns = np.empty(0, np.intp)
        self._strides = np.empty(0, np.int64)  # by column: the slots from one of its values to the next
        self._ring = np.empty((length, 0))  # a slot's row is the slot modulo the length
        self._next: int | None = None  # the slot after the newest
        self._due = 0  # the end of the next window
        self._follows_break = True

    def follow(self, signals: SignalList, keys: Sequence[Hashable], columns: Sequence[int]) -> None:
        """Keep these columns of the tables to come. A column whose key is known keeps its past."""
        self._ring = rekeyed(self._ring, self._keys, keys)
        self._keys = keys
        self._columns = np.array(columns, np.intp)
        owners = signals.owner[self._columns].tolist()
        self._strides = np.array(
            [stride_of(signals.pmus[owner].rate, signals.rate) for owner in owners], np.int64
        )

    def add(self, table: PhasorTable) -> Iterator[Window]:
        """Store the table's rows, and yield each window that they complete."""
        slots = table.slots
        values = table.values[:, self._columns]
        start = 0  # the first row that is not yet stored
        while start < len(slots):
            first_slot = int(slots[start])
            if self._next is None or not 0 <= first_slot - self._next <= self._length + self._step:
                self._next = first_slot
                self._start_again(first_slot)
            # One round goes no further than the next window's end, and at most once round the ring.
            limit = min(self._due, self._next + self._length)
            stop = int(slots.searchsorted(limit))
            end = int(slots[-1]) + 1 if stop == len(slots) else limit
            self._ring[np.arange(self._next, end) % self._length] = np.nan
            self._ring[slots[start:stop] % self._length] = values[start:stop]
            self._next = end
            start = stop
            if end == self._due:
                yield self._take_window()

    def finish(self) -> Iterator[Window]:
        """Yield the window that the last rows have begun, if any, with NaN for the rest."""
        if self._next is not None and self._next > self._due - self._step:
            self._ring[np.arange(self._next, self._due) % self._length] = np.nan
            yield self._take_window()

    def _start_again(self, first_slot: int) -> None:
        self._ring[:] = np.nan
        self._follows_break = True
        if self._from_first_row:
            self._due = first_slot + self._length
        else:
            self._due = (first_slot // self._step + 1) * self._step

    def _take_window(self) -> Window:
        slots = np.arange(self._due - self._length, self._due)
        values = self._ring[slots % self._length]
        for stride in np.unique(self._strides[self._strides > 1]).tolist():
            columns = self._strides == stride
            held_rows = np.maximum(slots - slots % stride - slots[0], 0)
            values[:, columns] = values[held_rows][:, columns]
        window = Window(self._due, values, self._follows_break)
        self._next = self._due
        self._due += self._step
        self._follows_break = False
        return window

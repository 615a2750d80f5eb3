"""Some columns' latest values on an unbroken grid, handed on at fixed instants however the rows arrive."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from c37118.layout import Values
from c37118.timing import stride_of
from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable


def rekeyed(
    table: NDArray[Any], old: Sequence[Hashable], new: Sequence[Hashable], blank: float = np.nan
) -> NDArray[Any]:
    """Its last axis under other keys."""
    places = {key: place for place, key in enumerate(old)}
    padded = np.concatenate([table, np.full((*table.shape[:-1], 1), blank, table.dtype)], axis=-1)
    return padded[..., [places.get(key, -1) for key in new]]


class Backlog:
    """Gives the last `length` slots at every `step`th. A slower PMU's value stands until its next is due."""

    def __init__(self, length: int, step: int, from_first_row: bool = False) -> None:
        self.keys: Sequence[Hashable] = ()
        self.is_new = True  # the window just given has nothing to do with the one before
        self._length, self._step, self._from_first_row = length, step, from_first_row
        self._values = np.empty((length, 0))  # a ring, by slot
        self._next: int | None = None  # the slot after the newest
        self._due = 0  # the slot after the next window's last

    def follow(self, signals: SignalList, keys: Sequence[Hashable], columns: Sequence[int]) -> None:
        """Columns that stay keep their past."""
        self._values, self.keys = rekeyed(self._values, self.keys, keys), keys
        self._columns = np.array(columns, np.intp)
        owners = signals.owner[self._columns].tolist()
        self._strides = np.array(
            [stride_of(signals.pmus[owner].rate, signals.rate) for owner in owners], np.int64
        )

    def add(self, table: PhasorTable) -> Iterator[tuple[int, Values]]:
        """Each window that the rows complete, after the slot that follows it."""
        slots, values, taken = table.slots, table.values[:, self._columns], 0
        while taken < len(slots):
            first = int(slots[taken])
            if self._next is None or not 0 <= first - self._next <= self._length + self._step:
                self._values[:], self._next, self.is_new = np.nan, first, True
                self._due = (
                    first + self._length if self._from_first_row else (first // self._step + 1) * self._step
                )
            limit = min(self._due, self._next + self._length)
            count = int(slots.searchsorted(limit)) - taken
            end = int(slots[-1]) + 1 if taken + count == len(slots) else limit
            self._values[np.arange(self._next, end) % self._length] = np.nan
            self._values[slots[taken : taken + count] % self._length] = values[taken : taken + count]
            self._next, taken = end, taken + count
            if end == self._due:
                yield self._take()

    def finish(self) -> Iterator[tuple[int, Values]]:
        """The window that the last rows have begun."""
        if self._next is not None and self._next > self._due - self._step:
            self._values[np.arange(self._next, self._due) % self._length] = np.nan
            yield self._take()

    def _take(self) -> tuple[int, Values]:
        end, self._next, self._due = self._due, self._due, self._due + self._step
        slots = np.arange(end - self._length, end)
        window = self._values[slots % self._length]
        for stride in np.unique(self._strides[self._strides > 1]).tolist():
            window[:, self._strides == stride] = window[np.maximum(slots - slots % stride - slots[0], 0)][
                :, self._strides == stride
            ]
        return end, window

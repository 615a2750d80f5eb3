"""Puts numbered packets of samples in order, and tells losses from duplicates."""

from collections import Counter
from typing import Generic, TypeVar

_T = TypeVar("_T")


class ReorderBuffer(Generic[_T]):
    """Holds packets until those before them have come. A late or repeated packet counts as a duplicate.

    A gap is given up only when more than `patience` later samples have come, because a redundant network may
    still fill it.
    """

    def __init__(self, patience: int, counts: Counter[str]) -> None:
        self._patience = patience
        self._counts = counts
        self._waiting: dict[int, tuple[int, _T]] = {}  # by first sample: length and content
        self._next: int | None = None
        self._end = 0

    def __len__(self) -> int:
        """Return the number of samples from the next one due to the newest, gaps included."""
        return max(0, self._end - self._next) if self._next is not None else 0

    def add(self, first: int, length: int, content: _T) -> None:
        """Keep a packet of `length` samples, whose first sample has the number `first`."""
        if self._next is None:
            self._next = self._end = first
        if first < self._next or first in self._waiting:
            self._counts["duplicate"] += 1
            return
        self._waiting[first] = (length, content)
        self._end = max(self._end, first + length)

    def take(self, flush: bool = False) -> tuple[int, list[_T]]:
        """Remove the packets that follow on without a gap. Return their first sample's number, and them.

        With `flush`, a gap before them is given up at once.
        """
        if self._next is None or not self._waiting:
            return 0, []
        if self._next not in self._waiting and (flush or self._end - min(self._waiting) > self._patience):
            self._next = min(self._waiting)
        first = self._next
        run = []
        while packet := self._waiting.pop(self._next, None):
            length, content = packet
            run.append(content)
            self._next += length
        for overlapping in [start for start in self._waiting if start < self._next]:
            del self._waiting[overlapping]
            self._counts["duplicate"] += 1
        return first, run

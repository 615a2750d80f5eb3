"""Puts numbered packets of samples in order, and tells losses from duplicates."""

from collections import Counter
from typing import Generic, TypeVar

_T = TypeVar("_T")


class Reorder(Generic[_T]):
    """A hole is waited for until `patience` later samples are in: a redundant network may still fill it."""

    def __init__(self, patience: int, counts: Counter[str]) -> None:
        self._patience = patience
        self._counts = counts
        self._waiting: dict[int, tuple[int, _T]] = {}  # by first sample: length and content
        self._next: int | None = None
        self._end = 0

    def __len__(self) -> int:
        """Samples from the next one due to the newest, holes included."""
        return max(0, self._end - self._next) if self._next is not None else 0

    def add(self, first: int, length: int, content: _T) -> None:
        if self._next is None:
            self._next = self._end = first
        if first < self._next or first in self._waiting:
            self._counts["duplicate"] += 1
            return
        self._waiting[first] = (length, content)
        self._end = max(self._end, first + length)

    def take(self, flush: bool = False) -> tuple[int, list[_T]]:
        """The first sample's number, and the packets that follow on from it without a hole."""
        if self._next is None or not self._waiting:
            return 0, []
        if self._next not in self._waiting and (flush or self._end - min(self._waiting) > self._patience):
            self._next = min(self._waiting)
        first, run = self._next, []
        while entry := self._waiting.pop(self._next, None):
            run.append(entry[1])
            self._next += entry[0]
        for overlapping in [start for start in self._waiting if start < self._next]:
            del self._waiting[overlapping]
            self._counts["duplicate"] += 1
        return first, run

"""An archive's runs of frames, in the order of their earliest stamps."""

import heapq
import itertools
import os
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from operator import attrgetter
from pathlib import Path
from typing import BinaryIO, Self

from pdcd.archive.blocks import Head, Kind, Walk, payload_of
from pdcd.archive.runs import Run, read_runs
from pdcd.archive.segments import Span, read_summary
from synchrod.errors import blame

_WALKS_KEPT = 32
_DAMAGED = "frames in damaged blocks"


class Feed:
    """A segment is open only while one of its spans is being read, and keeps its form though it be packed."""

    def __init__(
        self, spans: Mapping[Path, Sequence[Span]], first: int, last: int, faults: Counter[str]
    ) -> None:
        self._range, self._faults = (first, last), faults
        self._order = itertools.count()
        self._newest = max(spans)
        self.is_in_newest = False  # which may have gained streams since it was looked at
        self._spans = sorted(
            ((span[0], span[1], path) for path, own in spans.items() for span in own), reverse=True
        )
        self._blocks: list[tuple[int, int, Head, BinaryIO]] = []
        self._unread: Counter[BinaryIO] = Counter()
        self._heads: dict[tuple[Path, int], tuple[list[Head], list[int]]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for file in self._unread:
            file.close()

    @property
    def next_second(self) -> int | None:
        """No frame that is still to come has an earlier one."""
        return min(
            [span[0] for span in self._spans[-1:]] + [block[0] for block in self._blocks[:1]], default=None
        )

    def through(self, second: int) -> Iterator[Run]:
        """Those of every block that starts in this second or before."""
        while (start := self.next_second) is not None and start <= second:
            if self._spans and self._spans[-1][0] == start:
                self._open(*self._spans.pop())
                continue
            _, _, head, file = heapq.heappop(self._blocks)
            payload, self.is_in_newest = payload_of(file, head), Path(file.name) == self._newest
            self._unread[file] -= 1
            if not self._unread[file]:
                del self._unread[file]
                file.close()
            try:
                if payload is None:
                    raise ValueError
                yield from read_runs(head, payload)
            except ValueError:
                self._faults[_DAMAGED] += head.frames

    def _open(self, first: int, last: int, path: Path) -> None:
        try:
            file = path.open("rb", buffering=0)
        except FileNotFoundError:
            self._faults["segments that were deleted meanwhile"] += 1
            return
        heads, starts = self._heads_of(path, file)
        for head in heads[bisect_left(starts, first) : bisect_right(starts, min(last, self._range[1]))]:
            if head.last >= self._range[0]:
                heapq.heappush(self._blocks, (head.first, next(self._order), head, file))
                self._unread[file] += 1
        if file not in self._unread:
            file.close()

    def _heads_of(self, path: Path, file: BinaryIO) -> tuple[list[Head], list[int]]:
        """In order, with their first seconds. A segment is walked once, however many spans it has."""
        identity = (path, os.fstat(file.fileno()).st_ino)
        if identity not in self._heads:
            walk = Walk(file)
            with blame(path):
                heads = sorted((head for head in walk if head.kind == Kind.FRAMES), key=attrgetter("first"))
            if walk.damaged and read_summary(file):  # else it has been told already
                self._faults[f"damaged bytes of {path.name}"] = walk.damaged
            self._heads = dict(list(self._heads.items())[-_WALKS_KEPT:]) | {
                identity: (heads, [head.first for head in heads])
            }
        return self._heads[identity]

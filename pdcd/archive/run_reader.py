"""Reads an archive's runs of frames, block by block, in the order of each block's earliest stamp.

The order on the disk is that of arrival, so a late frame or a wrong clock's frame may be in any segment.
The reader therefore merges the blocks of all spans by time. It opens a segment when one of the segment's
spans is due, and closes it after that span's last block. An open file stays readable while the daemon packs
or deletes the segment.
"""

import heapq
import itertools
import os
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from operator import attrgetter
from pathlib import Path
from typing import BinaryIO, NamedTuple, Self

from pdcd.archive.blocks import BlockKind, BlockScan, Head, payload_of
from pdcd.archive.runs import Run, read_runs
from pdcd.archive.segments import Span, read_summary
from synchrod.errors import blame

_SCANS_KEPT = 32
_first_second = attrgetter("first")


class _WaitingSpan(NamedTuple):
    first: int  # SOC
    last: int
    path: Path


class _WaitingBlock(NamedTuple):
    first: int  # SOC
    turn: int  # keeps blocks with the same first second in the order of their arrival
    head: Head
    file: BinaryIO


class RunReader:
    """Reads the blocks of these spans that touch the seconds `first` to `last`, and counts the `faults`."""

    def __init__(
        self, spans: Mapping[Path, Sequence[Span]], first: int, last: int, faults: Counter[str]
    ) -> None:
        #: The latest run came from the newest segment, which may have gained streams since it was indexed.
        self.is_in_newest_segment = False
        self._newest_segment = max(spans)
        self._first, self._last = first, last
        self._faults = faults
        waiting = (_WaitingSpan(span.first, span.last, path) for path, own in spans.items() for span in own)
        self._spans = sorted(waiting, reverse=True)  # the earliest is at the end
        self._blocks: list[_WaitingBlock] = []  # a heap
        self._turns = itertools.count()
        self._unread_blocks: Counter[BinaryIO] = Counter()  # of each open file
        self._heads: dict[tuple[Path, int], list[Head]] = {}  # by path and inode, which packing changes

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for file in self._unread_blocks:
            file.close()

    @property
    def next_second(self) -> int | None:
        """The earliest SOC that an unread frame can have, or None when everything has been read."""
        seconds = []
        if self._spans:
            seconds.append(self._spans[-1].first)
        if self._blocks:
            seconds.append(self._blocks[0].first)
        return min(seconds, default=None)

    def runs_through(self, second: int) -> Iterator[Run]:
        """Yield the runs of every unread block that starts in this second or before."""
        while (next_second := self.next_second) is not None and next_second <= second:
            if self._spans and self._spans[-1].first == next_second:
                self._open(self._spans.pop())
            else:
                yield from self._read(heapq.heappop(self._blocks))

    def _read(self, block: _WaitingBlock) -> list[Run]:
        head, file = block.head, block.file
        payload = payload_of(file, head)
        self.is_in_newest_segment = Path(file.name) == self._newest_segment
        self._unread_blocks[file] -= 1
        if not self._unread_blocks[file]:
            del self._unread_blocks[file]
            file.close()
        if payload is not None:
            with suppress(ValueError):
                return read_runs(head, payload)
        self._faults["frames in damaged blocks"] += head.frames
        return []

    def _open(self, span: _WaitingSpan) -> None:
        """Put the span's blocks among those that wait to be read."""
        try:
            file = span.path.open("rb", buffering=0)
        except FileNotFoundError:
            self._faults["segments that were deleted meanwhile"] += 1
            return
        heads = self._heads_of(span.path, file)
        start = bisect_left(heads, span.first, key=_first_second)
        end = bisect_right(heads, min(span.last, self._last), key=_first_second)
        for head in heads[start:end]:
            if head.last >= self._first:
                heapq.heappush(self._blocks, _WaitingBlock(head.first, next(self._turns), head, file))
                self._unread_blocks[file] += 1
        if file not in self._unread_blocks:
            file.close()

    def _heads_of(self, path: Path, file: BinaryIO) -> list[Head]:
        """Return the heads of a segment's frames by first second. One scan serves all its spans."""
        identity = (path, os.fstat(file.fileno()).st_ino)
        if identity not in self._heads:
            scan = BlockScan(file)
            with blame(path):
                heads = sorted((head for head in scan if head.kind == BlockKind.FRAMES), key=_first_second)
            if scan.damaged and read_summary(file):  # the index has scanned any other segment, and warned
                self._faults[f"damaged bytes of {path.name}"] = scan.damaged
            if len(self._heads) > _SCANS_KEPT:
                del self._heads[next(iter(self._heads))]
            self._heads[identity] = heads
        return self._heads[identity]

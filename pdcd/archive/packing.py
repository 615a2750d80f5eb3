"""Packs a closed segment. The daemon runs this as a program, so it imports little.

An open segment has a small block for each batch. Packing merges the blocks of about two seconds into one,
compresses it, and adds a summary at the end. When clocks disagree, the blocks of each clock are merged apart.
"""

import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

from pdcd.archive.blocks import BlockKind, BlockScan, Head, payload_of
from pdcd.archive.runs import SECONDS_APART, Run, frames_block, read_runs
from pdcd.archive.segments import Span, closing_blocks, read_lines, read_summary, streams_block

PARTIAL = ".packing"  # ends the name of a file that is being written
DAMAGED = 3  # the program's exit status for a damaged segment
_BLOCK_SECONDS = 2  # that a packed block's stamps may span beyond its first part's; damage costs no more
_BLOCK_BYTES = 1 << 23
_MOST_OPEN_BLOCKS = 16


def pack_segment(path: Path) -> None:
    """Replace a segment by its packed form, or raise ValueError if it is damaged.

    The file is replaced in one step, so a reader sees the whole of one form or the other.
    """
    partial = path.with_suffix(f".{os.getpid()}{PARTIAL}")  # a killed daemon's packer may still be at work
    with path.open("rb") as file:
        if read_summary(file):
            return
        try:
            with partial.open("wb") as packed:
                for block in _packed_blocks(file, packed.tell):
                    packed.write(block)
                packed.flush()
                os.fsync(packed.fileno())
            written = os.fstat(file.fileno())
            os.utime(partial, ns=(written.st_atime_ns, written.st_mtime_ns))  # retention goes by this time
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


class _MergedBlock:
    """A packed block that is being filled with the frames of small blocks."""

    def __init__(self, head: Head) -> None:
        self.span = Span(head.first, head.last, 0)
        self._size = 0  # bytes
        self._most_seconds = head.last - head.first + _BLOCK_SECONDS
        self._parts: dict[tuple[int, int], list[bytes | memoryview]] = {}  # by key and frame size

    def is_near(self, head: Head) -> bool:
        return self.span.first - SECONDS_APART <= head.last and head.first <= self.span.last + SECONDS_APART

    def has_room_for(self, head: Head) -> bool:
        span = self._span_with(head)
        return span.last - span.first < self._most_seconds and self._size < _BLOCK_BYTES

    def add(self, head: Head, runs: list[Run]) -> None:
        self.span = self._span_with(head)
        self._size += head.size
        for key, size, frames in runs:
            self._parts.setdefault((key, size), []).append(frames)

    def packed(self) -> bytes:
        runs = [Run(key, size, b"".join(parts)) for (key, size), parts in self._parts.items()]
        return frames_block(runs, self.span.first, self.span.last, packed=True)

    def _span_with(self, head: Head) -> Span:
        first, last, frames = self.span
        return Span(min(first, head.first), max(last, head.last), frames + head.frames)


class _Merger:
    """Takes small blocks of frames, and yields packed blocks as they become full."""

    def __init__(self) -> None:
        self.spans: list[Span] = []  # of the blocks that were yielded
        self._open: list[_MergedBlock] = []  # oldest first

    def add(self, head: Head, runs: list[Run]) -> Iterator[bytes]:
        block = next((block for block in self._open if block.is_near(head)), None)
        if block and not block.has_room_for(head):
            yield self._close(block)
            block = None
        if block is None:
            block = _MergedBlock(head)
            self._open.append(block)
        block.add(head, runs)
        if len(self._open) > _MOST_OPEN_BLOCKS:
            yield self._close(self._open[0])

    def finish(self) -> Iterator[bytes]:
        while self._open:
            yield self._close(self._open[0])

    def _close(self, block: _MergedBlock) -> bytes:
        self._open.remove(block)
        self.spans.append(block.span)
        return block.packed()


def _packed_blocks(file: BinaryIO, position: Callable[[], int]) -> Iterator[bytes]:
    """Yield the blocks of the packed segment. `position` tells how many bytes of them have been written."""
    lines: dict[int, bytes] = {}
    merger = _Merger()
    for head, payload in _whole_blocks(file):
        if head.kind == BlockKind.STREAMS:
            new_lines = {key: line for key, line in read_lines(payload).items() if key not in lines}
            if new_lines:
                lines |= new_lines
                yield streams_block(new_lines.values())
        elif head.kind == BlockKind.FRAMES:
            yield from merger.add(head, read_runs(head, payload))
    yield from merger.finish()
    yield closing_blocks(position(), merger.spans, lines.values())


def _whole_blocks(file: BinaryIO) -> Iterator[tuple[Head, bytes]]:
    """Yield each block of an unpacked segment, or raise ValueError if it is damaged before its end."""
    scan = BlockScan(file)
    heads = list(scan)
    has_lost_its_summary = any(head.kind == BlockKind.FRAMES and head.is_packed for head in heads)
    if scan.damaged or has_lost_its_summary:
        raise ValueError("it is damaged")
    for head in heads:
        payload = payload_of(file, head)
        if payload is not None:
            yield head, payload
        elif head is not heads[-1]:  # a power cut can leave a bad last block of the right length
            raise ValueError("it is damaged")


if __name__ == "__main__":
    os.nice(10)
    try:
        pack_segment(Path(sys.argv[1]))
    except (OSError, ValueError) as error:
        print(getattr(error, "strerror", None) or error, file=sys.stderr)
        sys.exit(DAMAGED if isinstance(error, ValueError) else 1)

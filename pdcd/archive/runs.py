"""The payload of a block of frames: for each stream, a run of its frames as they were received.

The payload starts with a table of its runs, in the order of their frames' sizes. In a packed block, all
frames of one size form a matrix with a row for each frame. Each row has the row before subtracted, and the
matrix is stored by column. Successive frames differ little, so most bytes are then near 0 and compress well.
"""

import itertools
from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import zstandard

from pdcd.archive.blocks import LARGEST_PAYLOAD, BlockKind, Head, make_block

#: Frames whose stamps are further apart than this many seconds go into separate blocks.
SECONDS_APART = 5

_COUNT_SIZE = 4  # bytes that give the number of runs
_ENTRY = np.dtype([("key", ">u8"), ("count", ">u4"), ("size", ">u2")])
_SMALLEST_FRAME = 16  # bytes
# Bytes transposed at a time: they stay in the processor's cache, and the event loop gets its turn.
_TILE = 1 << 15
_GROUP = 16  # frames


class Run(NamedTuple):
    """Frames of one stream, back to back."""

    key: int  # of its stream
    size: int  # bytes in each frame
    frames: bytes | memoryview

    @property
    def length(self) -> int:
        """The number of frames."""
        return len(self.frames) // self.size


def frames_block(runs: Sequence[Run], first: int, last: int, packed: bool = False) -> bytes:
    """Return a whole block of these runs, whose lowest and highest SOC are `first` and `last`."""
    runs = sorted(runs, key=attrgetter("size"))
    table = np.array([(key, len(frames) // size, size) for key, size, frames in runs], _ENTRY)
    parts: list[bytes | memoryview]
    if packed:
        by_size = itertools.groupby(runs, attrgetter("size"))
        parts = [_to_differences(b"".join([run.frames for run in group]), size) for size, group in by_size]
    else:
        parts = [run.frames for run in runs]
    payload = b"".join([len(runs).to_bytes(_COUNT_SIZE), table.tobytes(), *parts])
    if packed:
        payload = compress(payload)
    return make_block(BlockKind.FRAMES, payload, packed, int(table["count"].sum()), first, last)


def read_runs(head: Head, payload: bytes) -> list[Run]:
    """Return the runs in a block of frames, or raise ValueError if the payload makes no sense."""
    if head.is_packed:
        payload = decompress(payload)
    table = np.frombuffer(payload, _ENTRY, int.from_bytes(payload[:_COUNT_SIZE]), _COUNT_SIZE)
    rest = memoryview(payload)[_COUNT_SIZE + table.nbytes :]
    listed_bytes = (table["count"].astype(np.int64) * table["size"]).sum()
    if listed_bytes != len(rest) or (table["size"] < _SMALLEST_FRAME).any():
        raise ValueError("the frames do not match their table")
    runs = []
    first_entry = 0
    for size, group in itertools.groupby(table["size"].tolist()):
        entries = table[first_entry : first_entry + len(list(group))]
        first_entry += len(entries)
        counts = entries["count"].tolist()
        total = size * sum(counts)
        frames, rest = rest[:total], rest[total:]
        if head.is_packed:
            frames = memoryview(_from_differences(frames, size))
        for key, count in zip(entries["key"].tolist(), counts, strict=True):
            runs.append(Run(key, size, frames[: count * size]))
            frames = frames[count * size :]
    return runs


def _to_differences(frames: bytes, size: int) -> bytes:
    """Return each byte less the same byte of the frame before, stored by column."""
    rows = np.frombuffer(frames, np.uint8).reshape(-1, size)
    columns = np.empty((size, len(rows)), np.uint8)
    columns[:, 0] = rows[0]
    step = max(1, _TILE // size)
    for start in range(1, len(rows), step):
        tile = rows[start - 1 : start + step]
        columns[:, start : start + step] = (tile[1:] - tile[:-1]).T
    return columns.tobytes()


def _from_differences(differences: memoryview, size: int) -> bytes:
    """Return the frames that `_to_differences` was given: each is the sum of all differences up to it.

    NumPy's running sum takes one byte at a time. Adding whole frames is faster, so the sum is first made
    within short groups of frames. Each group then gets the total of the groups before it.
    """
    columns = np.frombuffer(differences, np.uint8).reshape(size, -1)
    count = columns.shape[1]
    groups = np.zeros((count // _GROUP + 1, _GROUP, size), np.uint8)
    rows = groups.reshape(-1, size)[:count]
    step = max(1, _TILE // size)
    for start in range(0, count, step):
        rows[start : start + step] = columns[:, start : start + step].T
    for place in range(1, _GROUP):
        groups[:, place] += groups[:, place - 1]
    groups[1:] += groups[:-1, -1:].cumsum(axis=0, dtype=np.uint8)
    return rows.tobytes()


def compress(payload: bytes) -> bytes:
    """Return the payload as one Zstandard frame."""
    return zstandard.ZstdCompressor(level=1).compress(payload)


def decompress(payload: bytes) -> bytes:
    """Return what a Zstandard frame holds, or raise ValueError if it is damaged or too large."""
    try:
        if zstandard.frame_content_size(payload) > LARGEST_PAYLOAD:
            raise ValueError("a block is too large")
        return zstandard.ZstdDecompressor().decompress(payload)
    except zstandard.ZstdError as error:
        raise ValueError(str(error)) from None

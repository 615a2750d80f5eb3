"""The payload of a block of frames: for each stream, a run of its frames as they were received."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import zstandard

from pdcd.archive.blocks import LARGEST, Head, Kind, make_block

_ENTRY = np.dtype([("key", ">u8"), ("count", ">u4"), ("size", ">u2")])
APART = 5  # s between stamps from which frames go into separate blocks
# Bytes turned at a time: they stay in the processor's cache, and the event loop gets its turn.
_TILE = 1 << 15
_MOST_BLOCKS = 8  # for one batch, however wild its stamps


class Run(NamedTuple):
    key: int  # of its stream
    size: int  # of each frame
    frames: bytes | memoryview

    @property
    def length(self) -> int:
        return len(self.frames) // self.size


def blocks_by_time(runs: Sequence[Run]) -> Iterator[bytes]:
    """A wrong clock's frames get a block of their own, so that each block's range of time stays narrow."""
    counts = np.array([len(frames) // size for _, size, frames in runs])
    sizes = np.repeat([size for _, size, _ in runs], counts)
    joined = b"".join([run.frames for run in runs])
    starts = np.cumsum(sizes) - sizes
    seconds = np.ndarray(len(joined) - 9, ">u4", joined, 6, (1,))[starts].astype(np.int64)
    distinct = np.unique(seconds) if np.ptp(seconds) > APART else seconds[:1]
    steps = np.diff(distinct)
    widest = np.argsort(steps)[1 - _MOST_BLOCKS :]
    edges = np.sort(distinct[1:][widest[steps[widest] > APART]])
    groups, ends = edges.searchsorted(seconds, "right"), np.cumsum(counts)
    for group in range(len(edges) + 1):
        is_in = groups == group
        own = list(_picked(runs, np.split(is_in, ends[:-1]))) if len(edges) else runs
        yield frames_block(own, int(seconds[is_in].min()), int(seconds[is_in].max()))


def _picked(runs: Sequence[Run], masks: Iterable[np.ndarray]) -> Iterator[Run]:
    for run, mask in zip(runs, masks, strict=True):
        if mask.all():
            yield run
        elif mask.any():
            yield run._replace(
                frames=np.frombuffer(run.frames, np.uint8).reshape(-1, run.size)[mask].tobytes()
            )


def frames_block(runs: Sequence[Run], first: int, last: int, packed: bool = False) -> bytes:
    runs = sorted(runs, key=lambda run: run.size)
    table = np.array([(key, len(frames) // size, size) for key, size, frames in runs], _ENTRY)
    parts: list[bytes | memoryview] = [run.frames for run in runs]
    if packed:
        by_size = itertools.groupby(runs, lambda run: run.size)
        parts = [_by_column(b"".join([run.frames for run in group]), size) for size, group in by_size]
    payload = b"".join([len(runs).to_bytes(4), table.tobytes(), *parts])
    return make_block(
        Kind.FRAMES, pack(payload) if packed else payload, packed, int(table["count"].sum()), first, last
    )


def read_runs(head: Head, payload: bytes) -> list[Run]:
    """Raises ValueError."""
    payload = unpack(payload) if head.is_packed else payload
    table = np.frombuffer(payload, _ENTRY, int.from_bytes(payload[:4]), 4)
    rest, runs = memoryview(payload)[4 + table.nbytes :], []
    if (table["count"].astype(np.int64) * table["size"]).sum() != len(rest) or (table["size"] < 16).any():
        raise ValueError("the frames do not match their table")
    for size, group in itertools.groupby(table.tolist(), lambda entry: entry[2]):
        entries = list(group)
        total = size * sum(count for _, count, _ in entries)
        frames, rest = (
            memoryview(_by_frame(rest[:total], size)) if head.is_packed else rest[:total],
            rest[total:],
        )
        for key, count, _ in entries:
            runs.append(Run(key, size, frames[: count * size]))
            frames = frames[count * size :]
    return runs


def _by_column(frames: bytes, size: int) -> bytes:
    """Each byte less the one a frame earlier, by its place in the frame: mostly near 0, which packs well."""
    rows = np.frombuffer(frames, np.uint8).reshape(-1, size)
    columns, step = np.empty(rows.shape[::-1], np.uint8), max(1, _TILE // size)
    columns[:, 0] = rows[0]
    for start in range(1, len(rows), step):
        tile = rows[start - 1 : start + step]
        columns[:, start : start + step] = (tile[1:] - tile[:-1]).T
    return columns.tobytes()


def _by_frame(columns: memoryview, size: int) -> bytes:
    sums = np.frombuffer(columns, np.uint8).reshape(size, -1).cumsum(axis=1, dtype=np.uint8)
    rows, step = np.empty(sums.shape[::-1], np.uint8), max(1, _TILE // size)
    for start in range(0, len(rows), step):
        rows[start : start + step] = sums[:, start : start + step].T
    return rows.tobytes()


def pack(payload: bytes) -> bytes:
    return zstandard.ZstdCompressor(level=1).compress(payload)


def unpack(payload: bytes) -> bytes:
    try:
        if zstandard.frame_content_size(payload) > LARGEST:
            raise ValueError("a block is too large")
        return zstandard.ZstdDecompressor().decompress(payload)
    except zstandard.ZstdError as error:
        raise ValueError(str(error)) from None

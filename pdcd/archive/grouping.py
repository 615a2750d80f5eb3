"""Shares a batch of frames out over blocks, so that each block covers a narrow range of time.

A reader skips a block by the lowest and highest SOC in its head. If one PMU's clock is years off, a block
with its frames and everybody else's could never be skipped. So such frames get a block of their own.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from c37118.data_frames import read_stamps
from c37118.envelope import HEAD_SIZE
from pdcd.archive.runs import SECONDS_APART, Run, frames_block
from pdcd.model.arrays import Integers, Mask

_MOST_BLOCKS = 8  # for one batch, however wild its stamps


def blocks_by_time(runs: Sequence[Run]) -> Iterator[bytes]:
    """Yield unpacked blocks that hold all these frames: one block, unless their stamps are far apart."""
    counts = np.array([len(frames) // size for _, size, frames in runs])
    seconds = _seconds_of(runs, counts)
    if np.ptp(seconds) <= SECONDS_APART:
        yield frames_block(runs, int(seconds.min()), int(seconds.max()))
        return
    edges = _block_edges(seconds)
    block_numbers = edges.searchsorted(seconds, "right")
    run_starts = np.cumsum(counts)[:-1]
    for number in range(len(edges) + 1):
        is_in_block = block_numbers == number
        own_runs = list(_only(runs, np.split(is_in_block, run_starts))) if len(edges) else runs
        yield frames_block(own_runs, int(seconds[is_in_block].min()), int(seconds[is_in_block].max()))


def _seconds_of(runs: Sequence[Run], counts: NDArray[np.intp]) -> Integers:
    """Return the SOC of every frame, in the order of the runs."""
    sizes = np.repeat([run.size for run in runs], counts)
    starts = np.cumsum(sizes) - sizes
    joined = np.frombuffer(b"".join([run.frames for run in runs]), np.uint8)
    return read_stamps(sliding_window_view(joined, HEAD_SIZE)[starts]).soc


def _block_edges(seconds: Integers) -> Integers:
    """Return the seconds at which a further block starts: those that follow the widest gaps."""
    distinct = np.unique(seconds)
    gaps = np.diff(distinct)
    widest = np.argsort(gaps)[1 - _MOST_BLOCKS :]
    return np.sort(distinct[1:][widest[gaps[widest] > SECONDS_APART]])


def _only(runs: Sequence[Run], masks: Sequence[Mask]) -> Iterator[Run]:
    """Yield each run with only the frames that its mask chooses, unless that leaves none."""
    for run, mask in zip(runs, masks, strict=True):
        if mask.all():
            yield run
        elif mask.any():
            frames = np.frombuffer(run.frames, np.uint8).reshape(-1, run.size)
            yield run._replace(frames=frames[mask].tobytes())

"""Puts a text table's rows on a grid of reporting instants. Raises ValueError."""

import logging
from pathlib import Path
from typing import NamedTuple

import numpy as np

from c37118.row import Indices
from c37118.timing import SECOND
from pdcd.model import quality
from pdcd.model.arrays import Integers, Mask
from synchrod.tables.time_column import find_grid

log = logging.getLogger("pdcd")

_MOST_DRIFT = 0.011  # as a share of the time elapsed, in times that are summed from a step such as 0.033
_LARGEST_MISS = 1.01 * quality.FAR_OFF_GRID_NS / SECOND  # s; with a margin, as a table's times are rounded


class Grid(NamedTuple):
    """The instants that have a row, in the order of time. Each array is by instant."""

    rate: int
    slots: Integers
    rows: Indices  # the number of its row in the text
    is_moved: Mask  # that row's time is far from the instant


def place_rows(path: Path, times_ns: Integers, is_dated: bool) -> Grid:
    """Find the rate, and each row's slot. Of several rows for one instant, the earliest is kept."""
    order = np.argsort(times_ns, kind="stable")
    times_ns = times_ns[order]
    if times_ns[0] < 0:
        raise ValueError("some of its times lie before 1970")
    rate = find_grid(times_ns)
    seconds, fractions_ns = np.divmod(times_ns, SECOND)
    instants = (2 * fractions_ns * rate + SECOND) // (2 * SECOND)  # within the second
    slots = seconds * rate + instants
    if is_dated:
        is_moved = np.abs(fractions_ns / SECOND - instants / rate) > _LARGEST_MISS
    else:
        slots = slots[0] + _count_slots(times_ns, rate)
        is_moved = np.zeros(len(slots), bool)

    is_first = np.diff(slots, prepend=-1) != 0
    if 3 * is_first.sum() < len(slots):
        raise ValueError("most of its rows share their instant with others; are its times in days?")
    if repeats := int((~is_first).sum()):
        log.warning("%s: left out: further rows for an instant that has one (%d)", path, repeats)
    grid = Grid(rate, slots[is_first], order[is_first], is_moved[is_first])
    if moved := int(grid.is_moved.sum()):
        log.warning("%s: %d rows lie over 1 ms from an instant, and get STAT bit 12", path, moved)
    return grid


def _count_slots(times_ns: Integers, rate: int) -> Integers:
    """Return each row's slots from the first row, counted step by step.

    Times with no date are often summed from a rounded step, so they drift away from the grid.
    """
    steps = np.rint(np.diff(times_ns) * (rate / SECOND))
    slots: Integers = np.concatenate([[0], np.cumsum(steps)]).astype(np.int64)
    elapsed = (times_ns - times_ns[0]) / SECOND
    if (np.abs(slots / rate - elapsed) > 0.5 / rate + _MOST_DRIFT * elapsed).any():
        raise ValueError(f"its times drift away from a grid of {rate} rows a second")
    return slots

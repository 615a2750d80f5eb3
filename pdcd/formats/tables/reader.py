"""A text table of phasors as a `Historian`: this project's CSV, or what other programs and spreadsheets save.

A text table has no configuration frame. Its PMUs and channels come from its headings, its rate from its
times, and each PMU's nominal frequency from the values. The text is parsed once, into a file of numbers, so
that every fault in it shows before any value is used. Tables are then cut from that file.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from c37118.timing import SECOND, slot_time, stride_of
from pdcd.formats.tables.columns import Column, read_columns
from pdcd.formats.tables.conversion import Converted, convert
from pdcd.formats.tables.grid import place_rows
from pdcd.formats.tables.headings import Heading, read_headings
from pdcd.formats.tables.pmus import TablePmu, gather_pmus
from pdcd.model import quality
from pdcd.model.arrays import Integers
from pdcd.model.channels import Kind
from pdcd.model.choice import choose_pmus
from pdcd.model.historian import USUAL_CELLS, Historian, Request, nothing_in_range
from pdcd.model.pmu import Pmu
from pdcd.model.signals import SignalList
from pdcd.model.table import BlockTiming, PhasorTable
from pdcd.stages.check import Check
from synchrod.tables.delimited import open_table
from synchrod.tables.time_column import TimeColumn
from synchrod.text import listing

log = logging.getLogger("pdcd")

_RATES_OF_60_HZ = (12, 15, 30, 60, 120)


class TextTableHistorian(Historian):
    """A range of a text table. Its numbers are kept in `folder`. Raises ValueError and Failure."""

    def __init__(self, path: Path, folder: Path, request: Request) -> None:
        text = open_table(path, request.encoding, sparse=True)
        headings = read_headings(text.head, len(text.columns))
        clock = TimeColumn(text, headings, request.origin_ns is not None)
        table_pmus = gather_pmus(_value_columns(path, headings, clock.columns))
        self._numbers_path = folder / "numbers"
        converted = convert(text, clock, table_pmus, self._numbers_path)

        self.is_dated = clock.is_dated or request.origin_ns is not None
        _shift_times(converted.times_ns, clock.is_dated, request.origin_ns)
        self._grid = grid = place_rows(path, converted.times_ns, self.is_dated)

        pmus = _completed(table_pmus, converted, grid.rate)
        self._check = Check()
        self._carried = converted.carried
        self._all_signals = self._check.configure(SignalList(pmus, grid.rate))
        chosen = choose_pmus(pmus, request)
        signals = SignalList(chosen.values(), grid.rate, pmus[0].config.id if len(pmus) == 1 else None)
        self._chosen_columns = signals.map_from(self._all_signals)

        extent_ns = (slot_time(int(grid.slots[0]), grid.rate), slot_time(int(grid.slots[-1]) + 1, grid.rate))
        range_ns = request.range_ns(*extent_ns)
        super().__init__(path, signals, range_ns)
        self._first_row, self._end_row = grid.slots.searchsorted([self.first_slot, self.end_slot]).tolist()
        if self._first_row >= self._end_row:
            raise nothing_in_range(path, range_ns, extent_ns)
        self.most_rows = self._end_row - self._first_row

    def tables(self, cells: int = USUAL_CELLS) -> Iterator[PhasorTable]:
        """Yield the range. `cells` counts the values of all signals, chosen or not."""
        step = max(1, cells // self._all_signals.width)
        for start in range(self._first_row, self._end_row, step):
            table = self._judged(slice(start, min(start + step, self._end_row)))
            table = table.columns(self.signals, self._chosen_columns)
            has_blocks = np.asarray(table.present.any(axis=1))
            if not has_blocks.all():  # choosing rows copies the table
                table = table.rows(has_blocks)
            if len(table):
                yield table

    def _judged(self, rows: slice) -> PhasorTable:
        """Return some rows of the grid, with all signals, after the check stage."""
        signals, grid = self._all_signals, self._grid
        # Mapped anew each time, or the file's pages would stay in this process's memory.
        numbers = np.memmap(self._numbers_path, np.float64, "r").reshape(-1, signals.width)
        values = np.asarray(numbers[grid.rows[rows]])
        is_marked_absent = quality.is_only_absent(values[:, signals.stat].astype(np.int64))
        present = ~(is_marked_absent & np.isnan(values[:, signals.freq]))
        time_quality = np.zeros(len(values), np.uint8)
        timing = BlockTiming(time_quality[:, np.newaxis], present & grid.is_moved[rows, np.newaxis])
        table = PhasorTable(signals, grid.slots[rows], values, present, time_quality, block_timing=timing)
        table.carried = np.broadcast_to(self._carried, values.shape)
        strides = [stride_of(pmu.rate, signals.rate) for pmu in signals.pmus]
        table.strides = np.broadcast_to(strides, present.shape)
        return self._check.process(table)


def _value_columns(path: Path, headings: Sequence[Heading], time_columns: Sequence[int]) -> list[Column]:
    """Return the columns that are understood, and warn of the others."""
    named = {
        index: heading for index, heading in enumerate(headings) if heading.name and index not in time_columns
    }
    columns = read_columns(named)
    if all(column.kind in (Kind.STAT, Kind.DIGITAL) for column in columns):
        raise ValueError(
            "no column is named as a magnitude, an angle or a frequency, such as 7.VA.mag or 7.freq"
        )
    used = {column.index for column in columns}
    unused = [f'"{heading.name}"' for index, heading in named.items() if index not in used]
    if unused:
        log.warning("%s: not used: column %s", path, listing(unused, 10))
    return columns


def _shift_times(times_ns: Integers, is_dated: bool, origin_ns: int | None) -> None:
    """Move the first row to the origin, in place. With no origin, only negative times with no date move."""
    if origin_ns is not None:
        times_ns += origin_ns - times_ns[0]
    elif not is_dated and times_ns.min() < 0:  # such as times before a trigger; they move by whole seconds
        times_ns -= times_ns.min() // SECOND * SECOND


def _completed(pmus: Sequence[TablePmu], converted: Converted, rate: int) -> list[Pmu]:
    """Return the PMUs with the nominal frequencies and rates that their values show."""
    return [
        Pmu(pmu.label, replace(pmu.config, nominal=_nominal(frequency, rate)), _own_rate(rate, step_ns))
        for pmu, frequency, step_ns in zip(
            pmus, converted.mean_frequencies, converted.least_steps_ns, strict=True
        )
    ]


def _nominal(mean_frequency: float, rate: int) -> int:
    """Return 50 or 60 Hz, by the PMU's frequency, or else by the table's rate."""
    if np.isnan(mean_frequency):
        return 60 if rate in _RATES_OF_60_HZ else 50
    return 60 if mean_frequency > 55 else 50


def _own_rate(rate: int, least_step_ns: float) -> int:
    """Return a PMU's rate: a whole fraction of the table's, if its blocks are always that far apart."""
    stride = max(1, round(least_step_ns * rate / SECOND))
    return rate // stride if rate % stride == 0 else rate

"""Waveforms in CSV and other text tables, as oscilloscopes and spreadsheets save them.

A table is timed in one of two ways. If the user or the table's head gives a sample rate, the rows are that
far apart, and a time column gives only the start. Otherwise each row's time is read, and the samples are
made even. Either way a missing row stays missing, because closing the gap would shift every later angle.
"""

import logging
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from pmud.files.recording import Recording, Samples
from pmud.files.resample import EvenSamples, make_even
from pmud.files.table_columns import (
    Column,
    find_time_column,
    holds_moments,
    is_counter,
    read_columns,
    stated_rate,
)
from pmud.files.units import read_unit
from pmud.sources.base import Channel
from synchrod.errors import blame
from synchrod.tables.delimited import Row, Table, open_table
from synchrod.tables.row_times import MomentTimes, NumberTimes, RowTimes, most_decimals, stated_unit_ns
from synchrod.tables.time_column import best_time_column
from synchrod.tables.zones import is_zone_column
from synchrod.text import unique_names

log = logging.getLogger("pmud")

_LONGEST_PIECE = 1 << 20  # samples, skipped ones included
_CELLS_PER_BATCH = 1 << 14  # up to four batches are held at a time

_ReadSamples = Callable[[list[Row]], Samples]


def open_waveform_table(path: Path, encoding: str | None, sample_rate: float | None) -> Recording:
    """Open a table with a column for each channel. A given `sample_rate` overrides the table's times."""
    with blame(path):
        table = open_table(path, encoding)
        all_columns = read_columns(table)
        columns = [
            all_columns[at] for at in table.columns if not is_zone_column(table, at, all_columns[at].name)
        ]
        counters = [column for column in columns if is_counter(table, column)]
        others = [column for column in columns if column not in counters]
        clock = find_time_column(table, others)
        times = _open_times(table, all_columns, clock) if clock else None
        data = [column for column in others if column is not clock and not holds_moments(table, column)]
        _warn_of_text_columns(table, times)
        if not data:
            raise ValueError("it has no column of samples")
        units = [read_unit(column.unit) for column in data]
        factors = np.array([[factor] for _, factor in units])

        def samples(rows: list[Row]) -> Samples:
            return np.asarray(np.array([table.numbers(rows, column.index) for column in data]) * factors)

        if times is None:
            sample_rate = sample_rate or stated_rate(table)
        even = _even_samples(table, times, counters[0] if counters else None, samples, sample_rate)

    def pieces() -> Iterator[Samples]:
        with blame(path):
            yield from even.pieces()

    names = unique_names(column.name for column in data)
    channels = tuple(Channel(name, is_current) for name, (is_current, _) in zip(names, units, strict=True))
    if times is None or times.start_ns is None:
        return Recording((path,), even.sample_rate, channels, even.length, pieces)
    if times.zone:
        return Recording((path,), even.sample_rate, channels, even.length, pieces, zone=times.zone)
    return Recording((path,), even.sample_rate, channels, even.length, pieces, times.start_ns)


def _open_times(table: Table, columns: list[Column], clock: Column) -> RowTimes:
    """Open the times as relative ones: a caller that needs the start checks the recording's zone."""
    headings = [("", column.name, column.unit) for column in columns]
    if not holds_moments(table, clock):
        heading = headings[clock.index]
        return NumberTimes(table, heading, clock.index, stated_unit_ns(heading))
    # Another column may give the same times in UTC or with dates. A coarser one could not time the samples.
    decimals = most_decimals(table, clock.index)
    candidates = [
        at
        for at in table.columns
        if holds_moments(table, columns[at]) and most_decimals(table, at) >= decimals
    ]
    best = best_time_column(table, headings, candidates)
    return MomentTimes(table, headings, best, range(len(columns)), is_relative=True)


def _warn_of_text_columns(table: Table, times: RowTimes | None) -> None:
    # Only a table with one row of names is judged: instruments put their settings beside the values.
    if len(table.head) != 1:
        return
    used = set(table.columns)
    if isinstance(times, MomentTimes):
        used.update(times.columns, times.zone_columns)
    for index, name in enumerate(table.head[0]):
        if name and index not in used:
            log.warning('%s: column "%s" starts with no numbers, and is left out', table.path, name)


def _even_samples(
    table: Table, times: RowTimes | None, counter: Column | None, samples: _ReadSamples, rate: float | None
) -> EvenSamples:
    if rate:
        if times:
            _check_no_holes(table, times, rate)
        length = sum(piece.shape[1] for piece in _numbered_samples(table, counter, samples))
        return EvenSamples(rate, length, lambda: _numbered_samples(table, counter, samples))
    if times is None:
        raise ValueError("it has no time column; give the sample rate (--sample-rate, or sample_rate)")
    return make_even(
        lambda: ((times.elapsed(rows), samples(rows)) for rows in _batches(table)), times.resolution()
    )


def _batches(table: Table) -> Iterator[list[Row]]:
    return table.value_batches(max(16, _CELLS_PER_BATCH // len(table.columns)), table.columns[0])


def _numbered_samples(table: Table, counter: Column | None, samples: _ReadSamples) -> Iterator[Samples]:
    """Yield a sample for each row, and NaN for a number that the counter skips or a lone column's gap."""
    if counter is None and len(table.columns) > 1:
        yield from map(samples, _batches(table))
        return
    # Some files have an empty line after every row.
    lines_per_row = np.median(np.diff([line for line, _ in table.sample])) if len(table.sample) > 1 else 1
    last_number = None
    for rows in _batches(table):
        if counter:
            numbers = table.numbers(rows, counter.index)
        else:
            numbers = np.array([line for line, _ in rows]) / lines_per_row
        steps = np.rint(np.diff(numbers, prepend=numbers[0] - 1 if last_number is None else last_number))
        last_number = numbers[-1]
        is_plausible = (steps >= 1) & (np.cumsum(steps) <= _LONGEST_PIECE)
        if not is_plausible.all():
            line, _ = rows[int(is_plausible.argmin())]
            raise ValueError(f"the rows' numbers jump at line {line}")
        values = samples(rows)
        spread = np.full((len(values), int(steps.sum())), np.nan)
        spread[:, np.cumsum(steps).astype(int) - 1] = values
        yield spread


def _check_no_holes(table: Table, times: RowTimes, rate: float) -> None:
    """Refuse a table with missing rows. A given rate overrides coarse times, but must not close a gap."""
    resolution = times.resolution()
    last = 0.0
    for rows in _batches(table):
        seconds = times.elapsed(rows)
        steps = np.diff(seconds, prepend=last)
        last = seconds[-1]
        is_hole = steps > 1.5 * max(float(np.median(steps)), 1 / rate) + resolution
        if is_hole.any():
            line, _ = rows[int(is_hole.argmax())]
            raise ValueError(f"its time jumps at line {line}; give no sample rate")

"""Parses a text table's cells into a file of numbers, with a row for each line. Raises ValueError."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from c37118.row import RowLayout, Values
from pdcd.formats.tables.columns import Column
from pdcd.formats.tables.pmus import TablePmu
from pdcd.model import quality
from pdcd.model.arrays import Integers, Mask
from pdcd.model.channels import Kind
from synchrod.progress import progress_bar
from synchrod.tables.delimited import Row, Table
from synchrod.tables.time_column import TimeColumn

_CELLS_IN_BATCH = 1 << 17
_FEWEST_ROWS_IN_BATCH = 16
_MOST_ROWS = 50_000_000  # their times are held in memory
_LOWEST_PLAUSIBLE, _HIGHEST_PLAUSIBLE = 45, 65  # Hz; only frequencies between these tell the nominal one
_NO_STEP = 2**62  # ns

_FOUR_DIGITS = re.compile(r"(?i)[\da-f]{4}")
_SIGN_OF_HEXADECIMAL = re.compile(r"(?i)^0|[a-f]")
_PREFIXED_HEXADECIMAL = re.compile(r"(?i)0x[\da-f]+")
_ANY_HEXADECIMAL = re.compile(r"(?i)(0x)?[\da-f]+")


class Converted(NamedTuple):
    """What was learnt while the text was parsed."""

    times_ns: Integers  # by row, in the order of the text
    carried: Mask  # by column of a row: the text has this signal
    mean_frequencies: Values  # by PMU, in Hz; NaN if it has none
    least_steps_ns: Values  # by PMU: the least time between two of its blocks


def convert(text: Table, clock: TimeColumn, pmus: Sequence[TablePmu], path: Path) -> Converted:
    """Write the values to `path` as rows of float64, in the order of `c37118.row`. Nothing is judged yet."""
    layout = RowLayout([pmu.config for pmu in pmus])
    targets = {
        column: pmu.target_of(column, spans)
        for pmu, spans in zip(pmus, layout.spans, strict=True)
        for column in pmu.columns
    }
    carried = np.zeros(layout.width, bool)
    carried[list(targets.values())] = True
    survey = _Survey(layout)
    times: list[Integers] = []
    batch_size = max(_FEWEST_ROWS_IN_BATCH, _CELLS_IN_BATCH // len(text.columns))
    with path.open("wb") as file, progress_bar(f"Reading {text.path.name}", None):
        for rows in text.value_batches(batch_size, clock.columns[-1]):
            values = np.full((len(rows), layout.width), np.nan)
            values[:, layout.stat] = 0  # a PMU with no status column counts as good
            for column, target in targets.items():
                values[:, target] = _numbers(text, rows, column)
            times.append(clock.of(rows))
            if len(times) * len(times[0]) > _MOST_ROWS:
                raise ValueError(f"it has more than {_MOST_ROWS:,} rows")
            present = _blocks_with_values(layout, values)
            _complete_stats(layout, values, present)
            survey.add(times[-1], values, present)
            file.write(values.tobytes())
    return Converted(np.concatenate(times), carried, survey.mean_frequencies(), survey.least_steps_ns)


class _Survey:
    """Collects what tells each PMU's nominal frequency and rate."""

    def __init__(self, layout: RowLayout) -> None:
        self._layout = layout
        pmus = len(layout.spans)
        self.least_steps_ns = np.full(pmus, float(_NO_STEP))
        self._sums = np.zeros(pmus)  # Hz
        self._counts = np.zeros(pmus)

    def add(self, times_ns: Integers, values: Values, present: Mask) -> None:
        freq = values[:, self._layout.freq]
        is_plausible = (freq > _LOWEST_PLAUSIBLE) & (freq < _HIGHEST_PLAUSIBLE)
        self._sums += np.where(is_plausible, freq, 0).sum(axis=0)
        self._counts += is_plausible.sum(axis=0)
        for pmu, is_present in enumerate(present.T):
            steps = np.abs(np.diff(times_ns[is_present]))
            self.least_steps_ns[pmu] = min(self.least_steps_ns[pmu], steps[steps > 0].min(initial=_NO_STEP))

    def mean_frequencies(self) -> Values:
        return self._sums / np.where(self._counts, self._counts, np.nan)


def _blocks_with_values(layout: RowLayout, values: Values) -> Mask:
    """Return, by row and PMU, which blocks hold a measurement. Some programs spell a lost frame as 0 Hz."""
    is_measured = ~np.isnan(values)
    is_measured[:, layout.stat] = False
    is_measured[:, layout.digital] = False
    is_possible = ~quality.is_impossible_frequency(values[:, layout.freq])
    is_measured[:, layout.freq] &= is_possible
    is_measured[:, layout.rocof] &= is_possible
    return np.column_stack(
        [is_measured[:, layout.owner == pmu].any(axis=1) for pmu in range(len(layout.spans))]
    )


def _complete_stats(layout: RowLayout, values: Values, present: Mask) -> None:
    """Empty the blocks that are not present and mark them as absent. An empty status cell is an error."""
    cells = values[:, layout.stat]
    stats = quality.with_error(np.nan_to_num(cells).astype(np.int64), np.isnan(cells))
    values[~present[:, layout.owner]] = np.nan
    values[:, layout.stat] = np.where(present, stats, layout.absent()[layout.stat])


def _numbers(text: Table, rows: list[Row], column: Column) -> Values:
    """Return one column of these rows in pdcd's units. An empty cell is NaN."""
    if column.kind in (Kind.STAT, Kind.DIGITAL):
        values = _words(text, rows, column)
        is_wrong = (values < 0) | (values > 0xFFFF) | (values % 1 > 0)
        _refuse(rows, column, is_wrong, "a status word is 0 to 65535")
        return values
    values = text.numbers(rows, column.index) * column.factor
    if column.kind is Kind.MAGNITUDE:
        _refuse(rows, column, values < 0, "a magnitude cannot be negative")
    return values


def _refuse(rows: list[Row], column: Column, is_wrong: Mask, rule: str) -> None:
    if is_wrong.any():
        line, _ = rows[int(is_wrong.argmax())]
        raise ValueError(f"line {line}, column {column.index + 1}: {rule}")


def _words(text: Table, rows: list[Row], column: Column) -> Values:
    hexadecimal = _ANY_HEXADECIMAL if _is_hexadecimal(text, column) else _PREFIXED_HEXADECIMAL

    def in_decimal(cell: str) -> str:
        return str(int(cell, 16)) if hexadecimal.fullmatch(cell) else cell

    return text.numbers([(line, [in_decimal(cells[column.index])]) for line, cells in rows], 0)


def _is_hexadecimal(text: Table, column: Column) -> bool:
    """Words are hexadecimal if the first rows all have four digits, some with a leading 0 or a letter."""
    samples = {cells[column.index] for _, cells in text.sample if column.index < len(cells)} - {""}
    return all(map(_FOUR_DIGITS.fullmatch, samples)) and any(map(_SIGN_OF_HEXADECIMAL.search, samples))

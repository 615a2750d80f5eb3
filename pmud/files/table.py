"""Waveforms in CSV and other text tables, as oscilloscopes and spreadsheets save them."""

import logging
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from pathlib import Path

import numpy as np

from pmud.files.recording import Recording, Samples
from pmud.files.resample import EvenSamples, Times, make_even
from pmud.files.units import read_unit
from pmud.sources.base import Channel
from synchrod.errors import blame
from synchrod.tables.delimited import Row, Table, is_moment, open_table
from synchrod.text import unique_names
from synchrod.times import parse_time

log = logging.getLogger("pmud")

_LONGEST_PIECE = 1 << 20  # samples, skipped ones included
_CELLS_PER_BATCH = 1 << 14  # up to four batches are held at a time
_TIME_NAMES = re.compile(
    r"(.*\b)?(time ?(stamp)?|date ?time|zeit|temps|tiempo|tempo|время|x-axis|seconds?)(\b.*)?|[tsx]"
)
_INDEX_NAMES = re.compile(
    r"#|n|i|nr\.?|no\.?|index|idx|row|sequence|(sample|scan|point)s?( ?(no\.?|number|index|#))?|unnamed: 0"
)
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9}
_SECONDS |= dict.fromkeys(("sec", "secs", "second", "seconds"), 1.0) | {"msec": 1e-3, "milliseconds": 1e-3}
_SINCE_1970 = 1e8  # s; a time beyond three years is a date


@dataclass(frozen=True)
class _Column:
    index: int
    name: str
    unit: str

    @property
    def key(self) -> str:
        return self.name.casefold().replace("_", " ")


def open_waveform_table(path: Path, encoding: str | None, sample_rate: float | None) -> Recording:
    with blame(path):
        table = open_table(path, encoding)
        columns = _columns(table)
        clock = _time_column(table, columns)
        data = [
            c
            for c in columns
            if c is not clock and not _is_counter(table, c) and not _holds_moments(table, c)
        ]
        _warn_of_text_columns(table)
        if not data:
            raise ValueError("it has no column of samples")
        units = [read_unit(column.unit) for column in data]
        factors = np.array([[factor] for _, factor in units])

        def samples(rows: list[Row]) -> Samples:
            return np.asarray(np.array([table.numbers(rows, column.index) for column in data]) * factors)

        start_ns = None
        if rate := sample_rate or _stated_rate(table, clock):
            counter = next((column for column in columns if _is_counter(table, column)), None)
            if clock:
                _check_no_holes(table, times := _Times(table, clock), rate)
                start_ns = times.start_ns

            def spaced() -> Iterator[Samples]:
                return _spaced(table, counter, samples, by_line=len(columns) == 1)

            even = EvenSamples(rate, sum(piece.shape[1] for piece in spaced()), spaced)
        elif clock is None:
            raise ValueError("it has no time column; give the sample rate (--sample-rate, or sample_rate)")
        else:
            times = _Times(table, clock)
            even = make_even(
                lambda: ((times.of(rows), samples(rows)) for rows in _batches(table)), times.resolution
            )
            start_ns = times.start_ns

    def pieces() -> Iterator[Samples]:
        with blame(path):
            yield from even.pieces()

    names = unique_names(column.name for column in data)
    channels = tuple(Channel(name, is_current) for name, (is_current, _) in zip(names, units, strict=True))
    return Recording((path,), even.sample_rate, channels, even.length, pieces, start_ns)


def _batches(table: Table) -> Iterator[list[Row]]:
    return table.value_batches(max(16, _CELLS_PER_BATCH // len(table.columns)), table.columns[0])


def _spaced(
    table: Table, counter: _Column | None, samples: Callable[[list[Row]], Samples], by_line: bool
) -> Iterator[Samples]:
    """Rows that have no times. One that a counter skips is missing; so is an empty line in a lone column."""
    last = None
    usual = np.median(np.diff([line for line, _ in table.sample])) if by_line and len(table.sample) > 1 else 1
    for rows in _batches(table):
        if counter is None and not by_line:
            yield samples(rows)
            continue
        numbers = (
            table.numbers(rows, counter.index) if counter else np.array([line for line, _ in rows]) / usual
        )
        steps = np.rint(np.diff(numbers, prepend=numbers[0] - 1 if last is None else last))
        last = numbers[-1]
        if not (is_plausible := (steps >= 1) & (np.cumsum(steps) <= _LONGEST_PIECE)).all():
            raise ValueError(f"the rows' numbers jump at line {rows[int(is_plausible.argmin())][0]}")
        values = samples(rows)
        spread = np.full((len(values), int(steps.sum())), np.nan)
        spread[:, np.cumsum(steps).astype(int) - 1] = values
        yield spread


def _check_no_holes(table: Table, times: "_Times", rate: float) -> None:
    """The given rate overrides coarse times, but must not close up rows that are missing."""
    last = 0.0
    for rows in _batches(table):
        seconds = times.of(rows)
        steps, last = np.diff(seconds, prepend=last), seconds[-1]
        if (is_hole := steps > 1.5 * max(float(np.median(steps)), 1 / rate) + times.resolution).any():
            raise ValueError(f"its time jumps at line {rows[int(is_hole.argmax())][0]}; give no sample rate")


def _is_unit(cell: str) -> bool:
    unit = cell.strip("()[] ")
    return (
        unit.lower() in (*_SECONDS, "sequence", "v")
        or read_unit(unit) != (False, 1.0)
        or unit.lower().startswith("volt")
    )


def _columns(table: Table) -> list[_Column]:
    """Names come from the last row above the values, or from the one before if that holds units."""
    rows = [
        [cells[index] if index < len(cells) else "" for index in table.columns]
        for cells in table.head
        if len(cells) > max(table.columns)
    ]
    rows = [cells for cells in rows if any(cells)]
    units = [""] * len(table.columns)
    if len(rows) > 1 and all(_is_unit(cell) or re.fullmatch(r"-*|[(\[].*[)\]]", cell) for cell in rows[-1]):
        units = [cell.strip("()[] ") for cell in rows.pop()]
    columns = []
    for index, name, unit in zip(table.columns, rows[-1] if rows else [""] * len(units), units, strict=True):
        name = name.removeprefix("#").strip() or name
        parts = re.fullmatch(r"(.*?) *[(\[] *(.*?) *[)\]]", name) or re.fullmatch(
            r"(?i)(t|time)(?:[ _/]+| in )(\w+)", name
        )
        if parts and parts[1] and _is_unit(parts[2]):
            name, unit = parts[1], parts[2]
        columns.append(_Column(index, f"ch{name}" if name.isdecimal() else name, unit))
    return columns


def _warn_of_text_columns(table: Table) -> None:
    """Only for a table with one row of names: instruments put settings beside their values."""
    if len(table.head) == 1:
        for index, name in enumerate(table.head[0]):
            if name and index not in table.columns:
                log.warning('%s: column "%s" starts with no numbers, and is left out', table.path, name)


def _holds_moments(table: Table, column: _Column) -> bool:
    return is_moment(table.sample[0][1][column.index])


def _steps(table: Table, column: _Column) -> Times:
    return np.diff(table.numbers(next(table.batches(200))[:-1], column.index))


def _is_counter(table: Table, column: _Column) -> bool:
    if _holds_moments(table, column) or column.unit.lower() in _SECONDS:
        return False
    may_be = column.key in ("", "x") or _INDEX_NAMES.fullmatch(column.key)
    return (
        bool(may_be)
        and bool(np.median(_steps(table, column)) == 1)
        and bool((_steps(table, column) > 0).all())
    )


def _time_column(table: Table, columns: list[_Column]) -> _Column | None:
    candidates = [column for column in columns if not _is_counter(table, column)]
    for column in candidates:
        if _holds_moments(table, column) or column.unit.lower() in _SECONDS:
            return column
        if _TIME_NAMES.fullmatch(column.key) and not (_steps(table, column) < 0).sum() > 2:
            return column
    # With another name, or none, the first column is the time if it rises evenly.
    steps = _steps(table, candidates[0]) if len(candidates) > 1 else np.zeros(1)
    return candidates[0] if len(steps) and steps.min() > 0.5 * np.median(steps) > 0 else None


def _stated_rate(table: Table, clock: _Column | None) -> float | None:
    """Oscilloscopes that number their samples give the step in the head, beside or under its label."""
    for row, cells in enumerate(table.head if clock is None else ()):
        for column, cell in enumerate(cells):
            if re.fullmatch(r"increment|sample interval|sampling period|delta.x", cell, re.IGNORECASE):
                below = table.head[row + 1][column : column + 1] if row + 1 < len(table.head) else []
                for text in cells[column + 1 : column + 2] + below:
                    if re.fullmatch(r"\d*[.,]?\d+([eE][+-]?\d+)?", text) and float(text.replace(",", ".")):
                        return 1 / float(text.replace(",", "."))
    return None


class _Times:
    """A table's time column, as seconds from its first row."""

    def __init__(self, table: Table, column: _Column) -> None:
        self._table, self._index = table, column.index
        self._are_moments = _holds_moments(table, column)
        self._unit = _SECONDS.get(column.unit.lower(), 1.0)
        self.start_ns: int | None = None
        first = table.sample[0][1][column.index]
        texts = [cells[column.index] for _, cells in table.sample if len(cells) > column.index]
        if self._are_moments:
            self._first_ns = self._moment(first)
            self.start_ns = self._first_ns if re.match(r"\d{4}", first) else None
            digits = max(
                len(match[1]) if (match := re.search(r":\d\d[.,](\d+)", text)) else 0 for text in texts
            )
            self.resolution = 10.0**-digits
            return
        self._first = float(table.numbers([table.sample[0]], column.index)[0])
        if math.isnan(self._first):
            raise ValueError(f"line {table.sample[0][0]} has no time")
        if _SINCE_1970 < self._first * self._unit < 2**32:
            self.start_ns = round(Decimal(repr(self._first)) * Decimal(repr(self._unit)) * 10**9)
        last = max(abs(float(table.numbers(batch[-1:], column.index)[0])) for batch in _batches(table))
        self.resolution = self._unit * _resolution(texts, max(last, abs(self._first)))

    def _moment(self, text: str) -> int:
        """A date that is not year first may be read two ways, so only its time of day is used."""
        if re.match(r"\d{4}", text):
            return parse_time(re.sub(r"^(\d{4})[/.](\d\d)[/.]", r"\1-\2-", text))
        return parse_time("1970-01-02T" + re.sub(r"^(\d):", r"0\1:", re.sub(r"^\S+[ T]+(?=\d+:)", "", text)))

    def of(self, rows: list[Row]) -> Times:
        if self._are_moments:
            since_ns = np.array([self._moment(cells[self._index]) - self._first_ns for _, cells in rows])
            return np.asarray((since_ns if self.start_ns else since_ns % (86_400 * 10**9)) / 1e9)
        times = (self._table.numbers(rows, self._index) - self._first) * self._unit
        if np.isnan(times).any():
            raise ValueError(f"line {rows[int(np.isnan(times).argmax())][0]} has no time")
        return times


def _resolution(texts: list[str], largest: float) -> float:
    """How finely the times are written: to so many decimals, or to so many digits of the largest."""
    try:
        written = [Decimal(text.replace(",", ".").replace("\u2212", "-")).as_tuple() for text in texts]
    except InvalidOperation:
        return 0.0
    exponents = [number.exponent for number in written if isinstance(number.exponent, int)]
    digits = max(6, *(len(number.digits) for number in written))
    by_digits = 10.0 ** (math.floor(math.log10(largest or 1)) - digits + 1)
    is_fixed = len(set(exponents)) == 1 and not any("e" in text.lower() for text in texts)
    return max(10.0 ** min(exponents), 0.0 if is_fixed else by_digits, 4 * math.ulp(largest))

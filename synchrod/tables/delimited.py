"""Tables of numbers as instruments and spreadsheets save them. Raises ValueError with the cause.

A file has a *head* (titles, instrument settings, names, units), then rows of *values*, and perhaps some text
at the end. A value is a number or a time of day. Nothing marks where the parts meet, so the layout is found
from the first 400 lines. Each separator is tried in turn. The columns of values are those that hold a value
in most of the later lines. The head ends where a run of such rows begins.

A `Table` keeps only that layout. Its rows are read from the file on each pass, so length costs no memory.
"""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from synchrod.tables.moments import is_moment
from synchrod.tables.numbers import find_decimal_mark, is_absent, is_number, plain, read_number
from synchrod.tables.rows import Row, cell_at, find_encoding, read_rows

__all__ = ["Row", "Table", "open_headed", "open_table"]

_SAMPLE_LINES = 400
# A decimal comma splits a row into twice the columns, so the comma is tried after the tab and the semicolon.
_DELIMITERS = ("\t", ";", ",", "|", " ")
_SHORTEST_RUN = 4  # rows of values that show that the head has ended
_LONGEST_FOOTER = 16  # lines
_STARTS_LIKE_NUMBER = re.compile(r"[-+.,(\d\u2212]")


@dataclass(frozen=True)
class Table:
    """The layout of a text file of values, and the way to read its rows."""

    path: Path
    encoding: str
    delimiter: str
    decimal: str
    columns: tuple[int, ...]  # those that hold values
    head: tuple[list[str], ...]  # the rows above the values
    sample: tuple[Row, ...]  # the first rows of values
    is_strict: bool = False  # every row must have all its cells; a row that has not is cut or shifted

    @property
    def first_line(self) -> int:
        """The line number of the first row of values."""
        line, _ = self.sample[0]
        return line

    @property
    def first_cells(self) -> list[str]:
        """The cells of the first row of values."""
        _, cells = self.sample[0]
        return cells

    def batches(self, size: int) -> Iterator[list[Row]]:
        """Yield the rows of values, `size` at a time, without empty rows, comments or repeats of the head."""
        width = max(self.columns) + 1
        first_line = self.first_line
        all_rows = read_rows(self.path, self.encoding, self.delimiter)
        if self.is_strict:
            all_rows = self._whole_rows(all_rows)
        rows = (
            (line, cells + [""] * (width - len(cells)))
            for line, cells in all_rows
            if line >= first_line and not cells[0].startswith("# ") and cells not in self.head
        )
        while batch := list(itertools.islice(rows, size)):
            yield batch

    def _whole_rows(self, rows: Iterator[Row]) -> Iterator[Row]:
        """Refuse a row with too few or too many cells, but drop a short last row: the writer was cut off."""
        widths = {len(self.first_cells), *map(len, self.head[-1:])}
        fewest, most = min(widths), max(widths)
        first_line = self.first_line
        short_row: Row | None = None
        for line, cells in rows:
            if line < first_line or not any(map(_is_value, cells[:2])):
                yield line, cells
            elif short_row:
                raise self._wrong_width(*short_row)
            elif any(cells[most:]):
                raise self._wrong_width(line, cells)
            elif len(cells) < fewest:
                short_row = line, cells
            else:
                yield line, cells

    def _wrong_width(self, line: int, cells: list[str]) -> ValueError:
        usual = len(self.first_cells)
        return ValueError(f"line {line} has {len(cells)} cells, where the others have {usual}")

    def value_batches(self, size: int, column: int) -> Iterator[list[Row]]:
        """Yield `batches` without the text after the table: the last lines with no value in `column`."""
        batches = self.batches(size)
        batch = next(batches)
        for following in batches:
            if len(following) < _LONGEST_FOOTER:
                batch += following
            else:
                yield batch
                batch = following
        while batch:
            _, cells = batch[-1]
            if _STARTS_LIKE_NUMBER.match(cells[column]) or is_moment(cells[column]):
                yield batch
                return
            batch.pop()

    def numbers(self, rows: list[Row], column: int) -> NDArray[np.float64]:
        """Return a column of these rows as numbers, with NaN where a cell has no value."""
        values = self._plain_numbers([cells[column] for _, cells in rows])
        if values is None:
            values = np.array([read_number(cells[column], self.decimal, line) for line, cells in rows])
        return np.where(np.isfinite(values), values, np.nan)

    def _plain_numbers(self, texts: list[str]) -> NDArray[np.float64] | None:
        """Convert all the cells at once, which is fast. Return None if any has an unusual spelling."""
        if self.decimal == ",":
            joined = "\n".join(texts)
            if "." in joined:
                return None
            texts = joined.replace(",", ".").split("\n")
        try:
            return np.array(texts, np.float64)
        except ValueError:
            return None


def open_table(path: Path, encoding: str | None = None, sparse: bool = False) -> Table:
    """Find a file's layout. A `sparse` table keeps all its columns, as some may start empty or hold text."""
    encoding = find_encoding(path, encoding)
    samples = {delimiter: _first_rows(path, encoding, delimiter) for delimiter in _DELIMITERS}
    for delimiter, rows in samples.items():
        columns = _value_columns(rows)
        if not columns:
            continue
        _, middle_cells = rows[len(rows) // 2]
        if len(middle_cells) == 1 or (delimiter == "," and _has_decimal_commas(rows, columns)):
            continue
        table = _lay_out(path, encoding, delimiter, rows, columns)
        return _with_all_columns(table, rows) if sparse else table
    # No separator splits the rows, so the file can only be a single column.
    rows = samples["\t"]
    if columns := _value_columns(rows):
        return _lay_out(path, encoding, "\t", rows, columns)
    raise ValueError(f"there is no table of numbers in its first {_SAMPLE_LINES} lines")


def open_headed(path: Path, required: Sequence[str]) -> tuple[Table, list[str]]:
    """Return the table under the first row that has the `required` names, and that row in lower case.

    The table may mix text and numbers.
    """
    encoding = find_encoding(path, None)
    for delimiter in _DELIMITERS:
        rows = _first_rows(path, encoding, delimiter)
        for place, (_, header) in enumerate(rows):
            names = [cell.casefold() for cell in header]
            if not set(required) <= set(names):
                continue
            sample = tuple(rows[place + 1 :])
            if not sample:
                raise ValueError("it has no rows under its header")
            decimal = find_decimal_mark(cell for _, cells in sample for cell in cells)
            columns = tuple(range(len(header)))
            return Table(path, encoding, delimiter, decimal, columns, (header,), sample), names
    raise ValueError(f"it has no header with the columns {' and '.join(required)}")


def _first_rows(path: Path, encoding: str, delimiter: str) -> list[Row]:
    return list(itertools.islice(read_rows(path, encoding, delimiter), _SAMPLE_LINES))


def _is_value(cell: str) -> bool:
    text = plain(cell)
    return is_moment(text) if ":" in text else is_number(text)


def _value_columns(rows: list[Row]) -> tuple[int, ...]:
    """Return the columns that hold values in most of the later rows."""
    later = rows[len(rows) // 2 :]
    found = Counter(column for _, cells in later for column, cell in enumerate(cells) if _is_value(cell))
    return tuple(sorted(column for column, count in found.items() if 2 * count > len(later)))


def _has_decimal_commas(rows: list[Row], columns: tuple[int, ...]) -> bool:
    """Return whether two columns of whole numbers are really one column with decimal commas."""
    if columns != (0, 1):
        return False
    lines = [",".join(cells) for _, cells in rows if _is_value(cells[0])]
    if not all(re.fullmatch(r"-?\d+(,\d+([eE][+-]?\d+)?)?", line) for line in lines):
        return False
    head = [cells for _, cells in rows if not _is_value(cells[0])]
    if head:
        return len(head[-1]) == 1
    # Nobody writes a whole number as -0 or as 05.
    return any(re.match(r"-0,|-?\d+,0\d", line) for line in lines)


def _lay_out(path: Path, encoding: str, delimiter: str, rows: list[Row], columns: tuple[int, ...]) -> Table:
    """Part the head from the values, and find the decimal mark."""
    picked = [[cell_at(cells, column) for column in columns] for _, cells in rows]
    # Instruments put settings with numbers in them above the table, so the table is the first long run.
    are_values = [_holds_values(cells) for cells in picked]
    first = next((at for at in range(len(rows)) if all(are_values[at : at + _SHORTEST_RUN])), None)
    if first is None:
        raise ValueError("its rows of numbers are mixed with text")
    while first and _holds_damaged_values(picked[first - 1]):  # never take such a row for the names
        first -= 1
    decimal = find_decimal_mark(cell for cells in picked[first:] for cell in cells)
    head = tuple(cells for _, cells in rows[:first])
    return Table(path, encoding, delimiter, decimal, columns, head, tuple(rows[first:]))


def _holds_values(cells: list[str]) -> bool:
    return _is_value(cells[0]) and all(_is_value(cell) or is_absent(cell) for cell in cells)


def _holds_damaged_values(cells: list[str]) -> bool:
    """Return whether a row is one of values with a spoilt cell, such as `#REF!`, and not a row of names."""
    lead, *rest = cells
    if _is_value(lead):
        return True
    is_lead_spoilt = is_absent(lead) or bool(re.search(r"^#\w+[!?/]|\d[.,]\d", lead))
    are_channel_numbers = rest in ([str(start + n) for n in range(len(rest))] for start in (0, 1))
    return is_lead_spoilt and not are_channel_numbers and all(map(_is_value, rest))


def _with_all_columns(table: Table, rows: list[Row]) -> Table:
    """Widen the table to every column, and take in earlier rows that have a value in its first column."""
    all_cells = [cells for _, cells in rows]
    first = len(table.head)
    while first and _is_value(cell_at(all_cells[first - 1], table.columns[0])):
        first -= 1
    width = max(map(len, all_cells[max(0, first - 1) : first + 1]))
    head = tuple(all_cells[:first])
    return replace(table, columns=tuple(range(width)), head=head, sample=tuple(rows[first:]), is_strict=True)

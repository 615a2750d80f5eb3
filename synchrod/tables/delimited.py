"""Tables of numbers as instruments and spreadsheets save them. Raises ValueError with the cause."""

import csv
import io
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, cast

import numpy as np
from numpy.typing import NDArray

from synchrod.text import guess_code_page, unicode_encoding
from synchrod.zipped import ZIP_DAMAGE, unzipped

_SAMPLE_LINES = 400
_HEAD_BYTES = 1 << 18
_LONGEST_LINE = 1 << 20
csv.field_size_limit(_LONGEST_LINE)
_DELIMITERS = ("\t", ";", ",", "|", " ")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_PART = rf"(\d{{1,4}}|({'|'.join(MONTHS)})[a-z]*)"
_DATE = re.compile(rf"{_PART}[-/. ]{_PART}[-/., ]+\d{{1,4}}", re.I)
_MOMENT = re.compile(
    rf"({_DATE.pattern}[ T,]+)?\d\d?:\d\d:\d\d([.,]\d+)? ?([AP]M)? ?(Z|UTC|GMT|[+-]\d\d:?(\d\d)?)?", re.I
)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?:[,.' \u00a0\u202f\u2019]\d{3})+(?:[.,]\d+)?")
_ABSENT = frozenset(
    {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "inf", "-inf", "+inf", "∞", "-∞"}
)
_TRIM = " \t\u00a0\ufeff\u200b\x1a\0'"

Row = tuple[int, list[str]]  # line number, and cells


def is_moment(cell: str) -> bool:
    """Whether it is a time of day, with or without a date."""
    return bool(_MOMENT.fullmatch(cell))


def _plain(cell: str) -> str:
    """A number's other spellings: wide digits, a typographic minus, and the accountants' negatives."""
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    return re.sub(r"^\(([\d.,]+)\)$|^([\d.,]+)-$", r"-\1\2", text)


def _is_value(cell: str) -> bool:
    cell = _plain(cell)
    return bool(_NUMBER.fullmatch(cell) or _GROUPED.fullmatch(cell)) or is_moment(cell)


@dataclass(frozen=True)
class Table:
    path: Path
    encoding: str
    delimiter: str
    decimal: str
    columns: tuple[int, ...]  # those that hold values
    head: tuple[list[str], ...]  # the rows above the values
    sample: tuple[Row, ...]  # the first rows of values
    is_strict: bool = False  # every row has all its cells, so one that has not is cut or shifted

    def batches(self, size: int) -> Iterator[list[Row]]:
        """The rows of values. Empty rows, comments and repeats of the head are left out."""
        width = max(self.columns) + 1
        rows = (
            (number, cells + [""] * (width - len(cells)))
            for number, cells in self._whole(_rows(self.path, self.encoding, self.delimiter))
            if number >= self.sample[0][0] and not cells[0].startswith("# ") and cells not in self.head
        )
        while batch := list(itertools.islice(rows, size)):
            yield batch

    def _whole(self, rows: Iterator[Row]) -> Iterator[Row]:
        """A short last row is what a file that was still being written ends in."""
        widths, short = {len(self.sample[0][1]), *map(len, self.head[-1:])}, None
        for number, cells in rows:
            is_values = self.is_strict and number >= self.sample[0][0] and any(map(_is_value, cells[:2]))
            is_odd = is_values and (len(cells) < min(widths) or any(cells[max(widths) :]))
            if (short and is_values) or (is_odd and len(cells) > max(widths)):
                line, count = short or (number, len(cells))
                raise ValueError(
                    f"line {line} has {count} cells, where the others have {len(self.sample[0][1])}"
                )
            if is_odd:
                short = number, len(cells)
            else:
                yield number, cells

    def value_batches(self, size: int, column: int) -> Iterator[list[Row]]:
        """Without the lines of text that may follow the table, which have no value in that column."""
        batches = self.batches(size)
        batch = next(batches)
        for following in batches:
            if len(following) < 16:
                batch += following
            else:
                yield batch
                batch = following
        while batch and not (re.match(r"[-+.,(\d\u2212]", cell := batch[-1][1][column]) or is_moment(cell)):
            batch.pop()
        if batch:
            yield batch

    def numbers(self, rows: list[Row], column: int) -> NDArray[np.float64]:
        """NaN where a cell is empty, or says that it has no value."""
        texts = [cells[column] for _, cells in rows]
        try:
            if self.decimal == ".":
                values = np.array(texts, np.float64)
            elif "." not in (joined := "\n".join(texts)):
                values = np.array(joined.replace(",", ".").split("\n"), np.float64)
            else:
                raise ValueError
        except ValueError:
            values = np.array([self._number(cells[column], line) for line, cells in rows])
        return np.where(np.isfinite(values), values, np.nan)

    def _number(self, cell: str, line: int) -> float:
        text = _plain(cell)
        if text.lower() in _ABSENT:
            return np.nan
        whole, mark, fraction = text.partition(self.decimal)
        if _GROUPED.fullmatch(whole):
            whole = re.sub(r"[^\d+-]", "", whole)
        if not _NUMBER.fullmatch(text := whole + mark + fraction) or set(text) & set(".,") - {self.decimal}:
            raise ValueError(
                f"line {line}: {cell[:40]!r} is not a number with the decimal mark {self.decimal!r}"
            )
        return float(text.replace(",", "."))


def open_table(path: Path, encoding: str | None = None, sparse: bool = False) -> Table:
    """A `sparse` table keeps all its columns, since some may start empty or hold text."""
    encoding = _encoding_of(path, encoding)
    tries = []
    for delimiter in _DELIMITERS:
        rows = list(itertools.islice(_rows(path, encoding, delimiter), _SAMPLE_LINES))
        tries.append((delimiter, rows, _value_columns(rows)))
    # A decimal comma splits into twice the columns, so the other marks go first; and a header can veto it.
    for delimiter, rows, columns in tries:
        is_split = bool(rows) and len(rows[len(rows) // 2][1]) > 1
        if columns and is_split and not (delimiter == "," and _has_decimal_commas(rows, columns)):
            table = _lay_out(path, encoding, delimiter, rows, columns)
            return _with_all_columns(table, rows) if sparse else table
    if tries[0][2]:  # a single column
        return _lay_out(path, encoding, *tries[0])
    raise ValueError(f"there is no table of numbers in its first {_SAMPLE_LINES} lines")


def open_headed(path: Path, required: Sequence[str]) -> tuple[Table, list[str]]:
    """A table that may mix text and numbers, under the first row that has these names; and all its names."""
    encoding = _encoding_of(path, None)
    for delimiter in _DELIMITERS:
        rows = list(itertools.islice(_rows(path, encoding, delimiter), _SAMPLE_LINES))
        for place, (_, cells) in enumerate(rows):
            if set(required) <= set(names := [cell.casefold() for cell in cells]):
                if not (sample := tuple(rows[place + 1 :])):
                    raise ValueError("it has no rows under its header")
                decimal = _decimal_mark([cell for _, own in sample for cell in own])
                return Table(
                    path, encoding, delimiter, decimal, tuple(range(len(cells))), (cells,), sample
                ), names
    raise ValueError(f"it has no header with the columns {' and '.join(required)}")


def _encoding_of(path: Path, given: str | None) -> str:
    with _opened(path) as file:
        start = file.read(_HEAD_BYTES)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("it is a workbook; save the sheet as CSV")
    return unicode_encoding(start) or given or guess_code_page(start)


def _with_all_columns(table: Table, rows: list[Row]) -> Table:
    """Its values begin with the first row that has a value where the later ones have their first."""
    first = len(table.head)
    while first and _is_value([*rows[first - 1][1], *[""] * table.columns[0]][table.columns[0]]):
        first -= 1
    width = max(len(cells) for _, cells in rows[max(0, first - 1) : first + 1])
    head = tuple(cells for _, cells in rows[:first])
    return replace(table, columns=tuple(range(width)), head=head, sample=tuple(rows[first:]), is_strict=True)


@contextmanager
def _opened(path: Path) -> Iterator[IO[bytes]]:
    try:
        with path.open("rb") as stored, unzipped(stored) as file:
            yield cast(IO[bytes], file)
    except ZIP_DAMAGE as error:
        raise ValueError(f"it cannot be unzipped: {error}") from None


def _rows(path: Path, encoding: str, delimiter: str) -> Iterator[Row]:
    with _opened(path) as raw, io.TextIOWrapper(raw, encoding, "replace") as file:
        for number, line in enumerate(iter(lambda: file.readline(_LONGEST_LINE), ""), 1):
            if len(line) == _LONGEST_LINE:
                raise ValueError(f"line {number} is longer than {_LONGEST_LINE} characters")
            if '"' in line:
                cells = next(csv.reader([line.strip("\n")], delimiter=delimiter, skipinitialspace=True))
            else:
                cells = line.split() if delimiter == " " else line.rstrip("\n").split(delimiter)
            if any(cells := [cell.strip(_TRIM) for cell in cells]):
                yield number, cells


def _value_columns(rows: list[Row]) -> tuple[int, ...]:
    """Those that hold values in most of the later rows."""
    later = rows[len(rows) // 2 :]
    found = Counter(column for _, cells in later for column, cell in enumerate(cells) if _is_value(cell))
    return tuple(sorted(column for column, count in found.items() if 2 * count > len(later)))


def _has_decimal_commas(rows: list[Row], columns: tuple[int, ...]) -> bool:
    """Whether what looks like two columns is one, under a header of one name."""
    values = [cells for _, cells in rows if _is_value(cells[0])]
    is_pairs = columns == (0, 1) and all(
        re.fullmatch(r"-?\d+(,\d+([eE][+-]?\d+)?)?", ",".join(v)) for v in values
    )
    head = [cells for _, cells in rows if not _is_value(cells[0])]
    if is_pairs and not head and any(re.match(r"-0,|-?\d+,0\d", ",".join(cells)) for cells in values):
        return True
    return is_pairs and bool(head) and len(head[-1]) == 1


def _lay_out(path: Path, encoding: str, delimiter: str, rows: list[Row], columns: tuple[int, ...]) -> Table:
    def holds_values(cells: list[str]) -> bool:
        own = [cells[column] if column < len(cells) else "" for column in columns]
        return _is_value(own[0]) and all(_is_value(cell) or cell.lower() in _ABSENT for cell in own)

    # Instruments put settings with numbers in them above the table, so the table is the first long run.
    marks = [holds_values(cells) for _, cells in rows]
    first = next((at for at in range(len(rows)) if all(marks[at : at + 4])), None)
    if first is None:
        raise ValueError("its rows of numbers are mixed with text")
    while first and _is_damaged_values(rows[first - 1][1], columns):  # never take such a row for the names
        first -= 1
    cells = [cells[column] for _, cells in rows[first:] for column in columns if column < len(cells)]
    head = tuple(cells for _, cells in rows[:first])
    return Table(path, encoding, delimiter, _decimal_mark(cells), columns, head, tuple(rows[first:]))


def _is_damaged_values(cells: list[str], columns: tuple[int, ...]) -> bool:
    lead, *rest = (cells[column] if column < len(cells) else "" for column in columns)
    is_spoilt = lead.lower() in _ABSENT or re.search(r"^#\w+[!?/]|\d[.,]\d", lead)
    are_numbered = rest in ([str(start + n) for n in range(len(rest))] for start in (0, 1))
    return _is_value(lead) or (bool(is_spoilt) and not are_numbered and all(map(_is_value, rest)))


def _decimal_mark(cells: list[str]) -> str:
    """A mark before exactly three digits may group thousands, so other cells must decide."""
    numbers = [_plain(cell) for cell in cells if _is_value(cell) and not is_moment(cell)]
    votes = Counter(
        marks[-1]
        for cell in numbers
        if (marks := re.findall(r"[.,]", cell)) and (len(set(marks)) == 2 or not _GROUPED.fullmatch(cell))
    )
    if votes:
        return str(votes.most_common(1)[0][0])
    if doubtful := next((cell for cell in numbers if "," in cell), None):
        raise ValueError(
            f"the comma in {doubtful!r} may be a decimal mark or group thousands; save it without grouping"
        )
    return "."

"""A text file, gzipped or not, as rows of cells. Raises ValueError with the cause."""

import csv
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from synchrod.text import guess_code_page, unicode_encoding
from synchrod.zipped import ZIP_DAMAGE, unzipped

Row = tuple[int, list[str]]  # line number, and cells

_HEAD_BYTES = 1 << 18
_LONGEST_LINE = 1 << 20
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # xlsx and ods; xls
_TRIM = " \t\u00a0\ufeff\u200b\x1a\0'"

csv.field_size_limit(_LONGEST_LINE)


def find_encoding(path: Path, given: str | None) -> str:
    """Return the file's Unicode encoding if it has one, else the given code page, else a guessed one."""
    with _opened(path) as file:
        start = file.read(_HEAD_BYTES)
    if start.startswith(_WORKBOOK_MARKS):
        raise ValueError("it is a workbook; save the sheet as CSV")
    return unicode_encoding(start) or given or guess_code_page(start)


def read_rows(path: Path, encoding: str, delimiter: str) -> Iterator[Row]:
    """Yield each line that is not empty, with its cells trimmed. Lines are numbered from 1."""
    with _opened(path) as raw, io.TextIOWrapper(raw, encoding, "replace") as file:
        for number, line in enumerate(iter(lambda: file.readline(_LONGEST_LINE), ""), 1):
            if len(line) == _LONGEST_LINE:
                raise ValueError(f"line {number} is longer than {_LONGEST_LINE} characters")
            if '"' in line:
                cells = next(csv.reader([line.strip("\n")], delimiter=delimiter, skipinitialspace=True))
            elif delimiter == " ":
                cells = line.split()
            else:
                cells = line.rstrip("\n").split(delimiter)
            cells = [cell.strip(_TRIM) for cell in cells]
            if any(cells):
                yield number, cells


def cell_at(cells: list[str], column: int) -> str:
    """Return a row's cell in that column, or an empty text if the row is too short."""
    return cells[column] if column < len(cells) else ""


@contextmanager
def _opened(path: Path) -> Iterator[IO[bytes]]:
    try:
        with path.open("rb") as stored, unzipped(stored) as file:
            yield cast(IO[bytes], file)
    except ZIP_DAMAGE as error:
        raise ValueError(f"it cannot be unzipped: {error}") from None

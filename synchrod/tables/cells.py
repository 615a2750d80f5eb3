"""How the cells of result tables are spelled."""

import csv
import math
from collections.abc import Iterable, Sequence
from typing import TextIO

from synchrod.text import printable

_FORMULA_MARKS = ("=", "+", "-", "@")


def write_header(file: TextIO, names: Sequence[str]) -> None:
    """Write a CSV row of names. They come from devices, so one that looks like a formula is quoted."""
    cells = [printable(f"'{name}" if name.startswith(_FORMULA_MARKS) else name) for name in names]
    csv.writer(file, lineterminator="\n").writerow(cells)


def cell(value: float) -> str:
    """Return a number in full precision, or an empty text if it is NaN or infinite."""
    return repr(value) if math.isfinite(value) else ""


def number_or_null(value: float | None) -> float | None:
    """Return the number, or None in place of NaN and infinity, which JSON cannot hold."""
    return value if value is not None and math.isfinite(value) else None


def aligned(rows: Sequence[Sequence[str]], to_the_right: Iterable[int] = ()) -> list[str]:
    """Return the lines of a table for people. The columns `to_the_right` are aligned as numbers."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    numbers = set(to_the_right)
    return [
        "  ".join(
            text.rjust(widths[place]) if place in numbers else text.ljust(widths[place])
            for place, text in enumerate(row)
        ).rstrip()
        for row in rows
    ]

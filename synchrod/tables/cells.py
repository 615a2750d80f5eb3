"""How the cells of result tables are spelled."""

import csv
import math
from collections.abc import Iterable, Sequence
from typing import TextIO

from synchrod.text import printable


def write_header(file: TextIO, names: Sequence[str]) -> None:
    """Names come from devices, so none may start a spreadsheet formula."""
    cells = ["'" * name.startswith(("=", "+", "-", "@")) + printable(name) for name in names]
    csv.writer(file, lineterminator="\n").writerow(cells)


def cell(value: float) -> str:
    """Full precision; empty when absent."""
    return repr(value) if math.isfinite(value) else ""


def number_or_null(value: float | None) -> float | None:
    """JSON has no NaN and no infinity."""
    return value if value is not None and math.isfinite(value) else None


def aligned(rows: Sequence[Sequence[str]], to_the_right: Iterable[int] = ()) -> list[str]:
    """The lines of a table for people. The columns named hold numbers."""
    widths, numbers = [max(map(len, column)) for column in zip(*rows, strict=True)], set(to_the_right)
    return [
        "  ".join(
            text.rjust(widths[place]) if place in numbers else text.ljust(widths[place])
            for place, text in enumerate(row)
        ).rstrip()
        for row in rows
    ]

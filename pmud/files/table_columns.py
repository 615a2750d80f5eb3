"""What each column of a waveform table holds: the time, the row's number, or a channel's samples."""

import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from pmud.files.units import read_unit
from synchrod.tables.delimited import Table
from synchrod.tables.moments import is_moment
from synchrod.tables.row_times import TIME_UNITS_NS
from synchrod.tables.rows import cell_at
from synchrod.tables.time_column import is_time_name
from synchrod.tables.zones import is_zone

_AXIS_NAME = re.compile(r"(.*\b)?x-axis(\b.*)?|[sx]")  # what oscilloscopes call the time
_COUNTER_NAME = re.compile(
    r"|x|#|n|i|nr\.?|no\.?|index|idx|row|sequence|(sample|scan|point)s?( ?(no\.?|number|index|#))?|unnamed: 0"
)
_STEP_LABEL = re.compile(r"increment|sample interval|sampling period|delta.x", re.IGNORECASE)
_UNIT_IN_BRACKETS = re.compile(r"(.*?) *[(\[] *(.*?) *[)\]]")
_UNIT_AFTER_TIME = re.compile(r"(?i)(t|time)(?:[ _/]+| in )(\w+)")
_ROWS_TO_JUDGE = 200


@dataclass(frozen=True)
class Column:
    """One column's place, counted from 0, and its name and unit. Either may be empty."""

    index: int
    name: str
    unit: str

    @property
    def words(self) -> str:
        """The name in lower case, with spaces for underscores."""
        return self.name.casefold().replace("_", " ")

    @property
    def has_time_unit(self) -> bool:
        """Whether the unit is the second or a part of it."""
        return self.unit.lower() in TIME_UNITS_NS


def read_columns(table: Table) -> list[Column]:
    """Return every column, those of text too. The head ends with the names, or with names and then units."""
    last = max(table.columns)
    rows = [cells for cells in table.head if len(cells) > last and any(cells[at] for at in table.columns)]
    units: list[str] = []
    if len(rows) > 1 and all(_fits_row_of_units(rows[-1][at]) for at in table.columns):
        units = [cell.strip("()[] ") for cell in rows.pop()]
    names = rows[-1] if rows else []
    width = max(last + 1, len(table.first_cells))
    return [_column(index, cell_at(names, index), cell_at(units, index)) for index in range(width)]


def _column(index: int, heading: str, unit: str) -> Column:
    name = heading.removeprefix("#").strip() or heading
    parts = _UNIT_IN_BRACKETS.fullmatch(name) or _UNIT_AFTER_TIME.fullmatch(name)
    if parts and parts[1] and _is_unit(parts[2]):
        name, unit = parts.groups()
    return Column(index, f"ch{name}" if name.isdecimal() else name, unit)


def _fits_row_of_units(cell: str) -> bool:
    is_blank_or_bracketed = bool(re.fullmatch(r"-*|[(\[].*[)\]]", cell))
    return is_blank_or_bracketed or _is_unit(cell) or is_zone(cell) or cell.lower() == "local"


def _is_unit(cell: str) -> bool:
    unit = cell.strip("()[] ")
    if unit.lower() in (*TIME_UNITS_NS, "sequence", "v") or unit.lower().startswith("volt"):
        return True
    is_current, factor = read_unit(unit)
    return is_current or factor != 1


def holds_moments(table: Table, column: Column) -> bool:
    """Return whether the column begins with a time of day."""
    return is_moment(cell_at(table.first_cells, column.index))


def is_counter(table: Table, column: Column) -> bool:
    """Return whether the column numbers the rows: it is named so, or not at all, and rises by 1."""
    if holds_moments(table, column) or column.has_time_unit or not _COUNTER_NAME.fullmatch(column.words):
        return False
    steps = _first_steps(table, column)
    return bool(np.median(steps) == 1 and (steps > 0).all())


def find_time_column(table: Table, candidates: list[Column]) -> Column | None:
    """Return the first column that holds times by its cells, its unit or its name, or None."""
    for column in candidates:
        if holds_moments(table, column) or column.has_time_unit:
            return column
        is_named = is_time_name(column.words) or _AXIS_NAME.fullmatch(column.words)
        # A channel may be called T or S too, but its values often fall.
        if is_named and np.count_nonzero(_first_steps(table, column) < 0) <= 2:
            return column
    if len(candidates) < 2:
        return None
    # With another name, or none, the first column is the time if it rises evenly.
    steps = _first_steps(table, candidates[0])
    rises_evenly = len(steps) > 0 and steps.min() > 0.5 * np.median(steps) > 0
    return candidates[0] if rises_evenly else None


def stated_rate(table: Table) -> float | None:
    """Return the samples/s from a step that the head states beside or under its label, or None."""
    rows = [*table.head, []]
    for cells, below in pairwise(rows):
        for column, cell in enumerate(cells):
            if not _STEP_LABEL.fullmatch(cell):
                continue
            for text in (cell_at(cells, column + 1), cell_at(below, column)):
                if re.fullmatch(r"\d*[.,]?\d+([eE][+-]?\d+)?", text) and float(text.replace(",", ".")):
                    return 1 / float(text.replace(",", "."))
    return None


def _first_steps(table: Table, column: Column) -> NDArray[np.float64]:
    """Return the differences between the column's first numbers. The last row is left out: it may be text."""
    rows = next(table.batches(_ROWS_TO_JUDGE))[:-1]
    return np.diff(table.numbers(rows, column.index))

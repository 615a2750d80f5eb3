"""Finding the time column of a table of phasors or readings. Raises ValueError with the cause."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from c37118.timing import SECOND
from synchrod.tables.delimited import Table
from synchrod.tables.grid import find_grid
from synchrod.tables.moments import has_date, is_moment
from synchrod.tables.row_times import MomentTimes, NumberTimes, RowTimes, not_utc, stated_unit_ns
from synchrod.tables.rows import Row, cell_at
from synchrod.tables.zones import ZONE, Heading
from synchrod.text import spaced
from synchrod.times import END_OF_SOC_NS

__all__ = ["ZONE", "TimeColumn", "best_time_column", "find_grid", "is_time_name"]

_TIME_NAME = re.compile(
    r"(?i)(.*\b)?(time ?(stamp)?|date ?time|zeit|temps|tiempo|tempo|время|seconds?)(\b.*)?|t"
)
_PMU_TIME_NAME = re.compile(r"(?i)\b(soc|utc)\b")
_ABOUT_TIME = re.compile(r"(?i)zone|offset|quality|base|error")


class TimeColumn:
    """The column that times a table's rows, found by its cells or else by its name.

    `has_origin` says whether the user gave the first row's time, and is None where the user cannot.
    `among` are the columns that may hold times; the default is all.
    """

    def __init__(
        self,
        table: Table,
        headings: Sequence[Heading],
        has_origin: bool | None,
        among: Sequence[int] | None = None,
    ) -> None:
        among = among or range(len(headings))
        option = None if has_origin is None else "--origin"
        with_moments = [column for column in among if is_moment(cell_at(table.first_cells, column))]
        candidates = with_moments or [column for column in among if _is_named_as_time(headings[column])]
        if not candidates:
            raise ValueError('it has no column of times; name one "time"')
        column = best_time_column(table, headings, candidates)
        self._times: RowTimes
        if with_moments:
            self._times = MomentTimes(table, headings, column, among, bool(has_origin), option)
        else:
            self._times = _number_times(table, headings[column], column)
            if self._times.zone and not has_origin:
                raise not_utc(self._times.zone, option)
        #: The columns that the time is read from. The last one holds the time of day, or the number.
        self.columns = self._times.columns
        #: Whether the times count from 1970.
        self.is_dated = self._times.is_dated

    def of(self, rows: list[Row]) -> NDArray[np.int64]:
        """Return each row's time in ns. Give the rows in the file's order."""
        return self._times.of(rows)


def is_time_name(name: str) -> bool:
    """Return whether a name, with its words apart, has a word for time in one of several languages."""
    return bool(_TIME_NAME.fullmatch(name))


def best_time_column(table: Table, headings: Sequence[Heading], candidates: Sequence[int]) -> int:
    """Choose among columns of times: UTC counts most, then having dates, then a time's name, then place."""

    def merits(column: int) -> tuple[bool, bool, bool]:
        is_utc = "utc" in " ".join(headings[column]).lower()
        return is_utc, has_date(cell_at(table.first_cells, column)), _is_named_as_time(headings[column])

    return max(candidates, key=merits)


def _is_named_as_time(heading: Heading) -> bool:
    _, name, _ = heading
    words = spaced(name)
    return bool(is_time_name(words) or _PMU_TIME_NAME.search(words)) and not _ABOUT_TIME.search(words)


def _number_times(table: Table, heading: Heading, column: int) -> NumberTimes:
    cell = cell_at(table.first_cells, column)
    if not re.fullmatch(r"[-+\d.,eE ]+", cell):
        zone = ZONE.search(cell) if ":" in cell else None
        if zone:
            raise ValueError(f'line {table.first_line}: write "{zone[0]}" as an offset, such as +01:00')
        raise ValueError(
            f"line {table.first_line}: {cell[:40]!r} is not a time; "
            "a spreadsheet must save it in full, as yyyy-mm-dd hh:mm:ss.000"
        )
    unit_ns = stated_unit_ns(heading)
    first = abs(float(table.numbers([table.sample[0]], column)[0]))
    if unit_ns == SECOND and first * SECOND > END_OF_SOC_NS:  # since 1970, in a finer unit
        unit_ns = next((finer for finer in (10**6, 10**3) if first * finer < END_OF_SOC_NS), 1)
    return NumberTimes(table, heading, column, unit_ns)

"""Each row's time, from a column of numbers or a column of moments. Raises ValueError with the cause.

A column is *dated* if it says on which day its rows lie: it has dates, or it counts from 1970. Otherwise it
gives only the distance between rows.

Dated times may still not be usable as UTC: the table may state another zone, or 03/04/2027 may be March or
April. The user can then give the first row's time with an option, and the column is read as *relative*: only
the distance between rows is taken from it. Such a column must keep to one zone, because the rows on both
sides of a change to summer time are not the distance apart that they seem to be.
"""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal, InvalidOperation

import numpy as np
from numpy.typing import NDArray

from c37118.leaps import DAY
from c37118.timing import SECOND
from synchrod.tables import moments, zones
from synchrod.tables.delimited import Table
from synchrod.tables.moments import AmbiguousDate, Calendar, Date, Moment
from synchrod.tables.rows import Row, cell_at
from synchrod.tables.zones import Heading
from synchrod.times import END_OF_SOC_NS, parse_time

#: Nanoseconds in each unit that a column of numbers may state, by its name in lower case.
TIME_UNITS_NS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), SECOND),
    **dict.fromkeys(("ms", "msec", "milliseconds"), 10**6),
    **dict.fromkeys(("us", "\u00b5s", "\u03bcs"), 10**3),  # the micro sign, and the Greek letter
    "ns": 1,
}
_EARLIEST_DATED_NS = 10**8 * SECOND  # a number beyond three years counts from 1970
_ROWS_PER_BATCH = 1024


def not_utc(zone: str, option: str | None) -> ValueError:
    """Return the error for times in another zone. `option` is the one that gives the first row's time."""
    return ValueError(f'its times are "{zone}"; save them in UTC{_or_give(option)}')


def _or_give(option: str | None) -> str:
    return f", or give the first row's in UTC ({option})" if option else ""


def stated_unit_ns(heading: Heading) -> int:
    """Return the nanoseconds in the heading's unit, or in the last word of its name. The default is 1 s."""
    _, name, unit = heading
    word = unit or re.split("[ _/]", name)[-1].strip("()[]")
    return TIME_UNITS_NS.get(word.lower(), SECOND)


class NumberTimes:
    """A column that counts seconds, or a finer unit, from 1970 or from any other instant."""

    def __init__(self, table: Table, heading: Heading, column: int, unit_ns: int) -> None:
        self._table = table
        self._column = column
        self._unit_ns = unit_ns
        self._first = float(table.numbers([table.sample[0]], column)[0])
        self.columns = [column]
        self.is_dated = abs(self._first) * unit_ns > _EARLIEST_DATED_NS
        #: A zone other than UTC. A count has no zone, so only the column's own heading can give it one.
        self.zone = zones.zone_in_headings([heading])

    @property
    def start_ns(self) -> int | None:
        """The first row's time in ns since 1970, or None if the column does not tell it."""
        if not self.is_dated or not 0 < self._first * self._unit_ns < END_OF_SOC_NS:
            return None
        return round(Decimal(repr(self._first)) * self._unit_ns)

    def of(self, rows: list[Row]) -> NDArray[np.int64]:
        """Return each row's time in ns from the column's zero."""
        numbers = self._table.numbers(rows, self._column)
        is_usable = np.abs(numbers) * self._unit_ns < END_OF_SOC_NS
        if not is_usable.all():
            line, _ = rows[int(is_usable.argmin())]
            raise ValueError(f"line {line} has no usable time")
        # A float cannot hold nanoseconds since 1970, so the whole units are scaled as integers.
        whole = np.floor(numbers)
        fraction_ns = np.rint((numbers - whole) * self._unit_ns).astype(np.int64)
        times_ns: NDArray[np.int64] = whole.astype(np.int64) * self._unit_ns + fraction_ns
        return times_ns

    def elapsed(self, rows: list[Row]) -> NDArray[np.float64]:
        """Return each row's time in seconds from the first row's, not rounded to whole nanoseconds."""
        seconds = (self._table.numbers(rows, self._column) - self._first) * (self._unit_ns / SECOND)
        if np.isnan(seconds).any():
            line, _ = rows[int(np.isnan(seconds).argmax())]
            raise ValueError(f"line {line} has no time")
        return seconds

    def resolution(self) -> float:
        """Return how finely the times are written, in seconds. This reads the whole table."""
        if math.isnan(self._first):
            raise ValueError(f"line {self._table.first_line} has no time")
        table, column = self._table, self._column
        batches = table.value_batches(_ROWS_PER_BATCH, table.columns[0])
        largest = max(abs(self._first), *(abs(table.numbers(rows[-1:], column)[0]) for rows in batches))
        texts = [cells[column] for _, cells in table.sample if column < len(cells)]
        return self._unit_ns / SECOND * _last_digit(texts, float(largest))


def _last_digit(texts: list[str], largest: float) -> float:
    """Return the worth of the last digit. Numbers have fixed decimals, or a fixed count of digits."""
    try:
        written = [Decimal(text.replace(",", ".").replace("\u2212", "-")).as_tuple() for text in texts]
    except InvalidOperation:
        return 0.0
    exponents = {number.exponent for number in written if isinstance(number.exponent, int)}
    worth = max(10.0 ** min(exponents), 4 * math.ulp(largest))
    if len(exponents) == 1 and not any("e" in text.lower() for text in texts):
        return worth
    digits = max(6, *(len(number.digits) for number in written))  # printf's %g gives six
    return max(worth, 10.0 ** (math.floor(math.log10(largest or 1)) - digits + 1))


class MomentTimes:
    """A column of times of day, with their dates in the same cell, in another column, or nowhere.

    The date may come from any of the columns `among`. Unless `is_relative`, a row that cannot be read as UTC
    is refused, and the error names `option`.
    """

    def __init__(
        self,
        table: Table,
        headings: Sequence[Heading],
        column: int,
        among: Sequence[int],
        is_relative: bool,
        option: str | None = None,
    ) -> None:
        self._table = table
        self._is_relative = is_relative
        self._option = option
        self._calendar = Calendar(is_relative)
        self._column = column
        self._parts = _columns_of_moment(table.first_cells, column, among)
        #: The columns that the time is read from. The last one holds the time of day.
        self.columns = [*(part for part in self._parts if part != column), column]
        self.zone_columns = []
        self._table_zone = zones.zone_in_headings(headings[part] for part in self._parts)
        if not zones.says_utc(headings[column]):
            found = zones.find_zone_columns(table, headings, self._parts[-1])
            self.zone_columns = [other for other in found if other in among]
            self._table_zone = self._table_zone or zones.zone_in_head(table, column)

        first = self._read(table.sample[0])
        self._first_date = first.date
        #: The first row's zone if that is not UTC and the row gives no offset; else empty.
        self.zone = self._zone_of(first, table.first_cells)
        self.is_dated = bool(first.date) and not self._has_placeholder_date()
        self._last_ns = first.time_ns
        self._first_ns = self._time_ns(table.sample[0])

    @property
    def start_ns(self) -> int | None:
        """The first row's time in ns since 1970, as if in UTC. None if it has no date or an ambiguous one."""
        if not self.is_dated or Date.read(self._first_date).doubt or self._first_ns < 0:
            return None
        return self._first_ns

    def of(self, rows: list[Row]) -> NDArray[np.int64]:
        """Return each row's time in ns since 1970, or since the first midnight. Give the rows in order."""
        return np.array([self._time_ns(row) for row in rows], np.int64)

    def elapsed(self, rows: list[Row]) -> NDArray[np.float64]:
        """Return each row's time in seconds from the first row's."""
        return np.asarray((self.of(rows) - self._first_ns) / 1e9)

    def resolution(self) -> float:
        """Return how finely the times are written, in seconds."""
        return 10.0 ** -most_decimals(self._table, self._column)

    def _has_placeholder_date(self) -> bool:
        """Return whether a relative column has a date like 1/0/1900, as programs write for a duration."""
        date = Date.read(self._first_date)
        if not self._is_relative or (date.is_year_first and len(self._parts) == 1):
            return False
        try:
            self._calendar.midnight_ns(self._first_date)
        except ValueError:
            return True
        return False

    def _time_ns(self, row: Row) -> int:
        line, cells = row
        moment = self._read(row)
        self._check_zone(self._zone_of(moment, cells), line)
        if moment.date and self.is_dated:
            self._last_ns = self._midnight_ns(moment.date, row) + moment.time_ns
            return self._last_ns
        # A row with no date lies on the day that brings it nearest to the row before.
        if line == self._table.first_line:
            self._last_ns = moment.time_ns
        else:
            self._last_ns = moment.time_ns + DAY * round((self._last_ns - moment.time_ns) / DAY)
        return self._last_ns

    def _text(self, cells: list[str]) -> str:
        if len(self._parts) == 1:
            return cells[self._column]
        return " ".join([cell_at(cells, part) for part in self._parts]).strip()

    def _read(self, row: Row) -> Moment:
        line, cells = row
        text = self._text(cells)
        try:
            moment = moments.read_moment(text) or self._shortened(text, line)
        except ValueError:
            raise _impossible(line) from None
        if moment is None:
            raise ValueError(f"line {line}: {text[:40]!r} is not a time like the first row's")
        return moment

    def _shortened(self, text: str, line: int) -> Moment | None:
        """Read an ISO time whose writer left out its zero seconds, if it follows the row before at once."""
        match = re.fullmatch(r"(\d{4}-\d\d-\d\d)(?:[ T](\d\d:\d\d)(.*))?", text)
        if match is None or line == self._table.first_line:
            return None
        date, minutes, zone = match.groups()
        with suppress(ValueError):
            if abs(parse_time(text) - self._last_ns) <= SECOND:
                return moments.read_moment(f"{date} {minutes or '00:00'}:00{zone or ''}")
        return None

    def _midnight_ns(self, date: str, row: Row) -> int:
        try:
            return self._calendar.midnight_ns(date)
        except AmbiguousDate as doubt:
            line, cells = row
            advice = f"save the dates as yyyy-mm-dd{_or_give(self._option)}"
            raise ValueError(f"line {line}: in {cells[self._parts[0]][:40]!r} {doubt}; {advice}") from None
        except ValueError:
            line, _ = row
            raise _impossible(line) from None

    def _zone_of(self, moment: Moment, cells: list[str]) -> str:
        """Return the row's zone; empty for UTC. The cell's own word counts first, and the heading's last."""
        if moment.is_utc:
            return ""
        if moment.zone:
            return "" if zones.is_utc(moment.zone) else moment.zone
        for column in self.zone_columns:
            zone = cell_at(cells, column)
            if not zones.is_utc(zone):
                return zone[:40]
        return self._table_zone

    def _check_zone(self, zone: str, line: int) -> None:
        if zone and not self._is_relative:
            raise not_utc(zone, self._option)
        if zone != self.zone:
            raise ValueError(
                f'line {line}: its times change from "{self.zone or "UTC"}" to "{zone or "UTC"}"; '
                "save them in UTC, or each with its offset, such as +01:00"
            )


RowTimes = NumberTimes | MomentTimes


def most_decimals(table: Table, column: int) -> int:
    """Return the most decimals that the seconds have in the first rows of a column of moments."""
    return max(moments.decimals(cell_at(cells, column)) for _, cells in table.sample)


def _columns_of_moment(cells: list[str], column: int, among: Sequence[int]) -> list[int]:
    """Return the columns that spell a moment, in order: any date, the time of day, and any AM or PM."""
    parts = [column]
    if not moments.has_date(cells[column]):
        parts = [other for other in among if moments.is_date(cell_at(cells, other))][:1] + parts
    if cell_at(cells, column + 1).upper() in ("AM", "PM"):
        parts.append(column + 1)
    return parts


def _impossible(line: int) -> ValueError:
    return ValueError(f"line {line} has an impossible date or time")

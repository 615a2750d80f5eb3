"""Dates and times of day as tables spell them.

A *moment* is a cell with a time of day. A date may stand before the time, and a zone after it. A date has
three parts, whose order is certain only if the year is first or the month is a word. `Calendar` settles the
order of the others, from the dates that a table holds.
"""

import re
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from c37118.leaps import DAY
from c37118.timing import SECOND
from synchrod.tables.numbers import is_number
from synchrod.times import fraction_ns, full_year, midnight_ns

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE = r"(\d{1,4}|[a-z]{3})[a-z]*([-/. ]+)(\d\d?|[a-z]{3})[a-z]*[-/., ]+(\d{1,4})"
_DATE_ALONE = re.compile(_DATE, re.IGNORECASE)
_MOMENT = re.compile(
    rf"""(?:(?P<date>{_DATE})[ t,]+)?
    (?P<clock>\d\d?:\d\d:\d\d)(?:[.,](?P<fraction>\d+))?
    \ ?(?P<half>[ap]m\b|[ap]m(?=z|utc|gmt))?
    \ ?(?P<utc>z|utc|gmt)?
    (?:\ ?(?P<offset>[+-](?:\d\d|(?<=[ct][+-])\d):?(?:\d\d)?))?
    (?:\ ?[(\[]?(?<![a-z])(?P<zone>[a-z]{{2,5}}|[a-z]+/[\w/+-]+)[)\]]?)?""",
    re.IGNORECASE | re.VERBOSE,
)
_FIELDS = ("date", "clock", "fraction", "half", "utc", "offset", "zone")
_DAY_FIRST, _MONTH_FIRST, _YEAR_FIRST = "dmy", "mdy", "ymd"


class Moment(NamedTuple):
    """What one cell says of a time."""

    date: str  # as written; empty if there is none
    time_ns: int  # from that date's midnight, less any offset from UTC
    is_utc: bool  # the cell says UTC or gives its offset, so no zone stated elsewhere applies
    zone: str  # a name such as CET after the time; empty if there is none


class AmbiguousDate(ValueError):
    """A date can be read in two ways. The message says which two parts cannot be told apart."""


def is_moment(cell: str) -> bool:
    """Return whether the cell is a time of day, with or without a date and a zone."""
    return bool(_MOMENT.fullmatch(cell))


def has_date(cell: str) -> bool:
    """Return whether the cell is a time of day with a date."""
    match = _MOMENT.fullmatch(cell)
    return bool(match and match["date"])


def is_date(cell: str) -> bool:
    """Return whether the cell is a date with no time. The number 1.5e-03 has three parts too, but is none."""
    return bool(_DATE_ALONE.fullmatch(cell)) and not is_number(cell)


def decimals(cell: str) -> int:
    """Return how many decimals the seconds of a moment have; 0 for any other cell."""
    match = _MOMENT.fullmatch(cell)
    return len(match["fraction"] or "") if match else 0


def read_moment(cell: str) -> Moment | None:
    """Return what the cell says, or None if it is no moment. Raises ValueError for a time such as 25:61."""
    match = _MOMENT.fullmatch(cell)
    if match is None:
        return None
    date, clock, fraction, half, utc, offset, zone = match.group(*_FIELDS)
    time_ns = _whole_seconds(clock, half, offset) * SECOND + fraction_ns(fraction or "")
    return Moment(date or "", time_ns, bool(utc or offset), zone or "")


@lru_cache(maxsize=16)  # many rows lie in the same second
def _whole_seconds(clock: str, half: str | None, offset: str | None) -> int:
    """Return the seconds from UTC's midnight to a time such as 01:02:03, "PM", "+01:00"."""
    hours, minutes, seconds = map(int, clock.split(":"))
    if half:
        hours %= 12
        if half.lower() == "pm":
            hours += 12
    if hours > 24 or minutes > 59 or seconds > 60:
        raise ValueError("there is no such time of day")
    if offset:
        minutes -= _offset_minutes(offset)
    return (60 * hours + minutes) * 60 + seconds


def _offset_minutes(offset: str) -> int:
    """Return the minutes in an offset such as +1, -05, +0530 or +05:30."""
    digits = offset[1:].replace(":", "")
    minutes = 60 * int(digits) if len(digits) <= 2 else 60 * int(digits[:-2]) + int(digits[-2:])
    if minutes >= 24 * 60:
        raise ValueError("there is no such offset")
    return -minutes if offset.startswith("-") else minutes


class Date(NamedTuple):
    """The three parts of a date, in the order in which they are written."""

    first: str
    separator: str  # after the first part
    middle: str
    last: str

    @classmethod
    def read(cls, text: str) -> "Date":
        """Split a date into its parts. Raises ValueError if the text is no date."""
        match = _DATE_ALONE.fullmatch(text.lower())
        if match is None:
            raise ValueError("it is no date")
        return cls(*match.groups())

    @property
    def is_year_first(self) -> bool:
        """Whether the date begins with a year of four digits."""
        return len(self.first) == 4

    @property
    def certain_order(self) -> str | None:
        """The order of the parts if a leading year or a month's name shows it, else None."""
        if self.is_year_first:
            return _YEAR_FIRST
        if not self.first.isdecimal():
            return _MONTH_FIRST
        return None if self.middle.isdecimal() else _DAY_FIRST

    @property
    def doubt(self) -> str:
        """The two parts that could change places, in words; empty if none could. Dots mean day first."""
        if self.certain_order or self.separator == ".":
            return ""
        first, middle = int(self.first), int(self.middle)
        if first <= 12 and middle <= 12 and first != middle:
            return "the day and the month"
        if first > 12 and len(self.last) <= 2:
            return "the day and the year"
        return ""

    def midnight_ns(self, order: str) -> int:
        """Return the day's start in ns since 1970, for an order such as "dmy". Raises ValueError."""
        parts = dict(zip(order, (self.first, self.middle, self.last), strict=True))
        year = int(parts["y"]) if len(parts["y"]) > 2 else full_year(int(parts["y"]))
        month = int(parts["m"]) if parts["m"].isdecimal() else _MONTHS.index(parts["m"]) + 1
        return midnight_ns(year, month, int(parts["d"]))


class Calendar:
    """Reads the dates of one table, all in the same order of day, month and year.

    The first date that can be read in only one way settles the order. A date before that raises
    `AmbiguousDate`, unless `is_relative` says that only the distance from the first date matters.
    """

    def __init__(self, is_relative: bool) -> None:
        self._is_relative = is_relative
        self._order: str | None = None
        self._first: Date | None = None  # read day first, while the order was open
        self._shift_ns = 0  # keeps later dates in step with that reading
        self._last_text = ""
        self._last_ns = 0

    def midnight_ns(self, text: str) -> int:
        """Return the start of that date in ns since 1970. Raises ValueError if there is no such date."""
        if text != self._last_text:
            self._last_ns = self._read(Date.read(text))
            self._last_text = text
        return self._last_ns

    def _read(self, date: Date) -> int:
        if date.certain_order:
            return date.midnight_ns(date.certain_order)
        if self._order is None:
            self._settle_order(date)
        return date.midnight_ns(self._order or _DAY_FIRST) + self._shift_ns

    def _settle_order(self, date: Date) -> None:
        if date.doubt and not self._is_relative:
            raise AmbiguousDate(f"{date.doubt} cannot be told apart")
        if self._first and self._is_relative:
            self._order = _order_of_neighbours(self._first, date)
        is_open = bool(date.doubt) or int(date.first) == int(date.middle)
        if self._order is None and not is_open:
            self._order = _DAY_FIRST if int(date.middle) <= 12 else _MONTH_FIRST
        if self._order is None:
            self._first = self._first or date
        elif self._first:
            self._shift_ns = self._first.midnight_ns(_DAY_FIRST) - self._first.midnight_ns(self._order)


def _order_of_neighbours(one: Date, other: Date) -> str | None:
    """Return the order in which two dates are one day apart, or None. After 03/04 comes 04/04, or 03/05."""
    for order in (_DAY_FIRST, _MONTH_FIRST, _YEAR_FIRST):
        with suppress(ValueError):
            if abs(one.midnight_ns(order) - other.midnight_ns(order)) == DAY:
                return order
    return None

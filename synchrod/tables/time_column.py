"""The time column of a recording's table, and the grid that it lies on. Raises ValueError."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from c37118.leaps import DAY
from c37118.timing import SECOND
from synchrod.tables.delimited import MONTHS, Row, Table
from synchrod.text import spaced
from synchrod.times import fraction_ns, to_ns

Integers = NDArray[np.int64]

_TIME_NAME = re.compile(
    r"(?i)(.*\b)?(time ?(stamp)?|date ?time|zeit|temps|tiempo|tempo|время|seconds?|soc|utc)(\b.*)?|t"
)
_DATE = r"(\d{1,4}|[a-z]{3})[a-z]*[-/. ]+(\d\d?|[a-z]{3})[a-z]*[-/., ]+(\d{1,4})"
_CLOCK = r"(\d\d?):(\d\d):(\d\d)(?:[.,](\d+))? ?([ap]m)? ?(?:z|utc|gmt|([+-])(\d\d):?(\d\d)?)?"
_MOMENT = re.compile(rf"(?:{_DATE}[ t,]+)?{_CLOCK}")
_UNITS_NS = {"ms": 10**6, "us": 10**3, "µs": 10**3, "ns": 1}
_SINCE_1970 = 10**8  # s; a time beyond three years is a date
_MIXED_RATES = (300, 600, 1200)  # the grids of PMUs at 50 and at 60 Hz in one table
#: Any but UTC: an abbreviation, a word, a name such as Europe/Berlin, or an offset that is not 0.
ZONE = re.compile(
    r"\b(?:[A-Z]{1,2}[SD]T|[ECMP]T|(?i:[cew]et|[ce]est|mes?z|msk|[ecmp][sd]t|[bijk]st|(?:hk|sg|br)t|wib|"
    r"(?:a[ecw]|nz|sa)[sd]t|local|lokal|ortszeit|eastern|central|mountain|"
    r"(?:africa|america|asia|atlantic|australia|canada|europe|pacific)/[\w /]+|pacific))\b|"
    r"(?i:\b(?:utc|gmt) ?|(?<![^ (\[]))[-+\u2212] ?(?!0+(?::00)?\b(?![:.]))\d[\d:.]*"
)
_ZONE_COLUMN = re.compile(r"(?i)time ?zone|tz|(utc|gmt|time) ?offset")
_ABOUT_TIME = re.compile(r"(?i)zone|offset|quality|base|error")
_NO_OFFSET = re.compile(r"(?i)((etc/)?utc|gmt|z)?[-+0:.]*")
_ADVICE = "save the dates as yyyy-mm-dd"
_ON_GRID = 1_600_000  # ns; times are often cut to milliseconds


class TimeColumn:
    def __init__(
        self,
        table: Table,
        headings: Sequence[tuple[str, str, str]],
        has_origin: bool | None,
        among: Sequence[int] | None = None,
    ) -> None:
        """`has_origin` is None where none can be given. `among` are the columns that may hold times."""
        self._table, self._has_origin = table, has_origin
        self._or_origin = "" if has_origin is None else ", or give the first row's in UTC (--origin)"
        cells = [*table.sample[0][1], *[""] * len(headings)][: len(headings)]
        names = {n: spaced(headings[n][1]) for n in among or range(len(headings))}
        zones = [n for n, name in names.items() if _ZONE_COLUMN.fullmatch(name)]
        named = [
            n for n, name in names.items() if _TIME_NAME.fullmatch(name) and not _ABOUT_TIME.search(name)
        ]
        moments = [n for n in names if _MOMENT.fullmatch(cells[n].lower())]
        if not moments and not named:
            raise ValueError('it has no column of times; name one "time"')
        dated = [n for n in moments if re.match(_DATE + "[ t,]", cells[n].lower())]
        self._index = min(
            moments or named,
            key=lambda n: ("utc" not in " ".join(headings[n]).lower(), n not in dated, n not in named),
        )
        _, name, unit = headings[self._index]
        told = ZONE.findall(spaced(f"{name} {unit}"))
        told += [cells[n][:40] for n in zones if not _NO_OFFSET.fullmatch(cells[n])]
        self._zone = told[0] if told and not has_origin else None  # then each time must have its offset
        if self._zone and not moments:
            raise self._not_utc()
        if zone := ZONE.search(cells[self._index]) if not moments and ":" in cells[self._index] else None:
            raise ValueError(f'line {table.sample[0][0]}: write "{zone[0]}" as an offset, such as +01:00')
        is_clock = moments and self._index not in dated
        dates = [n for n in names if is_clock and re.fullmatch(_DATE, cells[n].lower())]
        self.columns = [*dates[:1], self._index]
        self._are_moments = bool(moments)
        if not moments and not re.fullmatch(r"[-+\d.,eE ]+", cells[self._index]):
            raise ValueError(
                f"line {table.sample[0][0]}: {cells[self._index][:40]!r} is not a time; "
                "a spreadsheet must save it in full, as yyyy-mm-dd hh:mm:ss.000"
            )
        self._unit_ns = _UNITS_NS.get((unit or re.split("[ _/]", name)[-1]).lower(), SECOND)
        self._is_day_first: bool | None = None
        self._last_of_day = self._days = 0
        if moments:
            parts = self._parts(table.sample[0])
            self.is_dated = parts[0] is not None
        else:
            first = abs(float(table.numbers([table.sample[0]], self._index)[0]))
            if self._unit_ns == SECOND and first > 2**32:  # since 1970, in a finer unit
                self._unit_ns = next((unit for unit in (10**6, 10**3) if first * unit < 2**32 * SECOND), 1)
            self.is_dated = first * self._unit_ns > _SINCE_1970 * SECOND

    def _not_utc(self) -> ValueError:
        return ValueError(f'its times are "{self._zone}"; save them in UTC{self._or_origin}')

    def _parts(self, row: Row) -> tuple[str | None, ...]:
        text = " ".join(row[1][column] for column in self.columns)
        if not (match := _MOMENT.fullmatch(text.lower())):
            raise ValueError(f"line {row[0]}: {text[:40]!r} is not a time like the first row's")
        if self._zone and not (match[9] or text.lower().endswith(("z", "utc", "gmt"))):
            raise self._not_utc()
        return match.groups()

    def of(self, rows: list[Row]) -> Integers:
        if self._are_moments:
            return np.array([self._moment(row) for row in rows], np.int64)
        numbers = self._table.numbers(rows, self._index)
        if (is_wrong := ~(np.abs(numbers) * self._unit_ns < 2**32 * SECOND)).any():
            raise ValueError(f"line {rows[int(is_wrong.argmax())][0]} has no usable time")
        whole = np.floor(numbers)
        times: Integers = whole.astype(np.int64) * self._unit_ns + np.rint(
            (numbers - whole) * self._unit_ns
        ).astype(np.int64)
        return times

    def _moment(self, row: Row) -> int:
        parts = self._parts(row)
        one, two, three, hour, minute, second, fraction, half, sign, zone_hours, zone_minutes = parts
        hours = int(hour or 0) % 12 + 12 * (half == "pm") if half else int(hour or 0)
        zone = (60 * int(zone_hours or 0) + int(zone_minutes or 0)) * (-1 if sign == "-" else 1)
        time_ns = ((60 * hours + int(minute or 0) - zone) * 60 + int(second or 0)) * SECOND + fraction_ns(
            fraction or ""
        )
        try:
            if hours > 24 or int(minute or 0) > 59 or int(second or 0) > 60:
                raise ValueError
            if one and two and three:
                return _midnight_ns(one, two, three, self._reads_day_first(row, one, two, three)) + time_ns
        except (ValueError, OverflowError) as error:
            if isinstance(error, _Ambiguous):
                raise
            raise ValueError(f"line {row[0]} has an impossible date or time") from None
        self._days += round((self._last_of_day - time_ns) / DAY) if row[0] > self._table.sample[0][0] else 0
        self._last_of_day = time_ns
        return self._days * DAY + time_ns

    def _reads_day_first(self, row: Row, one: str, two: str, three: str) -> bool:
        """One day's table shows the order only if its day is past the twelfth. Dots mean day first."""
        if len(one) == 4 or not (one + two).isdecimal():
            return one.isdecimal()
        if self._is_day_first is None:
            text = row[1][self.columns[0]]
            if (
                int(one) <= 12
                and int(two) <= 12
                and one != two
                and f"{one}.{two}" not in text
                and not self._has_origin
            ):
                raise _Ambiguous(
                    f"line {row[0]}: in {text[:40]!r} the day and the month cannot be told apart; "
                    f"{_ADVICE}{self._or_origin}"
                )
            if len(three) <= 2 and int(one) > 12 and f"{one}.{two}" not in text and not self._has_origin:
                raise _Ambiguous(
                    f"line {row[0]}: in {text[:40]!r} the day and the year cannot be told apart; "
                    f"{_ADVICE}{self._or_origin}"
                )
            if int(one) != int(two):
                self._is_day_first = int(two) <= 12
        return self._is_day_first is not False


class _Ambiguous(ValueError):
    pass


@lru_cache(maxsize=16)
def _midnight_ns(one: str, two: str, three: str, is_day_first: bool) -> int:
    year, month, day = (
        (one, two, three) if len(one) == 4 else (three, two, one) if is_day_first else (three, one, two)
    )
    full_year = int(year) + (0 if len(year) > 2 else 2000 if int(year) < 70 else 1900)
    if not 1970 <= full_year <= 2105:
        raise ValueError
    return to_ns(
        datetime(
            full_year, int(month) if month.isdecimal() else MONTHS.index(month) + 1, int(day), tzinfo=UTC
        )
    )


def find_grid(times_ns: Integers) -> int:
    """The rate whose instants these sorted times lie on, counted from the first."""
    steps = np.diff(times_ns)
    if not len(steps) or np.median(steps) == 0:
        cause = "its times repeat: they need their fractions of a second, and a row must hold all the PMUs"
        raise ValueError(cause if len(steps) else "it has only one row")
    usual = np.percentile(steps[steps > 0], 25, method="lower")
    guess = max(1, round(SECOND / steps[(steps > usual / 2) & (steps < 1.45 * usual)].mean()))
    for rate in (guess, *_MIXED_RATES) if guess <= 240 else _MIXED_RATES:
        turns = steps * (rate / SECOND)
        misses = np.abs(turns - np.rint(turns)) * (SECOND / rate)
        tolerance = max(_ON_GRID, 0.2 * SECOND / rate) if rate == guess <= 240 else 10_000
        if np.mean(misses <= tolerance) > 0.99:
            return rate
    raise ValueError(f"its rows are about {usual / 1e6:.4g} ms apart, and on no grid of 1 to 240 a second")

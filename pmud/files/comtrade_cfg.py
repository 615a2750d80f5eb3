"""The CFG part of a COMTRADE record, revisions 1991, 1999 and 2013."""

import math
import re
from dataclasses import dataclass

from pmud.clocks.base import ClockState
from pmud.files.units import read_unit
from pmud.sources.base import LARGEST_SKEW
from synchrod.times import fraction_ns, full_year, midnight_ns

DATA_TYPES = ("ASCII", "BINARY", "BINARY32", "FLOAT32")
_SMALLEST_ADC = 2047  # counts


@dataclass(frozen=True)
class AnalogLine:
    """What the CFG says of one analog channel, with its ratio and unit prefix applied."""

    name: str
    is_current: bool
    gain: float  # raw value to primary V or A
    offset: float
    skew: float  # s
    largest: float  # raw value that the recorder can give, by its own word; 0 when it does not say


@dataclass(frozen=True)
class Cfg:
    """What is needed of a CFG to read, scale and time the samples."""

    analogs: list[AnalogLine]
    status_count: int
    revision: int
    nominal: int | None
    rates: list[tuple[float, int]]  # samples/s, and the last sample at that rate; empty: use the time stamps
    declared: int  # samples
    start_ns: int | None  # UTC if the file states its zone
    clock: ClockState
    data_type: str
    tick: float  # s per unit of the time stamps


class _Lines:
    """The CFG's lines, taken in order. Raises ValueError with the line's number and what it should be."""

    def __init__(self, text: str) -> None:
        numbered = enumerate(re.split(r"\r\n|\r|\n", text.replace("\x1a", "")), 1)
        self._lines = [(number, line) for number, line in numbered if line.strip()]
        self._taken = 0
        self._what = ""  # what the line last taken should be

    def take(self, what: str, least: int = 1) -> list[str]:
        if self._taken == len(self._lines):
            raise ValueError(f"it ends where {what} should follow")
        self._what = what
        self._taken += 1
        _, line = self._lines[self._taken - 1]
        fields = [field.strip() for field in line.split(",")]
        if len(fields) < least:
            raise self.error()
        return fields

    def optional(self, what: str) -> list[str]:
        return self.take(what) if self._taken < len(self._lines) else [""]

    def number(self, field: str, default: float | None = None) -> float:
        if not field and default is not None:
            return default
        try:
            value = float(field)
        except ValueError:
            raise self.error() from None
        if not math.isfinite(value):
            raise self.error()
        return value

    def error(self) -> ValueError:
        number, line = self._lines[self._taken - 1]
        return ValueError(f"line {number} should be {self._what}, but is {line.strip()[:80]!r}")


def parse_cfg(text: str) -> Cfg:
    """Read the text of a CFG. Raises ValueError that names the first wrong line."""
    lines = _Lines(text)
    year = lines.take("the station line")[2:]
    revision = int(year[-1]) if year and year[-1].isdecimal() else 1991
    counts = lines.take("the channel counts, like 8,6A,2D", 3)
    analog_count, status_count = (int(lines.number(field.upper().rstrip("AD"))) for field in counts[1:3])
    if min(analog_count, status_count) < 0:
        raise lines.error()
    analogs = [_analog(lines) for _ in range(analog_count)]
    for _ in range(status_count):
        lines.take("a status channel", 2)
    nominal = round(lines.number(lines.take("the line frequency")[0], 0))
    rate_count = int(lines.number(lines.take("the number of sample rates")[0]))
    rates = [_rate(lines) for _ in range(max(rate_count, 1))]
    start_date, start_time, *_ = lines.take("the start date and time", 2)
    lines.take("the trigger date and time")
    data_type = lines.take(f"the file type ({', '.join(DATA_TYPES)})")[0].upper()
    if data_type not in DATA_TYPES:
        raise lines.error()
    multiplier = lines.number(lines.optional("the time multiplier")[0], 1.0) or 1.0
    zone_ns = _zone_ns(lines.optional("the time zone")[0])
    quality = lines.optional("the time quality")[0]
    start_ns = _start_ns(start_date, start_time, month_first=revision == 1991)
    clock = ClockState()
    if start_ns is not None and zone_ns is not None:
        start_ns -= zone_ns
        clock = _clock(quality)
    _, declared = rates[-1]
    _, _, decimals = start_time.partition(".")  # more than six mean that the stamps count nanoseconds
    return Cfg(
        analogs=analogs,
        status_count=status_count,
        revision=revision,
        nominal=nominal if nominal in (50, 60) else None,
        rates=rates if rate_count and all(rate > 0 for rate, _ in rates) else [],
        declared=declared,
        start_ns=start_ns,
        clock=clock,
        data_type=data_type,
        tick=multiplier * (1e-9 if len(decimals) > 6 else 1e-6),
    )


def _analog(lines: _Lines) -> AnalogLine:
    fields = lines.take(
        "an analog channel: n,id,phase,circuit,unit,a,b,skew,min,max[,primary,secondary,P|S]", 8
    )
    while len(fields) > 10 and not fields[-1]:
        fields.pop()
    if len(fields) > 13 or (len(fields) == 13 and fields[-1].upper() not in ("P", "S")):
        raise lines.error()  # a comma in a name, or as the decimal mark, has shifted the fields
    _, name, _, _, unit, gain_field, offset_field, skew_field = fields[:8]
    limits, ratio = fields[8:10], fields[10:]
    is_current, factor = read_unit(unit)
    if len(ratio) == 3 and ratio[-1].upper() == "S":
        primary, secondary = map(lines.number, ratio[:2])
        if not (primary and secondary):
            raise lines.error()
        factor *= primary / secondary
    gain = lines.number(gain_field)
    offset = lines.number(offset_field, 0)
    skew = lines.number(skew_field, 0) / 1e6
    if abs(skew) > LARGEST_SKEW:
        raise ValueError(f"channel {name!r} has a skew of {skew * 1000:g} ms; the limit is 2 ms")
    try:
        largest = max(abs(float(limit)) for limit in limits)
    except ValueError:
        largest = 0.0
    # Anything else is no ADC's range: a float's limits, or the extremes of this one record.
    is_range = _SMALLEST_ADC <= largest <= 2**31 and largest.is_integer()
    return AnalogLine(name, is_current, gain * factor, offset * factor, skew, largest if is_range else 0.0)


def _rate(lines: _Lines) -> tuple[float, int]:
    rate, last_sample, *rest = lines.take("a sample rate and its last sample", 2)
    if any(rest):
        raise lines.error()
    return lines.number(rate, 0), int(lines.number(last_sample))


def _start_ns(date: str, time: str, month_first: bool) -> int | None:
    """Return the start in ns since 1970, or None if it is no date: the samples are still of use.

    The revision fixes the order of day and month, unless the numbers rule that order out.
    """
    date_parts = re.fullmatch(r"(\d+)[/.-](\d+)[/.-](\d+)", date)
    time_parts = re.fullmatch(r"(\d+):(\d+):(\d+)(?:\.(\d*))?", time)
    if not date_parts or not time_parts:
        return None
    day, month, year = map(int, date_parts.groups())
    if day > 31:
        year, day = day, year
    elif (month_first and day <= 12) or month > 12:
        day, month = month, day
    *whole, fraction = time_parts.groups()
    hour, minute, second = map(int, whole)
    if hour > 23 or minute > 59 or second > 60:
        return None
    try:
        day_ns = midnight_ns(year if year >= 100 else full_year(year), month, day)
    except (ValueError, OverflowError):
        return None
    return day_ns + ((60 * hour + minute) * 60 + second) * 10**9 + fraction_ns(fraction or "0")


def _zone_ns(code: str) -> int | None:
    """Return an offset from UTC such as `+9`, `-4` or `+5h30` in ns, or None if the code is no offset."""
    parts = re.fullmatch(r"([+-]?)(\d\d?)(?:[h:](\d\d))?", code.lower())
    if not parts:
        return None
    sign, hours, minutes = parts.groups("0")
    if int(hours) > 14 or int(minutes) > 59:
        return None
    offset_ns = (60 * int(hours) + int(minutes)) * 60 * 10**9
    return -offset_ns if sign == "-" else offset_ns


def _clock(quality: str) -> ClockState:
    """Return the clock's state from a hexadecimal digit, coded as in C37.118's time quality byte."""
    if not re.fullmatch(r"[0-9A-Ba-b]", quality):
        return ClockState()
    code = int(quality, 16)
    return ClockState(False, 0.999 * 10.0 ** (code - 1)) if code else ClockState(True, None)

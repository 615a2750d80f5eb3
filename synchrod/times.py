"""Times as users read and write them."""

import re
from datetime import UTC, datetime, timedelta

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
#: The first time, in 2106, that the 32 bits of C37.118's second of century cannot express.
END_OF_SOC_NS = 2**32 * 10**9


def format_time(time_ns: int) -> str:
    """Return a time in ns since 1970 as ISO 8601 UTC, to the nearest microsecond."""
    moment = _EPOCH + timedelta(microseconds=(time_ns + 500) // 1000)
    return moment.isoformat(timespec="microseconds").replace("+00:00", "Z")


def to_ns(moment: datetime) -> int:
    """Return a time as ns since 1970. A time with no zone is taken as UTC."""
    aware = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    return (aware - _EPOCH) // timedelta(microseconds=1) * 1000


def fraction_ns(digits: str) -> int:
    """Return the digits after a second's decimal point as nanoseconds."""
    return int(digits[:9].ljust(9, "0"))


def full_year(two_digits: int) -> int:
    """Return the year from 1970 to 2069 that ends in these two digits."""
    return two_digits + (2000 if two_digits < 70 else 1900)


def midnight_ns(year: int, month: int, day: int) -> int:
    """Return the start of a UTC day in ns since 1970. Raises ValueError if it is no day of 1970 to 2105."""
    if not 1970 <= year <= 2105:
        raise ValueError(f"the year {year} is outside 1970 to 2105")
    return to_ns(datetime(year, month, day, tzinfo=UTC))


def parse_time(text: str) -> int:
    """Return an ISO 8601 time as ns since 1970, keeping up to nine decimals. Raises ValueError."""
    cleaned = text.strip().upper().removesuffix("UTC").strip()
    fraction = re.search(r"(?<=\d\d:\d\d:\d\d)[.,](\d+)", cleaned)
    try:
        moment = datetime.fromisoformat(cleaned.replace(fraction[0], "") if fraction else cleaned)
    except ValueError:
        raise ValueError(f"{text!r} is not a time like 2026-01-31T12:00:00.5Z") from None
    time_ns = to_ns(moment) + (fraction_ns(fraction[1]) if fraction else 0)
    if not 0 <= time_ns < END_OF_SOC_NS:
        raise ValueError(f"{text!r} is outside the years 1970 to 2105 that C37.118 can express")
    return time_ns

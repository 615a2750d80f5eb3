"""Times as users read and write them."""

import re
from datetime import UTC, datetime, timedelta

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def format_time(time_ns: int) -> str:
    """ISO 8601 UTC, to the nearest microsecond."""
    moment = _EPOCH + timedelta(microseconds=(time_ns + 500) // 1000)
    return moment.isoformat(timespec="microseconds").replace("+00:00", "Z")


def to_ns(moment: datetime) -> int:
    """A time with no zone is UTC."""
    aware = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    return (aware - _EPOCH) // timedelta(microseconds=1) * 1000


def fraction_ns(digits: str) -> int:
    """The digits after a second's decimal point, as nanoseconds."""
    return int(digits[:9].ljust(9, "0"))


def parse_time(text: str) -> int:
    """ISO 8601 to nanoseconds, keeping up to nine decimals."""
    cleaned = text.strip().upper().removesuffix("UTC").strip()
    fraction = re.search(r"(?<=\d\d:\d\d:\d\d)[.,](\d+)", cleaned)
    try:
        moment = datetime.fromisoformat(cleaned.replace(fraction[0], "") if fraction else cleaned)
    except ValueError:
        raise ValueError(f"{text!r} is not a time like 2026-01-31T12:00:00.5Z") from None
    time_ns = to_ns(moment) + (fraction_ns(fraction[1]) if fraction else 0)
    if not 0 <= time_ns < 2**32 * 10**9:
        raise ValueError(f"{text!r} is outside the years 1970 to 2105 that C37.118 can express")
    return time_ns

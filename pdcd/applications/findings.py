"""How an application reports what it finds. docs/analytics.md lists the keys of each type of finding."""

from collections.abc import Callable
from typing import NamedTuple

from c37118.timing import SECOND
from pdcd.model.records import Record

#: Is called with each finding, as it starts, changes and ends.
Notify = Callable[[Record], None]
#: Gives a slot's time in UTC. An application keeps the `time_text` of its newest table, because only a
#: table knows of leap seconds, and some findings end after the last table.
TimeText = Callable[[int], str]
#: Tells an open limit or trigger from the others: its type, its limit's name or "", and its signal.
Key = tuple[str, str, str]

#: The types of finding that stay open while their data is missing, and while the process is replaced.
LASTING_TYPES = ("limit", "trigger")
_FRESH = SECOND  # beyond a PMU's own interval


class Reading(NamedTuple):
    """What is known at present of an open limit or trigger. A trigger has no values."""

    has_data: bool
    value: float | None = None
    worst: float | None = None
    worst_ns: int = 0


def key_of(finding: Record) -> Key:
    """Return the key of a limit's or a trigger's finding."""
    return finding["type"], finding.get("name", ""), finding["signal"]


def is_fresh(age_ns: int, interval_ns: int) -> bool:
    """Return whether a signal with this interval between its values counts as having data."""
    return abs(age_ns) <= interval_ns + _FRESH

"""`Historian`: how an archive, a capture or a text table is read, as tables on one grid of time."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from c37118.timing import SECOND, slot_time
from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable
from synchrod.errors import Failure
from synchrod.times import format_time

#: The number of values in a table, unless the reader asks for another size.
USUAL_CELLS = 1 << 20

_SHOWN_ROUNDING_NS = 500  # users see times to the microsecond, and may give such a time back


@dataclass(frozen=True)
class Request:
    """The part of a recording that a user asks for. Times are nanoseconds since 1970."""

    start_ns: int | None = None
    end_ns: int | None = None  # not included
    seconds: float | None = None  # from the start; or up to the end, if no start is given
    pmus: Sequence[str] = ()  # labels or stations
    channels: Sequence[str] = ()
    rate: int | None = None  # of the grid, if not the PMUs' own
    one_era: bool = False  # with no range given, leave out what a wrong clock has put far from the rest
    encoding: str | None = None  # of a text table
    origin_ns: int | None = None  # the time of a text table's first row, instead of what the row says
    #: The applications take corrected blocks as measured, and leave out missing values one by one. So their
    #: tables get no marks in STAT for either.
    for_applications: bool = False

    def range_ns(self, first_ns: int, end_ns: int) -> tuple[int, int]:
        """Return the start and end asked for. The recording's own extent supplies what was not given."""
        start = first_ns if self.start_ns is None else self.start_ns
        end = end_ns if self.end_ns is None else self.end_ns
        if self.seconds is None:
            return start, end
        length = round(self.seconds * SECOND)
        if self.start_ns is None:
            return end - length, end
        return start, start + length


class Historian(ABC):
    """Lists the signals of a recording, and yields the tables of one range of time."""

    is_dated = True  # its times are UTC, and not counted from its start

    def __init__(self, path: Path, signals: SignalList, range_ns: tuple[int, int]) -> None:
        self.path = path
        self.signals = signals
        start_ns, end_ns = range_ns
        self.first_slot = _first_slot_from(start_ns, signals.rate)
        self.end_slot = _first_slot_from(end_ns, signals.rate)  # not included
        self.most_rows = self.end_slot - self.first_slot  # for planning and progress

    @abstractmethod
    def tables(self, cells: int = USUAL_CELLS) -> Iterator[PhasorTable]:
        """Yield the range in the order of time, in judged tables of at most about `cells` values.

        No table is empty, and an instant at which no PMU was recorded has no row. The caller may change
        the tables, and may read the range again.
        """

    def running_slots(self) -> range:
        """Return the slots in which the recording ran, as far as the order of arrival tells.

        Frames outside them have the stamps of a clock that disagrees with the others.
        """
        return range(self.first_slot, self.end_slot)

    def time_text(self, slot: int) -> str:
        """Return the time of a slot in ISO 8601."""
        return format_time(slot_time(slot, self.signals.rate))

    def axis_label(self, origin: int) -> str:
        """Return the label of a plot's time axis that counts seconds from the slot `origin`."""
        if self.is_dated or origin:
            return f"seconds after {self.time_text(origin)}"
        return "seconds"


def nothing_in_range(path: Path, asked_ns: tuple[int, int], held_ns: tuple[int, int]) -> Failure:
    """Return the failure for a range that lies outside what the recording holds."""
    return Failure(f"{path}: it has no frames from {_range_text(asked_ns)}; it covers {_range_text(held_ns)}")


def _range_text(range_ns: tuple[int, int]) -> str:
    return " to ".join(format_time(max(0, time_ns)) for time_ns in range_ns)


def _first_slot_from(time_ns: int, rate: int) -> int:
    """Return the first slot whose time, as users see it, is not before this time."""
    return -((_SHOWN_ROUNDING_NS - time_ns) * rate // SECOND)

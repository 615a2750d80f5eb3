"""What every kind of recording gives: rows of values for some PMUs, on one grid of time."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from c37118 import Stat
from c37118.layout import Values
from c37118.timing import SECOND, slot_time
from pdcd.model.channels import Channels, channel_names
from pdcd.model.pmu import Pmu
from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable
from synchrod.errors import Failure, UsageError
from synchrod.text import listing, nearest
from synchrod.times import format_time

USUAL_CELLS = 1 << 20


@dataclass(frozen=True)
class Request:
    start_ns: int | None = None
    end_ns: int | None = None  # not included
    seconds: float | None = None  # from the start; or up to the end, if no start is given
    pmus: Sequence[str] = ()  # labels or stations
    channels: Sequence[str] = ()
    rate: int | None = None  # of the grid, if not the PMUs' own
    one_era: bool = False  # with no range given, leave out what a wrong clock has put far from the rest
    encoding: str | None = None
    origin_ns: int | None = None  # the time of a table's first row, instead of what it says

    def range_ns(self, first_ns: int, end_ns: int) -> tuple[int, int]:
        """Within a recording that has this extent."""
        start, end = self.start_ns, self.end_ns
        if self.seconds is not None:
            length = round(self.seconds * SECOND)
            start = (end_ns if end is None else end) - length if start is None else start
            end = start + length
        return first_ns if start is None else start, end_ns if end is None else end


class Historian(ABC):
    is_dated = True  # its times are UTC, and not counted from its start

    def __init__(self, path: Path, signals: SignalList, range_ns: tuple[int, int]) -> None:
        self.path, self.signals, rate = path, signals, signals.rate
        #: The first slot that was asked for, and the one after the last. Times are shown to the microsecond.
        self.first, self.end = (-((500 - time_ns) * rate // SECOND) for time_ns in range_ns)
        self.rows = self.end - self.first  # at most, for planning and progress

    @abstractmethod
    def tables(self, cells: int = USUAL_CELLS) -> Iterator[PhasorTable]:
        """Each has about so many values, or fewer. It can be read more than once."""

    def time_text(self, slot: int) -> str:
        return format_time(slot_time(slot, self.signals.rate))

    def axis_label(self, origin: int) -> str:
        return f"seconds after {self.time_text(origin)}" if self.is_dated or origin else "seconds"

    def absent_rows(self, count: int) -> Values:
        """Stored by column, as files want them."""
        values = np.full((self.signals.width, count), np.nan).T
        values[:, self.signals.stat] = self.signals.absent()[self.signals.stat]
        return values

    def with_whole_words(self, chunk: PhasorTable) -> Values:
        """For formats whose digital words cannot be absent: a block that lacks one is marked, in place."""
        values, layout = chunk.values, self.signals
        rows, words = np.nonzero(np.isnan(values[:, layout.digital]))
        blocks = layout.owner[layout.digital][words]
        stats = values[rows, blocks].astype(np.int64)
        values[rows, blocks], values[rows, layout.digital.start + words] = (
            stats | Stat.ERROR * (stats < Stat.ERROR),
            0,
        )
        return values

    def every_slot(
        self, chunks: Iterator[PhasorTable], longest_gap: int | None = None
    ) -> Iterator[PhasorTable]:
        """With absent rows in each gap between rows, unless it is longer than that."""
        most, expected = max(1, USUAL_CELLS // self.signals.width), None
        for chunk in chunks:
            gaps = np.diff(chunk.slots, prepend=chunk.slots[0] - 1 if expected is None else expected - 1) - 1
            gaps[gaps > (longest_gap or gaps.max())] = 0
            expected = int(chunk.slots[-1]) + 1
            if not gaps.any():
                yield chunk
                continue
            places = np.cumsum(gaps + 1) - 1  # of its rows, among all
            for start in range(0, int(places[-1]) + 1, most):
                wanted = np.arange(start, min(start + most, int(places[-1]) + 1))
                rows = places.searchsorted(wanted)
                is_real = places[rows] == wanted
                values = self.absent_rows(len(wanted))
                values[is_real] = chunk.values[rows[is_real]]
                slots = chunk.slots[rows] - (places[rows] - wanted)
                yield PhasorTable(
                    self.signals,
                    slots,
                    values,
                    chunk.present[rows] & is_real[:, np.newaxis],
                    chunk.time_quality[rows] * is_real,
                    None if chunk.strides is None else chunk.strides[rows],
                )


def nothing_in_range(path: Path, asked_ns: tuple[int, int], held_ns: tuple[int, int]) -> Failure:
    asked, held = (
        " to ".join(format_time(max(0, time_ns)) for time_ns in pair) for pair in (asked_ns, held_ns)
    )
    return Failure(f"{path}: it has no frames from {asked}; it covers {held}")


def chosen(members: Sequence[Pmu], request: Request) -> dict[int, Pmu]:
    """By their places, in the order asked for, with only the channels asked for."""
    places = [place for word in request.pmus for place in _places(members, word)] or range(len(members))
    found = {place: members[place] for place in places}
    if not request.channels:
        return found
    known = {name for member in found.values() for kind in channel_names(member.config) for name in kind}
    wanted = set()
    for word in request.channels:
        matches = {word} & known or {name for name in known if name.casefold() == word.casefold()}
        if not matches and word.lower() not in ("stat", "freq", "rocof"):
            hint = f'; the nearest is "{nearest(word, known)}"' if known else ""
            raise UsageError(f'no PMU has a channel "{word}"{hint}')
        wanted |= matches
    return {place: _narrowed(member, wanted) for place, member in found.items()}


def _places(members: Sequence[Pmu], word: str) -> list[int]:
    for names in (
        [member.label for member in members],
        [member.config.station.casefold() for member in members],
    ):
        if places := [place for place, name in enumerate(names) if name == word.strip().casefold()]:
            return places
    raise UsageError(f'there is no PMU "{word}"; there are {listing([member.label for member in members])}')


def _narrowed(member: Pmu, wanted: set[str]) -> Pmu:
    """Each channel keeps the name of its column, and each digital word its number."""
    pmu, names = member.config, channel_names(member.config)
    kept = [[place for place, name in enumerate(kind) if name in wanted] for kind in names]
    kept[2] = list(range(max(kept[2], default=-1) + 1))
    narrowed = member.with_channels(Channels(*kept))
    config = replace(
        narrowed.config,
        phasors=[replace(pmu.phasors[place], name=names[0][place]) for place in kept[0]],
        analogs=[replace(pmu.analogs[place], name=names[1][place]) for place in kept[1]],
    )
    return replace(narrowed, config=config)

"""Holds signals against their limits.

Each `[[limit]]` gives one *watch* for each signal that it names. A watch's *excess* is how far the value lies
outside the limit, and is negative inside. When the excess has been positive for `for_s`, the limit *opens*,
and its finding starts at the first of those values. The limit *clears* at the first value that is
`hysteresis` inside. Nothing else clears it: a watch with no value stays as it is, even if its signal is gone.

Only time that was measured counts towards the delay. A few lost frames count, and a longer gap only pauses
the delay. After a very long gap or a step of the time, the delay starts again.

All watches are rows of one array. Values are followed slot by slot only for the watches that may open or
clear, so a quiet fleet and a lasting alarm both cost a few array operations for each table.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from c37118.row import Values
from c37118.timing import SECOND
from pdcd.applications.derived import DerivedChannel
from pdcd.applications.findings import Key, Notify, Reading, is_fresh
from pdcd.applications.limit_signals import LimitSignals, Target, names_signal
from pdcd.model.arrays import Integers
from pdcd.model.records import Record
from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable
from pdcd.settings.applications import LimitSettings
from synchrod.times import format_time, parse_time

_COUNTED_GAP = SECOND // 4  # of the time between two values, at most, counts towards the delay
_LONGEST_PAUSE = 10 * SECOND  # beyond a PMU's own interval; after that the delay starts again
_ROUNDING = 1000  # ns; the times of slots are rounded
_ROWS_AT_A_TIME = 256  # so that one change in a long table does not have all its rows followed

#: What a watch remembers. All zeros is a watch that has had no value.
_MEMORY = np.dtype(
    [
        ("is_open", bool),
        ("is_outside", bool),  # the newest value
        ("value", float),  # the newest
        ("seen_ns", np.int64),  # the time of that value
        ("start_ns", np.int64),
        ("outside_ns", np.int64),  # how much of the delay has passed
        ("worst", float),
        ("worst_excess", float),
        ("worst_ns", np.int64),
    ],
    align=True,
)
_Memory = NDArray[Any]


class Limits:
    """Reports each limit as it opens and ends. A watch keeps its memory while its `[[limit]]` is the same."""

    def __init__(self, notify: Notify) -> None:
        self._notify = notify
        self._entries: Sequence[LimitSettings] = ()
        self._signals = LimitSignals((), SignalList((), 0), ())
        self._now_ns = 0  # of the newest row
        self._set_targets([], np.zeros(0, _MEMORY))

    def follow(
        self, entries: Sequence[LimitSettings], signals: SignalList, channels: Sequence[DerivedChannel]
    ) -> None:
        """Change to these limits, signals and derived channels. A limit that is changed or removed ends."""
        self._entries = entries
        self._signals = LimitSignals(entries, signals, channels)
        targets = list(self._signals.targets)
        memory = np.zeros(len(targets), _MEMORY)
        places = {(target.limit, target.signal): place for place, target in enumerate(targets)}
        staying = set(entries)
        lost = []  # the open watches whose signals are gone
        for old_place, target in enumerate(self._targets):
            if (target.limit, target.signal) in places:
                memory[places[target.limit, target.signal]] = self._memory[old_place]
            elif self._memory[old_place]["is_open"] and target.limit in staying:
                lost.append(old_place)
            elif self._memory[old_place]["is_open"]:
                self._give_up(old_place)
        targets += [self._targets[place] for place in lost]
        self._set_targets(targets, np.concatenate([memory, self._memory[lost]]))

    def _set_targets(self, targets: list[Target], memory: _Memory) -> None:
        """The targets that `_signals` reads come first. Any further targets get no values."""
        self._targets = targets
        self._memory = memory
        limits = [target.limit for target in self._signals.targets]
        self._below = np.array([-np.inf if limit.below is None else limit.below for limit in limits])
        self._above = np.array([np.inf if limit.above is None else limit.above for limit in limits])
        self._hysteresis = np.array([limit.hysteresis for limit in limits])
        self._delays_ns = np.array([round(limit.for_s * SECOND) - _ROUNDING for limit in limits], np.int64)

    def resume(self, findings: Sequence[Record]) -> None:
        """Take over the findings that an earlier process has left open. Those of changed limits end."""
        by_name: dict[str, list[LimitSettings]] = {}
        for entry in self._entries:
            by_name.setdefault(entry.name, []).append(entry)
        targets = list(self._targets)
        places = {(target.limit, target.signal): place for place, target in enumerate(targets)}
        memory = np.concatenate([self._memory, np.zeros(len(findings), _MEMORY)])
        for finding in findings:
            limit = next((each for each in by_name.get(finding["name"], ()) if _gave(each, finding)), None)
            if limit is None:
                self._notify(finding | {"state": "ended", "end": finding["worst_time"], "cleared": False})
                continue
            place = places.get((limit, finding["signal"]))
            if place is None:
                place = len(targets)
                targets.append(Target(limit, finding["signal"], finding["unit"]))
            watch = memory[place]
            watch["is_open"] = watch["is_outside"] = True
            watch["start_ns"] = parse_time(finding["start"])
            watch["seen_ns"] = watch["worst_ns"] = parse_time(finding["worst_time"])
            watch["value"] = watch["worst"] = finding["worst"]
            bounds = [bound for bound in (limit.below, limit.above) if bound is not None]
            watch["worst_excess"] = min(abs(finding["worst"] - bound) for bound in bounds)
        self._set_targets(targets, memory[: len(targets)])

    def feed(self, table: PhasorTable, derived: Values) -> None:
        """Judge a table's good values, and the derived channels of the same rows."""
        if not self._targets:
            return
        times_ns = table.times_ns
        self._now_ns = int(times_ns[-1])
        values = self._signals.values(table, derived)
        intervals_ns = self._signals.intervals_ns(table)
        for start in range(0, len(table), _ROWS_AT_A_TIME):
            rows = slice(start, start + _ROWS_AT_A_TIME)
            self._judge(times_ns[rows], values[rows], intervals_ns)

    def _judge(self, times_ns: Integers, values: Values, intervals_ns: Integers) -> None:
        memory = self._memory[: values.shape[1]]
        excess = np.maximum(self._below - values, values - self._above)
        may_open = memory["is_outside"] | (excess > 0).any(axis=0)
        may_clear = (excess <= -self._hysteresis).any(axis=0)
        may_change = np.where(memory["is_open"], may_clear, may_open)

        lasting = np.flatnonzero(memory["is_open"] & ~may_change)
        if len(lasting):
            rows = np.nan_to_num(excess[:, lasting], nan=-np.inf).argmax(axis=0)
            is_worse = excess[rows, lasting] > memory["worst_excess"][lasting]
            rows, places = rows[is_worse], lasting[is_worse]
            memory["worst"][places] = values[rows, places]
            memory["worst_excess"][places] = excess[rows, places]
            memory["worst_ns"][places] = times_ns[rows]
        if may_change.any():
            places = np.flatnonzero(may_change)
            self._step_through(places, times_ns, values[:, places], excess[:, places], intervals_ns[places])

        is_known = ~np.isnan(values)
        places = np.flatnonzero(is_known.any(axis=0))
        rows = len(values) - 1 - is_known[::-1].argmax(axis=0)[places]
        memory["value"][places] = values[rows, places]
        memory["seen_ns"][places] = times_ns[rows]

    def _step_through(
        self, places: Integers, times_ns: Integers, values: Values, excess: Values, intervals_ns: Integers
    ) -> None:
        """Follow the watches at these places from row to row. The arrays have a column for each of them."""
        memory = self._memory[places]
        is_open, was_outside, seen_ns = memory["is_open"], memory["is_outside"], memory["seen_ns"]
        outside_ns = memory["outside_ns"]
        delays_ns = self._delays_ns[places]
        counted_ns = np.maximum(intervals_ns + _ROUNDING, _COUNTED_GAP)
        longest_pause_ns = intervals_ns + _LONGEST_PAUSE
        is_known = ~np.isnan(values)
        is_outside = excess > 0
        is_clear = excess <= -self._hysteresis[places]

        for row, time_ns in enumerate(times_ns.tolist()):
            for own in np.flatnonzero(is_open & is_clear[row]).tolist():
                is_open[own] = False
                self._end(self._targets[places[own]], memory[own], time_ns, is_cleared=True)
            step_ns = time_ns - seen_ns
            outside_ns += is_outside[row] * np.minimum(np.maximum(step_ns, 0), counted_ns)
            begins = is_outside[row] & ~is_open & (~was_outside | (np.abs(step_ns) > longest_pause_ns))
            outside_ns[begins] = 0
            memory["start_ns"][begins] = time_ns
            is_worse = begins | (excess[row] > memory["worst_excess"])
            np.copyto(memory["worst"], values[row], where=is_worse)
            np.copyto(memory["worst_excess"], excess[row], where=is_worse)
            memory["worst_ns"][is_worse] = time_ns
            np.copyto(was_outside, is_outside[row], where=is_known[row])
            seen_ns[is_known[row]] = time_ns
            for own in np.flatnonzero(is_outside[row] & ~is_open & (outside_ns >= delays_ns)).tolist():
                is_open[own] = True
                self._notify(_finding(self._targets[places[own]], memory[own]))
        self._memory[places] = memory

    def _end(self, target: Target, watch: _Memory, time_ns: int, is_cleared: bool) -> None:
        end = format_time(max(time_ns, int(watch["start_ns"])))  # the time may have stepped back
        self._notify(_finding(target, watch) | {"state": "ended", "end": end, "cleared": is_cleared})

    def _give_up(self, place: int) -> None:
        """End an open limit at its newest value, although that value has not cleared it."""
        watch = self._memory[place]
        watch["is_open"] = watch["is_outside"] = False
        self._end(self._targets[place], watch, int(watch["seen_ns"]), is_cleared=False)

    def finish(self) -> None:
        """End the open limits as not cleared, because no more tables will come."""
        for place in np.flatnonzero(self._memory["is_open"]).tolist():
            self._give_up(place)

    def readings(self) -> dict[Key, Reading]:
        """Return the newest and the worst value of each open limit."""
        places = np.flatnonzero(self._memory["is_open"])
        columns = self._memory[places][["value", "seen_ns", "worst", "worst_ns"]].tolist()
        readings = {}
        for place, (value, seen_ns, worst, worst_ns) in zip(places.tolist(), columns, strict=True):
            target = self._targets[place]
            is_there = place < len(self._signals.targets)
            has_data = is_there and is_fresh(self._now_ns - seen_ns, target.interval_ns)
            key = ("limit", target.limit.name, target.signal)
            readings[key] = Reading(has_data, value if has_data else None, worst, worst_ns)
        return readings

    @property
    def signal_count(self) -> int:
        """How many signals are held against a limit. A signal with two limits counts twice."""
        return len(self._signals.targets)

    @property
    def pmus(self) -> list[int]:
        """The numbers of the PMUs that have a column with a limit."""
        return self._signals.pmus

    @property
    def problems(self) -> list[str]:
        """The limits whose signals are not there, in words."""
        return self._signals.problems

    def never_judged(self) -> list[str]:
        """Return the names of the signals that have a limit, but have had no usable value."""
        is_blank = (self._memory["seen_ns"] == 0) & (self._memory["value"] == 0)
        return list(dict.fromkeys(self._targets[place].signal for place in np.flatnonzero(is_blank)))


def _finding(target: Target, watch: _Memory) -> Record:
    limit = target.limit
    return {
        "type": "limit",
        "state": "started",
        "start": format_time(int(watch["start_ns"])),
        "end": None,
        "name": limit.name,
        "signal": target.signal,
        "unit": target.unit,
        "below": limit.below,
        "above": limit.above,
        "worst": float(watch["worst"]),
        "worst_time": format_time(int(watch["worst_ns"])),
    }


def _gave(limit: LimitSettings, finding: Record) -> bool:
    """Return whether a finding of this name can have come from this limit."""
    has_same_bounds = (limit.below, limit.above) == (finding["below"], finding["above"])
    return has_same_bounds and names_signal(limit, finding["signal"])

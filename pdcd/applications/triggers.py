"""Reports a PMU's own triggers: the times in which it sets STAT bit 11.

The bit is the PMU's statement, and holds even if the applications may not use the block's values. A fault
may well come with a lost clock or a clipped input. So every block counts, unless it is absent, in test mode
or unusable. Those say nothing, and so neither start a trigger nor end one.
"""

from collections.abc import Sequence

import numpy as np

from c37118 import Stat
from c37118.timing import SECOND, stride_of
from pdcd.applications.backlog import rekeyed
from pdcd.applications.findings import Key, Notify, Reading, is_fresh, key_of
from pdcd.applications.virtual_stat import has_time_flaw
from pdcd.model import quality
from pdcd.model.records import Record
from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable
from synchrod.times import format_time, parse_time

#: By STAT bits 3-0, as in C37.118.2. The codes from 8 on are the user's own.
_REASONS = (
    "manual",
    "magnitude low",
    "magnitude high",
    "phase angle difference",
    "frequency high or low",
    "ROCOF high",
    "reserved reason 6",
    "digital input",
    *(f"user-defined reason {code}" for code in range(8, 16)),
)


class Triggers:
    """Gives one finding from each rise of a PMU's trigger bit to its fall, with the reason at the rise."""

    def __init__(self, notify: Notify) -> None:
        self._notify = notify
        self._signals = SignalList((), 0)
        self._open: dict[str, Record] = {}  # by the name of the PMU's STAT column
        self._now_ns = 0  # of the newest row
        # The names are those of the list's PMUs, and then of the PMUs that have left it while triggered.
        self._names: list[str] = []
        self._is_open = np.zeros(0, bool)  # by name
        self._seen_ns = np.zeros(0, np.int64)  # by name: the time of the newest block with the bit

    def follow(self, signals: SignalList) -> None:
        """Change to a new list of signals. The trigger of a PMU that it lacks stays open."""
        self._signals = signals
        names = list(dict.fromkeys([*(f"{pmu.label}.stat" for pmu in signals.pmus), *self._open]))
        self._seen_ns = rekeyed(self._seen_ns, self._names, names, 0)
        self._is_open = np.array([name in self._open for name in names], bool)
        self._names = names

    def resume(self, findings: Sequence[Record]) -> None:
        """Take over the findings that an earlier process has left open."""
        self._open |= {finding["signal"]: finding for finding in findings}
        self.follow(self._signals)

    def feed(self, table: PhasorTable) -> None:
        """Read a table whose STAT is as the judge has left it."""
        stats = table.stats
        is_set = quality.is_triggered(stats)
        if not self._open and not is_set.any():
            return
        times_ns = table.times_ns
        self._now_ns = int(times_ns[-1])
        counts = table.received & (quality.badness(stats) < quality.badness(Stat.ABSENT))
        is_set &= counts
        pmus = np.flatnonzero(is_set.any(axis=0))
        self._seen_ns[pmus] = times_ns[len(table) - 1 - is_set[::-1, pmus].argmax(axis=0)]

        was_set = self._is_open[: stats.shape[1]]
        changes = []
        for pmu in np.flatnonzero((counts & (is_set != was_set)).any(axis=0)).tolist():
            rows = np.flatnonzero(counts[:, pmu])
            changed_rows = rows[np.diff(is_set[rows, pmu], prepend=was_set[pmu])]
            changes += [(row, pmu) for row in changed_rows.tolist()]
        for row, pmu in sorted(changes):
            if is_set[row, pmu]:
                self._start(pmu, int(times_ns[row]), int(stats[row, pmu]))
            else:
                self._end(pmu, int(times_ns[row]), is_cleared=True)

    def _start(self, pmu: int, time_ns: int, stat: int) -> None:
        config = self._signals.pmus[pmu].config
        finding = {
            "type": "trigger",
            "state": "started",
            "start": format_time(time_ns),
            "end": None,
            "pmu": config.id,
            "station": config.station,
            "signal": self._names[pmu],
            "reason": _REASONS[stat & Stat.TRIGGER_REASON],
            "reason_code": stat & Stat.TRIGGER_REASON,
            "synchronised": not has_time_flaw(np.array(stat)),
        }
        self._is_open[pmu] = True
        self._open[self._names[pmu]] = finding
        self._notify(finding)

    def _end(self, place: int, time_ns: int, is_cleared: bool) -> None:
        self._is_open[place] = False
        finding = self._open.pop(self._names[place])
        end = format_time(max(time_ns, parse_time(finding["start"])))  # the time may have stepped back
        self._notify(finding | {"state": "ended", "end": end, "cleared": is_cleared})

    def finish(self) -> None:
        """End the open triggers as not cleared, because no more tables will come."""
        for place in np.flatnonzero(self._is_open).tolist():
            self._end(place, int(self._seen_ns[place]), is_cleared=False)

    def readings(self) -> dict[Key, Reading]:
        """Return for each open trigger whether its PMU still sends the bit."""
        pmus, rate = self._signals.pmus, self._signals.rate
        readings = {}
        for place in np.flatnonzero(self._is_open).tolist():
            has_data = False
            if place < len(pmus):
                interval_ns = stride_of(pmus[place].rate, rate) * SECOND // rate
                has_data = is_fresh(self._now_ns - int(self._seen_ns[place]), interval_ns)
            readings[key_of(self._open[self._names[place]])] = Reading(has_data)
        return readings

"""Watches for poorly damped oscillations.

The monitor cuts the signals into windows and has each window's dominant mode fitted (mode_analysis.py).
One window proves little, because noise can look like an undamped mode. An alarm therefore needs several
consecutive windows that are credible, poorly damped, and agree on the frequency. It ends after as many
windows that are not.
"""

import itertools
import math
from collections.abc import Callable

from pdcd.applications.backlog import Backlog
from pdcd.applications.findings import Notify
from pdcd.applications.mode_analysis import LEAST_POINTS, ModeAnalysis, Watched
from pdcd.model.channels import Kind
from pdcd.model.records import Record
from pdcd.model.signals import SignalList, UnknownSignal
from pdcd.model.table import PhasorTable
from pdcd.settings.applications import ModeSettings

_AGREEMENT = 0.04  # Hz, or above 1 Hz that share of the frequency
_PERSISTENT = 8  # times as many windows are needed for a mode that is no larger than usual
#: What an alarm takes from its best-fitting window.
_OF_BEST_FIT = ("frequency", "damping_percent", "amplitude", "snr_db", "column", "shape")


class ModeMonitor:
    """Reports each oscillation as it starts and ends, and gives each window's result to `on_window`."""

    def __init__(self, settings: ModeSettings, rate: int, notify: Notify) -> None:
        self.settings = settings
        self.on_window: Callable[[Record], None] = lambda _: None
        self.problem = ""
        self.windows = 0
        self.skipped = 0  # windows that gave no result
        self._notify = notify
        self._length = round(settings.window_s * rate)
        step = max(1, round((settings.step_s or settings.window_s) * rate))
        self._backlog = Backlog(self._length, step, from_first_row=True)
        self._analysis = ModeAnalysis(settings, rate, self._length, step)
        # Overlapping windows share their noise, so it takes as many as cover `confirm` separate ones.
        self._needed = 1 + math.ceil((settings.confirm - 1) * max(1, self._length / step))
        self._latest: Record | None = None
        self._agreeing: list[Record] = []  # the latest consecutive poor windows that agree
        self._alarms = 0
        self._alarm: Record | None = None
        self._alarm_end = ""  # the end of the last window that upheld the alarm
        self._misses = 0  # windows since then

    def follow(self, signals: SignalList) -> None:
        """Look up the columns of the settings in a new list of signals. With none, watch all frequencies."""
        self.problem = ""
        if self._length < LEAST_POINTS:
            self.problem = f"a window must hold {LEAST_POINTS} frames or more"
            watched = []
        elif self.settings.columns:
            watched = self._chosen(signals)
        else:
            watched = [
                Watched(f"{pmu.label}.freq", Kind.FREQUENCY, spans.freq.start)
                for pmu, spans in zip(signals.pmus, signals.spans, strict=True)
            ]
        self._analysis.follow(watched)
        names = [signal.name for signal in watched]
        self._backlog.follow(signals, names, [signal.column for signal in watched])

    def _chosen(self, signals: SignalList) -> list[Watched]:
        by_name = {}
        for name in self.settings.columns:
            try:
                signal = signals.find(name)
            except UnknownSignal as error:
                self.problem = str(error)
            else:
                by_name[signal.name] = Watched(signal.name, signal.kind, signal.column)
        return list(by_name.values())

    def feed(self, table: PhasorTable) -> None:
        """Take a table, and analyse each window that it completes."""
        for window in self._backlog.add(table):
            if window.follows_break:
                self.finish()
            result = self._analysis.analyse(window, table.time_text, is_ambient=self._alarm is None)
            self.windows += 1
            self._latest = result
            self._follow_alarm(result)
            if result:
                self.on_window(result)
            else:
                self.skipped += 1

    def finish(self) -> None:
        """End the alarm, if there is one, and forget the windows that were leading to another."""
        if self._alarm:
            self._notify(self._alarm | {"state": "ended", "end": self._alarm_end})
        self._alarm = None
        self._agreeing = []

    def status(self) -> Record:
        """Return the counts, the alarm and the latest window. Its mode is at the top only if credible."""
        credible = self._latest if self._latest and self._latest["credible"] else {}
        return {
            "windows": self.windows,
            "windows_skipped": self.skipped,
            "alarms": self._alarms,
            "alarm_active": self._alarm is not None,
            "alarm": self._alarm,
            "latest": self._latest,
            **{key: credible.get(key) for key in ("frequency", "damping_percent", "amplitude")},
        }

    def _follow_alarm(self, result: Record | None) -> None:
        if not (result and result["credible"] and result["damping_percent"] < self.settings.alarm_damping):
            self._count_miss()
            self._agreeing = []
            return
        if self._alarm and _agree(result, self._alarm):
            self._uphold(self._alarm, result)
        else:
            self._count_miss()
        agreeing = itertools.takewhile(lambda earlier: _agree(earlier, result), reversed(self._agreeing))
        most_needed = _PERSISTENT * self._needed
        self._agreeing = [*reversed(list(agreeing)), result][-most_needed:]
        is_unusual = any(window["unusual"] for window in self._agreeing)
        needed = self._needed if is_unusual else most_needed
        if not self._alarm and len(self._agreeing) >= needed:
            self._raise_alarm(result)

    def _raise_alarm(self, result: Record) -> None:
        self._alarms += 1
        self._alarm = {
            "type": "oscillation",
            "state": "started",
            "start": self._agreeing[0]["start"],
            "end": None,
            **{key: result[key] for key in _OF_BEST_FIT},
            "least_damping_percent": min(window["damping_percent"] for window in self._agreeing),
        }
        self._uphold(self._alarm, result)
        self._notify(dict(self._alarm))

    def _uphold(self, alarm: Record, result: Record) -> None:
        """Make a window part of the alarm."""
        result["alarm"] = True
        self._alarm_end = result["end"]
        self._misses = 0
        alarm["least_damping_percent"] = min(alarm["least_damping_percent"], result["damping_percent"])
        if result["snr_db"] > alarm["snr_db"]:
            alarm.update({key: result[key] for key in _OF_BEST_FIT})

    def _count_miss(self) -> None:
        if self._alarm:
            self._misses += 1
            if self._misses >= self._needed:
                self.finish()


def _agree(result: Record, other: Record) -> bool:
    """Return whether a window has the frequency of another, or of an alarm.

    Several modes of like size take turns at being the dominant one, so each of them counts.
    """
    rivals = [mode for mode in result["others"] if mode["amplitude"] > result["amplitude"] / 2]
    miss_hz = min(abs(mode["frequency"] - other["frequency"]) for mode in (result, *rivals))
    return bool(miss_hz <= _AGREEMENT * max(1, result["frequency"]))

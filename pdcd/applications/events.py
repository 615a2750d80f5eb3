"""Finds events in voltage, frequency and ROCOF, and says where they lie (Aalam 2023).

Once a second, the detector computes two statistics of each signal over a sliding window (statistics.py),
and holds them against thresholds (thresholds.py). When a signal crosses one, an event of that kind of signal
opens and gathers evidence from all PMUs (open_event.py). The verdict on where it lies (localization.py) is
reported at once, revised as the event grows, and given a last time when the signals are calm again.

Thresholds must be learned before anything can be judged. The first `learn_s` are therefore kept, learned
from, and judged afterwards, so that an event in the first minute is found too.
"""

from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from c37118.row import Values
from pdcd.applications.backlog import Backlog, Window, rekeyed
from pdcd.applications.findings import Notify, TimeText
from pdcd.applications.localization import SCOPES, WIDE, Verdict, localize
from pdcd.applications.open_event import HYSTERESIS, Observation, OpenEvent
from pdcd.applications.statistics import STATISTICS, hop_for, quantile, sliding_statistics
from pdcd.applications.thresholds import Key, Thresholds
from pdcd.model.arrays import Mask
from pdcd.model.channels import main_phasors
from pdcd.model.records import Record
from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable
from pdcd.settings.applications import EventSettings, EventSignal

_RECENT = 20  # ended events that the status lists


class _Second(NamedTuple):
    end: int  # the slot after it
    statistics: Values  # by statistic, hop and signal, in the signals' own units
    values: Values  # by slot and signal: the second, and the window before it


class EventDetector:
    """Reports each event as it starts, is revised and ends."""

    _time_text: TimeText

    def __init__(self, settings: EventSettings, rate: int, notify: Notify) -> None:
        self.settings = settings
        self._rate = rate
        self._notify = notify
        self._length = settings.window_s * rate
        self._backlog = Backlog(self._length + rate, rate)
        self._thresholds = Thresholds(settings)
        self._keys: list[Key] = []  # of the signals that are watched
        self._bases = np.zeros(0)  # each signal's 1 per unit: a voltage's highest usual value
        self._is_learning = settings.threshold != "fixed"
        self._first_seconds: list[_Second] = []  # kept while learning
        self._open: dict[EventSignal, OpenEvent] = {}
        self._ended: Counter[tuple[str, str]] = Counter()  # by kind of signal and scope
        self._recent: deque[Record] = deque(maxlen=_RECENT)

    def follow(self, signals: SignalList, substations: Sequence[str]) -> None:
        """Change to a new list of signals, given each PMU's substation. Other PMUs end the open events."""
        columns, phase_columns = _watched_columns(signals, self.settings.signals)
        old, keys = self._keys, list(columns)
        if keys != old:
            self._end_all()
        self._keys = keys
        self._bases = rekeyed(self._bases, old, keys)
        self._first_seconds = [
            _Second(second.end, rekeyed(second.statistics, old, keys), rekeyed(second.values, old, keys))
            for second in self._first_seconds
        ]
        self._phase_columns = np.array(phase_columns, np.intp)
        self._previous_peaks = np.zeros((len(STATISTICS), len(keys)))
        self._backlog.follow(signals, keys, list(columns.values()))
        self._thresholds.follow(keys)
        owners = signals.owner[list(columns.values())].tolist()
        self._pmu_ids = [signals.pmus[owner].config.id for owner in owners]
        self._substations = [substations[owner] for owner in owners]
        self._places_by_kind = {
            kind: np.flatnonzero([own_kind == kind for _, own_kind in keys]) for kind in self.settings.signals
        }

    def feed(self, table: PhasorTable) -> None:
        """Take a table, and judge each second that it completes."""
        self._time_text = table.time_text
        if len(self._phase_columns):
            values = table.values.copy()
            values[:, self._phase_columns[:, 0]] = values[:, self._phase_columns].mean(axis=2)
            table = replace(table, values=values)
        for window in self._backlog.add(table):
            self._take(window)

    def finish(self) -> None:
        """Judge whatever has not been judged yet, and end the open events."""
        for window in self._backlog.finish():
            self._take(window)
        if self._first_seconds:
            self._end_learning()
        self._end_all()

    @property
    def judged(self) -> int:
        """How many signals have a threshold."""
        limits = self._thresholds.in_force(self._bases, with_stand_ins=False)
        return int((~np.isnan(limits)).any(axis=0).sum())

    def status(self) -> Record:
        """Return the events under way, the latest that have ended, and the counts of both."""
        active = [event.record for event in self._open.values() if event.record]
        active_counts = Counter((record["signal"], record["scope"]) for record in active)
        counts = [
            {
                "signal": kind,
                "scope": scope,
                "ended": self._ended[kind, scope],
                "active": active_counts[kind, scope],
            }
            for kind in self.settings.signals
            for scope in SCOPES
        ]
        return {
            "signals_judged": self.judged,
            "active": active,
            "recent": list(self._recent),
            "counts": counts,
        }

    def _take(self, window: Window) -> None:
        if window.follows_break:
            self._end_all()
        statistics = sliding_statistics(window.values, self._rate, self._length)
        if not self._is_learning:
            self._note_bases(window.values)
            excited = self._judge(_Second(window.end, statistics, window.values))
            self._thresholds.learn(statistics / self._bases, excited)
        elif not np.isnan(statistics).all():
            self._note_bases(window.values)
            thinned = window.values[:: hop_for(self._rate)].copy()  # to save memory
            self._first_seconds.append(_Second(window.end, statistics, thinned))
            if len(self._first_seconds) >= self.settings.learn_s - self.settings.window_s:
                self._end_learning()

    def _note_bases(self, values: Values) -> None:
        """A dead bus that comes to life gets its base then. A live bus keeps its base through a collapse."""
        usual = np.ones(len(self._keys))
        voltages = self._places_by_kind.get("voltage", ())
        if len(voltages):
            usual[voltages] = np.maximum(quantile(values[:: self._rate, voltages], 0.5), 1e-9)
        has_come_alive = usual > 2 * self._bases
        if has_come_alive.any():
            self._thresholds.forget(has_come_alive)
        self._bases = np.where(np.isnan(self._bases) | has_come_alive, usual, self._bases)

    def _end_learning(self) -> None:
        """Learn the thresholds from the first seconds, and then judge those seconds."""
        seconds, self._first_seconds = self._first_seconds, []
        self._is_learning = False
        is_voltage = np.array([kind == "voltage" for _, kind in self._keys])
        per_unit = []
        for second in seconds:
            # What a bus did while it was dead says nothing of what is usual for it.
            was_dead = is_voltage & (np.fmin.reduce(second.values) < self._bases / 2)
            per_unit.append(second.statistics / np.where(was_dead, np.nan, self._bases))
        self._thresholds.begin(per_unit)
        for second in seconds:
            self._judge(second)

    def _judge(self, second: _Second) -> Mask:
        """Open, revise and end events, and return which signals are in excursion."""
        statistics = second.statistics / self._bases
        limits = np.maximum(self._thresholds.in_force(self._bases), 1e-300)
        peaks = np.nan_to_num(np.fmax.reduce(statistics, axis=1))
        is_raised = np.asarray((peaks > HYSTERESIS * limits).any(axis=0))
        excited = np.zeros(len(self._keys), bool)
        for kind, places in self._places_by_kind.items():
            if kind not in self._open and not is_raised[places].any():
                continue
            observation = Observation(
                second.end,
                self._rate,
                statistics[:, :, places],
                second.values[:, places],
                limits[:, places],
                self._previous_peaks[:, places],
            )
            if event := self._judge_kind(kind, observation):
                excited[places] = is_raised[places] & event.affected(observation.limits)
        self._previous_peaks = peaks
        return excited

    def _judge_kind(self, kind: EventSignal, second: Observation) -> OpenEvent | None:
        """Return the event that this second belongs to, if any."""
        event = self._open.get(kind)
        is_drift = kind == "frequency" and second.is_drift()
        if event is None:
            event = OpenEvent.begin(second, np.zeros_like(second.limits))
        elif event.is_superseded(second, is_drift, self.settings.window_s):
            self._end(kind)
            event = OpenEvent.begin(second, second.previous_peaks * event.excited.any(axis=0))
        if event is None:
            return None
        self._open[kind] = event
        event.add(second, is_drift)
        if event.has_ended(second):
            self._end(kind)
        elif event.is_confirmed:
            self._revise(kind, event)
        return event

    def _revise(self, kind: EventSignal, event: OpenEvent) -> None:
        """Bring an event's verdict and record up to date, and report them if the verdict is news."""
        places = self._places_by_kind[kind]
        evidence = event.evidence(self._thresholds.levels[:, places])
        substations = [self._substations[place] for place in places.tolist()]
        verdict = localize(evidence, substations, self.settings, is_shared=kind != "voltage")
        if event.is_drift:
            verdict = verdict._replace(scope=WIDE, pmus=np.flatnonzero(evidence.excited).tolist())
        named_substations = [substations[pmu] for pmu in verdict.pmus if substations[pmu]]
        strongest = int((evidence.excesses * evidence.excited).argmax())
        event.record = {
            "type": "event",
            "state": "revised" if event.record else "started",
            "start": self._time_text(event.start),
            "end": None,
            "signal": kind,
            "scope": verdict.scope,
            "pmus": [self._pmu_ids[places[pmu]] for pmu in verdict.pmus],
            "substations": list(dict.fromkeys(named_substations)),
            "healthy": int(evidence.healthy.sum()),
            "in_excursion": int(evidence.excited.sum()),
            "strong": verdict.strong,
            "statistic": STATISTICS[event.telling_statistic],
            "peak": float(evidence.peaks[strongest] * self._bases[places[strongest]]),
        }
        if _is_news(verdict, event.verdict):
            self._notify(event.record)
        event.verdict = verdict

    def _end(self, kind: EventSignal) -> None:
        event = self._open.pop(kind)
        if event.record:
            record = event.record | {"state": "ended", "end": self._time_text(event.last)}
            self._ended[kind, record["scope"]] += 1
            self._recent.appendleft(record)
            self._notify(record)

    def _end_all(self) -> None:
        for kind in list(self._open):
            self._end(kind)


def _watched_columns(
    signals: SignalList, kinds: Sequence[EventSignal]
) -> tuple[dict[Key, int], list[list[int]]]:
    """Return the column of each signal to watch, and the three phases of each PMU with no positive sequence.

    The mean of such phases is judged. `feed` puts it in the column of the first.
    """
    columns: dict[Key, int] = {}
    phase_columns = []
    for pmu, spans in zip(signals.pmus, signals.spans, strict=True):
        available = {"frequency": spans.freq.start, "rocof": spans.rocof.start}
        voltages = [spans.magnitudes.start + place for place in main_phasors(pmu.config)]
        if voltages:
            available["voltage"] = voltages[0]
        if len(voltages) == 3:
            phase_columns.append(voltages)
        columns |= {(pmu.label, kind): available[kind] for kind in kinds if kind in available}
    return columns, phase_columns


def _is_news(verdict: Verdict, earlier: Verdict | None) -> bool:
    """That a wide-spread event reaches further PMUs is no news."""
    if earlier is None or verdict.scope != earlier.scope:
        return True
    return verdict.scope != WIDE and verdict.pmus != earlier.pmus

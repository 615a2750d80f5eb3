"""Finds events in voltage, frequency and ROCOF, and says where they lie."""

from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from c37118.layout import Values
from pdcd.applications.backlog import Backlog, rekeyed
from pdcd.applications.findings import Notify, TimeText
from pdcd.applications.localization import SCOPES, WIDE, Evidence, Verdict, localize
from pdcd.applications.statistics import hop_for, quantile, sliding_statistics
from pdcd.applications.thresholds import Key, Thresholds
from pdcd.model.arrays import Mask
from pdcd.model.channels import main_phasors
from pdcd.model.records import Record
from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable
from pdcd.settings.applications import EventSettings, Kind

_LEAST_HOPS = 2  # above the threshold, before there is an event
_HYSTERESIS = 0.7
_CALM_TO_END = 2  # s
_OWN_BEGINNING = 3  # s in which whatever follows belongs to an event
_ABRUPT = 2.0  # times its threshold, at which a calm signal begins another event
_SLOW = 3.0  # a frequency whose deviation is so many times its wavelet energy drifts, and does not swing
_RECENT = 20


class _Second(NamedTuple):
    end: int  # the slot after it
    statistics: Values  # by statistic, hop and signal, in the signals' own units
    window: Values


class _Event:
    """Of one kind of signal. Its arrays are by signal."""

    def __init__(self, start: int, before: Values) -> None:
        """`before` has the statistics that an earlier event has left, which count as usual."""
        self.start = self.last = start
        self.before, self.is_drift, count = before, False, before.shape[1]
        self.hops = 0
        self.excited = np.zeros((2, count), bool)
        self.peaks, self.likeness = np.zeros((2, count)), np.zeros(count)
        self.healthy = np.zeros(count, bool)
        self.verdict: Verdict | None = None
        self.record: Record | None = None


class EventDetector:
    """It decides once a second. The first `learn_s` are judged afterwards, once they are learned from."""

    _time_text: TimeText

    def __init__(self, settings: EventSettings, rate: int, notify: Notify) -> None:
        self.settings, self._notify = settings, notify
        self._length, self._hop = settings.window_s * rate, hop_for(rate)
        self._backlog = Backlog(self._length + rate, rate)
        self._thresholds = Thresholds(settings)
        self._keys: list[Key] = []
        self._first: list[_Second] | None = None if settings.threshold == "fixed" else []
        self._bases = np.zeros(0)  # each signal's 1 per unit: a voltage's highest usual value
        self._open: dict[Kind, _Event] = {}
        self._counts: Counter[tuple[str, str]] = Counter()
        self._recent: deque[Record] = deque(maxlen=_RECENT)

    def follow(self, fleet: SignalList, substations: Sequence[str]) -> None:
        signals: dict[Key, int] = {}
        phases: list[list[int]] = []  # of PMUs with no positive sequence; their mean is judged
        for member, spans in zip(fleet.pmus, fleet.spans, strict=True):
            voltages = [spans[1].start + place for place in main_phasors(member.config)]
            phases += [voltages] * (len(voltages) == 3)
            places = {"frequency": spans[3].start, "rocof": spans[4].start}
            places |= {"voltage": voltages[0]} if voltages else {}
            signals |= {
                (member.label, kind): places[kind] for kind in self.settings.signals if kind in places
            }
        old, keys = self._keys, list(signals)
        if keys != old:
            self._end_all()
        self._fleet, self._keys, self._bases = fleet, keys, rekeyed(self._bases, old, keys)
        if self._first:
            self._first = [
                _Second(end, *(rekeyed(table, old, keys) for table in tables)) for end, *tables in self._first
            ]
        self._phase_columns, self._previous = np.array(phases, np.intp), np.zeros((2, len(keys)))
        self._substations = substations
        self._backlog.follow(fleet, keys, list(signals.values()))
        self._thresholds.follow(keys)
        self._owners = fleet.owner[list(signals.values())]
        self._signals = {
            kind: np.flatnonzero([own == kind for _, own in keys]) for kind in self.settings.signals
        }

    def feed(self, table: PhasorTable) -> None:
        self._time_text = table.time_text
        if len(phases := self._phase_columns):
            table = replace(table, values=table.values.copy())
            table.values[:, phases[:, 0]] = table.values[:, phases].mean(axis=2)
        for end, window in self._backlog.add(table):
            self._take(end, window)

    def finish(self) -> None:
        for end, window in self._backlog.finish():
            self._take(end, window)
        self._judge_the_first()
        self._end_all()

    @property
    def judged(self) -> int:
        """Signals that have a threshold."""
        return int((~np.isnan(self._thresholds.in_force(self._bases, False))).any(axis=0).sum())

    def _take(self, end: int, window: Values) -> None:
        if self._backlog.is_new and self._first is None:
            self._end_all()
        self._backlog.is_new = False
        second = _Second(end, sliding_statistics(window, self._fleet.rate, self._length), window)
        if self._first is None:
            self._note_bases(window)
            self._thresholds.learn(second.statistics / self._bases, self._judge(second))
        elif not np.isnan(second.statistics).all():
            self._note_bases(window)
            self._first.append(second._replace(window=window[:: self._hop].copy()))
            if len(self._first) >= self.settings.learn_s - self.settings.window_s:
                self._judge_the_first()

    def _note_bases(self, window: Values) -> None:
        """A dead bus that comes to life gets its base then; a live one keeps it through a collapse."""
        usual = np.ones(len(self._keys))
        if len(voltages := self._signals.get("voltage", ())):
            usual[voltages] = np.maximum(quantile(window[:: self._fleet.rate, voltages], 0.5), 1e-9)
        if (has_come_alive := usual > 2 * self._bases).any():
            self._thresholds.forget(has_come_alive)
        self._bases = np.where(np.isnan(self._bases) | has_come_alive, usual, self._bases)

    def _judge_the_first(self) -> None:
        if self._first:
            seconds, self._first = self._first, None
            is_voltage = np.array([kind == "voltage" for _, kind in self._keys])
            # What a bus did while it was dead says nothing of what is usual for it.
            bases = [
                np.where(is_voltage & (np.fmin.reduce(second.window) < self._bases / 2), np.nan, self._bases)
                for second in seconds
            ]
            self._thresholds.begin([s.statistics / own for s, own in zip(seconds, bases, strict=True)])
            for second in seconds:
                self._judge(second)

    def _judge(self, second: _Second) -> Mask:
        """Returns which signals are in excursion."""
        statistics, limits = second.statistics / self._bases, self._thresholds.in_force(self._bases)
        limits, previous = np.maximum(limits, 1e-300), self._previous
        self._previous = np.nan_to_num(np.fmax.reduce(statistics, axis=1))
        is_raised = np.asarray((self._previous > _HYSTERESIS * limits).any(axis=0))
        excited = np.zeros(len(self._keys), bool)
        for kind, own in self._signals.items():
            if kind in self._open or is_raised[own].any():
                part = _Second(second.end, statistics[:, :, own], second.window[:, own])
                if event := self._judge_kind(kind, part, limits[:, own], previous[:, own]):
                    excited[own] = is_raised[own] & (event.excited | (event.before > limits[:, own])).any(
                        axis=0
                    )
        return excited

    def _judge_kind(self, kind: Kind, second: _Second, limits: Values, previous: Values) -> _Event | None:
        statistics, rate = second.statistics, self._fleet.rate
        event, before = self._open.get(kind), np.zeros_like(limits)
        is_drift = kind == "frequency" and _is_drift(statistics[:, -1], limits)
        if event and self._is_superseded(event, second, limits, previous, is_drift):
            before, event = previous * event.excited.any(axis=0), None
            self._end(kind)
        shares = statistics / np.maximum(limits, 1.5 * (event.before if event else before))[:, np.newaxis]
        over, slots = (
            (shares > 1).any(axis=(0, 2)),
            second.end - 1 - self._hop * np.arange(shares.shape[1])[::-1],
        )
        if event is None:
            if not over.any():
                return None
            event = self._open[kind] = _Event(int(slots[over.argmax()]), before)
        event.hops, event.is_drift = event.hops + int(over.sum()), event.is_drift or is_drift
        event.excited |= (shares > 1).any(axis=1)
        event.healthy |= ~np.isnan(shares).all(axis=(0, 1))
        self._note_peaks(event, np.fmax.reduce(statistics, axis=1), second.window)
        if (lasting := ((shares > _HYSTERESIS) & event.excited[:, np.newaxis]).any(axis=(0, 2))).any():
            event.last = int(slots[np.flatnonzero(lasting)[-1]])
        if second.end - event.last > _CALM_TO_END * rate:
            self._end(kind)
        elif event.hops >= _LEAST_HOPS:
            self._revise(kind, event)
        return event

    def _is_superseded(
        self, event: _Event, second: _Second, limits: Values, previous: Values, is_drift: bool
    ) -> bool:
        """Whether another event begins: abruptly at calm signals, or as a drift well after this one."""
        age = second.end - event.start
        if event.is_drift or age <= (_OWN_BEGINNING + 1) * self._fleet.rate:
            return False
        is_calm = ~event.excited.any(axis=0) & ~(previous > _HYSTERESIS * limits).any(axis=0)
        is_narrow = event.verdict is not None and event.verdict.scope != WIDE
        is_abrupt = (second.statistics[:, -1] > _ABRUPT * limits)[:, is_calm].any()
        return bool(is_abrupt or (is_drift and is_narrow and age > self._length))

    def _note_peaks(self, event: _Event, peaks: Values, window: Values) -> None:
        which = _telling(event)
        own = np.where(event.excited[which], np.nan_to_num(peaks[which]), 0)
        if own.max() > event.peaks[which, event.excited[which]].max():
            centred = np.nan_to_num(window - quantile(window, 0.5))
            centred -= centred.mean(axis=0)
            shapes = centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
            event.likeness = shapes.T @ shapes[:, own.argmax()]
        event.peaks = np.fmax(event.peaks, peaks)

    def _revise(self, kind: Kind, event: _Event) -> None:
        signals, which = self._signals[kind], _telling(event)
        peaks, usual = (
            event.peaks[which],
            np.fmax(self._thresholds.levels[which, signals], event.before[which]),
        )
        excited, excesses = event.excited[0] | event.excited[1], np.sqrt(np.maximum(peaks**2 - usual**2, 0))
        owners = self._owners[signals].tolist()
        substations = [self._substations[owner] for owner in owners]
        verdict = localize(
            Evidence(event.healthy, excited, peaks, excesses, event.likeness),
            substations,
            self.settings,
            kind != "voltage",
        )
        if event.is_drift:
            verdict = verdict._replace(scope=WIDE, pmus=np.flatnonzero(excited).tolist())
        is_news = event.verdict is None or verdict.scope != event.verdict.scope
        is_news |= event.verdict is not None and verdict.scope != WIDE and verdict.pmus != event.verdict.pmus
        members, strongest = (
            [self._fleet.pmus[owners[place]] for place in verdict.pmus],
            int((excesses * excited).argmax()),
        )
        record = {
            "type": "event",
            "state": "revised" if event.record else "started",
            "start": self._time_text(event.start),
            "end": None,
            "signal": kind,
            "scope": verdict.scope,
            "pmus": [member.config.id for member in members],
            "substations": list(dict.fromkeys(filter(None, (substations[place] for place in verdict.pmus)))),
            "healthy": int(event.healthy.sum()),
            "in_excursion": int(excited.sum()),
            "strong": verdict.strong,
            "statistic": ("wavelet", "deviation")[which],
            "peak": float(peaks[strongest] * self._bases[signals[strongest]]),
        }
        event.verdict, event.record = verdict, record
        if is_news:
            self._notify(record)

    def _end(self, kind: Kind) -> None:
        event = self._open.pop(kind)
        if event.record:
            record = event.record | {"state": "ended", "end": self._time_text(event.last)}
            self._counts[kind, record["scope"]] += 1
            self._recent.appendleft(record)
            self._notify(record)

    def _end_all(self) -> None:
        for kind in list(self._open):
            self._end(kind)

    def status(self) -> Record:
        active = [event.record for event in self._open.values() if event.record]
        kinds: Sequence[Kind] = self.settings.signals
        counts = [
            {
                "signal": kind,
                "scope": scope,
                "ended": self._counts[kind, scope],
                "active": sum((r["signal"], r["scope"]) == (kind, scope) for r in active),
            }
            for kind in kinds
            for scope in SCOPES
        ]
        return {
            "signals_judged": self.judged,
            "active": active,
            "recent": list(self._recent),
            "counts": counts,
        }


def _is_drift(statistics: Values, limits: Values) -> bool:
    """Whether most frequencies drift away: the whole system's event, however much one of them swings."""
    drifting = int(((statistics[1] > limits[1]) & (statistics[1] > _SLOW * statistics[0])).sum())
    return drifting >= 2 and 2 * drifting > int(np.count_nonzero(~np.isnan(statistics[1] / limits[1])))


def _telling(event: _Event) -> int:
    """The statistic to localize by. Wavelet energy goes first: it is blind to drift that all PMUs share."""
    return 0 if event.excited[0].any() and not (event.is_drift and event.excited[1].any()) else 1

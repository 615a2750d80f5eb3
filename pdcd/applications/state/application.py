"""State estimation as one of pdcd's applications: its findings, status and virtual PMUs."""

import time
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from c37118 import Component, Config, PhasorChannel, PmuConfig
from c37118.layout import Values
from pdcd.applications.findings import Notify, TimeText
from pdcd.applications.state.estimate import Estimate
from pdcd.applications.state.mapping import Mapping, Wiring
from pdcd.applications.state.tracker import Tracker
from pdcd.model.arrays import Complexes, Integers
from pdcd.model.records import Record
from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable
from synchrod.metrics import Histogram
from synchrod.tables.cells import number_or_null

_SETTLED = 1.0  # s for which a change must last to be told
_MOST_LISTED = 500


class State(NamedTuple):
    """Of one frame, by the buses that go out."""

    slot: int
    estimate: Estimate
    volts: Complexes  # to ground
    stats: Integers
    removed: list[str]


class StateEstimation:
    _time_text: TimeText

    def __init__(self, mapping: Mapping, is_live: bool, notify: Notify) -> None:
        self.mapping, self._notify = mapping, notify
        self.tracker, self._network = Tracker(self.mapping, is_live), self.mapping.network
        self._numbered = np.array(list(self._network.nodes.values()))
        self._newest: State | None = None
        self.frames = self.suspect_frames = 0
        self.removals: Counter[str] = Counter()
        self._solve_time = Histogram()
        self._bad: dict[str, tuple[int, int]] = {}  # the first and last slots of each one that is bad now
        self._told_blind = self._blind = b""
        self._blind_since = 0

    def follow(self, signals: SignalList) -> None:
        self._rate, self.wiring = signals.rate, Wiring(self.mapping, signals)

    @property
    def problems(self) -> list[str]:
        faults = self.wiring.faults
        more = [f"{len(faults) - 3} more channels of [state] are not there"] * (len(faults) > 3)
        is_suspect = self._newest is not None and self._newest.estimate.is_suspect
        is_doubtful = self._newest is not None and self._newest.estimate.doubtful is not None
        doubts = (
            self.wiring.implausible,
            self.tracker.problem,
            "some buses are doubtful: they rest on old, weak or contradicted data" * is_doubtful,
            "the measurements contradict the network; check the mapping, the breakers and tve_percent"
            * is_suspect,
        )
        return [*faults[:3], *more, *(f"[state]: {doubt}" for doubt in doubts if doubt)]

    def feed(self, table: PhasorTable) -> Iterator[State]:
        self._time_text, mapping = table.time_text, self.mapping
        tables = (
            table.slots.tolist(),
            table.times_ns.tolist(),
            self.wiring.phasors(table),
            self.wiring.breakers(table),
        )
        for slot, time_ns, phasors, breakers in zip(*tables, strict=True):
            started = time.perf_counter()
            estimate = self.tracker.estimate(time_ns, phasors, breakers)
            self._solve_time.observe(time.perf_counter() - started)
            volts, stats = mapping.volts(estimate), mapping.stats(estimate, mapping.settings.method != "wls")
            self._newest = State(slot, estimate, volts, stats, self.tracker.removed(estimate))
            self._note(self._newest)
            yield self._newest

    def _note(self, state: State) -> None:
        self.frames += 1
        self.suspect_frames += state.estimate.is_suspect
        self.removals.update(state.removed)
        for name in state.removed:
            if name not in self._bad:
                self._notify(self._bad_data(name, state.slot, None))
            self._bad[name] = self._bad.get(name, (state.slot,))[0], state.slot
        settled = _SETTLED * self._rate
        for name in [name for name, (_, last) in self._bad.items() if abs(state.slot - last) > settled]:
            self._notify(self._bad_data(name, *self._bad.pop(name)))
        is_blind = np.isnan(state.estimate.voltages)
        if (blind := is_blind.tobytes()) != self._blind:
            self._blind, self._blind_since = blind, state.slot
        if blind != self._told_blind and abs(state.slot - self._blind_since) >= settled:
            self._told_blind, start = blind, self._time_text(self._blind_since)
            buses = self._network.buses_where(is_blind)
            self._notify({"type": "observability", "state": "changed", "start": start, "unobservable": buses})

    def _bad_data(self, name: str, first: int, last: int | None) -> Record:
        start, end = self._time_text(first), None if last is None else self._time_text(last)
        return {
            "type": "bad-data",
            "state": "ended" if end else "started",
            "start": start,
            "end": end,
            "channel": name,
        }

    def finish(self) -> None:
        for name in list(self._bad):
            self._notify(self._bad_data(name, *self._bad.pop(name)))

    def virtual_config(self, nominal: int) -> Config | None:
        phasors, ids = [PhasorChannel("V", component=Component.POSITIVE)], self.mapping.virtual_ids
        pmus = [
            PmuConfig(id, f"BUS {bus}", phasors, nominal=nominal)
            for id, bus in zip(ids, self.mapping.buses, strict=False)
        ]
        return Config(self.mapping.settings.virtual_id or 0, self._rate, pmus) if pmus else None

    @staticmethod
    def virtual_row(state: State, freq: float, rocof: float) -> Values:
        known = np.where(np.isnan(state.volts), np.nan, 1.0)
        return np.concatenate(
            [state.stats, np.abs(state.volts), np.angle(state.volts) * known, freq * known, rocof * known]
        )

    def status(self) -> Record:
        status: Record = {"method": self.mapping.settings.method, "network": self._network.name}
        status |= {"frames": self.frames, "frames_suspect": self.suspect_frames, "buses": len(self._numbered)}
        status |= {"solve_seconds": self._solve_time.snapshot(), "scada_age_seconds": self.tracker.age}
        status["bad_data"] = [
            {"channel": name, "frames": frames, "active": name in self._bad}
            for name, frames in self.removals.most_common(_MOST_LISTED)
        ]
        if self._newest is None:
            return status
        estimate, critical = self._newest.estimate, self.tracker.critical
        blind, shown = (
            self._network.buses_where(np.isnan(estimate.voltages)),
            estimate.voltages[self.mapping.nodes],
        )
        columns = (np.abs(shown).round(5), np.angle(shown, deg=True).round(3), self._newest.stats)
        return status | {
            "time": self._time_text(self._newest.slot),
            "chi_square": number_or_null(estimate.chi_square),
            "degrees": estimate.degrees,
            "suspect": estimate.is_suspect,
            "removed": self._newest.removed,
            "removed_count": len(self._newest.removed),
            "unobservable": blind,
            "unobservable_count": len(blind),
            "doubtful_count": 0
            if estimate.doubtful is None
            else int(estimate.doubtful[self._numbered].sum()),
            "critical": critical[:_MOST_LISTED],
            "critical_count": len(critical),
            "voltages": [
                {"bus": bus, "per_unit": number_or_null(size), "angle": number_or_null(angle), "stat": stat}
                for bus, size, angle, stat in zip(
                    self.mapping.buses[:_MOST_LISTED], *(column.tolist() for column in columns), strict=False
                )
            ],
        }

"""State estimation as one of pdcd's applications: its findings, status and virtual PMUs."""

import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from c37118 import Component, Config, PhasorChannel, PmuConfig
from c37118.row import Values
from c37118.timing import slot_time
from pdcd.applications.findings import Notify, TimeText
from pdcd.applications.state.estimate import Estimate
from pdcd.applications.state.mapping import Mapping
from pdcd.applications.state.tracker import Tracker
from pdcd.applications.state.wiring import Wiring
from pdcd.applications.virtual_stat import used_unsynchronised
from pdcd.model.arrays import Complexes, Integers
from pdcd.model.records import Record
from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable
from synchrod.metrics import Histogram
from synchrod.tables.cells import number_or_null

_SETTLED = 1.0  # s for which a change must last to be reported
_MOST_LISTED = 500  # in each list of the status
_MOST_FAULTS_NAMED = 3


class State(NamedTuple):
    """The result for one frame. `volts` and `stats` are by the buses that go out."""

    slot: int
    estimate: Estimate
    volts: Complexes  # to ground
    stats: Integers
    removed: list[str]  # the names of the measurements that were left out as bad data

    def virtual_row(self, freq: float, rocof: float) -> Values:
        """Return the row of the virtual PMUs, in which each observed bus has this frequency and ROCOF."""
        known = np.where(np.isnan(self.volts), np.nan, 1.0)
        return np.concatenate(
            [self.stats, np.abs(self.volts), np.angle(self.volts) * known, freq * known, rocof * known]
        )


@dataclass
class _BadPeriod:
    """The first and the latest slot in which a measurement was left out."""

    first: int
    last: int


class StateEstimation:
    """Estimates the state of each frame, and reports bad data and changes of observability."""

    _time_text: TimeText

    def __init__(self, mapping: Mapping, is_live: bool, notify: Notify) -> None:
        self.frames = 0
        self.suspect_frames = 0
        self._mapping = mapping
        self._network = mapping.network
        self._notify = notify
        self._tracker = Tracker(mapping, is_live)
        self._bus_nodes = np.array(list(self._network.nodes.values()))
        self._newest: State | None = None
        self._solve_time = Histogram()
        self._removals: Counter[str] = Counter()  # frames, by measurement
        self._bad: dict[str, _BadPeriod] = {}  # the measurements that are bad at present
        # Masks of the unobservable nodes, as bytes, which compare quickly.
        self._unobservable = b""
        self._reported_unobservable = b""
        self._unobservable_since = 0  # slot

    def follow(self, signals: SignalList) -> None:
        """Look up the mapped channels in a new list of signals."""
        self._rate = signals.rate
        self._wiring = Wiring(self._mapping, signals)

    @property
    def problems(self) -> list[str]:
        """The channels that are missing, and whatever casts doubt on the newest state, in words."""
        faults = self._wiring.faults
        problems = faults[:_MOST_FAULTS_NAMED]
        if len(faults) > _MOST_FAULTS_NAMED:
            problems.append(f"{len(faults) - _MOST_FAULTS_NAMED} more channels of [state] are not there")
        doubts = [self._wiring.implausible, self._tracker.problem]
        if self._newest and self._newest.estimate.doubtful is not None:
            doubts.append("some buses are doubtful: they rest on old, weak or contradicted data")
        if self._newest and self._newest.estimate.is_suspect:
            doubts.append(
                "the measurements contradict the network; check the mapping, the breakers and tve_percent"
            )
        return problems + [f"[state]: {doubt}" for doubt in doubts if doubt]

    def feed(self, table: PhasorTable) -> Iterator[State]:
        """Yield the state of each row of the table."""
        self._time_text = table.time_text
        synchronised = np.asarray(~used_unsynchronised(table)[:, self._wiring.pmus].any(axis=1))
        if self._mapping.settings.method == "wls":  # its angles are against the slack bus
            synchronised[:] = False
        for slot, phasors, breakers, is_synchronised in zip(
            table.slots.tolist(),
            self._wiring.phasors(table),
            self._wiring.breakers(table),
            synchronised.tolist(),
            strict=True,
        ):
            time_ns = slot_time(slot, self._rate) + table.leap_shift_ns
            started = time.perf_counter()
            estimate = self._tracker.estimate(time_ns, phasors, breakers)
            self._solve_time.observe(time.perf_counter() - started)
            volts = self._mapping.volts(estimate)
            stats = self._mapping.stats(estimate, is_synchronised)
            self._newest = State(slot, estimate, volts, stats, self._tracker.removed(estimate))
            self.frames += 1
            if estimate.is_suspect:
                self.suspect_frames += 1
            self._note_bad_data(self._newest)
            self._note_observability(self._newest)
            yield self._newest

    def _note_bad_data(self, state: State) -> None:
        self._removals.update(state.removed)
        for name in state.removed:
            if name in self._bad:
                self._bad[name].last = state.slot
            else:
                self._bad[name] = _BadPeriod(state.slot, state.slot)
                self._notify(self._bad_data_finding(name))
        for name, period in list(self._bad.items()):
            if abs(state.slot - period.last) > _SETTLED * self._rate:
                self._end_bad_data(name)

    def _bad_data_finding(self, name: str) -> Record:
        start = self._time_text(self._bad[name].first)
        return {"type": "bad-data", "state": "started", "start": start, "end": None, "channel": name}

    def _end_bad_data(self, name: str) -> None:
        finding = self._bad_data_finding(name)
        period = self._bad.pop(name)
        self._notify(finding | {"state": "ended", "end": self._time_text(period.last)})

    def _note_observability(self, state: State) -> None:
        is_unobservable = np.isnan(state.estimate.voltages)
        unobservable = is_unobservable.tobytes()
        if unobservable != self._unobservable:
            self._unobservable = unobservable
            self._unobservable_since = state.slot
        has_settled = abs(state.slot - self._unobservable_since) >= _SETTLED * self._rate
        if has_settled and unobservable != self._reported_unobservable:
            self._reported_unobservable = unobservable
            start = self._time_text(self._unobservable_since)
            buses = self._network.buses_where(is_unobservable)
            self._notify({"type": "observability", "state": "changed", "start": start, "unobservable": buses})

    def finish(self) -> None:
        """End the findings of bad data that are still open."""
        for name in list(self._bad):
            self._end_bad_data(name)

    @property
    def has_virtual_pmus(self) -> bool:
        """Whether the settings ask for the buses to go out as virtual PMUs."""
        return bool(self._mapping.settings.virtual_id)

    def virtual_config(self, nominal: int) -> Config:
        """Return the configuration of the stream that has a virtual PMU for each bus that goes out."""
        stream_id = self._mapping.settings.virtual_id
        assert stream_id is not None
        phasors = [PhasorChannel("V", component=Component.POSITIVE)]
        pmus = [
            PmuConfig(id, f"BUS {bus}", phasors, nominal=nominal)
            for id, bus in zip(self._mapping.virtual_ids, self._mapping.buses, strict=True)
        ]
        return Config(stream_id, self._rate, pmus)

    def status(self) -> Record:
        """Return the counts so far and, after the first frame, the newest state."""
        status = {
            "method": self._mapping.settings.method,
            "network": self._network.name,
            "frames": self.frames,
            "frames_suspect": self.suspect_frames,
            "buses": len(self._bus_nodes),
            "solve_seconds": self._solve_time.snapshot(),
            "scada_age_seconds": self._tracker.age_s,
            "bad_data": [
                {"channel": name, "frames": frames, "active": name in self._bad}
                for name, frames in self._removals.most_common(_MOST_LISTED)
            ],
        }
        if self._newest:
            status |= self._status_of(self._newest)
        return status

    def _status_of(self, state: State) -> Record:
        estimate = state.estimate
        critical = self._tracker.critical
        unobservable = self._network.buses_where(np.isnan(estimate.voltages))
        doubtful_count = 0 if estimate.doubtful is None else int(estimate.doubtful[self._bus_nodes].sum())
        listed = estimate.voltages[self._mapping.nodes[:_MOST_LISTED]]
        magnitudes = np.abs(listed).round(5).tolist()
        angles = np.angle(listed, deg=True).round(3).tolist()
        voltages = [
            {"bus": bus, "per_unit": number_or_null(magnitude), "angle": number_or_null(angle), "stat": stat}
            for bus, magnitude, angle, stat in zip(
                self._mapping.buses, magnitudes, angles, state.stats.tolist(), strict=False
            )
        ]
        return {
            "time": self._time_text(state.slot),
            "chi_square": number_or_null(estimate.chi_square),
            "degrees": estimate.degrees,
            "suspect": estimate.is_suspect,
            "removed": state.removed,
            "removed_count": len(state.removed),
            "unobservable": unobservable,
            "unobservable_count": len(unobservable),
            "doubtful_count": doubtful_count,
            "critical": critical[:_MOST_LISTED],
            "critical_count": len(critical),
            "voltages": voltages,
        }

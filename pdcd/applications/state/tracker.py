"""The chosen estimator, kept in step with the breakers and with the SCADA file.

An estimator is built for one topology, and perhaps on one SCADA snapshot. Before each frame the tracker
applies the breakers' positions, takes a new snapshot if one is due, and rebuilds what has become outdated.

What a snapshot is for depends on the method. With `wls`, its solution is the result. With `hybrid`, that
solution joins the phasors. With `bayesian`, its injections replace the loads of the network's file. A result
that rests on a snapshot is doubtful once the snapshot is stale: too old, or from before a switching.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from c37118.row import Values
from pdcd.applications.state import wls
from pdcd.applications.state.estimate import Estimate
from pdcd.applications.state.feeder import HEAD_SIGMA, Feeder, FeederCoverage, Prior
from pdcd.applications.state.hybrid import STALE_AFTER, Hybrid
from pdcd.applications.state.linear import LinearEstimator
from pdcd.applications.state.mapping import Mapping
from pdcd.applications.state.measurements import Measurements, Part
from pdcd.applications.state.scada import Snapshot
from pdcd.applications.state.scada_watch import ScadaFile
from pdcd.model.arrays import Complexes, Mask

_DEAD = 0.05  # per unit


class _Solved(NamedTuple):
    snapshot: Snapshot
    solution: wls.Solution


class Tracker:
    """Gives an estimate for each frame, by the method of the settings."""

    def __init__(self, mapping: Mapping, is_live: bool) -> None:
        self.age_s: float | None = None  # of the snapshot in use
        self._mapping = mapping
        self._settings = mapping.settings
        self._network = mapping.network  # with the breakers as they last stood
        path = mapping.settings.scada
        self._scada = ScadaFile(path, mapping.network, is_live) if path else None
        self._last_tried: Snapshot | None = None
        self._solved: _Solved | None = None
        self._snapshot_ns: int | None = None  # the time of the snapshot in use
        self._switched_ns = -1  # the time of the last switching
        self._has_frames = False
        self._forecast = self._network.injections
        self._hybrid: Hybrid | None = None
        self._linear: LinearEstimator | None = None
        self._is_linear_outdated = True
        self._problem = ""

    @property
    def problem(self) -> str:
        """Why the SCADA file cannot be read or the estimator cannot work; empty if all is well."""
        if self._scada and self._scada.problem:
            return self._scada.problem
        return self._problem

    @property
    def critical(self) -> list[str]:
        """The names of the newest estimate's critical measurements, whose errors cannot be seen."""
        if self._settings.method == "wls" and self._solved:
            return [self._solved.snapshot.names[row] for row in self._solved.solution.critical]
        if self._linear:
            return [self._mapping.names[channel] for channel in self._linear.coverage.critical]
        return []

    def removed(self, estimate: Estimate) -> list[str]:
        """Return the names of the phasors, and then of the SCADA rows, that an estimate has left out."""
        names = []
        if self._settings.method != "wls":
            names += [self._mapping.names[channel] for channel in estimate.removed]
        if self._solved:
            names += [self._solved.snapshot.names[row] for row in self._solved.solution.estimate.removed]
        return names

    def estimate(self, time_ns: int, phasors: Complexes, breakers: Values) -> Estimate:
        """Return the state at a frame's time, from one row of `Wiring.phasors` and of `Wiring.breakers`."""
        is_unknown = np.isnan(breakers)
        if len(breakers):
            self._switch(time_ns, breakers, is_unknown)
        self._has_frames = True
        if is_unknown.any():
            is_affected = self._mapping.depends_on(self._mapping.channels.places, is_unknown)
            phasors = np.where(is_affected, np.nan, phasors)
        if self._scada:
            snapshot = self._scada.at(time_ns)
            if snapshot and snapshot is not self._last_tried:
                self._take(snapshot, is_unknown)
        self.age_s = None if self._snapshot_ns is None else (time_ns - self._snapshot_ns) / 1e9
        periods = self._age_in_periods()

        if self._settings.method == "wls":
            if not self._solved:
                return Estimate.nothing(self._network.size)
            return self._solved.solution.estimate.doubting(periods > STALE_AFTER)
        if self._is_linear_outdated:
            self._renew_linear()
        if self._linear is None:
            return Estimate.nothing(self._network.size)
        if self._hybrid:
            estimate = self._hybrid.estimate(self._linear, phasors, periods)
        else:
            estimate = self._linear.estimate(phasors)
        if self._settings.method == "bayesian":
            return estimate.doubting(periods > STALE_AFTER or bool(is_unknown.any()))
        return self._doubting_dead_buses(estimate)

    def _age_in_periods(self) -> float:
        """Return the snapshot's age. One from the future, or from before a switching, counts as stale."""
        periods = (self.age_s or 0) / self._settings.scada_period_s
        precedes_switching = self._solved and (self._snapshot_ns or 0) < self._switched_ns
        if periods < 0 or precedes_switching:
            return STALE_AFTER + 1
        return periods

    def _doubting_dead_buses(self, estimate: Estimate) -> Estimate:
        """A dead bus cannot be joined to a live one: a PMU sends zeros, or a breaker is not mapped."""
        magnitudes = np.abs(estimate.voltages)
        is_dead = magnitudes < _DEAD
        if not is_dead.any():
            return estimate
        return estimate.doubting(is_dead & self._network.joined_to(magnitudes >= _DEAD))

    def _switch(self, time_ns: int, breakers: Values, is_unknown: Mask) -> None:
        """Apply the breakers. Either of two at a terminal closes it, and an unknown one changes nothing."""
        terminals = self._mapping.terminals
        closed = self._network.closed.copy()
        closed.flat[np.setdiff1d(terminals, terminals[is_unknown])] = False
        closed.flat[terminals[breakers == 1]] = True
        # A branch that the file has out of service comes in with its breakers, even if only one end has any.
        has_breaker = np.isin(np.arange(closed.size), terminals).reshape(closed.shape)
        closed |= ~has_breaker & has_breaker[::-1] & self._network.is_out
        if (closed != self._network.closed).any():
            self._network = self._network.switched(closed)
            self._is_linear_outdated = True
            if self._has_frames:  # the first frame only shows how the breakers have stood
                self._switched_ns = time_ns

    def _take(self, snapshot: Snapshot, is_unknown: Mask) -> None:
        """Put a snapshot to use. If it cannot be solved, the one before stays in use."""
        self._last_tried = snapshot
        if self._settings.method == "bayesian":
            self._take_forecast(snapshot)
        else:
            try:
                self._solve(snapshot, is_unknown)
            except ValueError as error:
                self._problem = f"{self._settings.scada}: {error}"
                return
            self._problem = ""
        self._snapshot_ns = snapshot.time_ns

    def _take_forecast(self, snapshot: Snapshot) -> None:
        network = self._network
        self._forecast = network.injections
        is_injection = (snapshot.places < network.first_branch_place) & ~np.isnan(snapshot.values)
        for part, powers in ((Part.P, self._forecast.real), (Part.Q, self._forecast.imag)):
            rows = is_injection & (snapshot.parts == part)
            powers[network.node_at[snapshot.places[rows]]] = snapshot.values[rows]
        self._is_linear_outdated = True

    def _solve(self, snapshot: Snapshot, is_unknown: Mask) -> None:
        values = np.where(self._mapping.depends_on(snapshot.places, is_unknown), np.nan, snapshot.values)
        measurements = Measurements(self._network, snapshot.parts, snapshot.places)
        sigmas = snapshot.sigmas_or_usual(self._network)
        solution = wls.solve(measurements, values, sigmas, self._mapping.limits)
        self._solved = _Solved(snapshot, solution)
        pmu_weight = self._settings.pmu_weight if self._settings.weights == "paper" else None
        self._hybrid = Hybrid(solution, pmu_weight)

    def _renew_linear(self) -> None:
        self._is_linear_outdated = False
        channels, limits = self._mapping.channels, self._mapping.limits
        if self._settings.method != "bayesian":
            self._linear = LinearEstimator(self._network, channels, limits)
            return
        load_sigma = self._settings.load_error_percent / 100
        try:
            feeder = Feeder(self._network, self._forecast)
            prior = Prior(feeder.power_flow(), feeder.covariance(load_sigma, HEAD_SIGMA))
        except ValueError as error:
            self._linear = None
            self._problem = str(error)
        else:
            self._linear = LinearEstimator(self._network, channels, limits, partial(FeederCoverage, prior))
            self._problem = ""

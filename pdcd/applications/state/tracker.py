"""The chosen estimator, kept in step with the breakers and with the SCADA file."""

from functools import partial

import numpy as np

from c37118.layout import Values
from pdcd.applications.state import wls
from pdcd.applications.state.estimate import Estimate
from pdcd.applications.state.feeder import HEAD_SIGMA, Feeder, FeederCoverage
from pdcd.applications.state.hybrid import STALE_AFTER, Hybrid
from pdcd.applications.state.linear import LinearEstimator
from pdcd.applications.state.mapping import Mapping
from pdcd.applications.state.measurements import Measurements, Part
from pdcd.applications.state.scada import Snapshot
from pdcd.applications.state.scada_watch import ScadaFile
from pdcd.model.arrays import Complexes, Mask

_DEAD = 0.05


class Tracker:
    def __init__(self, mapping: Mapping, is_live: bool) -> None:
        self._mapping, self._network = mapping, mapping.network
        self._settings = settings = mapping.settings
        self._scada = ScadaFile(settings.scada, mapping.network, is_live) if settings.scada else None
        self._snapshot: Snapshot | None = None  # the newest that was tried
        self._solved: tuple[Snapshot, wls.Solution] | None = None
        self._hybrid: Hybrid | None = None
        self._linear: LinearEstimator | None = None
        self._forecast = self._network.generation - self._network.demand
        self._taken_ns: int | None = None
        self._is_outdated = True  # the linear estimator is
        self._switched_ns, self._has_frames = -1, False
        self._problem = ""
        self.age: float | None = None  # s, of the snapshot in use

    @property
    def problem(self) -> str:
        return (self._scada.problem if self._scada else "") or self._problem

    @property
    def critical(self) -> list[str]:
        if self._settings.method == "wls":
            return [self._solved[0].names[row] for row in self._solved[1].critical] if self._solved else []
        return [self._mapping.names[row] for row in self._linear.coverage.critical] if self._linear else []

    def removed(self, estimate: Estimate) -> list[str]:
        scada = (
            [self._solved[0].names[row] for row in self._solved[1].estimate.removed] if self._solved else []
        )
        return (
            scada
            if self._settings.method == "wls"
            else [self._mapping.names[r] for r in estimate.removed] + scada
        )

    def estimate(self, time_ns: int, phasors: Complexes, breakers: Values) -> Estimate:
        unknown = np.isnan(breakers)
        if len(breakers):
            self._switch(time_ns, breakers, unknown)
        if unknown.any():
            phasors = np.where(
                self._mapping.depends_on(self._mapping.channels.places, unknown), np.nan, phasors
            )
        if self._scada and (snapshot := self._scada.at(time_ns)) and snapshot is not self._snapshot:
            self._take(snapshot, unknown)
        self.age = None if self._taken_ns is None else (time_ns - self._taken_ns) / 1e9
        periods, self._has_frames = (self.age or 0) / self._settings.scada_period_s, True
        if periods < 0 or (self._solved and (self._taken_ns or 0) < self._switched_ns):
            periods = STALE_AFTER + 1
        if self._settings.method == "wls":
            found = self._solved[1].estimate if self._solved else Estimate.nothing(self._network.size)
            return found.doubting(periods > STALE_AFTER)
        if self._is_outdated:
            self._renew()
        if self._linear is None:
            return Estimate.nothing(self._network.size)
        found = (
            self._hybrid.estimate(self._linear, phasors, periods)
            if self._hybrid
            else self._linear.estimate(phasors)
        )
        if self._settings.method == "bayesian":
            return found.doubting(periods > STALE_AFTER or bool(unknown.any()))
        is_dead = np.abs(found.voltages) < _DEAD
        return found.doubting(self._impossibly_dead(found, is_dead)) if is_dead.any() else found

    def _impossibly_dead(self, estimate: Estimate, is_dead: Mask) -> Mask:
        """Those that closed branches join to a live bus: a PMU sends zeros, or a breaker is not mapped."""
        return np.asarray(is_dead & self._network.joined_to(np.abs(estimate.voltages) >= _DEAD))

    def _switch(self, time_ns: int, breakers: Values, unknown: Mask) -> None:
        """Either of two breakers at one end closes it. One that is not known stays as it was."""
        terminals, closed = self._mapping.terminals, self._network.closed.copy()
        closed.flat[np.setdiff1d(terminals, terminals[unknown])] = False
        closed.flat[terminals[breakers == 1]] = True
        # A branch that the file has out of service comes in with its breakers, even if only one end has any.
        is_bare = ~np.isin(np.arange(closed.size), terminals).reshape(closed.shape)
        closed |= is_bare & ~is_bare[::-1] & self._network.is_out
        if (closed != self._network.closed).any():
            self._network, self._is_outdated = self._network.switched(closed), True
            self._switched_ns = time_ns if self._has_frames else -1

    def _take(self, snapshot: Snapshot, unknown: Mask) -> None:
        self._snapshot, network, settings = snapshot, self._network, self._settings
        if settings.method == "bayesian":
            self._forecast, self._is_outdated = network.generation - network.demand, True
            for part, own in ((Part.P, self._forecast.real), (Part.Q, self._forecast.imag)):
                rows = (
                    (snapshot.parts == part)
                    & (snapshot.places < 2 * network.size)
                    & ~np.isnan(snapshot.values)
                )
                own[network.at[snapshot.places[rows]]] = snapshot.values[rows]
        else:
            values = np.where(self._mapping.depends_on(snapshot.places, unknown), np.nan, snapshot.values)
            try:
                measurements = Measurements(network, snapshot.parts, snapshot.places)
                solution = wls.solve(
                    measurements, values, snapshot.sigmas_or_usual(network), self._mapping.limits
                )
            except ValueError as error:
                self._problem = f"{settings.scada}: {error}"
                return
            self._solved, self._problem = (snapshot, solution), ""
            self._hybrid = Hybrid(solution, settings.pmu_weight if settings.weights == "paper" else None)
        self._taken_ns = snapshot.time_ns

    def _renew(self) -> None:
        self._is_outdated, channels = False, self._mapping.channels
        if self._settings.method != "bayesian":
            self._linear = LinearEstimator(self._network, channels, self._mapping.limits)
            return
        try:
            feeder = Feeder(self._network, self._forecast)
            prior = (
                feeder.power_flow(),
                feeder.covariance(self._settings.load_error_percent / 100, HEAD_SIGMA),
            )
        except ValueError as error:
            self._linear, self._problem = None, str(error)
        else:
            self._linear = LinearEstimator(
                self._network, channels, self._mapping.limits, partial(FeederCoverage, prior)
            )
            self._problem = ""

"""The PMU-only linear estimator, frame after frame, with factors that are kept until something changes."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from c37118.layout import Values
from pdcd.applications.state.bad_data import (
    MOST_ROUNDS,
    Fit,
    Limits,
    Phasors,
    culprits,
    is_beyond_chance,
    suspect_pmus,
)
from pdcd.applications.state.estimate import Estimate
from pdcd.applications.state.least_squares import LeastSquares, Numbers, critical, islands, observable
from pdcd.applications.state.network import Matrix, Network
from pdcd.model.arrays import Complexes, Integers, Mask

SIGMA_PER_TVE = 0.2745  # of each rectangular part (Karlsen 2016)
#: A current counts as causing at least this drop, or one that is stuck at 0 would outweigh all the rest.
_LEAST_DROP = 3e-4
_MOST_COINCIDING = 3  # separate faults that are as likely as one faulty PMU
_KEPT = 32  # sets of channels
_REVIEW_INTERVAL = 30  # frames
_DRIFT, _DRIFT_IF_FAILING = 0.2, 0.02  # of a magnitude since it was weighted


class Channels(NamedTuple):
    places: Integers
    tves: Values  # as shares
    floors: Values  # a smaller phasor has the error of one this size
    owners: Integers  # their PMUs


class Coverage:
    """What one set of channels observes."""

    def __init__(self, network: Network, places: Integers, is_given: Mask) -> None:
        rows, is_voltage = network.rows[places], places < network.size
        #: A current into an open branch says nothing of a voltage.
        self.usable = np.flatnonzero(is_given & (is_voltage | (np.diff(rows.indptr) > 1)))
        self.nodes, used = self._observed(network, rows[self.usable], np.flatnonzero(is_voltage[self.usable]))
        self.channels = self.usable[used]
        self.rows = rows[self.channels][:, self.nodes]
        self._is_voltage = is_voltage[self.channels]
        self.is_whole = bool(self.nodes.all() and len(self.channels) == len(places))
        self.fit: Fit | None = None
        self.checked: Mask | None = None

    def _observed(self, network: Network, rows: Matrix, anchors: Integers) -> tuple[Mask, Mask]:
        return observable(rows, anchors)

    def make_fit(self, sigmas: Values) -> Fit:
        return LeastSquares(self.rows, sigmas)

    @cached_property
    def _islands(self) -> Integers:
        """By channel."""
        return np.asarray(islands(self.rows)[self.rows.indices[self.rows.indptr[:-1]]])

    @cached_property
    def critical(self) -> Integers:
        """An island's only voltage is one: parallel lines and charging check it only in theory."""
        if not len(self.channels):
            return self.channels
        is_alone = np.bincount(self._islands, self._is_voltage)[self._islands] == 1
        return np.asarray(self.channels[critical(self.rows) | (is_alone & self._is_voltage)])


class _Solved(NamedTuple):
    coverage: Coverage
    fit: Fit | None
    voltages: Numbers
    residuals: Numbers
    chi_square: float
    degrees: int


class LinearEstimator:
    def __init__(
        self,
        network: Network,
        channels: Channels,
        limits: Limits,
        cover: Callable[[Network, Integers, Mask], Coverage] = Coverage,
    ) -> None:
        self.network, self.channels, self._limits, self._cover = network, channels, limits, cover
        self._known: dict[bytes, Coverage] = {}
        admittances = abs(network.rows[channels.places]).max(axis=1).toarray()
        self._floors: Values = np.maximum(channels.floors, _LEAST_DROP * admittances)
        self._sizes = self._floors
        self._frames = self.weighings = 0
        self.coverage = self._coverage(np.ones(len(channels.places), bool))  # of the newest frame

    @property
    def sigmas(self) -> Values:
        return np.asarray(SIGMA_PER_TVE * self.channels.tves * self._sizes)

    def estimate(self, phasors: Complexes) -> Estimate:
        """A phasor that is NaN is left out."""
        is_given = phasors == phasors
        if self._frames % _REVIEW_INTERVAL == 0:
            self._reweigh(phasors, _DRIFT if self._frames else 0.0)
        self._frames += 1
        found, removed, is_suspect = self._solve(phasors, is_given), tuple[int, ...](), False
        if self._limits.fails(found.chi_square, found.degrees):
            if self._reweigh(phasors, _DRIFT_IF_FAILING):
                found = self._solve(phasors, is_given)
            found, is_kept, is_suspect = self._cleaned(phasors, is_given, found)
            removed = tuple(np.flatnonzero(is_given & ~is_kept).tolist())
        self.coverage, voltages = found.coverage, found.voltages
        if not found.coverage.is_whole:
            voltages = np.full(self.network.size, np.nan, complex)
            voltages[found.coverage.nodes] = found.voltages
        return Estimate(voltages, found.chi_square, found.degrees, removed, is_suspect)

    def _cleaned(self, phasors: Complexes, is_given: Mask, first: _Solved) -> tuple[_Solved, Mask, bool]:
        """The last solution, the channels that it keeps, and whether it is still suspect."""
        found, is_kept, is_blameless = first, is_given.copy(), None
        for faults in range(MOST_ROUNDS):
            if not (bad := self._culprits(phasors, found)):
                break
            if faults == 1 and (faulty := self._faulty_pmus(phasors, is_given, first)):
                is_blameless = is_given & ~np.isin(self.channels.owners, faulty)
            if is_blameless is not None and faults == _MOST_COINCIDING:
                is_kept = is_blameless
            else:
                is_kept[found.coverage.channels[bad]] = False
            found = self._solve(phasors, is_kept)
        else:
            return found, is_kept, True
        if is_blameless is not None:  # a few faults and a faulty PMU explain it equally well
            is_kept &= is_blameless
            found = self._solve(phasors, is_kept)
        return found, is_kept, is_beyond_chance(found.chi_square, found.degrees)

    def _culprits(self, phasors: Complexes, found: _Solved) -> list[int]:
        own, (places, _, _, owners) = found.coverage.channels, self.channels
        if not (found.fit and self._limits.fails(found.chi_square, found.degrees)):
            return []
        about = Phasors((phasors / self.sigmas)[own], owners[own], places[own] >= self.network.size)
        return culprits(found.fit, found.residuals, self._limits.residual, about)

    def _faulty_pmus(self, phasors: Complexes, is_given: Mask, first: _Solved) -> list[int]:
        """Each one without which the rest agree."""
        assert first.fit is not None
        owners = self.channels.owners
        return [
            pmu
            for pmu in suspect_pmus(first.fit, first.residuals, owners[first.coverage.channels])
            if not self._culprits(phasors, self._solve(phasors, is_given & (owners != pmu)))
        ]

    def _solve(self, phasors: Complexes, is_given: Mask) -> _Solved:
        coverage = self._coverage(is_given)
        if not len(coverage.channels):
            return _Solved(coverage, None, np.empty(0), np.empty(0), 0.0, 0)
        fit = coverage.fit = coverage.fit or coverage.make_fit(self.sigmas[coverage.channels])
        return _Solved(
            coverage, fit, *fit.fit(phasors if coverage.is_whole else phasors[coverage.channels]), fit.degrees
        )

    def _coverage(self, is_given: Mask) -> Coverage:
        key = is_given.tobytes()
        coverage = self._known.pop(key, None) or self._cover(self.network, self.channels.places, is_given)
        self._known[key] = coverage
        if len(self._known) > _KEPT:
            del self._known[next(iter(self._known))]
        return coverage

    def checked_nodes(self) -> Mask:
        """Those of the newest frame that rest on no critical phasor, and that two PMUs see."""
        coverage, (places, _, _, owners) = self.coverage, self.channels
        if coverage.checked is None:
            is_redundant = np.zeros(len(places), bool)
            is_redundant[coverage.channels], is_redundant[coverage.critical] = True, False
            touches = self.network.rows[places[coverage.channels]].tocoo()
            seen = np.unique([touches.col, owners[coverage.channels][touches.row]], axis=1)[0]
            is_shared = np.bincount(seen, minlength=self.network.size) > 1
            coverage.checked = self._coverage(is_redundant).nodes & is_shared
        return coverage.checked

    def _reweigh(self, phasors: Complexes, drift: float) -> bool:
        sizes = np.where(phasors == phasors, np.maximum(np.abs(phasors), self._floors), self._sizes)
        if not (np.abs(sizes - self._sizes) > drift * self._sizes).any():
            return False
        self._sizes, self.weighings = sizes, self.weighings + 1
        for coverage in self._known.values():
            coverage.fit = None
        return True

"""The linear estimator, which uses phasors alone.

Each phasor is linear in the voltages, so a frame takes one weighted least-squares solve and no iteration.
The costly part is the factorisation, and that depends only on which channels are present and on their
weights. It is kept for each recent set of channels (a `Coverage`). A phasor's error grows with its
magnitude, so the weights are renewed too, but only when a magnitude has moved far.

When the chi-square test fails, the likeliest culprits are left out and the frame is solved again, until the
rest agree. Several faults at once may really be one faulty PMU, so that explanation is tried as well.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from c37118.row import Values
from pdcd.applications.state.bad_data import Fit, Limits, Phasors, culprits, is_beyond_chance, suspect_pmus
from pdcd.applications.state.estimate import Estimate
from pdcd.applications.state.least_squares import (
    LeastSquares,
    Numbers,
    critical,
    entries_per_row,
    islands,
    observable,
)
from pdcd.applications.state.network import Matrix, Network
from pdcd.model.arrays import Complexes, Integers, Mask

SIGMA_PER_TVE = 0.2745  # of each rectangular part (Karlsen 2016)
#: A current counts as causing at least this drop, or one that is stuck at 0 would outweigh all the rest.
_LEAST_DROP = 3e-4
_MOST_ROUNDS = 10  # of removing bad data from one frame
_MOST_COINCIDING = 3  # separate faults that are as likely as one faulty PMU
_KEPT = 32  # coverages
_REVIEW_INTERVAL = 30  # frames between looks at the weights
_DRIFT = 0.2  # of a magnitude since it was weighted, at which the weights are renewed
_DRIFT_IF_FAILING = 0.02  # the same when the test fails, since old weights may be the only cause


class Channels(NamedTuple):
    """The phasors that the estimator can be given."""

    places: Integers
    tves: Values  # as shares
    floors: Values  # per unit; a smaller phasor has the error of one this size
    owners: Integers  # a number that the channels of one PMU share


class Coverage:
    """What one set of channels observes, and the factorisation for that set."""

    def __init__(self, network: Network, places: Integers, is_given: Mask) -> None:
        rows = network.rows[places]
        is_voltage = network.is_voltage(places)
        #: The given channels, without the currents into open branches, which say nothing of a voltage.
        self.usable = np.flatnonzero(is_given & (is_voltage | (entries_per_row(rows) > 1)))
        anchors = np.flatnonzero(is_voltage[self.usable])
        self.nodes, is_used = self._observed(network, rows[self.usable], anchors)
        self.channels = self.usable[is_used]  # those that touch only observed nodes
        self.rows = rows[self.channels][:, self.nodes]
        self.is_whole = bool(self.nodes.all() and len(self.channels) == len(places))
        self._is_voltage = is_voltage[self.channels]
        # The estimator fills these in when it first needs them.
        self.fit: Fit | None = None
        self.checked_nodes: Mask | None = None

    def _observed(self, network: Network, rows: Matrix, anchors: Integers) -> tuple[Mask, Mask]:
        return observable(rows, anchors)

    def make_fit(self, sigmas: Values) -> Fit:
        """Return a solver for `channels`, given the standard deviation of each."""
        return LeastSquares(self.rows, sigmas)

    @cached_property
    def critical(self) -> Integers:
        """The channels whose errors cannot be seen.

        An island's only voltage is among them: parallel lines and charging check it only in theory.
        """
        if not len(self.channels):
            return self.channels
        first_nodes = self.rows.indices[self.rows.indptr[:-1]]
        island = islands(self.rows)[first_nodes]  # by channel
        voltages_in_island = np.bincount(island, self._is_voltage)[island]
        return np.asarray(self.channels[critical(self.rows) | (self._is_voltage & (voltages_in_island == 1))])


class _Solved(NamedTuple):
    coverage: Coverage
    fit: Fit | None  # None if nothing is observed
    voltages: Numbers  # of the coverage's nodes
    residuals: Numbers  # of the coverage's channels
    chi_square: float
    degrees: int


class LinearEstimator:
    """Estimates frame after frame in one switching state. `cover` lets a feeder bring its own solver."""

    def __init__(
        self,
        network: Network,
        channels: Channels,
        limits: Limits,
        cover: Callable[[Network, Integers, Mask], Coverage] = Coverage,
    ) -> None:
        self.network = network
        self.channels = channels
        self.weighings = 0  # how often the weights have been renewed
        self._limits = limits
        self._cover = cover
        self._coverages: dict[bytes, Coverage] = {}  # the one that was used last comes last
        admittances = abs(network.rows[channels.places]).max(axis=1).toarray()
        self._floors: Values = np.maximum(channels.floors, _LEAST_DROP * admittances)
        self._magnitudes = self._floors  # that the weights rest on
        self._frames = 0
        self.coverage = self._coverage(np.ones(len(channels.places), bool))  # of the newest frame

    @property
    def sigmas(self) -> Values:
        """The standard deviation of each channel's real and imaginary part."""
        return np.asarray(SIGMA_PER_TVE * self.channels.tves * self._magnitudes)

    def estimate(self, phasors: Complexes) -> Estimate:
        """Return the state for one frame's phasors, by channel. A phasor that is NaN is left out."""
        is_given = phasors == phasors  # quicker than ~isnan
        if self._frames % _REVIEW_INTERVAL == 0:
            self._reweigh(phasors, _DRIFT if self._frames else 0.0)
        self._frames += 1
        solved = self._solve(phasors, is_given)
        removed: tuple[int, ...] = ()
        is_suspect = False
        if self._limits.fails(solved.chi_square, solved.degrees):
            if self._reweigh(phasors, _DRIFT_IF_FAILING):
                solved = self._solve(phasors, is_given)
            solved, is_kept, is_suspect = self._without_bad_data(phasors, is_given, solved)
            removed = tuple(np.flatnonzero(is_given & ~is_kept).tolist())
        self.coverage = solved.coverage
        voltages = solved.voltages
        if not solved.coverage.is_whole:
            voltages = np.full(self.network.size, np.nan, complex)
            voltages[solved.coverage.nodes] = solved.voltages
        return Estimate(voltages, solved.chi_square, solved.degrees, removed, is_suspect)

    def _without_bad_data(
        self, phasors: Complexes, is_given: Mask, first: _Solved
    ) -> tuple[_Solved, Mask, bool]:
        """Return the last solution, the channels that it keeps, and whether it is still suspect."""
        solved = first
        is_kept = is_given.copy()
        of_sound_pmus = None  # the channels that remain without the PMUs that could explain everything
        for faults_removed in range(_MOST_ROUNDS):
            bad = self._culprits(phasors, solved)
            if not bad:
                break
            if faults_removed == 1:
                faulty_pmus = self._faulty_pmus(phasors, is_given, first)
                if faulty_pmus:
                    of_sound_pmus = is_given & ~np.isin(self.channels.owners, faulty_pmus)
            if of_sound_pmus is not None and faults_removed == _MOST_COINCIDING:
                is_kept = of_sound_pmus
            else:
                is_kept[solved.coverage.channels[bad]] = False
            solved = self._solve(phasors, is_kept)
        else:
            return solved, is_kept, True
        if of_sound_pmus is not None:  # a few faults and a faulty PMU explain the frame equally well
            is_kept &= of_sound_pmus
            solved = self._solve(phasors, is_kept)
        return solved, is_kept, is_beyond_chance(solved.chi_square, solved.degrees)

    def _culprits(self, phasors: Complexes, solved: _Solved) -> list[int]:
        """Return the places, among the solution's channels, of those to remove next."""
        if not (solved.fit and self._limits.fails(solved.chi_square, solved.degrees)):
            return []
        used = solved.coverage.channels
        is_current = ~self.network.is_voltage(self.channels.places[used])
        about = Phasors((phasors / self.sigmas)[used], self.channels.owners[used], is_current)
        return culprits(solved.fit, solved.residuals, self._limits.residual, about)

    def _faulty_pmus(self, phasors: Complexes, is_given: Mask, first: _Solved) -> list[int]:
        """Return each PMU without which the others agree."""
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
        if coverage.fit is None:
            coverage.fit = coverage.make_fit(self.sigmas[coverage.channels])
        measured = phasors if coverage.is_whole else phasors[coverage.channels]
        voltages, residuals, chi_square = coverage.fit.fit(measured)
        return _Solved(coverage, coverage.fit, voltages, residuals, chi_square, coverage.fit.degrees)

    def _coverage(self, is_given: Mask) -> Coverage:
        key = is_given.tobytes()
        coverage = self._coverages.pop(key, None) or self._cover(self.network, self.channels.places, is_given)
        self._coverages[key] = coverage
        if len(self._coverages) > _KEPT:
            del self._coverages[next(iter(self._coverages))]
        return coverage

    def checked_nodes(self) -> Mask:
        """Return the nodes of the newest frame that two PMUs see, and that rest on no critical phasor."""
        coverage = self.coverage
        if coverage.checked_nodes is None:
            is_redundant = np.zeros(len(self.channels.places), bool)
            is_redundant[coverage.channels] = True
            is_redundant[coverage.critical] = False
            touches = self.network.rows[self.channels.places[coverage.channels]].tocoo()
            owners = self.channels.owners[coverage.channels][touches.row]
            nodes_seen, _ = np.unique([touches.col, owners], axis=1)  # once for each PMU that sees the node
            is_seen_twice = np.bincount(nodes_seen, minlength=self.network.size) > 1
            coverage.checked_nodes = self._coverage(is_redundant).nodes & is_seen_twice
        return coverage.checked_nodes

    def _reweigh(self, phasors: Complexes, drift: float) -> bool:
        """Renew the weights if a magnitude has moved by more than this share, and return whether one has."""
        magnitudes = np.where(np.isnan(phasors), self._magnitudes, np.maximum(np.abs(phasors), self._floors))
        if not (np.abs(magnitudes - self._magnitudes) > drift * self._magnitudes).any():
            return False
        self._magnitudes = magnitudes
        self.weighings += 1
        for coverage in self._coverages.values():
            coverage.fit = None
        return True

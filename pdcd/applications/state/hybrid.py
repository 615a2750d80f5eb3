"""Karlsen's second pass: each frame's phasors, with the last SCADA estimate's voltages as further rows."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pdcd.applications.state.bad_data import is_beyond_chance
from pdcd.applications.state.estimate import Estimate
from pdcd.applications.state.least_squares import LeastSquares, observable
from pdcd.applications.state.linear import LinearEstimator
from pdcd.applications.state.network import Matrix
from pdcd.applications.state.wls import Solution
from pdcd.model.arrays import Complexes, Integers, Mask

_LEAST_WEIGHT = 0.05
_AGE_STEPS = 10  # in a period; each takes a factorisation
_TURN_SIGMA = 0.01  # rad, of all the first pass's angles together
STALE_AFTER = 3  # periods


class _Pass(NamedTuple):
    key: object
    nodes: Mask
    channels: Integers
    fit: LeastSquares
    prior: Complexes  # what its first rows expect


class Hybrid:
    """With `pmu_weight`, rows are weighted as in the paper; without, by their covariances."""

    def __init__(self, first: Solution, pmu_weight: float | None = None) -> None:
        self._first, self._pmu_weight = first, pmu_weight
        self._is_known = ~np.isnan(first.estimate.voltages)
        self._voltages = np.where(self._is_known, first.estimate.voltages, 1)
        self._pass: _Pass | None = None
        self._judge = Hybrid(first) if pmu_weight else None

    def estimate(self, linear: LinearEstimator, phasors: Complexes, age: float) -> Estimate:
        """`age` is in periods. Bad phasors are sought among the phasors alone: the grid may have moved on."""
        alone = linear.estimate(phasors)
        usable, places = linear.coverage.usable, linear.channels.places
        shared = usable[np.isin(places[usable], np.flatnonzero(self._is_known))]
        if not len(shared):
            return alone
        turn = np.exp(1j * np.angle(np.vdot(self._voltages[places[shared]], phasors[shared])))
        joined = self.join(linear, phasors / turn, age)
        is_contradicted = (
            self._judge.join(linear, phasors / turn, age).is_suspect if self._judge else joined.is_suspect
        )
        first, is_unseen = self._first.estimate, np.isnan(alone.voltages)
        if not (is_contradicted or age > STALE_AFTER or first.is_suspect):
            both = alone._replace(voltages=joined.voltages * turn)
            return both if first.doubtful is None else both.doubting(first.doubtful & is_unseen)
        both = alone._replace(voltages=np.where(is_unseen, joined.voltages * turn, alone.voltages))
        if age > STALE_AFTER or first.is_suspect:
            return both.doubting(is_unseen)
        # Against a usable snapshot, a phasor that no other PMU checks may as well be the wrong party.
        return both.doubting(~linear.checked_nodes())

    def join(self, linear: LinearEstimator, aligned: Complexes, age: float) -> Estimate:
        weight = max(1 - int(max(age, 0) * _AGE_STEPS) / _AGE_STEPS, _LEAST_WEIGHT)
        key = (linear.coverage, weight, linear.weighings)
        if self._pass is None or self._pass.key != key:
            self._pass = self._prepared(linear, weight, key)
        _, nodes, channels, fit, prior = self._pass
        parts, _, chi_square = fit.fit(
            np.concatenate([prior, aligned[channels].real, aligned[channels].imag])
        )
        voltages = np.full(len(nodes), np.nan, complex)
        voltages[nodes] = [1, 1j] @ parts.reshape(2, -1)
        if self._pmu_weight:  # such weights are no variances, so nothing can be tested
            return Estimate(voltages)
        degrees = 2 * (len(channels) + int(self._is_known.sum()) - int(nodes.sum()))
        return Estimate(voltages, is_suspect=is_beyond_chance(chi_square, degrees))

    def _prepared(self, linear: LinearEstimator, weight: float, key: object) -> _Pass:
        network, usable, known = linear.network, linear.coverage.usable, np.flatnonzero(self._is_known)
        places = np.concatenate([known, linear.channels.places[usable]])
        nodes, used = observable(network.rows[places], np.flatnonzero(places < network.size))
        channels = usable[used[len(known) :]]
        if self._pmu_weight:
            first, sigma = _as_real(network.rows[known]), weight**-0.5
            sigmas = np.full(len(channels), self._pmu_weight**-0.5)
        else:
            first, sigma, sigmas = self._information(), 1 / weight, linear.sigmas[channels]
        rows = sparse.vstack([first, _as_real(network.rows[linear.channels.places[channels]])], format="csr")
        fit = LeastSquares(
            rows[:, np.tile(nodes, 2)], np.concatenate([[sigma] * first.shape[0], sigmas, sigmas])
        )
        return _Pass(
            key, nodes, channels, fit, first @ np.concatenate([self._voltages.real, self._voltages.imag])
        )

    def _information(self) -> Matrix:
        """The first pass's own rows, by real and imaginary parts: sparse, where its covariance is not."""
        size, rows = len(self._voltages), self._first.rows
        if (reference := self._first.reference) is not None:
            turning = sparse.csr_array(([1 / _TURN_SIGMA], ([0], [reference])), shape=(1, 2 * size))
            rows = sparse.vstack([rows, turning], format="csr")
        to_angle, to_size = -1j / self._voltages, np.abs(self._voltages) / self._voltages
        both = rows[:, :size] @ sparse.diags_array(to_angle) + rows[:, size:] @ sparse.diags_array(to_size)
        return sparse.hstack([both.real, -both.imag], format="csr")


def _as_real(rows: Matrix) -> Matrix:
    return sparse.block_array([[rows.real, -rows.imag], [rows.imag, rows.real]], format="csr")

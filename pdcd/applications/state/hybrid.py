"""The two-pass hybrid estimator (Karlsen 2016).

The first pass is the WLS solution of the last SCADA snapshot, which sees many buses but is seconds old. The
second pass runs on every frame. It is a linear least-squares solve of the frame's phasors, with the first
pass's voltages as further rows. Those rows lose weight as the snapshot ages.

Live phasors turn whenever the grid is off its nominal frequency, and the snapshot's angles do not. Each
frame is therefore turned onto the snapshot's angles first, and the result is turned back.
"""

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

STALE_AFTER = 3  # SCADA periods
_LEAST_WEIGHT = 0.05
_AGE_STEPS = 10  # in which the weight falls over a period; each takes a factorisation
_TURN_SIGMA = 0.01  # rad, of all the first pass's angles together


class _SecondPass(NamedTuple):
    """A factorised problem. Its unknowns are the nodes' real parts, and then their imaginary parts."""

    key: object  # what it was made for
    nodes: Mask
    channels: Integers
    fit: LeastSquares
    prior: Complexes  # the values of the rows that come from the first pass


class Hybrid:
    """Joins frames to one first pass. With `pmu_weight`, weights are the paper's; without, covariances."""

    def __init__(self, first: Solution, pmu_weight: float | None = None) -> None:
        self._first = first
        self._pmu_weight = pmu_weight
        self._is_known = ~np.isnan(first.estimate.voltages)
        self._voltages = np.where(self._is_known, first.estimate.voltages, 1)
        self._second: _SecondPass | None = None
        # The paper's weights are no variances, so a twin with covariances does the chi-square test.
        self._tester = Hybrid(first) if pmu_weight else None

    def estimate(self, linear: LinearEstimator, phasors: Complexes, age: float) -> Estimate:
        """Return the state for one frame, when the snapshot is `age` SCADA periods old.

        Bad phasors are sought among the phasors alone, because the grid may have moved since the snapshot.
        """
        alone = linear.estimate(phasors)
        usable = linear.coverage.usable
        places = linear.channels.places
        shared = usable[np.isin(places[usable], np.flatnonzero(self._is_known))]  # voltages that both have
        if not len(shared):
            return alone
        turn = np.exp(1j * np.angle(np.vdot(self._voltages[places[shared]], phasors[shared])))
        aligned = phasors / turn
        joined = self.join(linear, aligned, age)
        tested = self._tester.join(linear, aligned, age) if self._tester else joined

        first = self._first.estimate
        is_unseen = np.isnan(alone.voltages)  # by the phasors alone
        is_snapshot_usable = age <= STALE_AFTER and not first.is_suspect
        if is_snapshot_usable and not tested.is_suspect:
            both = alone._replace(voltages=joined.voltages * turn)
            return both if first.doubtful is None else both.doubting(first.doubtful & is_unseen)
        # Otherwise the snapshot only fills in what the phasors do not see.
        both = alone._replace(voltages=np.where(is_unseen, joined.voltages * turn, alone.voltages))
        if not is_snapshot_usable:
            return both.doubting(is_unseen)
        # Against a usable snapshot, a phasor that no other PMU checks may as well be the wrong party.
        return both.doubting(~linear.checked_nodes())

    def join(self, linear: LinearEstimator, aligned: Complexes, age: float) -> Estimate:
        """Return the second pass for the frame that `linear` saw last, given at the first pass's angles."""
        weight = max(1 - int(max(age, 0) * _AGE_STEPS) / _AGE_STEPS, _LEAST_WEIGHT)
        key = (linear.coverage, weight, linear.weighings)
        if self._second is None or self._second.key != key:
            self._second = self._prepared(linear, weight, key)
        second = self._second
        measured = aligned[second.channels]
        parts, _, chi_square = second.fit.fit(np.concatenate([second.prior, measured.real, measured.imag]))
        voltages = np.full(len(second.nodes), np.nan, complex)
        voltages[second.nodes] = [1, 1j] @ parts.reshape(2, -1)
        if self._pmu_weight:
            return Estimate(voltages)
        degrees = 2 * (len(second.channels) + int(self._is_known.sum()) - int(second.nodes.sum()))
        return Estimate(voltages, is_suspect=is_beyond_chance(chi_square, degrees))

    def _prepared(self, linear: LinearEstimator, weight: float, key: object) -> _SecondPass:
        network = linear.network
        usable = linear.coverage.usable
        known = np.flatnonzero(self._is_known)
        places = np.concatenate([known, linear.channels.places[usable]])
        nodes, is_used = observable(network.rows[places], np.flatnonzero(network.is_voltage(places)))
        channels = usable[is_used[len(known) :]]
        if self._pmu_weight:
            prior_rows = _as_real(network.rows[known])
            prior_sigma = weight**-0.5
            phasor_sigmas = np.full(len(channels), self._pmu_weight**-0.5)
        else:
            prior_rows = self._information()
            prior_sigma = 1 / weight
            phasor_sigmas = linear.sigmas[channels]
        phasor_rows = _as_real(network.rows[linear.channels.places[channels]])
        rows = sparse.vstack([prior_rows, phasor_rows], format="csr")
        sigmas = np.concatenate([np.full(prior_rows.shape[0], prior_sigma), phasor_sigmas, phasor_sigmas])
        prior = prior_rows @ np.concatenate([self._voltages.real, self._voltages.imag])
        return _SecondPass(key, nodes, channels, LeastSquares(rows[:, np.tile(nodes, 2)], sigmas), prior)

    def _information(self) -> Matrix:
        """Return the first pass's own rows, by real and imaginary parts.

        They say as much as its covariance, but they are sparse and the covariance is not.
        """
        size = len(self._voltages)
        rows = self._first.rows
        reference = self._first.reference
        if reference is not None:
            turning = sparse.csr_array(([1 / _TURN_SIGMA], ([0], [reference])), shape=(1, 2 * size))
            rows = sparse.vstack([rows, turning], format="csr")
        to_angle = sparse.diags_array(-1j / self._voltages)
        to_magnitude = sparse.diags_array(np.abs(self._voltages) / self._voltages)
        by_voltage = rows[:, :size] @ to_angle + rows[:, size:] @ to_magnitude
        return sparse.hstack([by_voltage.real, -by_voltage.imag], format="csr")


def _as_real(rows: Matrix) -> Matrix:
    """Return complex rows as real ones, with all real parts before all imaginary parts."""
    return sparse.block_array([[rows.real, -rows.imag], [rows.imag, rows.real]], format="csr")

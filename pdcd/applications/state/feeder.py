"""Barchi's methods for distribution feeders: a linear power flow, and the Bayesian linear estimator.

A feeder has too few PMUs to be observable, but its loads are roughly known. A power flow of those loads
gives the *prior*: the expected voltages, and how they vary together when the loads are off. Each frame's
phasors then correct the prior, as in one step of a Kalman filter. The *head* is the feeder's one source.
"""

from typing import NamedTuple

import numpy as np

from c37118.row import Values
from pdcd.applications.state.bad_data import Fit
from pdcd.applications.state.least_squares import Numbers, within
from pdcd.applications.state.linear import Coverage
from pdcd.applications.state.network import Matrix, Network
from pdcd.model.arrays import Complexes, Integers, Mask

HEAD_SIGMA = 0.04  # of the head's voltage, where that has to be measured too
_MOST_NODES = 3000  # the matrices are dense
_MOST_ITERATIONS = 200
_CONVERGED = 1e-10  # per unit


def check_feeder(network: Network) -> None:
    """Raise ValueError unless these methods can be used on the network."""
    if len(network.sources) != 1 or np.count_nonzero(~np.isnan(network.held)) > 1:
        raise ValueError("the method is for a feeder: one source, and no generator that holds a voltage")
    if network.size > _MOST_NODES:
        raise ValueError(f"a feeder may have at most {_MOST_NODES:,} buses")


class Feeder:
    """The voltages as those with no load, plus an impedance matrix times the injected currents.

    Arrays are by node, and 0 at the nodes that are not fed.
    """

    def __init__(self, network: Network, injections: Complexes | None = None) -> None:
        check_feeder(network)
        ((head, angle),) = network.sources.items()
        self.injections = network.injections if injections is None else injections
        self.others = np.flatnonzero(network.is_fed & (np.arange(network.size) != head))  # than the head
        admittance = network.rows[network.size + self.others]
        self._impedance = np.zeros((network.size, len(self.others)), complex)
        self._impedance[self.others] = np.linalg.inv(admittance[:, self.others].toarray())
        self.unloaded = -self._impedance @ admittance[:, [head]].toarray()[:, 0]
        self.unloaded[head] = 1
        self.unloaded *= network.held[head] * np.exp(1j * angle)

    def step(self, voltages: Complexes) -> Complexes:
        """Return the voltages that the loads' currents at these voltages cause.

        One step from `unloaded` is the linear power flow.
        """
        currents = (self.injections[self.others] / voltages[self.others]).conj()
        return np.asarray(self.unloaded + self._impedance @ currents)

    def power_flow(self) -> Complexes:
        """Return the voltages at which `step` comes to rest, or raise ValueError."""
        voltages = self.unloaded
        for _ in range(_MOST_ITERATIONS):
            before = voltages
            voltages = self.step(before)
            if np.abs(voltages - before).max() < _CONVERGED:
                return voltages
        raise ValueError("the feeder's power flow does not converge; are its loads too large?")

    def covariance(self, load_sigma: float, head_sigma: float = 0.0) -> Complexes:
        """Return the voltages' covariance, if each load and the head's voltage vary by these shares."""
        current_sigmas = load_sigma * np.abs(self.injections[self.others] / self.unloaded[self.others])
        root = np.column_stack([self._impedance * current_sigmas, head_sigma * self.unloaded])
        return np.asarray(root @ root.conj().T)


class Prior(NamedTuple):
    """What is known of the voltages before any phasor is."""

    mean: Complexes
    covariance: Complexes


class Bayesian:
    """A `Fit` that corrects a prior by phasors. Residuals are in sigmas, as for least squares."""

    def __init__(self, mean: Complexes, covariance: Complexes, rows: Matrix, sigmas: Values) -> None:
        self._mean = mean
        self._expected = rows @ mean
        self._sigmas = sigmas
        # Covariances with the phasors in sigmas. A phasor's own noise is then 2: 1 in each of its two parts.
        with_voltages = (rows @ covariance) / sigmas[:, np.newaxis]
        among_phasors = (rows @ with_voltages.conj().T) / sigmas[:, np.newaxis] + 2 * np.eye(len(sigmas))
        self._precision = 2 * np.linalg.inv(among_phasors)
        self._gain = with_voltages.conj().T / 2
        self.redundancies: Values = self._precision.diagonal().real
        self.degrees = 2 * len(sigmas)

    def fit(self, measured: Numbers) -> tuple[Numbers, Numbers, float]:
        """Return the corrected voltages, the residuals, and a sum of squares that includes the prior's."""
        surprises = (measured - self._expected) / self._sigmas
        residuals = self._precision @ surprises
        return self._mean + self._gain @ residuals, residuals, float(np.vdot(surprises, residuals).real)

    def strengths(self, errors: Numbers) -> Values:
        """Return what each column of errors would add to the sum of squares."""
        return np.asarray((errors.conj() * (self._precision @ errors)).sum(axis=0).real)


class _Turning(Bayesian):
    """Live phasors turn with the grid's frequency, so each frame is first brought to the prior's angle."""

    def __init__(self, prior: Prior, rows: Matrix, sigmas: Values, is_voltage: Mask) -> None:
        super().__init__(prior.mean, prior.covariance, rows, sigmas)
        self._expected_voltages = self._expected * is_voltage

    def fit(self, measured: Numbers) -> tuple[Numbers, Numbers, float]:
        turn = np.exp(1j * np.angle(np.vdot(self._expected_voltages, measured)))
        voltages, residuals, chi_square = super().fit(measured / turn)
        return voltages * turn, residuals * turn, chi_square


class FeederCoverage(Coverage):
    """With a prior, any one voltage observes all that is fed. It is critical only if it is the only one."""

    def __init__(self, prior: Prior, network: Network, places: Integers, is_given: Mask) -> None:
        super().__init__(network, places, is_given)
        self._prior = prior
        voltages = self.channels[self._is_voltage]
        self.critical = voltages if len(voltages) == 1 else np.empty(0, np.int64)

    def _observed(self, network: Network, rows: Matrix, anchors: Integers) -> tuple[Mask, Mask]:
        is_used = within(rows, network.is_fed)
        has_voltage = is_used[anchors].any()
        return network.is_fed & has_voltage, is_used & has_voltage

    def make_fit(self, sigmas: Values) -> Fit:
        """Return the Bayesian estimator in place of least squares."""
        prior = Prior(self._prior.mean[self.nodes], self._prior.covariance[np.ix_(self.nodes, self.nodes)])
        return _Turning(prior, self.rows, sigmas, self._is_voltage)

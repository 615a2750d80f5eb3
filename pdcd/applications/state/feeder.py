"""Barchi's methods for feeders: linear power flow, and the Bayesian linear estimator."""

import numpy as np

from c37118.layout import Values
from pdcd.applications.state.bad_data import Fit
from pdcd.applications.state.least_squares import Numbers, within
from pdcd.applications.state.linear import Coverage
from pdcd.applications.state.network import Matrix, Network
from pdcd.model.arrays import Complexes, Integers, Mask

MOST_NODES = 3000  # its matrices are dense
HEAD_SIGMA = 0.04  # of the source's voltage, where that has to be measured too


def check_feeder(network: Network) -> None:
    if len(network.sources) != 1 or np.count_nonzero(~np.isnan(network.held)) > 1:
        raise ValueError("the method is for a feeder: one source, and no generator that holds a voltage")
    if network.size > MOST_NODES:
        raise ValueError(f"a feeder may have at most {MOST_NODES:,} buses")


class Feeder:
    """Arrays are by node, and 0 at those that are not fed."""

    def __init__(self, network: Network, injections: Complexes | None = None) -> None:
        check_feeder(network)
        ((head, angle),) = network.sources.items()
        self.injections = network.generation - network.demand if injections is None else injections
        self.others = np.flatnonzero(network.is_fed & (np.arange(network.size) != head))
        admittance = network.rows[network.size + self.others]
        self._impedance = np.zeros((network.size, len(self.others)), complex)
        self._impedance[self.others] = np.linalg.inv(admittance[:, self.others].toarray())
        self.unloaded = -self._impedance @ admittance[:, [head]].toarray()[:, 0]
        self.unloaded[head] = 1
        self.unloaded *= network.held[head] * np.exp(1j * angle)

    def step(self, voltages: Complexes) -> Complexes:
        """From `unloaded`, one step is the linear model."""
        currents = (self.injections[self.others] / voltages[self.others]).conj()
        return np.asarray(self.unloaded + self._impedance @ currents)

    def power_flow(self) -> Complexes:
        voltages = self.unloaded
        for _ in range(200):
            voltages, before = self.step(voltages), voltages
            if np.abs(voltages - before).max() < 1e-10:
                return voltages
        raise ValueError("the feeder's power flow does not converge; are its loads too large?")

    def covariance(self, load_sigma: float, head_sigma: float = 0.0) -> Complexes:
        """Of the voltages, if each load's P and Q are off by that share."""
        root = self._impedance * (
            load_sigma * np.abs(self.injections[self.others] / self.unloaded[self.others])
        )
        root = np.column_stack([root, head_sigma * self.unloaded])
        return np.asarray(root @ root.conj().T)


class Bayesian:
    """A prior, corrected by phasors. Residuals are in sigmas, as for least squares."""

    def __init__(self, mean: Complexes, covariance: Complexes, rows: Matrix, sigmas: Values) -> None:
        self._mean, self._expected, self._sigmas = mean, rows @ mean, sigmas
        seen = (rows @ covariance) / sigmas[:, np.newaxis]
        self._precision = 2 * np.linalg.inv(
            (rows @ seen.conj().T) / sigmas[:, np.newaxis] + 2 * np.eye(len(sigmas))
        )
        self._gain = seen.conj().T / 2
        self.redundancies: Values = self._precision.diagonal().real
        self.degrees = 2 * len(sigmas)

    def fit(self, measured: Numbers) -> tuple[Numbers, Numbers, float]:
        surprises = (measured - self._expected) / self._sigmas
        residuals = self._precision @ surprises
        return self._mean + self._gain @ residuals, residuals, float(np.vdot(surprises, residuals).real)

    def strengths(self, errors: Numbers) -> Values:
        return np.asarray((errors.conj() * (self._precision @ errors)).sum(axis=0).real)


class _Turning(Bayesian):
    """Live phasors turn with the grid's frequency, so each frame is first brought to the prior's angle."""

    is_voltage: Mask

    def fit(self, measured: Numbers) -> tuple[Numbers, Numbers, float]:
        turn = np.exp(1j * np.angle(np.vdot(self._expected * self.is_voltage, measured)))
        voltages, residuals, chi_square = super().fit(measured / turn)
        return voltages * turn, residuals * turn, chi_square


class FeederCoverage(Coverage):
    """Any one voltage observes all that is fed."""

    def __init__(
        self, prior: tuple[Complexes, Complexes], network: Network, places: Integers, is_given: Mask
    ) -> None:
        super().__init__(network, places, is_given)
        self._prior = prior
        self.critical = self.channels[self._is_voltage] if self._is_voltage.sum() == 1 else self.channels[:0]

    def _observed(self, network: Network, rows: Matrix, anchors: Integers) -> tuple[Mask, Mask]:
        used = within(rows, network.is_fed)
        return network.is_fed & used[anchors].any(), used & used[anchors].any()

    def make_fit(self, sigmas: Values) -> Fit:
        mean, covariance = self._prior
        fit = _Turning(mean[self.nodes], covariance[np.ix_(self.nodes, self.nodes)], self.rows, sigmas)
        fit.is_voltage = self._is_voltage
        return fit

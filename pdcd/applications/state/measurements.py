"""Real measurements as functions of the voltages, and their derivatives."""

from enum import IntEnum

import numpy as np
from scipy import sparse

from c37118.layout import Values, wrap_angle
from pdcd.applications.state.network import Matrix, Network
from pdcd.model.arrays import Complexes, Integers, Mask


class Part(IntEnum):
    """Of the phasor at a place, or of the power that it carries."""

    SIZE = 0
    ANGLE = 1
    P = 2
    Q = 3


class Measurements:
    def __init__(self, network: Network, parts: Integers, places: Integers) -> None:
        self.network, self.parts, self.places = network, parts, places
        self.phasors, self.own_voltages = network.rows[places], network.rows[network.at[places]]

    def __len__(self) -> int:
        return len(self.parts)

    def only(self, chosen: Mask | Integers) -> "Measurements":
        return Measurements(self.network, self.parts[chosen], self.places[chosen])

    @property
    def is_level(self) -> Mask:
        """A voltage's magnitude."""
        return np.asarray((self.parts == Part.SIZE) & (self.places < self.network.size))

    @property
    def is_polar_current(self) -> Mask:
        return (self.parts <= Part.ANGLE) & (self.places >= self.network.size)

    def values(self, voltages: Complexes) -> Values:
        phasors = self.phasors @ voltages
        powers = (self.own_voltages @ voltages) * phasors.conj()
        return np.asarray(
            np.choose(self.parts, [np.abs(phasors), np.angle(phasors), powers.real, powers.imag])
        )

    def residuals(self, measured: Values, voltages: Complexes) -> Values:
        misses = measured - self.values(voltages)
        return np.where(self.parts == Part.ANGLE, wrap_angle(misses), misses)

    def jacobian(self, voltages: Complexes) -> Matrix:
        """By every node's angle, and then by every magnitude."""
        phasors, own = self.phasors @ voltages, (self.own_voltages @ voltages).conj()
        sizes, none = np.maximum(np.abs(phasors), 1e-12), np.zeros(len(self))
        by_phasor = np.choose(
            self.parts, [phasors.conj() / sizes, -1j * phasors.conj() / sizes**2, own, 1j * own]
        )
        by_voltage = np.choose(self.parts, [none, none, phasors.conj(), -1j * phasors.conj()])
        both = (
            sparse.diags_array(by_phasor) @ self.phasors + sparse.diags_array(by_voltage) @ self.own_voltages
        )
        moves = (1j * voltages, np.exp(1j * np.angle(voltages)))
        return sparse.hstack([(both @ sparse.diags_array(move)).real for move in moves], format="csr")


def stepped(voltages: Complexes, columns: Integers, step: Values) -> Complexes:
    """Moved along some of the Jacobian's columns."""
    polar = np.concatenate([np.angle(voltages), np.abs(voltages)])
    polar[columns] += step
    return np.asarray(polar[len(voltages) :] * np.exp(1j * polar[: len(voltages)]))

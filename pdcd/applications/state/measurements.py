"""Real measurements as functions of the voltages, and their derivatives.

A SCADA measurement is one real number: a `Part` of the phasor at a place of the network, or of the power
that a current carries at the voltage of its own node.
"""

from enum import IntEnum

import numpy as np
from scipy import sparse

from c37118.layout import wrap_angle
from c37118.row import Values
from pdcd.applications.state.network import Matrix, Network
from pdcd.model.arrays import Complexes, Integers, Mask


class Part(IntEnum):
    """What is measured at a place. The values are the order of the choices in `np.choose` below."""

    MAGNITUDE = 0
    ANGLE = 1
    P = 2
    Q = 3


class Measurements:
    """A set of measurements, each with its part and its place, but without their readings."""

    def __init__(self, network: Network, parts: Integers, places: Integers) -> None:
        self.network = network
        self.parts = parts
        self.places = places
        # The network's rows for each measurement's phasor, and for the voltage of its node.
        self.phasors = network.rows[places]
        self.own_voltages = network.rows[network.node_at[places]]

    def __len__(self) -> int:
        return len(self.parts)

    def only(self, chosen: Mask | Integers) -> "Measurements":
        """Return the set of the chosen measurements."""
        return Measurements(self.network, self.parts[chosen], self.places[chosen])

    @property
    def is_voltage_magnitude(self) -> Mask:
        """Which measurements fix a voltage level."""
        return np.asarray((self.parts == Part.MAGNITUDE) & self.network.is_voltage(self.places))

    @property
    def is_voltage_angle(self) -> Mask:
        """Which measurements fix the angle of their island, so that it needs no reference."""
        return np.asarray((self.parts == Part.ANGLE) & self.network.is_voltage(self.places))

    @property
    def is_polar_current(self) -> Mask:
        """Which measurements are the magnitude or the angle of a current."""
        is_polar = (self.parts == Part.MAGNITUDE) | (self.parts == Part.ANGLE)
        return np.asarray(is_polar & ~self.network.is_voltage(self.places))

    def values(self, voltages: Complexes) -> Values:
        """Return what each measurement would read at these voltages."""
        phasors = self.phasors @ voltages
        powers = (self.own_voltages @ voltages) * phasors.conj()
        return np.asarray(
            np.choose(self.parts, [np.abs(phasors), np.angle(phasors), powers.real, powers.imag])
        )

    def residuals(self, measured: Values, voltages: Complexes) -> Values:
        """Return the readings less their values at these voltages, with angles wrapped."""
        misses = measured - self.values(voltages)
        return np.where(self.parts == Part.ANGLE, wrap_angle(misses), misses)

    def jacobian(self, voltages: Complexes) -> Matrix:
        """Return the derivatives of `values` by every node's angle, and then by every node's magnitude."""
        phasor_conjugates = (self.phasors @ voltages).conj()
        voltage_conjugates = (self.own_voltages @ voltages).conj()
        magnitudes = np.maximum(np.abs(phasor_conjugates), 1e-12)
        zeros = np.zeros(len(self))
        # A value changes by the real part of these factors times the changes of its phasor and its voltage.
        by_phasor = np.choose(
            self.parts,
            [
                phasor_conjugates / magnitudes,
                -1j * phasor_conjugates / magnitudes**2,
                voltage_conjugates,
                1j * voltage_conjugates,
            ],
        )
        by_voltage = np.choose(self.parts, [zeros, zeros, phasor_conjugates, -1j * phasor_conjugates])
        by_node = (
            sparse.diags_array(by_phasor) @ self.phasors + sparse.diags_array(by_voltage) @ self.own_voltages
        )
        by_angle = by_node @ sparse.diags_array(1j * voltages)
        by_magnitude = by_node @ sparse.diags_array(np.exp(1j * np.angle(voltages)))
        return sparse.hstack([by_angle.real, by_magnitude.real], format="csr")


def stepped(voltages: Complexes, columns: Integers, step: Values) -> Complexes:
    """Return the voltages after a step in the angles and magnitudes at these columns of the Jacobian."""
    polar = np.concatenate([np.angle(voltages), np.abs(voltages)])
    polar[columns] += step
    angles, magnitudes = polar.reshape(2, -1)
    return np.asarray(magnitudes * np.exp(1j * angles))

"""Three-phase power into a line, from a voltage and a current or from both ends' voltages (Paolone 2011).

Both cases have one form. The current into the line is `own * voltage + mutual * other`. If the other phasor
is the far end's voltage, the two factors are the line's admittances. If it is the measured current, they
are 0 and 1. The power is three times the voltage times the conjugate of that current.

The uncertainty is the most that both phasors' errors can do together, to first order.
"""

import cmath
from collections.abc import Sequence

import numpy as np

from c37118.row import Values
from pdcd.applications.derived import Derived, Quantity, Result
from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable
from pdcd.settings.applications import FlowSettings


class Flows(Derived[FlowSettings]):
    """Gives P and Q for each [[flow]], and how far each may be off."""

    heading = "flow"
    results = (
        Result("P", "watts", Quantity.POWER, "W"),
        Result("Q", "vars", Quantity.POWER, "var"),
        Result("dP", "watts_uncertainty", Quantity.POWER_UNCERTAINTY, "W"),
        Result("dQ", "vars_uncertainty", Quantity.POWER_UNCERTAINTY, "var"),
    )

    def __init__(self, entries: Sequence[FlowSettings]) -> None:
        super().__init__(entries)
        self._admittances = np.array([_admittances(entry) for entry in entries]).T
        errors = [(entry.magnitude_error_percent / 100, entry.angle_error_mrad / 1000) for entry in entries]
        self._errors = np.array(errors).T

    def _resolve(self, entry: FlowSettings, signals: SignalList) -> Sequence[int]:
        if entry.current:
            other = signals.find_phasor(entry.current, is_current=True)
        else:
            assert entry.far_voltage is not None  # the settings demand one of the two
            other = signals.find_phasor(entry.far_voltage)
        return signals.find_phasor(entry.voltage), other

    def _compute(self, table: PhasorTable, delay_s: float) -> Values:
        voltage, other = (table.phasors(numbers) for numbers in self._numbers)
        own, mutual = self._admittances[:, self._resolved]
        magnitude_error, angle_error = self._errors[:, self._resolved]
        own_power = 3 * voltage * (own * voltage).conj()
        mutual_power = 3 * voltage * (mutual * other).conj()
        power = own_power + mutual_power
        # The power's derivatives by a relative change of each magnitude, and by a turn of either phasor.
        by_voltage = 2 * own_power + mutual_power
        by_other = mutual_power
        by_angle = 1j * mutual_power
        uncertainties = [
            magnitude_error * (np.abs(part(by_voltage)) + np.abs(part(by_other)))
            + 2 * angle_error * np.abs(part(by_angle))
            for part in (np.real, np.imag)
        ]
        return np.stack([power.real, power.imag, *uncertainties], axis=2)


def _admittances(line: FlowSettings) -> tuple[complex, complex]:
    """Return the factors `own` and `mutual`."""
    if line.current:
        return 0j, 1 + 0j
    series = complex(line.r_ohm, line.x_ohm)
    shunt = complex(line.g_us, line.b_us) / 1e6
    if line.length_km is None:  # a π of the whole line
        return 1 / series + shunt / 2, -1 / series
    propagation = cmath.sqrt(series * shunt) * line.length_km
    correction = cmath.sinh(propagation) / propagation if propagation else 1
    transfer_impedance = series * line.length_km * correction
    return cmath.cosh(propagation) / transfer_impedance, -1 / transfer_impedance

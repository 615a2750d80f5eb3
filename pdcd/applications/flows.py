"""Three-phase power into a line, from a voltage and a current or from both ends' voltages (Paolone 2011)."""

import cmath
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from c37118.layout import Values
from pdcd.applications.derived import Derived
from pdcd.model.table import PhasorTable
from pdcd.settings.applications import FlowSettings


def _admittances(line: FlowSettings) -> tuple[complex, complex]:
    """The current into the line is the first times its voltage, plus the second times the other phasor."""
    if line.current:
        return 0j, 1 + 0j
    series, shunt = complex(line.r_ohm, line.x_ohm), complex(line.g_us, line.b_us) / 1e6
    if line.length_km is None:  # a π of the whole line
        return 1 / series + shunt / 2, -1 / series
    spread = cmath.sqrt(series * shunt) * line.length_km
    transfer = series * line.length_km * (cmath.sinh(spread) / spread if spread else 1)
    return cmath.cosh(spread) / transfer, -1 / transfer


class Flows(Derived[FlowSettings]):
    """The uncertainty is the most that both phasors' errors can do together, to first order."""

    table = "flow"
    quantities: ClassVar = {"P": "watts", "Q": "vars", "dP": "watts_uncertainty", "dQ": "vars_uncertainty"}

    def __init__(self, entries: Sequence[FlowSettings]) -> None:
        super().__init__(entries)
        self._admittances = np.array([_admittances(entry) for entry in entries]).T
        self._errors = np.array(
            [(e.magnitude_error_percent / 100, e.angle_error_mrad / 1000) for e in entries]
        ).T

    def _resolve(self, entry: FlowSettings) -> Sequence[int]:
        other = self._signals.find_phasor(entry.current or entry.far_voltage or "", bool(entry.current))
        return self._signals.find_phasor(entry.voltage), other

    def _compute(self, table: PhasorTable, delay_s: float) -> Values:
        voltage, other = (table.phasors(numbers) for numbers in self._numbers)
        (own, mutual), (of_size, of_angle) = (
            self._admittances[:, self._resolved],
            self._errors[:, self._resolved],
        )
        alone, joint = 3 * voltage * (own * voltage).conj(), 3 * voltage * (mutual * other).conj()
        power, by_voltage = alone + joint, 2 * alone + joint
        doubts = [
            of_size * (np.abs(part(by_voltage)) + np.abs(part(joint)))
            + 2 * of_angle * np.abs(part(1j * joint))
            for part in (np.real, np.imag)
        ]
        return np.stack([power.real, power.imag, *doubts], axis=2)

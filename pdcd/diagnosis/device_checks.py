"""Faults of a device or its firmware: frozen values, angles in degrees, and a frequency that is not so."""

from collections.abc import Mapping

import numpy as np

from pdcd.diagnosis.evidence import Evidence, Phasors, Step, ValueCheck
from pdcd.model.channels import channel_names
from pdcd.settings.checks import DoubtKind
from synchrod.text import listing

_LARGEST_RADIANS = 2 * np.pi + 0.01  # some devices send 0 to 2 pi
_LARGEST_DEGREES = 360.5
_SLOPE_TOLERANCE = 0.02  # Hz; four times the error that the standard allows
_CLEAR_SLOPE = 0.003  # Hz; well above the rounding of an integer FREQ
_LONGEST_SLOPE = 1.0  # s between two blocks; over more, FREQ does not tell how far an angle has turned
_OTHER_NOMINAL = 7.5  # Hz from nominal: nearer to the other nominal frequency, by far


class FrozenValues(ValueCheck):
    """A real phasor has noise, and turns. A frozen one repeats every digit."""

    def __init__(self, phasors: Phasors) -> None:
        super().__init__(phasors)
        self._is_still = np.ones(len(phasors.pmu), bool)  # since its PMU was last seen with no such phasor

    def examine(self, step: Step) -> Mapping[DoubtKind, Evidence]:
        """Only a phasor that stays unchanged confirms. Coarse integers repeat by turns."""
        phasors = self._phasors
        self._is_still &= step.is_unchanged | (step.seconds == 0)[phasors.pmu]
        is_frozen = phasors.any_of_pmu(self._is_still)
        self._is_still |= ~is_frozen[phasors.pmu]
        return {"frozen": Evidence(is_frozen, ~is_frozen)}

    def explain(self, kind: DoubtKind, pmu: int, step: Step) -> str:
        """Name the frozen phasors."""
        own = self._phasors.signals.pmus[pmu]
        is_frozen = self._is_still[self._phasors.pmu == pmu]
        names = [
            name for name, frozen in zip(channel_names(own.config).phasors, is_frozen, strict=True) if frozen
        ]
        return (
            f"the values of {listing(names, 6)} are frozen. The device may have hung, or a concentrator may "
            f'repeat its last block; restart it. For a test set, add "{own.label}.frozen" to [checks] ignore'
        )


class AnglesInDegrees(ValueCheck):
    """A float angle beyond a full turn is in degrees, unless the device lets its radians grow."""

    def examine(self, step: Step) -> Mapping[DoubtKind, Evidence]:
        """Radians that grow give themselves away: they turn as FREQ says, which degrees would not."""
        phasors, sizes = self._phasors, np.abs(step.now.sent_angles)
        beyond = np.flatnonzero((sizes > _LARGEST_RADIANS) & phasors.has_float_angle)
        is_in_degrees = np.zeros(len(step.seconds), bool)
        if len(beyond):
            turns = step.now.sent_angles[beyond] - step.before.sent_angles[beyond]
            as_radians = np.abs(step.slope_errors(turns, beyond))
            as_degrees = np.abs(step.slope_errors(np.radians(turns), beyond))
            fits_radians = (as_radians < as_degrees / 4) & (as_degrees > _CLEAR_SLOPE)
            is_in_degrees[phasors.pmu[beyond[~fits_radians]]] = True
            is_in_degrees &= ~phasors.any_of_pmu(sizes > _LARGEST_DEGREES)
        return {"degrees": Evidence(is_in_degrees, ~is_in_degrees)}

    def explain(self, kind: DoubtKind, pmu: int, step: Step) -> str:
        """Give the largest angle."""
        angles = step.now.sent_angles[self._phasors.pmu == pmu]
        return (
            f"it sends an angle of {angles[np.nanargmax(np.abs(angles))]:.1f}, so its angles are probably in "
            "degrees and are all misread. The standard asks for radians; set the device to radians, or to "
            "the rectangular format"
        )


class FrequencyAgainstAngle(ValueCheck):
    """An angle turns 360° a second for each Hz from nominal.

    FREQ is doubtful only if no live voltage agrees with it, because it may be measured on any of them.
    """

    def examine(self, step: Step) -> Mapping[DoubtKind, Evidence]:
        """The tolerance grows with the change of FREQ, which a swing makes between the two blocks."""
        phasors = self._phasors
        self._errors = step.slope_errors(step.angles - step.angles_before)
        tolerances = _SLOPE_TOLERANCE + np.abs(step.freq - step.freq_before)
        is_judged = phasors.is_voltage & step.is_steady & ~step.is_unchanged & np.isfinite(self._errors)
        self._is_judged = is_judged
        agrees = phasors.any_of_pmu(is_judged & (np.abs(self._errors) <= tolerances[phasors.pmu]))
        # An error of 10 Hz is a whole number of turns between two samples, and would not show.
        agrees &= np.abs(step.freq - phasors.signals.nominal) < _OTHER_NOMINAL
        disagrees = phasors.any_of_pmu(is_judged) & ~agrees & (step.seconds <= _LONGEST_SLOPE)
        return {"frequency": Evidence(disagrees, ~disagrees)}

    def explain(self, kind: DoubtKind, pmu: int, step: Step) -> str:
        """Give both frequencies, and the cause that their relation points to."""
        freq, nominal = step.freq[pmu], self._phasors.signals.nominal[pmu]
        if abs(freq - nominal) >= _OTHER_NOMINAL:
            return (
                f"it sends {freq:.3f} Hz, but its configuration gives a nominal frequency of {nominal:g} Hz; "
                "set the right one in the device"
            )
        own = (self._phasors.pmu == pmu) & self._is_judged
        by_angle = freq + self._errors[own][step.magnitudes[own].argmax()]
        cause = "Its frequency may be stuck, wrongly scaled, or taken from another input"
        if abs(by_angle - nominal + freq - nominal) < _SLOPE_TOLERANCE:
            cause = "The sign of its angles or of its frequency's deviation is probably reversed"
        return (
            f"it sends {freq:.3f} Hz, but its voltage's angle turns as at {by_angle:.3f} Hz. {cause}; "
            "check the device's settings and firmware"
        )

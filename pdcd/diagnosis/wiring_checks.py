"""Faults of the wiring: two phases swapped, a dead phase, and a phase with reversed polarity.

Each shows in the sizes of the sequence components, whether the PMU sends those or its three phases:

| Wiring | Positive | Negative | Zero |
|---|---|---|---|
| Right | 1 | 0 | 0 |
| Two phases swapped | 0 | 1 | 0 |
| One phase dead | 2/3 | 1/3 | 1/3 |
| Two phases dead | 1/3 | 1/3 | 1/3 |
| One phase reversed | 1/3 | 2/3 | 2/3 |
"""

from collections.abc import Mapping

import numpy as np

from c37118.row import Values
from pdcd.diagnosis.evidence import Evidence, Phasors, Step, ValueCheck
from pdcd.diagnosis.phase_sets import phase_sets
from pdcd.model.arrays import Mask
from pdcd.model.channels import channel_names
from pdcd.settings.checks import DoubtKind
from pdcd.stages.compute import SEQUENCE_WEIGHTS

_TO_SEQUENCES = np.array(list(SEQUENCE_WEIGHTS.values())).T  # positive, negative, zero
_SWAPPED = 5.0  # times the other two sequences, for the negative
_SWAPPED_WITHOUT_ZERO = 50.0  # V1 and V2 alone may also be two buses
_ALIKE = 0.15  # of the negative sequence, by which the zero sequence may differ from it
# The negative sequence as a share of the positive. A phase whose fuse has blown can keep half its voltage.
_DEAD_VOLTAGE = (0.2, 1.15)
_DEAD_CURRENT = (0.47, 0.53)  # narrow, because loads may rightly be unbalanced
_OPEN_PHASE = (0.3, 0.7)  # wider, where the phases are sent and one of them is nothing
_DEAD = 0.03  # of the largest
_REVERSED = (1.7, 2.3)


class Wiring(ValueCheck):
    """Judges every set of three phases or of sequence components, of voltages and of currents."""

    def __init__(self, phasors: Phasors) -> None:
        super().__init__(phasors)
        signals = phasors.signals
        self._sets = [
            (n, each) for n, pmu in enumerate(signals.configs) for each in phase_sets(tuple(pmu.phasors))
        ]
        self._pmus = np.array([number for number, _ in self._sets], np.intp)
        # By set: the numbers of its phasors. The second stands in for a zero sequence that is not sent.
        places = np.array([(*each.places, each.places[1])[:3] for _, each in self._sets], np.intp)
        self._members = phasors.pmu.searchsorted(self._pmus)[:, np.newaxis] + places.reshape(-1, 3)
        self._is_sequences = np.array([each.is_sequences for _, each in self._sets], bool)
        self._lacks_zero = np.array([len(each.places) < 3 for _, each in self._sets], bool)
        self._is_voltage = phasors.is_voltage[self._members[:, 0]]
        self._faulty_sets: dict[DoubtKind, Mask] = {}

    def examine(self, step: Step) -> Mapping[DoubtKind, Evidence]:
        """A set counts only if its largest phasor is steady, so that a dead line's noise does not."""
        if not self._sets:
            return {}
        magnitudes = step.magnitudes[self._members]
        of_phases = np.abs((magnitudes * np.exp(1j * step.angles[self._members])) @ _TO_SEQUENCES)
        positive, negative, zero = np.where(self._is_sequences[:, np.newaxis], magnitudes, of_phases).T
        zero[self._lacks_zero] = 0
        is_live = step.is_steady[self._members[np.arange(len(magnitudes)), magnitudes.argmax(axis=1)]]
        share = negative / positive
        has_odd_phase = is_live & (np.abs(zero - negative) < _ALIKE * negative)
        is_dead = np.where(self._is_voltage, _within(share, _DEAD_VOLTAGE), _within(share, _DEAD_CURRENT))
        is_open = ~self._is_sequences & (magnitudes.min(axis=1) < _DEAD * magnitudes.max(axis=1))
        least_swapped = np.where(self._lacks_zero, _SWAPPED_WITHOUT_ZERO, _SWAPPED) * np.maximum(
            positive, zero
        )
        self._faulty_sets = {
            "swapped-phases": is_live & (negative > least_swapped),
            "dead-phase": (has_odd_phase & is_dead) | (is_live & is_open & _within(share, _OPEN_PHASE)),
            "reversed-phase": has_odd_phase & _within(share, _REVERSED),
        }
        evidence = {}
        for kind, is_faulty in self._faulty_sets.items():
            confirms = np.zeros(len(step.seconds), bool)
            confirms[self._pmus[is_faulty]] = True
            evidence[kind] = Evidence(confirms, ~confirms)
        return evidence

    def explain(self, kind: DoubtKind, pmu: int, step: Step) -> str:
        """Give the values of the PMU's faulty sets."""
        sets = np.flatnonzero(self._faulty_sets[kind] & (self._pmus == pmu)).tolist()
        seen = "; ".join(self._describe(number, step) for number in sets[:2])
        if kind == "swapped-phases":
            return (
                f"two phases are probably swapped ({seen}). Exchange the wires, or exchange the channels "
                "with the key source of [[correction]]"
            )
        if kind == "reversed-phase":
            return (
                f"one phase probably has reversed polarity ({seen}). Exchange the two wires of its "
                "transformer, or give it a [[correction]] with angle_deg = 180"
            )
        return f"a phase is dead or low ({seen}). Look for a blown fuse, an open test switch or a loose wire"

    def _describe(self, number: int, step: Step) -> str:
        pmu, phase_set = self._sets[number]
        names = channel_names(self._phasors.signals.pmus[pmu].config).phasors
        unit = "V" if self._is_voltage[number] else "A"
        parts = []
        for place, member in zip(phase_set.places, self._members[number].tolist(), strict=False):
            angle = np.angle(np.exp(1j * (step.angles[member] - step.angles[self._members[number, 0]])), True)
            size = f"{names[place]} {_with_prefix(step.magnitudes[member])}{unit}"
            parts.append(size if phase_set.is_sequences else f"{size} at {angle:z.0f}°")
        return ", ".join(parts)


def _within(values: Values, bounds: tuple[float, float]) -> Mask:
    lowest, highest = bounds
    return np.asarray((values > lowest) & (values < highest))


def _with_prefix(size: float) -> str:
    return f"{size / 1000:.4g} k" if size >= 1000 else f"{size:.4g} "

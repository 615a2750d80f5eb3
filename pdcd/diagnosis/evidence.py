"""What each check is given, and what it answers."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from c37118 import Format
from c37118.layout import wrap_angle
from c37118.row import Indices, Values
from pdcd.model.arrays import Mask
from pdcd.model.signals import SignalList
from pdcd.settings.checks import DoubtKind

_FEWEST_COUNTS = 20  # a smaller integer phasor is the rounding of a dead channel


class Phasors:
    """What the checks need to know of each phasor of some signals. Each array is by phasor."""

    def __init__(self, signals: SignalList) -> None:
        self.signals = signals
        self.pmu: Indices = signals.owner[signals.magnitude]
        channels = [phasor for pmu in signals.configs for phasor in pmu.phasors]
        formats = np.array([int(pmu.format) for pmu in signals.configs], np.intp)[self.pmu]
        is_float = formats & Format.FLOAT_PHASORS != 0
        self.is_voltage: Mask = np.array([not phasor.is_current for phasor in channels], bool)
        self.has_float_angle: Mask = is_float & (formats & Format.POLAR != 0)
        self.floor: Values = np.where(is_float, 0, [_FEWEST_COUNTS * phasor.scale for phasor in channels])

    def any_of_pmu(self, phasors: Mask) -> Mask:
        """Return, by PMU, whether the mask is true for any of its phasors."""
        return np.asarray(self.signals.any_phasor(phasors[np.newaxis])[0])


class Sample(NamedTuple):
    """One row of the whole fleet."""

    values: Values  # checked and corrected
    sent_angles: Values  # by phasor, as on the wire: neither wrapped nor corrected


class Step:
    """Each PMU's new block, and the block that was sampled before it.

    `seconds` is the time between the two, by PMU. It is 0 for a PMU that lacks either block.
    """

    def __init__(self, phasors: Phasors, before: Sample, now: Sample, seconds: Values) -> None:
        self.phasors = phasors
        self.before = before
        self.now = now
        self.seconds = seconds
        signals = phasors.signals
        self.magnitudes = now.values[signals.magnitude]
        self.angles = now.values[signals.angle]
        self.freq = now.values[signals.freq]
        self.magnitudes_before = before.values[signals.magnitude]
        self.angles_before = before.values[signals.angle]
        self.freq_before = before.values[signals.freq]

    @cached_property
    def is_unchanged(self) -> Mask:
        """By phasor: it is not dead, and has exactly the values that it had before."""
        is_same = (self.magnitudes == self.magnitudes_before) & (self.angles == self.angles_before)
        return np.asarray(is_same & (self.magnitudes > self.phasors.floor))

    @cached_property
    def is_steady(self) -> Mask:
        """By phasor: its magnitude is within 5 % of what it was. The noise of a dead channel is not."""
        change = np.abs(self.magnitudes - self.magnitudes_before)
        return np.asarray((change < 0.05 * self.magnitudes) & (self.magnitudes > self.phasors.floor))

    def slope_errors(self, turns: Values, chosen: Indices | slice = slice(None)) -> Values:
        """Return the Hz by which these phasors' turns, in radians, are faster than their PMUs' FREQ says."""
        pmus = self.phasors.pmu[chosen]
        radians_per_hertz = 2 * np.pi * self.seconds
        expected = ((self.freq + self.freq_before) / 2 - self.phasors.signals.nominal) * radians_per_hertz
        return wrap_angle(turns - expected[pmus]) / radians_per_hertz[pmus]


class Evidence(NamedTuple):
    """What one step says about one kind of doubt, by PMU. Where neither is true, it says nothing."""

    confirms: Mask
    refutes: Mask


class ValueCheck(ABC):
    """Looks for one fault or a few, in all PMUs at once."""

    def __init__(self, phasors: Phasors) -> None:
        self._phasors = phasors

    @abstractmethod
    def examine(self, step: Step) -> Mapping[DoubtKind, Evidence]:
        """Return the step's evidence for each kind of doubt that this check knows."""

    @abstractmethod
    def explain(self, kind: DoubtKind, pmu: int, step: Step) -> str:
        """Return what is seen, the likely cause and the remedy, for a PMU that this step has confirmed."""

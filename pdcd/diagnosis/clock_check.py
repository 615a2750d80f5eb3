"""Finds a clock that is wrong while STAT says that it is locked.

An error of time turns all of a PMU's angles by the same amount, and changes nothing else. A change in the
grid is different: it moves the angles of the buses by many different amounts, and it changes voltages and
flows. So the fleet is compared with an earlier sample, and the PMUs that have moved most are named if:

1. they have all moved by the same angle, as behind one clock, and they are fewer than half of the fleet;
2. no other PMU has moved half as far;
3. the magnitudes of their voltages have stayed;
4. at one of them at least, the currents have turned with the voltage, so that its powers have stayed.

A step shows against the last sample, and a drift against an older one. A PMU in another synchronous area
drifts too. So a PMU is compared only while it has the fleet's frequency, and has had it for some minutes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from c37118.layout import wrap_angle
from c37118.row import Indices, Values
from pdcd.diagnosis.evidence import Phasors
from pdcd.model.arrays import Mask
from pdcd.model.channels import main_phasor
from synchrod.text import describe_duration

#: Seconds between the two samples, and the least movement in degrees. In more time the grid moves further.
#: A step makes a spike of frequency, which spoils a sample. So two short spans end at different samples.
_SPANS = ((0.0, 1.5), (1.3, 2.0), (2.1, 2.0), (20.0, 5.0), (120.0, 15.0))
_FEWEST_PMUS = 3
_SAME_ISLAND = 0.02  # Hz from the fleet's frequency; more than a free-running crystal is off
_LONGEST_SPIKE = 3.0  # s
_APART_FOR = 1800.0  # s that a PMU is left out, after it has had another frequency for longer than a spike
_SAME_ANGLE = 0.05  # of the movement
_STEADY_VOLTAGE = 0.05  # the share by which a magnitude may change, for each radian of movement
_STEADY_CURRENT = 0.5  # the same for a current, in magnitude and in angle against the voltage
_SMALL_CURRENT = 0.1  # of the PMU's largest; such a current may be noise
_LATE = 60.0  # s; a sample that is older than the last by less has only waited longer for its output


class Movement(NamedTuple):
    """PMUs whose angles have moved as a clock fault would move them."""

    pmus: Indices
    angle: float  # rad, against the fleet

    def explain(self, nominal: float) -> str:
        """Return what is seen, the likely cause and the remedy."""
        error = describe_duration(self.angle / (2 * np.pi * nominal))
        return (
            f"all its angles have moved by {np.degrees(self.angle):+.1f}° against the other PMUs, while the "
            f"voltage and the power there have not. Its clock is probably off, by {error} or more, though it "
            "claims to be locked. Check its antenna, its receiver and its time signal, unless it is in "
            "another synchronous area"
        )


@dataclass(frozen=True)
class _Sample:
    seconds: float  # its time
    values: Values
    has_angle: Mask  # by PMU
    is_comparable: Mask  # by PMU: it has the fleet's frequency too


class ClockCheck:
    """Is given each sample in turn, and keeps one earlier sample for each span."""

    def __init__(self, phasors: Phasors) -> None:
        self._phasors = phasors
        signals = phasors.signals
        places = [main_phasor(pmu) for pmu in signals.configs]
        self._has_voltage = np.array([place is not None for place in places], bool)
        firsts = phasors.pmu.searchsorted(np.arange(len(places)))
        #: By PMU: the number of its main voltage; any phasor's, if it has none.
        self._voltages = np.where(self._has_voltage, firsts + [place or 0 for place in places], 0)
        self._earlier: list[_Sample] = []
        # By PMU, in seconds: how long it has had another frequency, and how long it will still be left out.
        self._apart_s = np.zeros(len(places))
        self._left_out_s = np.zeros(len(places))
        self._last_two: tuple[_Sample, _Sample] | None = None

    def examine(self, seconds: float, values: Values, is_steady: Mask, is_usable: Mask) -> Movement | None:
        """Return the PMUs that this sample shows to have moved, if any. `is_steady` is by phasor."""
        self._last_two = None
        if self._has_voltage.sum() < _FEWEST_PMUS:
            return None
        if self._earlier and 0 <= self._earlier[0].seconds - seconds < _LATE:
            return None
        freq = values[self._phasors.signals.freq]
        has_angle = is_usable & self._has_voltage & is_steady[self._voltages]
        has_angle &= np.isfinite(freq + values[self._phasors.signals.angle][self._voltages])
        if has_angle.sum() < _FEWEST_PMUS:
            return None
        is_apart = has_angle & (np.abs(freq - _middle(freq[has_angle])) > _SAME_ISLAND)
        self._note_apart(is_apart, min(abs(seconds - self._earlier[0].seconds), 1) if self._earlier else 0)
        now = _Sample(seconds, values, has_angle, has_angle & ~is_apart & (self._left_out_s <= 0))
        self._earlier = self._earlier or [now] * len(_SPANS)
        self._last_two = (self._earlier[0], now)
        found = None
        for place, (span, least_degrees) in enumerate(_SPANS):
            before = self._earlier[place]
            has_ended = abs(seconds - before.seconds) >= span
            if has_ended:
                self._earlier[place] = now
            if has_ended or span < _LONGEST_SPIKE:  # a step may be undone within a second
                pmus = np.flatnonzero(before.is_comparable & now.is_comparable)
                angles = self._against_fleet(before, now, pmus)
                found = found or self._as_by_a_clock(before, now, pmus, angles, np.radians(least_degrees))
        return found

    def last_movements(self) -> Values:
        """Return the radians that each PMU has moved against the fleet in the step that was just examined."""
        movements = np.zeros(len(self._voltages))
        if self._last_two:
            before, now = self._last_two
            pmus = np.flatnonzero(before.has_angle & now.has_angle)
            movements[pmus] = self._against_fleet(before, now, pmus)
        return movements

    def _note_apart(self, is_apart: Mask, passed_s: float) -> None:
        self._apart_s = np.where(is_apart, self._apart_s + passed_s, 0)
        self._left_out_s = np.where(self._apart_s > _LONGEST_SPIKE, _APART_FOR, self._left_out_s - passed_s)

    def _against_fleet(self, before: _Sample, now: _Sample, pmus: Indices) -> Values:
        """Return how far each of these PMUs has turned beyond their median."""
        if len(pmus) < _FEWEST_PMUS:
            return np.zeros(len(pmus))
        columns = self._phasors.signals.angle.start + self._voltages[pmus]
        turns = now.values[columns] - before.values[columns]
        turns = wrap_angle(turns - np.angle(np.exp(1j * turns).sum()))  # so that the median is far from ±pi
        return wrap_angle(turns - _middle(turns))

    def _as_by_a_clock(
        self, before: _Sample, now: _Sample, pmus: Indices, angles: Values, least: float
    ) -> Movement | None:
        size = np.abs(angles).max(initial=0)
        if size < least:
            return None
        angle = float(angles[np.abs(angles).argmax()])
        is_alike = np.abs(wrap_angle(angles - angle)) < _SAME_ANGLE * size
        if 2 * is_alike.sum() >= len(pmus) or (np.abs(angles[~is_alike]) > size / 2).any():
            return None
        moved = pmus[is_alike]
        columns = self._phasors.signals.magnitude.start + self._voltages[moved]
        if (np.abs(now.values[columns] / before.values[columns] - 1) > _STEADY_VOLTAGE * size).any():
            return None
        if not any(self._has_steady_powers(pmu, before, now, size) for pmu in moved.tolist()):
            return None
        return Movement(moved, angle)

    def _has_steady_powers(self, pmu: int, before: _Sample, now: _Sample, size: float) -> bool:
        signals = self._phasors.signals
        currents = np.flatnonzero((self._phasors.pmu == pmu) & ~self._phasors.is_voltage)
        against_voltage = []
        for sample in (before, now):
            magnitudes, angles = sample.values[signals.magnitude], sample.values[signals.angle]
            turned = np.exp(1j * (angles[currents] - angles[self._voltages[pmu]]))
            against_voltage.append(np.nan_to_num(magnitudes[currents] * turned))
        old, new = against_voltage
        largest = np.abs(old).max(initial=0)
        allowed = (
            _STEADY_CURRENT * size * np.where(np.abs(old) > _SMALL_CURRENT * largest, np.abs(old), largest)
        )
        return bool(largest > 0 and (np.abs(new - old) < allowed).all())


def _middle(values: Values) -> float:
    """Return the median, or the value just above it. That is several times quicker to find."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2])

"""The standard's tests of one class.

Most tests are sweeps: a list of points, each a signal that is observed for some seconds. Ramps, steps and
latency are measured in ways of their own. A `Depth` sets how many points there are and how long each lasts,
so the same plan serves a full report and the brief screening at a daemon's start.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pmud.compliance.limits import Limits, Requirements
from pmud.compliance.results import Check, Curve, Family
from pmud.compliance.rig import Rig, Setup
from pmud.compliance.signals import Signal, Tone, modulated, ramp, steady
from pmud.compliance.steps import Steps
from pmud.compliance.sweeps import Advance, Point, Sweep, judge_curves
from pmud.estimators.catalogue import choose

USABLE_BAND = 0.45  # of the sample rate; an anti-alias filter leaves nothing above it
HIGHEST_HARMONIC = 50
_STAMP_LIMIT_MS = 0.026  # alone, it would give 1 % TVE
_LOWEST_TONE = 10.0  # Hz
_TEST_SIZE = 0.1  # of tones, modulation and the magnitude step


class Test(Protocol):
    """One test, which gives a check for each quantity that it judges."""

    @property
    def name(self) -> str:
        """The test's name in the reports."""

    @property
    def family(self) -> Family | None:
        """The kind of test, or None if it is beyond the standard."""

    @property
    def signal(self) -> str:
        """What the test applies, as a sentence for the reports."""

    def run(self, rig: Rig, advance: Advance, stop_at_failure: bool = False) -> list[Check]:
        """Return the checks. With `stop_at_failure`, the test may end once a limit is exceeded."""


@dataclass(frozen=True)
class Depth:
    """How thoroughly a plan is run."""

    seconds: float  # for which each point is observed
    frames: int  # over which the latency is taken
    thinning: int  # a smooth sweep has this many times fewer points, and keeps both its ends


FULL = Depth(5.0, 1000, 1)
#: Without noise, errors repeat within a beat, so this comes close to `FULL` in a tenth of the time.
BRIEF = Depth(0.25, 10, 5)


@dataclass(frozen=True)
class Ramps:
    """The frequency ramps, up and down at 1 Hz/s."""

    requirements: Requirements
    name: str = "Frequency ramp"
    family: Family = Family.RAMP

    @property
    def signal(self) -> str:
        """The range of the ramps and the time left out at their ends, in words."""
        reach = self.requirements.ramp_range
        excluded_ms = 1000 * self.requirements.ramp_exclusion
        return f"±1 Hz/s across ±{reach:.3g} Hz, without {excluded_ms:.0f} ms at each end."

    def run(self, rig: Rig, advance: Advance, stop_at_failure: bool = False) -> list[Check]:
        """Return the worst TVE, FE and RFE of both ramps."""
        asked = self.requirements
        reach = asked.ramp_range  # in Hz, and at 1 Hz/s also in seconds
        traces = {}
        for rocof in (1, -1):
            trace = rig.run(Signal(ramp(rocof, reach)), -reach, reach)
            traces[rocof] = trace.only(np.abs(trace.time) < reach - asked.ramp_exclusion - 1e-9)
            advance(0.5)
        checks = []
        for column, limit in enumerate(asked.ramp):
            curves = [
                Curve(f"{rocof:+} Hz/s", asked.nominal + rocof * trace.time, trace.errors[column])
                for rocof, trace in traces.items()
            ]
            checks.append(judge_curves(self.name, column, curves, limit, "Frequency, Hz", "{:.2f} Hz"))
        return checks


@dataclass(frozen=True)
class Latency:
    """The test of reporting latency, over `frames` reports."""

    requirements: Requirements
    frames: int
    name: str = "Latency"
    family: Family = Family.LATENCY
    signal: str = "From each time stamp to the sample that completes its report."

    def run(self, rig: Rig, advance: Advance, stop_at_failure: bool = False) -> list[Check]:
        """Return one check: the longest look-ahead, in ms."""
        worst = 1000 * rig.latency(self.frames)
        limit = 1000 * self.requirements.latency
        advance(1)
        note = (
            "The algorithm's look-ahead alone. Acquisition, computing and sending add to it: "
            "a live pmud measures the whole as pmud_latency_seconds."
        )
        return [Check(self.name, "Look-ahead", "ms", worst, limit, f"{self.frames} frames", note=note)]


@dataclass(frozen=True)
class Stamp:
    """The test of the time stamp, for an estimator that is outside the standard by design.

    The steady tests alone would not show that its values describe another instant than its stamps.
    """

    name: str = "Time stamp"
    family: Family = Family.LATENCY
    signal: str = "From each time stamp to the instant that its values describe."

    def run(self, rig: Rig, advance: Advance, stop_at_failure: bool = False) -> list[Check]:
        """Return one check: the stamp's offset in ms, from the estimator's own group delay."""
        estimator = rig.pipeline.estimator
        advance(1)
        offset = abs(estimator.group_delay - estimator.after) / rig.setup.sample_rate
        return [Check(self.name, "Offset", "ms", 1000 * offset, _STAMP_LIMIT_MS, "every frame")]


def highest_harmonic(setup: Setup) -> int:
    """Return the highest order, up to 50, that the sample rate can carry."""
    return min(HIGHEST_HARMONIC, int(USABLE_BAND * setup.sample_rate / setup.nominal))


class Plan:
    """Builds the tests of one class for one setup."""

    def __init__(self, service_class: str, setup: Setup, depth: Depth = FULL) -> None:
        self._asked = Requirements(service_class, setup.nominal, setup.rate)
        self._setup = setup
        self._depth = depth
        self._seconds = max(depth.seconds, 4 / setup.rate)

    def tests(self) -> list[Test]:
        """Return the tests that apply at this rate, in the order of the report."""
        asked = self._asked
        tests: list[Test] = [
            self._frequency(),
            self._magnitude("Voltage", asked.lowest_voltage, 1.2),
            self._magnitude("Current", 0.1, 2.0),
            self._angle(),
            self._harmonics(),
        ]
        if choose(self._setup.estimator).outside_standard:
            tests.append(Stamp())
        if not asked.is_dynamic:
            return tests
        if asked.has_out_of_band:
            tests.append(self._out_of_band())
        turn = np.exp(1j * np.radians(10))
        return [
            *tests,
            self._modulation("Amplitude modulation", _TEST_SIZE, 0),
            self._modulation("Phase modulation", 0, _TEST_SIZE),
            Ramps(asked),
            Steps("Magnitude step", asked, {"+10 %": 1 + _TEST_SIZE, "-10 %": 1 - _TEST_SIZE}, np.abs),
            Steps("Phase step", asked, {"+10°": turn, "-10°": 1 / turn}, np.angle),
            Latency(asked, self._depth.frames),
        ]

    def _spread(self, low: float, high: float, step: float) -> list[float]:
        """Return both ends and even steps between them, no wider than `step` times the thinning."""
        count = math.ceil(round((high - low) / step, 6) / self._depth.thinning)
        return [round(value, 9) for value in np.linspace(low, high, count + 1).tolist()]

    def _frequency(self) -> Sweep:
        reach = self._asked.frequency_range
        step = 0.1
        if not self._asked.is_dynamic:
            # A slow stream meets the image's beat at one phase on a coarse grid, so it is not thinned.
            step /= self._depth.thinning
        points = [
            Point(self._asked.nominal + deviation, Signal(steady(deviation)), self._seconds)
            for deviation in self._spread(-reach, reach, step)
        ]
        return Sweep(
            "Frequency range",
            "Frequency, Hz",
            "{:g} Hz",
            points,
            self._asked.steady,
            signal=f"Nominal ±{reach:g} Hz.",
            family=Family.STEADY,
        )

    def _magnitude(self, kind: str, low: float, high: float) -> Sweep:
        points = [
            Point(100 * size, Signal(steady(size=size)), self._seconds)
            for size in self._spread(low, high, 0.1)
        ]
        return Sweep(
            f"{kind} magnitude",
            "Magnitude, % of nominal",
            "{:g} %",
            points,
            Limits(1),
            signal=f"{100 * low:g} to {100 * high:g} % of nominal.",
            family=Family.STEADY,
        )

    def _angle(self) -> Sweep:
        points = [
            Point(degrees, Signal(steady(angle=math.radians(degrees))), self._seconds)
            for degrees in self._spread(-180, 180, 30)
        ]
        return Sweep(
            "Phase angle",
            "Angle, degrees",
            "{:g}°",
            points,
            Limits(1),
            signal="A whole turn.",
            family=Family.STEADY,
        )

    def _with_tone(self, x: float, deviation: float, tone: Tone, series: str = "") -> Iterator[Point]:
        """Yield the point with this tone; at four angles, if the reports meet the beat at nearly one."""
        rate = self._setup.rate
        beat = tone.hertz - self._asked.nominal - deviation
        # The error repeats at twice the beat. The reports see that aliased, as this many turns a second.
        drift = abs((2 * beat + rate / 2) % rate - rate / 2)
        # Where they meet it at exactly one, the four share the time of observation.
        seconds = max(self._seconds / 4, 1 / rate) if drift < 1e-9 else self._seconds
        angle_count = 4 if drift * self._seconds < 1 else 1
        for eighth in range(angle_count):
            yield Point(
                x, Signal(steady(deviation), (tone._replace(angle=eighth * math.pi / 4),)), seconds, series
            )

    def _harmonics(self) -> Sweep:
        asked = self._asked
        highest = highest_harmonic(self._setup)
        points = [
            point
            for order in range(2, highest + 1)
            for point in self._with_tone(order, 0, Tone(asked.harmonic_size, order * asked.nominal, order))
        ]
        signal = f"{100 * asked.harmonic_size:g} %, orders 2 to {highest}, one at a time."
        return Sweep(
            "Harmonics",
            "Order",
            "order {:g}",
            points,
            asked.harmonics,
            signal=signal,
            family=Family.HARMONICS,
        )

    def _out_of_band(self) -> Sweep:
        nominal = self._asked.nominal
        edge = self._asked.rate / 2  # Hz from nominal to each end of the band
        swing = self._asked.out_of_band_swing
        # A filter is weakest just outside its band, so the tones are closest there.
        distances = [
            *(edge + np.arange(20) / 10),
            *np.arange(edge + 2, nominal),
            nominal - _LOWEST_TONE,
            nominal,
        ]
        tones: Iterable[float] = dict.fromkeys(
            round(float(nominal + side * distance), 9)
            for distance in distances
            for side in (-1, 1)
            if distance >= edge and _LOWEST_TONE <= nominal + side * distance <= 2 * nominal
        )
        points = [
            point
            for hertz in tones
            for deviation in (-swing, 0, swing)
            for point in self._with_tone(
                hertz, deviation, Tone(_TEST_SIZE, hertz), f"on {nominal + deviation:g} Hz"
            )
        ]
        signal = f"10 %, 10 to {2 * nominal} Hz, outside nominal ±{edge:g} Hz; the signal at ±{swing:g} Hz."
        return Sweep(
            "Out of band",
            "Interfering tone, Hz",
            "{:g} Hz",
            points,
            self._asked.out_of_band,
            signal=signal,
            family=Family.OUT_OF_BAND,
        )

    def _modulation(self, name: str, size_depth: float, angle_depth: float) -> Sweep:
        asked = self._asked
        slowest = 0.1 if self._depth is FULL else asked.fastest_modulation / 2
        speeds = self._spread(slowest, asked.fastest_modulation, 0.2)
        points = [
            Point(hertz, Signal(modulated(hertz, size_depth, angle_depth)), max(2 / hertz, self._seconds))
            for hertz in speeds
        ]
        return Sweep(
            name,
            "Modulation, Hz",
            "{:.3g} Hz",
            points,
            asked.modulation,
            asked.modulation_unrounded,
            f"{'10 %' if size_depth else '0.1 rad'}, at 0.1 to {asked.fastest_modulation:g} Hz.",
            Family.MODULATION,
        )

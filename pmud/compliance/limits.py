"""What IEC/IEEE 60255-118-1:2018 asks of a class at one reporting rate."""

import math
from dataclasses import dataclass
from typing import NamedTuple

LEAST_DYNAMIC_RATE = 10  # frames/s; below it only the steady-state tests apply
STANDARD_RATES = {50: (10, 25, 50, 100), 60: (10, 12, 15, 20, 30, 60, 120)}

# The standard's rounded FE and RFE limits under modulation, by the fastest modulation in Hz.
_MODULATION = {
    "P": {1.0: (0.03, 0.6), 1.2: (0.04, 0.8), 1.5: (0.05, 1.3), 2.0: (0.06, 2.3)},
    "M": {2.0: (0.12, 2.3), 2.4: (0.14, 3.3), 3.0: (0.18, 5.1), 4.0: (0.24, 9.0), 5.0: (0.30, 14.0)},
}


class Limits(NamedTuple):
    """The largest errors that a test allows. None means that the standard sets no limit."""

    tve: float | None = None  # per cent
    fe: float | None = None  # Hz
    rfe: float | None = None  # Hz/s


@dataclass(frozen=True)
class Requirements:
    """The test ranges and limits of class "P" or "M", at a nominal frequency in Hz and a rate in frames/s."""

    service_class: str
    nominal: int
    rate: int

    @property
    def is_p(self) -> bool:
        """Whether the class is P (protection), and not M (measurement)."""
        return self.service_class == "P"

    @property
    def is_dynamic(self) -> bool:
        """Whether the dynamic tests apply. Slower streams face only the steady tests, with no tones."""
        return self.rate >= LEAST_DYNAMIC_RATE

    @property
    def has_out_of_band(self) -> bool:
        """Whether the out-of-band test applies. Its tones end at twice nominal, inside a faster band."""
        return not self.is_p and self.is_dynamic and self.rate <= 2 * self.nominal

    @property
    def frequency_range(self) -> float:
        """How far the steady frequency goes on each side of nominal, in Hz."""
        return 2.0 if self.is_p or not self.is_dynamic else min(self.rate / 5, 5.0)

    @property
    def steady(self) -> Limits:
        """The steady-state limits, which are also the bounds for a step's response times."""
        return Limits(1, 0.005, 0.4 if self.is_p else 0.1)

    @property
    def lowest_voltage(self) -> float:
        """The lowest voltage tested, as a share of nominal."""
        return 0.8 if self.is_p else 0.1

    @property
    def harmonic_size(self) -> float:
        """The size of each harmonic, as a share of the fundamental."""
        return 0.01 if self.is_p else 0.1

    @property
    def harmonics(self) -> Limits:
        """The limits with one harmonic added. Class M has none for RFE."""
        return self.steady if self.is_p else Limits(1, 0.025 if self.rate > 20 else 0.005)

    @property
    def out_of_band(self) -> Limits:
        """The limits with an interfering tone added. There is none for RFE."""
        return Limits(1.3, 0.01)

    @property
    def out_of_band_swing(self) -> float:
        """How far the fundamental is moved from nominal in the out-of-band test, in Hz."""
        return min(self.rate / 20, 5.0)

    @property
    def fastest_modulation(self) -> float:
        """The highest frequency of amplitude and phase modulation, in Hz."""
        return min(self.rate / 10, 2.0) if self.is_p else min(self.rate / 5, 5.0)

    @property
    def modulation(self) -> Limits:
        """The limits under modulation: the standard's rounded figures if it has some, else its formulas."""
        rounded = _MODULATION[self.service_class].get(self.fastest_modulation)
        return Limits(3, *rounded) if rounded else self.modulation_unrounded

    @property
    def modulation_unrounded(self) -> Limits:
        """The limits under modulation by the standard's formulas."""
        fastest = self.fastest_modulation
        return Limits(3, (0.03 if self.is_p else 0.06) * fastest, 0.18 * math.pi * fastest**2)

    @property
    def ramp_range(self) -> float:
        """How far a ramp goes on each side of nominal, in Hz."""
        return 7 / 3 if self.rate == 12 and not self.is_p else self.frequency_range

    @property
    def ramp(self) -> Limits:
        """The limits during a ramp of 1 Hz/s."""
        return Limits(1, 0.01, 0.4 if self.is_p else 0.2)

    @property
    def ramp_exclusion(self) -> float:
        """The time at each end of a ramp in which errors are not judged, in seconds."""
        return (2 if self.is_p else 7) / min(self.rate, self.nominal)

    @property
    def response_times(self) -> tuple[float, ...]:
        """The longest response times of TVE, FE and RFE to a step, in seconds."""
        if self.is_p:
            return tuple(cycles / self.nominal for cycles in (2, 4.5, 6))
        return tuple(intervals / min(self.rate, self.nominal) for intervals in (7, 14, 14))

    @property
    def delay_time(self) -> float:
        """The longest time between a step and the half-way point of its response, in seconds."""
        return 1 / (4 * self.rate)

    @property
    def overshoot(self) -> float:
        """The largest overshoot or undershoot, in per cent of the step."""
        return 5.0 if self.is_p else 10.0

    @property
    def latency(self) -> float:
        """The longest time from a report's time stamp until the report is ready, in seconds."""
        return (2 if self.is_p else 7) / self.rate


def is_usual_rate(nominal: int, rate: int) -> bool:
    """Return whether the standard provides for this rate: one that it lists, or any below 10 frames/s."""
    return rate < LEAST_DYNAMIC_RATE or rate in STANDARD_RATES[nominal]

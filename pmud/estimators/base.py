"""What the pipeline asks of an estimator.

An estimator keeps no state. For each reporting instant it is given the column of the nearest sample (the
"centre"), and the fraction of a sample from there to the instant (the "offset"). It reads a fixed window
around the centre. It knows nothing of UTC: the pipeline turns its angles into synchrophasor angles.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Integers = NDArray[np.int64]

MIN_SAMPLES_PER_CYCLE = 8
MAX_SAMPLE_RATE = 1_000_000
# What gave a report's frequency, in place of a channel's number: the positive sequence, or no signal at all.
FROM_SEQUENCE, FROM_NOTHING = -1, -2


@dataclass(frozen=True)
class Task:
    """The system, the rates and the channels that an estimator is built for."""

    nominal: int  # Hz
    rate: int  # frames/s
    sample_rate: float  # as the ADC claims it
    skews: tuple[float, ...]  # s by which each channel is sampled after its sample's instant
    faint: tuple[float, ...]  # RMS below which each channel counts as idle, unless it is a pure tone
    groups: tuple[tuple[int, int, int], ...] = ()  # channels A, B and C; the first group gives the frequency
    currents: tuple[int, ...] = ()  # the channels that are not voltages

    @property
    def phases(self) -> tuple[int, ...]:
        """The channels of the first three-phase group, or none if there is no group."""
        return self.groups[0] if self.groups else ()


class Estimates(NamedTuple):
    """One row for each instant. Time is the ADC's own: the pipeline corrects for its true rate."""

    phasors: Complexes  # RMS, with the angle of the cosine at that instant
    freq: Floats
    rocof: Floats
    validity: Integers  # STAT bits 15-14


class Estimator(Protocol):
    """Turns windows of samples into phasors, frequency and ROCOF."""

    before: int  # samples needed before the one nearest to the instant
    after: int  # and after it
    group_delay: int  # samples from the instant that a phasor describes to the newest one in its window
    step_window: tuple[int, int]  # samples before and after, within which a step upsets frequency and ROCOF

    def estimate(self, samples: Floats, centres: Integers, offsets: Floats) -> Estimates:
        """Estimate at `centres + offsets`, as columns of `samples` (channels by time; NaN is missing).

        A result depends on the samples in its window alone.
        """


def check_sample_rate(sample_rate: float, nominal: int) -> None:
    """Raise ValueError if the estimators cannot work at this sample rate."""
    lowest = MIN_SAMPLES_PER_CYCLE * nominal
    if not 0.95 * lowest <= sample_rate <= MAX_SAMPLE_RATE:  # relays that track the frequency run a bit slow
        raise ValueError(
            f"{sample_rate:g} samples/s cannot be used: a {nominal} Hz system needs from {lowest} "
            f"({MIN_SAMPLES_PER_CYCLE} per cycle) to {MAX_SAMPLE_RATE}"
        )

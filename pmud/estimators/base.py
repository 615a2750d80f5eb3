"""What the pipeline asks of an estimator."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

MIN_SAMPLES_PER_CYCLE = 8
MAX_SAMPLE_RATE = 1_000_000


@dataclass(frozen=True)
class Task:
    nominal: int  # Hz
    rate: int  # frames/s
    sample_rate: float  # as the ADC claims it
    skews: tuple[float, ...]  # s by which each channel is sampled after its sample's instant
    faint: tuple[float, ...]  # RMS below which each channel counts as idle, unless it is a pure tone
    phases: tuple[int, ...] = ()  # channels A, B and C, whose positive sequence gives the frequency


class Estimates(NamedTuple):
    """One row for each instant. Time is the ADC's own: the pipeline corrects for its true rate."""

    phasors: NDArray[np.complex128]  # RMS, with the angle of the cosine at that instant
    freq: Floats
    rocof: Floats
    validity: NDArray[np.int64]  # STAT bits 15-14


class Estimator(Protocol):
    service_class: str
    before: int  # samples needed before the one nearest to the instant
    after: int  # and after it

    def estimate(self, samples: Floats, centres: NDArray[np.int64], offsets: Floats) -> Estimates:
        """Estimate at `centres + offsets`, as columns of `samples` (channels by time; NaN is missing).

        A result depends on the samples in its window alone.
        """


def check_sample_rate(sample_rate: float, nominal: int) -> None:
    lowest = MIN_SAMPLES_PER_CYCLE * nominal
    if not 0.95 * lowest <= sample_rate <= MAX_SAMPLE_RATE:  # relays that track the frequency run a bit slow
        raise ValueError(
            f"{sample_rate:g} samples/s cannot be used: a {nominal} Hz system needs from {lowest} "
            f"({MIN_SAMPLES_PER_CYCLE} per cycle) to {MAX_SAMPLE_RATE}"
        )

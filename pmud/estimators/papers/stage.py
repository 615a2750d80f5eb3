"""What a phasor stage is, and the simplest one: a set of complex FIR filters.

A stage is asked about "columns", which are indices of samples. For each column and channel it gives "terms":
the phasor, and up to two of its derivatives in time.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pmud.estimators.base import Complexes, Floats, Integers
from pmud.estimators.jit import kernel


@dataclass(frozen=True)
class Sampling:
    """The nominal frequency, reporting rate and sample rate for which a stage is designed."""

    nominal: int
    rate: int
    sample_rate: float
    has_three_phases: bool = True

    @property
    def cycle(self) -> float:
        """Samples in a nominal cycle; seldom a whole number."""
        return self.sample_rate / self.nominal

    @property
    def turn(self) -> float:
        """Radians that the nominal frequency turns in a sample."""
        return 2 * np.pi / self.cycle

    def odd(self, cycles: float) -> int:
        """Return the number of samples in so many cycles, plus one if that is even."""
        return round(cycles * self.cycle) | 1


class PhasorStage(Protocol):
    """Gives phasors, from `before` samples before a column to `after` samples after it."""

    before: int
    after: int

    @property
    def front(self) -> "Fir":
        """The fixed filter that is most like this stage, for frequency stages that need a linear one."""

    def terms(self, samples: Floats, columns: Integers) -> Complexes:
        """Return columns by channels by terms: the phasor, and then up to two derivatives in time.

        The phasor is RMS with the angle of the cosine at the column. The derivatives are those of its
        envelope at the nominal frequency. NaN in the window gives NaN.
        """


class Fir:
    """A phasor stage with a row of complex taps for each term. `before` of the taps precede the column."""

    def __init__(self, sampling: Sampling, taps: Complexes | Floats, before: int) -> None:
        self.sampling = sampling
        self.taps = np.atleast_2d(taps).astype(np.complex128)
        self.before, self.after = before, self.taps.shape[1] - 1 - before
        self._parts = np.ascontiguousarray(np.stack([self.taps.real, self.taps.imag], axis=1))

    @classmethod
    def demodulating(cls, sampling: Sampling, low_pass: Floats) -> "Fir":
        """Return the stage that demodulates at nominal and applies a centred low-pass, at its given gain."""
        half = len(low_pass) // 2
        return cls(
            sampling, np.sqrt(2) * low_pass * np.exp(-1j * sampling.turn * np.arange(-half, half + 1)), half
        )

    @classmethod
    def dft(cls, sampling: Sampling, window: Floats) -> "Fir":
        """Return the DFT at the nominal frequency under a window, scaled to unit gain."""
        return cls.demodulating(sampling, window / window.sum())

    @property
    def front(self) -> "Fir":
        """This filter's first row alone, which gives the phasor."""
        return self if len(self.taps) == 1 else Fir(self.sampling, self.taps[0], self.before)

    def smoothed(self, window: Floats) -> "Fir":
        """Return the filter that averages this one's phasors under a window."""
        from scipy.signal import convolve

        average = Fir.dft(self.sampling, window)
        return Fir(
            self.sampling, convolve(self.taps[0], average.taps[0] / np.sqrt(2)), self.before + average.before
        )

    def terms(self, samples: Floats, columns: Integers) -> Complexes:
        """Return each row's correlation with each channel, at each column."""
        return _correlate(samples, columns - self.before, self._parts)

    def response(self, low: float, high: float, count: int) -> Complexes:
        """Return the first row's gain at `count` even steps from `low` to `high` Hz.

        A phasor's image has the negative of its frequency.
        """
        from scipy.signal import zoom_fft

        rate = self.sampling.sample_rate
        spectrum = zoom_fft(self.taps[0].conj(), [low, high], count, fs=rate, endpoint=True).conj()
        turns = np.exp(-2j * np.pi * np.linspace(low, high, count) * self.before / rate)
        return np.asarray(spectrum * turns / np.sqrt(2), np.complex128)


def terms_of(phasors: Complexes, deviations: Floats, rocof: Floats | None = None) -> Complexes:
    """Return the terms of phasors of constant magnitude, at `deviations` Hz from nominal."""
    first = 2j * np.pi * deviations
    factors = [np.ones_like(first), first]
    if rocof is not None:
        factors.append(first**2 + 2j * np.pi * rocof)
    return np.where(phasors[..., np.newaxis] == 0, 0, phasors[..., np.newaxis] * np.stack(factors, axis=-1))


def rates_of(terms: Complexes) -> tuple[Floats, Floats]:
    """Return the Hz from nominal and the ROCOF that terms imply. Without a third term, ROCOF is NaN."""
    first = terms[..., 1] / terms[..., 0]
    second = terms[..., 2] / terms[..., 0] - first**2 if terms.shape[-1] > 2 else first * np.nan
    return first.imag / (2 * np.pi), second.imag / (2 * np.pi)


@kernel
def _correlate(samples: Floats, starts: Integers, parts: Floats) -> Complexes:
    terms = np.empty((len(starts), len(samples), len(parts)), np.complex128)
    for channel in range(len(samples)):
        for place, start in enumerate(starts):
            window = samples[channel, start:]
            for row in range(len(parts)):
                real = imaginary = 0.0
                for n in range(np.uint64(parts.shape[2])):
                    real += parts[row, 0, n] * window[n]
                    imaginary += parts[row, 1, n] * window[n]
                terms[place, channel, row] = complex(real, imaginary)
    return terms

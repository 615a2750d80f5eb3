"""Phasor stages that interpolate between the bins of a windowed DFT.

In a window of N nominal cycles, the nominal frequency falls on bin N. A tone off nominal leaks into the
neighbouring bins, in proportions that the window's spectrum fixes. `Interpolated` works back from the bins'
magnitudes to a steady tone's frequency, and then divides out the window's gain. `Dynamic` solves for a phasor
that changes within the window, from three complex bins.
"""

import math

import numpy as np

from pmud.estimators.base import Complexes, Floats, Integers
from pmud.estimators.jit import kernel
from pmud.estimators.papers.stage import Fir, Sampling, terms_of
from pmud.estimators.papers.windows import COSINE_SERIES, places, window

_STEPS_PER_BIN = 2000
_DYNAMIC_REACH = 0.2  # of the nominal frequency
_DYNAMIC_STEPS = 801
_DYNAMIC_PASSES = 4


def _bins(sampling: Sampling, shape: Floats, length: float, numbers: range) -> Fir:
    """Return a filter with a row for each of these DFT bins, under the window `shape`."""
    turns = np.exp(-2j * np.pi * np.outer(numbers, places(shape)) / length)
    return Fir(sampling, np.sqrt(2) * shape / shape.sum() * turns, len(shape) // 2)


def _spectrum(taps: Floats, length: float, low: float, high: float, count: int) -> Complexes:
    """Return the spectrum of centred taps, at `count` even steps from the bin `low` to the bin `high`."""
    from scipy.signal import zoom_fft

    turns = np.exp(2j * np.pi * np.linspace(low, high, count) * (len(taps) // 2) / length)
    return np.asarray(zoom_fft(taps, [low, high], count, fs=length, endpoint=True) * turns, np.complex128)


class Interpolated:
    """IpDFT. Each of the `image_passes` takes the last result's image out of the bins and starts again."""

    def __init__(
        self, sampling: Sampling, name: str, cycles: int, three_point: bool = False, image_passes: int = 0
    ) -> None:
        length = cycles * sampling.cycle
        shape = window(name, length)
        self.front = Fir.dft(sampling, shape)
        self.before, self.after = self.front.before, self.front.after
        self._bins = _bins(sampling, shape, length, range(cycles - 2, cycles + 3))
        last = 2 * cycles + 5
        gains = _spectrum(shape / shape.sum(), length, 0, last, last * _STEPS_PER_BIN + 1).real.copy()
        self._tables = (gains, cycles, len(COSINE_SERIES[name]), three_point, image_passes)
        self._hertz_per_bin = sampling.nominal / cycles

    def terms(self, samples: Floats, columns: Integers) -> Complexes:
        """Return the phasor, and the first derivative that the interpolated frequency implies."""
        phasors, offsets = _interpolate(self._bins.terms(samples, columns), *self._tables)
        return terms_of(phasors, offsets * self._hertz_per_bin)


@kernel
def _window_gain(gains: Floats, bins: float) -> float:
    place = min(abs(bins) * _STEPS_PER_BIN, len(gains) - 2)
    return float(gains[int(place)] + place % 1 * (gains[int(place) + 1] - gains[int(place)]))


@kernel
def _interpolate(
    bins: Complexes, gains: Floats, cycles: int, cosines: int, three_point: bool, image_passes: int
) -> tuple[Complexes, Floats]:
    """Return each phasor, and its tone's distance in bins from the middle one of the five."""
    phasors, offsets = np.empty(bins.shape[:2], np.complex128), np.zeros(bins.shape[:2])
    clean, sizes = np.empty(5, np.complex128), np.empty(5)
    for column in range(bins.shape[0]):
        for channel in range(bins.shape[1]):
            phasor, offset = 0j, 0.0
            for _ in range(1 + image_passes):
                for k in range(5):
                    image = phasor.conjugate() * _window_gain(gains, 2 * cycles + offset + k - 2)
                    clean[k] = bins[column, channel, k] - image
                    sizes[k] = abs(clean[k])
                peak = 1 if sizes[1] > max(sizes[2], sizes[3]) else 3 if sizes[3] > sizes[2] else 2
                lower, middle, upper = sizes[peak - 1], sizes[peak], sizes[peak + 1]
                if three_point:
                    rest = 2 * (upper - lower) / (lower + 2 * middle + upper)
                else:
                    ratio = max(lower, upper) / middle
                    rest = math.copysign(1.0, upper - lower) * (cosines * ratio - cosines + 1) / (1 + ratio)
                if not abs(rest) <= 1:  # no tone there, or a missing sample
                    phasor, offset = clean[2], 0.0
                    break
                phasor, offset = clean[peak] / _window_gain(gains, rest), peak - 2 + rest
            phasors[column, channel], offsets[column, channel] = phasor, offset
    return phasors, offsets


class Dynamic:
    """IpD2FT: three bins give a phasor and its two derivatives, at a frequency that each pass refines."""

    def __init__(self, sampling: Sampling, name: str, cycles: int, length: float) -> None:
        shape = window(name, length)
        self.front = Fir.dft(sampling, shape)
        self.before, self.after = self.front.before, self.front.after
        self._bins = _bins(sampling, shape, length, range(cycles - 1, cycles + 2))
        self._nominal = sampling.nominal
        self._per_second = sampling.sample_rate / length
        low, high = (length / sampling.cycle * (1 + side * _DYNAMIC_REACH) for side in (-1, 1))
        #: For the tone and for its image: steps of frequency, by bins, by powers of time.
        direct, image = np.empty((2, _DYNAMIC_STEPS, 3, 3))
        for power in range(3):
            taps = shape / shape.sum() * (places(shape) / length) ** power
            for row, number in enumerate(range(cycles - 1, cycles + 2)):
                tone = _spectrum(taps, length, number - high, number - low, _DYNAMIC_STEPS)[::-1]
                mirror = _spectrum(taps, length, number + low, number + high, _DYNAMIC_STEPS)
                # The first power's spectrum is imaginary, so its unknown is taken a quarter turn on.
                direct[:, row, power] = -tone.imag if power == 1 else tone.real
                image[:, row, power] = mirror.imag if power == 1 else mirror.real
        self._solvers = np.linalg.inv(np.stack([direct + image, direct - image], axis=1))
        self._cycles_per_turn = sampling.cycle / length / (2 * np.pi)

    def terms(self, samples: Floats, columns: Integers) -> Complexes:
        """Return the phasor and its two derivatives, referred from the tuned to the nominal frequency."""
        series, tunings = _refine(self._bins.terms(samples, columns), self._solvers, self._cycles_per_turn)
        p0, p1, p2 = series[..., 0], series[..., 1] * self._per_second, series[..., 2] * self._per_second**2
        speed = 2j * np.pi * self._nominal * tunings
        return np.stack([p0, p1 + speed * p0, 2 * p2 + 2 * speed * p1 + speed**2 * p0], axis=-1)


@kernel
def _refine(bins: Complexes, solvers: Floats, scale: float) -> tuple[Complexes, Floats]:
    """Return Taylor coefficients in units of the window, and the relative frequency at which they hold."""
    series, tunings = np.empty_like(bins), np.zeros(bins.shape[:2])
    for column in range(bins.shape[0]):
        for channel in range(bins.shape[1]):
            found, tuning = series[column, channel], 0.0
            for _ in range(_DYNAMIC_PASSES):
                tunings[column, channel] = tuning
                place = (tuning / _DYNAMIC_REACH + 1) / 2 * (len(solvers) - 1)
                index = min(int(place), len(solvers) - 2)
                for power in range(3):
                    found[power] = 0
                    for row in range(3):
                        value = bins[column, channel, row]
                        for step, share in ((index, index + 1 - place), (index + 1, place - index)):
                            real, imaginary = solvers[step, 0, power, row], solvers[step, 1, power, row]
                            found[power] += share * complex(real * value.real, imaginary * value.imag)
                found[1] *= 1j
                if not abs(found[0]) > 0:
                    break
                tuning += scale * (found[1] / found[0]).imag
                if not abs(tuning) <= _DYNAMIC_REACH:
                    break
    return series, tunings

"""Phasor stages that are fixed filters, beyond the windowed DFT."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pmud.estimators.base import Complexes, Floats
from pmud.estimators.papers.stage import Fir, Sampling
from pmud.estimators.papers.windows import box, cascade, places, triangle


def taylor_filters(sampling: Sampling, window: Floats, order: int = 2, harmonics: Sequence[int] = ()) -> Fir:
    """Return filters for the phasor and its two derivatives, by Taylor weighted least squares.

    The model is a polynomial phasor of this order, plus steady harmonics (0 is DC). The window enters
    squared.
    """
    n = places(window)
    shapes = [(n / len(n)) ** power * np.exp(1j * sampling.turn * n) for power in range(order + 1)]
    shapes += [np.exp(1j * harmonic * sampling.turn * n) for harmonic in harmonics]
    model = np.sqrt(2) * np.column_stack([part for shape in shapes for part in (shape.real, -shape.imag)])
    rows = np.linalg.pinv(model * window[:, np.newaxis]) * window
    per_second = sampling.sample_rate / len(n)
    scales = np.array([[1], [per_second], [2 * per_second**2]])
    return Fir(sampling, (rows[0:6:2] + 1j * rows[1:6:2]) * scales, len(n) // 2)


def corrected_dft(sampling: Sampling, parameters: int) -> Fir:
    """Return 4PM or 6PM: the newest cycle's DFT, less the error that the earlier cycles predict for it."""
    cycle = sampling.cycle
    count = parameters // 2  # of the cycles used
    before, after = (math.ceil(cycle * reach - 0.5 - 1e-9) for reach in (count - 0.5, 0.5))
    carrier = np.sqrt(2) / cycle * np.exp(-1j * sampling.turn * np.arange(-before, after + 1))
    # The taps of each cycle's DFT, newest first.
    x: list[Complexes] = [box(cycle, -age * cycle, before)[: len(carrier)] * carrier for age in range(count)]
    # What the phasor's slope and bend put into the DFT through the image. For a whole, odd cycle of M
    # samples these are her 1 / (2 M sin(2π/M)), and its square times cos(2π/M).
    shape = box(cycle) / cycle
    time = places(shape) / cycle
    by_slope = -shape @ (time * np.sin(4 * np.pi * time))
    by_bend = shape @ (time**2 * np.cos(4 * np.pi * time)) / 2
    if parameters == 4:
        return Fir(sampling, x[0] - 1j * by_slope * np.conj(x[0] - x[1]), before)
    slope, bend = 1.5 * x[0] - 2 * x[1] + 0.5 * x[2], x[0] - 2 * x[1] + x[2]
    image = 1j * by_slope * np.conj(slope) + by_bend * np.conj(bend)
    return Fir(sampling, x[0] - image - shape @ time**2 / 2 * bend, before)


class Band(NamedTuple):
    """One band of a low-pass filter's error mask: the gain wanted there, and the deviation allowed."""

    low: float  # in units of the nominal frequency
    high: float  # infinite: up to half the sample rate
    gain: float
    ripple: float


def mask_filter(
    sampling: Sampling, cycles: float, bands: Sequence[Band], equiripple: bool, design_cycle: int = 128
) -> Fir:
    """Return a filter of this many cycles for an error mask, either equiripple or by least squares.

    It is designed at no more than `design_cycle` samples per cycle, and interpolated up from there.
    """
    from scipy.signal import firls, remez

    factor = math.ceil(sampling.cycle / design_cycle - 1e-9)
    cycle = sampling.cycle / factor
    taps = round(cycles * cycle) | 1
    edges = np.minimum([edge for band in bands for edge in (band.low, band.high)], cycle / 2)
    gains = np.array([band.gain for band in bands])
    weights = np.array([1 / band.ripple for band in bands])
    if equiripple:
        coarse = remez(taps, edges, gains, weight=weights, fs=cycle, maxiter=100)
    else:
        coarse = firls(taps, edges, gains.repeat(2), weight=weights**2, fs=cycle)
    spread = np.zeros((taps - 1) * factor + 1)
    spread[::factor] = coarse
    return Fir.demodulating(sampling, cascade(spread, triangle(factor) / factor))

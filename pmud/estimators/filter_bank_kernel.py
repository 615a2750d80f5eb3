"""The compiled part of the `p` and `m` estimators. The method is in docs/estimators.md.

Numba's cache watches only the file that a kernel stands in, so its helpers stay here too.
"""

import cmath
import math

import numpy as np
from numpy.typing import NDArray

from c37118.status import Stat
from pmud.estimators.base import Floats
from pmud.estimators.jit import kernel

Complexes = NDArray[np.complex128]
Integers = NDArray[np.int64]

_ERROR, _ABSENT, _UNUSABLE = Stat.ERROR, Stat.ABSENT, Stat.UNUSABLE
_TWO_PI = 2 * math.pi
_THIRD_TURN = cmath.exp(1j * _TWO_PI / 3)
_MAX_PASSES = 5
_TUNED = 0.002  # Hz; a smaller mistuning is not worth another pass
_STAND_IN_SHARE = 0.8  # of its power in the fundamental, lest hum on an idle input give the frequency
_LEAST_AC_SHARE = 1e-6  # of a channel's power; below it, the "signal" is DC leaking through the filter


@kernel
def _correlate(window: Floats, taps: Floats, weights: Floats, terms: Complexes) -> float:
    """Write one channel's phasor and its two derivatives to `terms`, and return its AC power."""
    half = np.uint64(len(weights) - 1)  # unsigned indices spare the test for negative ones, and vectorise
    re0 = im1 = re2 = im0 = re1 = im2 = mean = square = 0.0
    for n in range(half + np.uint64(1)):
        later, earlier = window[half + n], window[half - n]
        even, odd = later + earlier, later - earlier
        re0 += taps[0, n] * even
        im1 += taps[1, n] * even
        re2 += taps[2, n] * even
        im0 += taps[3, n] * odd
        re1 += taps[4, n] * odd
        im2 += taps[5, n] * odd
        mean += weights[n] * even
        square += weights[n] * (later * later + earlier * earlier)
    terms[0], terms[1], terms[2] = complex(re0, im0), complex(re1, im1), complex(re2, im2)
    if not math.isfinite(square):
        return math.nan
    return max(square - mean * mean, 10 * _LEAST_AC_SHARE * square)


@kernel
def _is_live(phasor: complex, power: float, least_share: float) -> bool:
    return phasor.real**2 + phasor.imag**2 > least_share * power


@kernel
def _log_derivatives(phasor: complex, slope: complex, curve: complex) -> tuple[complex, complex]:
    """First and second derivative of log(phasor). Their imaginary parts are in rad/s and rad/s²."""
    first = slope / phasor
    return first, curve / phasor - first * first


@kernel
def _reference(
    terms: Complexes, powers: Floats, least_share: float, phases: Integers, skews: Floats, carrier: float
) -> tuple[float, float]:
    """Frequency offset from the carrier, and ROCOF: of the positive sequence, else the first live channel."""
    if len(phases):
        phasor = slope = curve = 0j
        power, turn = 0.0, 1 / 3 + 0j
        for channel in phases:
            factor = turn * cmath.rect(1.0, -_TWO_PI * carrier * skews[channel]) if skews[channel] else turn
            phasor += factor * terms[channel, 0]
            slope += factor * terms[channel, 1]
            curve += factor * terms[channel, 2]
            power += powers[channel] / 3
            turn *= _THIRD_TURN
        if _is_live(phasor, power, least_share):
            first, second = _log_derivatives(phasor, slope, curve)
            return first.imag / _TWO_PI, second.imag / _TWO_PI
    for channel in range(len(powers)):
        is_stand_in = channel > 0 or len(phases) > 0
        if _is_live(terms[channel, 0], powers[channel], _STAND_IN_SHARE if is_stand_in else least_share):
            first, second = _log_derivatives(terms[channel, 0], terms[channel, 1], terms[channel, 2])
            return first.imag / _TWO_PI, second.imag / _TWO_PI
    return math.nan, math.nan


@kernel
def _gain(gains: Floats, reach: float, offset: float) -> float:
    place = min(abs(offset) / reach, 1.0) * (len(gains) - 1)
    index = min(int(place), len(gains) - 2)
    return float(gains[index] + (place - index) * (gains[index + 1] - gains[index]))


@kernel
def _tune(bank: Floats, carriers: Floats, carrier: float, gains: Floats, reach: float, taps: Floats) -> None:
    """Blend the two nearest filters into `taps`, with unit gain at the carrier."""
    spacing = carriers[1] - carriers[0]
    place = (carrier - carriers[0]) / spacing
    index = min(int(place), len(carriers) - 2)
    upper = place - index
    lower = 1 - upper
    gain = lower * _gain(gains, reach, upper * spacing) + upper * _gain(gains, reach, lower * spacing)
    lower, upper = lower / gain, upper / gain
    for row in range(6):
        for n in range(taps.shape[1]):
            taps[row, n] = lower * bank[index, row, n] + upper * bank[index + 1, row, n]


@kernel
def estimate_all(
    samples: Floats,
    centres: Integers,
    offsets: Floats,
    bank: Floats,
    carriers: Floats,
    weights: Floats,
    gains: Floats,
    reach: float,
    least_share: float,
    sample_rate: float,
    skews: Floats,
    phases: Integers,
) -> tuple[Complexes, Floats, Floats, Integers]:
    channels, half, middle = len(samples), len(weights) - 1, len(carriers) // 2
    phasors = np.empty((len(centres), channels), np.complex128)
    freq, rocof = np.empty(len(centres)), np.empty(len(centres))
    validity = np.zeros(len(centres), np.int64)
    terms, powers = np.empty((channels, 3), np.complex128), np.empty(channels)
    tuned = np.empty((6, half + 1 if middle else 0))

    for report, centre in enumerate(centres):
        # Every report starts from nominal, so no result depends on an earlier one.
        carrier, taps = carriers[middle], bank[middle]
        for attempt in range(1, _MAX_PASSES + 1):
            for channel in range(channels):
                window = samples[channel, centre - half : centre + half + 1]
                powers[channel] = _correlate(window, taps, weights, terms[channel])
            mistuning, ramp = _reference(terms, powers, least_share, phases, skews, carrier)
            if not middle or not abs(mistuning) > _TUNED or attempt == _MAX_PASSES:
                break
            carrier = min(max(carrier + mistuning, carriers[0]), carriers[-1])
            _tune(bank, carriers, carrier, gains, reach, tuned)
            taps = tuned

        lead = offsets[report] / sample_rate  # s from the centre sample to the instant
        freq[report], rocof[report] = carrier + mistuning + ramp * lead, ramp
        missing = 0
        for channel in range(channels):
            phasor = terms[channel, 0]
            if math.isnan(powers[channel]):
                phasors[report, channel] = complex(math.nan, math.nan)
                missing += 1
                continue
            if _is_live(phasor, powers[channel], least_share):
                first, second = _log_derivatives(phasor, terms[channel, 1], terms[channel, 2])
            else:  # too weak for a frequency of its own
                first, second = 0j if math.isnan(mistuning) else 1j * _TWO_PI * mistuning, 0j
            step = lead - skews[channel]
            advance = cmath.exp(step * (first + 1j * _TWO_PI * carrier + step / 2 * second))
            phasors[report, channel] = phasor * advance / _gain(gains, reach, first.imag / _TWO_PI)

        if missing == channels:
            validity[report] = _ABSENT
        elif abs(freq[report] - carriers[middle]) > reach:
            validity[report] = _UNUSABLE
        elif missing or math.isnan(mistuning):
            validity[report] = _ERROR
    return phasors, freq, rocof, validity

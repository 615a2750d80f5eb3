"""The compiled part of `pm`, whose method is explained in `class_pm`.

It works on the logarithm of each phasor. The real part is then the log of the magnitude, the imaginary part
is the unwrapped angle, and a frequency ramp is a parabola.

For each report, the filters of `p` are tuned to the frequency that `p` found. For each channel that has a
signal, `_follow` runs them along the window, and `_filtered` applies the second filter. `_bound` and `_calm`
each limit the correction, and the smaller limit holds. Frequency and ROCOF are corrected in the same way,
from the channels that gave them, weighted by their magnitudes.
"""

import cmath
import math

import numpy as np
from numpy.typing import NDArray

from c37118.status import Stat
from pmud.estimators.base import FROM_SEQUENCE, Complexes, Floats, Integers
from pmud.estimators.jit import kernel

_ERROR = Stat.ERROR
_TWO_PI = 2 * math.pi
# Interference moves a result of `p` by at most these multiples of its RMS in the median and quietest stretch.
# Two tones that beat can all but cancel in one stretch; a fault and its clearing can disturb two.
_BY_MIDDLING, _BY_QUIETEST = 3.0, 15.0
# The limit is also this multiple of a band-edge tone that bends the phasor as the calmest fifth of cycles do.
_BY_CALM, _CALM_SHARE = 10.0, 0.2
_LARGEST_SWING = 4.0  # of a phasor's power within the past; beyond it there was a fault, not a tone
_FIT_REACH = 2.0  # times the bound; noise passes the bound itself now and then
# Hz/s. Noise at 60 dB gives a bound on ROCOF below the first, and above the second there is interference.
_NOISE_BOUND, _TONE_BOUND = 1.5, 3.0


@kernel
def _follow(window: Floats, taps: Floats, stride: int, back_turn: complex, series: Complexes) -> float:
    """Write to `series` what `p` finds at each point: the unwrapped logarithm, its slope and its curvature.

    Return the phasor's highest power over its lowest: infinite if the phasor vanishes, NaN if a sample is
    missing.
    """
    half = np.uint64(taps.shape[1] - 1)
    least, most, angle, previous = math.inf, 0.0, 0.0, 1 + 0j
    for point in range(series.shape[1]):
        middle = half + np.uint64(point * stride)
        re0 = im1 = re2 = im0 = re1 = im2 = 0.0
        for n in range(half + np.uint64(1)):
            later, earlier = window[middle + n], window[middle - n]
            even, odd = later + earlier, later - earlier
            re0 += taps[0, n] * even
            im1 += taps[1, n] * even
            re2 += taps[2, n] * even
            im0 += taps[3, n] * odd
            re1 += taps[4, n] * odd
            im2 += taps[5, n] * odd
        power, phasor = re0 * re0 + im0 * im0, complex(re0, im0)
        if not 0 < power < math.inf:
            return math.inf if power == 0 else math.nan
        turned = phasor * previous.conjugate() * back_turn if point else phasor
        angle += math.atan2(turned.imag, turned.real)
        inverse = phasor.conjugate() * (1 / power)
        series[0, point], series[1, point] = complex(math.log(power) / 2, angle), complex(re1, im1) * inverse
        series[2, point] = complex(re2, im2) * inverse - series[1, point] * series[1, point]
        least, most, previous = min(least, power), max(most, power), phasor
    return most / least


@kernel
def _bound(values: Complexes, trend: Floats, starts: Integers, rest: Complexes) -> float:
    """Return how far persistent interference can move one of these values. `rest` is scratch space.

    The measure is the RMS of what is left in each stretch, once its smooth trend is taken out.
    """
    least = middling = math.inf
    for start in starts:
        for point in range(len(rest)):
            rest[point] = values[start + point]
        for shape in trend:
            share = 0j
            for point in range(len(rest)):
                share += shape[point] * rest[point]
            for point in range(len(rest)):
                rest[point] -= share * shape[point]
        power = 0.0
        for value in rest:
            power += value.real**2 + value.imag**2
        least, middling = min(least, power), min(middling, max(least, power))
    return math.sqrt(min(_BY_MIDDLING**2 * middling, _BY_QUIETEST**2 * least) / len(rest))


@kernel
def _calm(curves: Complexes, cycles: Floats) -> float:
    """Return a bound on the curvature that a tone causes, from the calmer cycles. `cycles` is scratch space.

    A tone bends the phasor all the time. A series of steps, however long, leaves calm cycles between them.
    """
    width = len(curves) // len(cycles)
    for cycle in range(len(cycles)):
        most = 0.0
        for point in range(len(curves) - (cycle + 1) * width, len(curves) - cycle * width):
            most = max(most, curves[point].real ** 2 + curves[point].imag ** 2)
        place = cycle  # kept in order
        while place and cycles[place - 1] > most:
            cycles[place] = cycles[place - 1]
            place -= 1
        cycles[place] = most
    return _BY_CALM * math.sqrt(cycles[int(_CALM_SHARE * len(cycles))])


@kernel
def _filtered(logs: Complexes, weights: Floats) -> tuple[complex, complex, complex]:
    """Return the second filter's value, slope and curvature of a series of logarithms."""
    value = slope = curve = 0j
    for point in range(len(logs)):
        value += weights[0, point] * logs[point]
        slope += weights[1, point] * logs[point]
        curve += weights[2, point] * logs[point]
    return value, slope, curve


@kernel
def _faded(change: float, bound: float) -> float:
    """Return a change that is within the bound, and less and less of a larger one.

    ROCOF is noisy enough that a step's tail must fade out of it, and not stay at the bound.
    """
    return change if abs(change) <= bound else change * (bound / change) ** 4


@kernel
def _corrected_rocof(
    fast: float, fitted: float, filtered: float, bound: float, is_fit_quieter: bool
) -> float:
    """Return the ROCOF of `p`, moved towards the fitted parabola's and then towards the second filter's."""
    smooth = fast + _faded(fitted - fast, _FIT_REACH * bound)
    share = 1.0
    if is_fit_quieter:
        share = min(max((bound - _NOISE_BOUND) / (_TONE_BOUND - _NOISE_BOUND), 0.0), 1.0)
    return smooth + share * _faded(filtered - smooth, bound)


@kernel
def correct_all(
    samples: Floats,
    centres: Integers,
    offsets: Floats,
    phasors: Complexes,
    freq: Floats,
    rocof: Floats,
    validity: Integers,
    sources: Integers,
    strong: NDArray[np.bool_],
    bank: Floats,
    carriers: Floats,
    gains: Floats,
    reach: float,
    stride: int,
    past: int,
    weights: Floats,
    fit: Floats,
    is_fit_quieter: bool,
    trend: Floats,
    starts: Integers,
    edge: float,
    cycle_count: int,
    sample_rate: float,
    skews: Floats,
    phases: Integers,
) -> None:
    """Correct the estimates of `p` in place.

    `phasors` to `strong` are the results of `FilterBank.survey`. The arguments after them are `ClassPm`'s
    tables. A channel whose magnitude swings by two to one or more within the window keeps the answer of `p`.
    """
    half, step, spacing = bank.shape[2] - 1, stride / sample_rate, carriers[1] - carriers[0]
    taps, rest = np.empty((6, half + 1)), np.empty(trend.shape[1], np.complex128)
    cycles, speed = np.empty(cycle_count), _TWO_PI * edge
    series, reference = np.empty(weights.shape, np.complex128), np.empty(weights.shape, np.complex128)

    for report, centre in enumerate(centres):
        carrier = freq[report]
        if not carriers[0] <= carrier <= carriers[-1]:
            continue
        index = min(int((carrier - carriers[0]) / spacing), len(carriers) - 2)
        upper = (carrier - carriers[index]) / spacing
        for row in range(6):  # tuned, so that harmonics do not pass for interference
            for n in range(half + 1):
                taps[row, n] = (1 - upper) * bank[index, row, n] + upper * bank[index + 1, row, n]
        back_turn, lead = cmath.rect(1.0, -_TWO_PI * carrier * step), offsets[report] / sample_rate
        reference[:] = 0
        total = 0.0
        for channel in range(len(samples)):
            if not strong[report, channel]:
                continue
            swing = _follow(
                samples[channel, centre - past * stride - half :], taps, stride, back_turn, series
            )
            if math.isnan(swing):  # the values are those of `p`, and not rid of interference
                validity[report] = validity[report] or _ERROR
            if not swing < _LARGEST_SWING:
                continue
            value, slope, curve = _filtered(series[0], weights)
            gain = 0.0
            for neighbour, share in ((index, 1 - upper), (index + 1, upper)):
                distance = abs(carrier + slope.imag / _TWO_PI - carriers[neighbour])
                place = min(distance / reach * (len(gains) - 1), len(gains) - 2)
                gain += share * (gains[int(place)] + place % 1 * (gains[int(place) + 1] - gains[int(place)]))
            late = lead - skews[channel]
            turn = 1j * _TWO_PI * carrier * (past * step + late)
            fast, size = phasors[report, channel], abs(phasors[report, channel])
            change = cmath.exp(value + late * (slope + late / 2 * curve) + turn) / gain - fast
            bound = min(_bound(series[0], trend, starts, rest), _calm(series[2], cycles) / speed**2) * size
            phasors[report, channel] += change if abs(change) <= bound else change * (bound / abs(change))
            if channel == sources[report] or (sources[report] == FROM_SEQUENCE and (phases == channel).any()):
                total += size
                for row in range(3):
                    for point in range(len(series[row])):
                        reference[row, point] += size * series[row, point]
        if total:
            _, slope, curve = _filtered(reference[0], weights)
            calm = _calm(reference[2], cycles)
            fe = min(_bound(reference[1], trend, starts, rest), calm / speed) / (_TWO_PI * total)
            rfe = min(_bound(reference[2], trend, starts, rest), calm) / (_TWO_PI * total)
            ramp = curve.imag / (_TWO_PI * total)
            freq[report] += min(max(slope.imag / (_TWO_PI * total) + ramp * lead, -fe), fe)
            fitted = 0.0
            for point in range(len(fit)):
                fitted += fit[point] * reference[0, point].imag / (_TWO_PI * total)
            rocof[report] = _corrected_rocof(rocof[report], fitted, ramp, rfe, is_fit_quieter)

"""The compiled part of the `p` and `m` estimators. For each report:

- Every channel is correlated with three filters, which give its "terms": the phasor and its first two
  derivatives at the centre sample.
- One signal is chosen to give the frequency. The derivatives of its phasor's logarithm are its distance from
  the carrier, and its ROCOF.
- If the bank has several carriers, the filters are tuned to that frequency, and these steps are repeated.
- Each phasor is carried from the centre sample to the instant, over the channel's skew too, and the filter's
  gain at the channel's own frequency is divided out.
- STAT's validity bits are set if samples are missing, no signal gives a frequency, or a frequency is out of
  range.

Numba's cache watches only the file that a kernel stands in, so its helpers stay here too.
"""

import cmath
import math

import numpy as np
from numpy.typing import NDArray

from c37118.status import Stat
from pmud.estimators.base import FROM_NOTHING, FROM_SEQUENCE, Complexes, Floats, Integers
from pmud.estimators.jit import kernel

_ERROR, _ABSENT, _UNUSABLE = Stat.ERROR, Stat.ABSENT, Stat.UNUSABLE
_TWO_PI = 2 * math.pi
_THIRD_TURN = cmath.exp(1j * _TWO_PI / 3)
_MAX_PASSES = 5
_TUNED = 0.002  # Hz; a smaller mistuning is not worth another pass
# Shares of a channel's AC power that lie in its fundamental.
_DISTORTED = 0.3  # the least that can give a frequency; coloured noise comes close to it
_CLEAN = 0.8
_PURE = 0.995  # asked of a signal that is faint for its input, which is mostly a dead line's residue
_STRAY = 0.05  # enough to tell that a tone lies outside the range
_LEAST_AC_SHARE = 1e-5  # of a channel's power; below it, the "signal" is DC leaking through the filter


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
    return max(square - mean * mean, _LEAST_AC_SHARE * square)


@kernel
def _squared(phasor: complex) -> float:
    return phasor.real**2 + phasor.imag**2


@kernel
def _holds(fundamental: float, power: float, share: float, faint: float) -> bool:
    """Return whether the fundamental has this share of the AC power. A faint signal must be all but pure."""
    return fundamental > (share if fundamental > faint**2 else _PURE) * power


@kernel
def _log_derivatives(phasor: complex, slope: complex, curve: complex) -> tuple[complex, complex]:
    """Return the first and second derivative of log(phasor). The imaginary parts are rad/s and rad/s²."""
    first = slope / phasor
    return first, curve / phasor - first * first


@kernel
def _reference(
    terms: Complexes,
    powers: Floats,
    noise_share: float,
    faint: Floats,
    phases: Integers,
    skews: Floats,
    carrier: float,
) -> tuple[tuple[complex, complex], int]:
    """Choose the signal that gives the frequency. Return its log-derivatives (or NaN), and which it is.

    The first choice is the positive sequence, or channel 0 if there are no three phases. If that is not
    clean, the first clean channel stands in. If no channel is clean, the first choice may be distorted.
    """
    phasor = slope = curve = 0j
    fundamental = power = 0.0
    lead = phases[0] if len(phases) else 0
    first_choice = FROM_SEQUENCE if len(phases) else 0
    turn = 1 / max(len(phases), 1) + 0j
    for place in range(max(len(phases), 1)):
        channel = phases[place] if len(phases) else 0
        factor = turn * cmath.rect(1.0, -_TWO_PI * carrier * skews[channel]) if skews[channel] else turn
        phasor += factor * terms[channel, 0]
        slope += factor * terms[channel, 1]
        curve += factor * terms[channel, 2]
        fundamental += _squared(terms[channel, 0]) / max(len(phases), 1)
        power += powers[channel] / max(len(phases), 1)
        turn *= _THIRD_TURN
    in_order = _squared(phasor) > _DISTORTED * fundamental  # reversed phases have no positive sequence
    if in_order and _holds(fundamental, power, _CLEAN, faint[lead]):
        return _log_derivatives(phasor, slope, curve), first_choice
    for channel in range(len(powers)):
        if _holds(_squared(terms[channel, 0]), powers[channel], _CLEAN, faint[channel]):
            return _log_derivatives(terms[channel, 0], terms[channel, 1], terms[channel, 2]), channel
    if in_order and _holds(fundamental, power, max(noise_share, _DISTORTED), faint[lead]):
        return _log_derivatives(phasor, slope, curve), first_choice
    return (complex(math.nan, math.nan), complex(math.nan, math.nan)), FROM_NOTHING


@kernel
def _is_stray(first: complex, second: complex, reach: float) -> bool:
    """Return whether these log-derivatives are of a steady tone beyond the reach, and not of a transient."""
    speed = abs(first.imag)
    return speed > _TWO_PI * reach and abs(first.real) < 0.1 * speed and abs(second) < 0.3 * speed**2


@kernel
def _gain(gains: Floats, reach: float, offset: float) -> float:
    """Return the phasor filter's gain at `offset` Hz from its carrier, interpolated in the table."""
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
    noise_share: float,
    faint: Floats,
    sample_rate: float,
    skews: Floats,
    phases: Integers,
) -> tuple[Complexes, Floats, Floats, Integers, Integers, NDArray[np.bool_]]:
    """Return the phasors, frequency, ROCOF and validity of each report, and the rest of `FilterBank.survey`.

    The arguments after `offsets` are `FilterBank`'s tables. No bounds are checked: every window must lie
    within `samples`.
    """
    channels, half, middle = len(samples), len(weights) - 1, len(carriers) // 2
    phasors = np.empty((len(centres), channels), np.complex128)
    freq, rocof = np.empty(len(centres)), np.empty(len(centres))
    validity, sources = np.zeros(len(centres), np.int64), np.empty(len(centres), np.int64)
    strong = np.zeros((len(centres), channels), np.bool_)
    terms, powers = np.empty((channels, 3), np.complex128), np.empty(channels)
    tuned = np.empty((6, half + 1 if middle else 0))

    for report, centre in enumerate(centres):
        # Every report starts from nominal, so no result depends on an earlier one.
        carrier, taps = carriers[middle], bank[middle]
        for attempt in range(1, _MAX_PASSES + 1):
            for channel in range(channels):
                window = samples[channel, centre - half : centre + half + 1]
                powers[channel] = _correlate(window, taps, weights, terms[channel])
            (first, second), sources[report] = _reference(
                terms, powers, noise_share, faint, phases, skews, carrier
            )
            mistuning, ramp = first.imag / _TWO_PI, second.imag / _TWO_PI
            if not middle or not abs(mistuning) > _TUNED or attempt == _MAX_PASSES:
                break
            carrier = min(max(carrier + mistuning, carriers[0]), carriers[-1])
            _tune(bank, carriers, carrier, gains, reach, tuned)
            taps = tuned

        lead = offsets[report] / sample_rate  # s from the centre sample to the instant
        freq[report], rocof[report] = carrier + mistuning + ramp * lead, ramp
        missing = strays = 0
        for channel in range(channels):
            phasor = terms[channel, 0]
            if math.isnan(powers[channel]):
                phasors[report, channel] = complex(math.nan, math.nan)
                missing += 1
                continue
            if _squared(phasor) > max(noise_share, _STRAY) * powers[channel]:
                strong[report, channel] = True
                first, second = _log_derivatives(phasor, terms[channel, 1], terms[channel, 2])
                strays += _squared(phasor) > faint[channel] ** 2 and _is_stray(first, second, reach)
            else:  # too weak for a frequency of its own
                first, second = 0j if math.isnan(mistuning) else 1j * _TWO_PI * mistuning, 0j
            step = lead - skews[channel]
            advance = cmath.exp(step * (first + 1j * _TWO_PI * carrier + step / 2 * second))
            phasors[report, channel] = phasor * advance / _gain(gains, reach, first.imag / _TWO_PI)

        if missing == channels:
            validity[report] = _ABSENT
        elif abs(freq[report] - carriers[middle]) > reach:
            validity[report] = _UNUSABLE
        elif missing or strays or math.isnan(mistuning):
            validity[report] = _ERROR
    return phasors, freq, rocof, validity, sources, strong

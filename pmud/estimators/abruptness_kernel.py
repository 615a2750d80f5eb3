"""The compiled measure of how abruptly a waveform changes within a window of two cycles.

Each sample is compared with the waveform one period earlier. That removes everything periodic: the
fundamental, harmonics, unbalance and DC. A smooth change of magnitude, angle or frequency leaves a small
sinusoid, which a short notch filter removes. A short average lowers the noise. What is left is the
"residue". A step leaves a burst in the residue where it happens, and an echo one period later. So a step at
any point of the window shows in the residue of the window's last period.

A burst at the start of that period may be a step in the middle of the window, or the echo of a step just
before the window. A second comparison, over two periods, tells them apart, because that echo is not in it.
"""

import math

import numpy as np

from pmud.estimators.base import FROM_NOTHING, FROM_SEQUENCE, Floats, Integers
from pmud.estimators.jit import kernel

# Taps of the interpolation between samples. With few samples in a cycle, the harmonics need more taps.
_FEWEST_TAPS, _MOST_TAPS = 6, 24
_MANY_SAMPLES = 90  # in a cycle
_LAGS_PER_CYCLE = 16  # a longer notch would take a step of frequency for a step of angle
# A step at the window's very edge leaves a small but lone peak. What a peak has beyond this multiple of the
# residue's mean counts several times over.
_LONE_ABOVE, _LONE_WEIGHT = 7.0, 8.0

#: A window's centre, the period there in samples, and the frequency's relative change in one sample.
_Tuning = tuple[int, float, float]


def overhang(longest_period: float) -> int:
    """Return how many samples before a window the kernel may read, for periods up to so many samples."""
    return math.ceil(2.5 * longest_period) + _MOST_TAPS


@kernel
def _interpolation(fraction: float, weights: Floats) -> None:
    """Write Lagrange's weights for a point `fraction` of a sample after the earlier of the middle taps."""
    place = len(weights) // 2 - 1 + fraction
    last = len(weights) - 1
    product = 1.0  # over the taps before this tap
    for tap in range(last + 1):
        weights[tap] = product
        product *= (place - tap) / (tap + 1)
    product = 1.0  # over the taps after this tap
    for tap in range(last, -1, -1):
        weights[tap] *= product
        product *= (tap - place) / (last - tap + 1)


@kernel
def _residues(
    signal: Floats, first: int, tuning: _Tuning, periods: int, lag: int, weights: Floats, out: Floats
) -> None:
    """Write to `out` the size of the residues that end at sample `first` and at the samples after it.

    The comparison is over `periods` periods. `lag` is the length of the average, and the
    spacing of the notch's three taps. `weights` is scratch space.
    """
    centre, period, drift = tuning
    span = periods * period
    delay = math.ceil(span)
    _interpolation(delay - span, weights)
    sums = np.zeros(len(out) + 3 * lag)  # running sums of the change
    for n in range(1, len(sums)):
        sample = first - 3 * lag + n
        earlier = signal[sample - delay - (len(weights) // 2 - 1) :]
        change = signal[sample]
        for tap in range(len(weights)):
            change -= weights[tap] * earlier[tap]
        # In a ramp the period changes along the window, which would let the harmonics through.
        shortening = span * drift * (sample - span / 2 - centre)
        change -= shortening * (signal[sample - delay + 1] - signal[sample - delay - 1]) / 2
        sums[n] = sums[n - 1] + change
    notch = 1 + 2 * math.cos(2 * math.pi * lag / period)
    for n in range(len(out)):
        out[n] = abs(sums[n + 3 * lag] - notch * (sums[n + 2 * lag] - sums[n + lag]) - sums[n]) / lag


@kernel
def _residue_peak(signal: Floats, start: int, end: int, tuning: _Tuning, lag: int, weights: Floats) -> float:
    """Return the largest residue of the window from `start` up to `end`, with more weight on its edges."""
    _, period, _ = tuning
    first = end - math.ceil(period) - 1
    residues = np.empty(end - first)
    _residues(signal, first, tuning, 1, lag, weights, residues)
    # The earliest residues also depend on samples before the window.
    doubtful = start + int(period) + 3 * lag - 1 - lag // 4 - first
    without_echo = np.empty(min(max(doubtful, 0), len(residues)))
    _residues(signal, first, tuning, 2, lag, weights, without_echo)
    peak = at_edges = total = 0.0
    for n in range(len(residues)):
        residue = residues[n]
        if n < len(without_echo) and without_echo[n] < residue:  # false if it reaches into a gap
            residue = without_echo[n]
        if math.isnan(residue):
            return math.nan
        peak = max(peak, residue)
        total += residue
        if doubtful <= n < doubtful + lag or n >= len(residues) - lag:  # the window's first and last samples
            at_edges = max(at_edges, residue)
    return max(peak, _LONE_WEIGHT * (at_edges - _LONE_ABOVE * total / len(residues)))


@kernel
def _ac_power(window: Floats) -> float:
    """Return the variance of the samples, which is NaN if one is missing."""
    total = square = 0.0
    for n in range(len(window)):
        total += window[n]
        square += window[n] * window[n]
    return square / len(window) - (total / len(window)) ** 2


@kernel
def abruptness_all(
    samples: Floats,
    centres: Integers,
    periods: Floats,
    drifts: Floats,
    sources: Integers,
    half: int,
    phases: Integers,
) -> Floats:
    """Return for each window the residue's peak in the signal that gave its frequency, per unit of amplitude.

    A window has `half` samples on each side of its centre. `periods` are in samples, and `drifts` are the
    frequency's relative change from one sample to the next. `sources` are those of `FilterBank.survey`. The
    result is infinite if no signal gave a frequency, and NaN if a sample is missing. No bounds are checked.
    """
    lag = max(1, round(half / _LAGS_PER_CYCLE))
    found = np.empty(len(centres))
    for index, centre in enumerate(centres):
        source, period = sources[index], periods[index]
        start, end = centre - half, centre + half + 1
        tuning = (centre, period, drifts[index])
        taps = _FEWEST_TAPS if half >= _MANY_SAMPLES else min(_MOST_TAPS, 2 * int(period))
        weights = np.empty(taps)
        peak = power = 0.0
        is_whole = True
        for channel in range(len(samples)):
            is_source = channel == source
            for phase in phases:
                if source == FROM_SEQUENCE and channel == phase:
                    is_source = True
            if is_source or source == FROM_NOTHING:
                own_power = _ac_power(samples[channel, start:end])
                is_whole = is_whole and math.isfinite(own_power)
                power = max(power, own_power)
            if is_source:
                own_peak = _residue_peak(samples[channel], start, end, tuning, lag, weights)
                is_whole = is_whole and math.isfinite(own_peak)
                peak = max(peak, own_peak)
        if not is_whole:
            found[index] = math.nan
        elif source == FROM_NOTHING:
            found[index] = math.inf
        else:
            # A step's residue grows with the lag, which whole samples can only approximate.
            found[index] = peak / math.sqrt(2 * power) * (half + 1) / (_LAGS_PER_CYCLE * lag)
    return found

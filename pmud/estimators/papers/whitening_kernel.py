"""The compiled part of Macii's estimators, whose method is explained in `whitening`.

Whitening keeps a record's two leading eigenvectors and all but removes the rest, so it is done as a
projection on those two, the "pair". They are found by subspace iteration from a cosine and a sine, and the
covariance is never formed.

A record has 2 * `half` + 1 thinned samples. A `turn` is a frequency in radians per sample, and `cycle` is the
samples in a nominal cycle. A `state` is the real and imaginary parts of the phasor's three Taylor
coefficients.
"""

import cmath
import math

import numpy as np

from pmud.estimators.base import Complexes, Floats, Integers
from pmud.estimators.jit import kernel

_ITERATIONS = 2
_BLOCK = 8  # loops over whole multiples of it leave no scalar remainder
_TUNING_RANGE = 0.2  # of the nominal frequency
_PROCESS_NOISE, _SAMPLE_NOISE = 1e-8, 10**-6.6  # variances for the Kalman filter, of a signal of RMS 1


@kernel
def _carrier(half: int, turn: float) -> Floats:
    """Return a cosine and a sine over a record, with the angle 0 at its centre."""
    pair, point, step = np.empty((2, 2 * half + 1)), cmath.rect(1.0, -turn * half), cmath.rect(1.0, turn)
    for n in range(2 * half + 1):
        pair[0, n], pair[1, n] = point.real, point.imag
        point *= step
    return pair


@kernel
def _dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for n in range(np.uint64(len(first))):
        total += first[n] * second[n]
    return total


@kernel
def _slid(span: Floats, pair: Floats, count: int) -> Floats:
    """Return the pair's products with the span, from each of `count` starts. Most of the time goes here."""
    taps, padded = np.zeros((2, pair.shape[1] + 3)), -(-count // _BLOCK) * _BLOCK
    for row in range(2):
        for n in range(pair.shape[1]):
            taps[row, n] = pair[row, n]
    first, second = np.zeros(padded), np.zeros(padded)
    for n in range(0, pair.shape[1], 4):
        a0, a1, a2, a3 = taps[0, n], taps[0, n + 1], taps[0, n + 2], taps[0, n + 3]
        b0, b1, b2, b3 = taps[1, n], taps[1, n + 1], taps[1, n + 2], taps[1, n + 3]
        for shift in range(np.uint64(padded)):
            at = np.uint64(n) + shift
            x0, x1, x2, x3 = (
                span[at],
                span[at + np.uint64(1)],
                span[at + np.uint64(2)],
                span[at + np.uint64(3)],
            )
            first[shift] += a0 * x0 + a1 * x1 + a2 * x2 + a3 * x3
            second[shift] += b0 * x0 + b1 * x1 + b2 * x2 + b3 * x3
    products = np.empty((2, count))
    for shift in range(count):
        products[0, shift], products[1, shift] = first[shift], second[shift]
    return products


@kernel
def _eigenvectors(signal: Floats, centre: int, half: int, turn: float, smooth: bool, centred: bool) -> Floats:
    """Return the two leading eigenvectors of the covariance of the record's shifts.

    There are as many shifts as the record has samples, or twice that under a triangle if `smooth`.
    """
    size = 2 * half + 1
    shifts = 2 * size - 1 if smooth else size
    span, start = (
        np.zeros(size + shifts + 2 * _BLOCK),
        centre - half - (shifts // 2 if centred else shifts - 1),
    )
    for n in range(size + shifts - 1):
        span[n] = signal[start + n]
    pair = _carrier(half, turn)
    for _ in range(_ITERATIONS):
        shares = _slid(span, pair, shifts)
        if smooth:
            for shift in range(shifts):
                for row in range(2):
                    shares[row, shift] *= size - abs(shift - size + 1)
        moved = _slid(span, shares, size)
        for row in range(2):
            overlap = _dot(moved[0], moved[1]) if row else 0.0
            for n in range(size):
                moved[row, n] -= overlap * moved[0, n]
            norm = math.sqrt(_dot(moved[row], moved[row]))
            for n in range(size):
                moved[row, n] /= norm or 1.0  # silence stays silence
        pair = moved
    return pair


@kernel
def _projected(signal: Floats, centre: int, pair: Floats) -> Floats:
    """Return the whitened record: its projection on the pair."""
    record = signal[centre - pair.shape[1] // 2 :]
    first, second = _dot(pair[0], record), _dot(pair[1], record)
    projection = np.empty(pair.shape[1])
    for n in range(len(projection)):
        projection[n] = first * pair[0, n] + second * pair[1, n]
    return projection


@kernel
def _within_range(turn: float, nominal_turn: float) -> float:
    if math.isnan(turn):
        return nominal_turn
    return min(max(turn, (1 - _TUNING_RANGE) * nominal_turn), (1 + _TUNING_RANGE) * nominal_turn)


@kernel
def _three_bin_turn(record: Floats) -> float:
    """Return the radians per sample of a real tone of about one cycle, exactly, from DFT bins 1 to 3."""
    root = cmath.rect(1.0, -2 * math.pi / len(record))
    above = below = 0j
    step = 1 + 0j
    for weight in (root, -(1 + root), 1 + 0j):
        step *= root
        point, value = weight, 0j
        for sample in record:
            value += sample * point
            point *= step
        above += value * (1 + step * step)
        below += value * 2 * step
    return math.acos(min(max((above / below).real, -1.0), 1.0)) if abs(below) > 0 else math.nan


@kernel
def _music_turn(pair: Floats, turn: float) -> float:
    """Return the frequency whose cosine and sine lie most within the pair's span, refined from a guess."""
    energies = np.empty(3)
    for width in (0.03 * turn, 0.001 * turn):
        for place in range(3):
            energies[place] = 0
            for wave in _carrier(pair.shape[1] // 2, turn + (place - 1) * width):
                energies[place] += (_dot(wave, pair[0]) ** 2 + _dot(wave, pair[1]) ** 2) / _dot(wave, wave)
        turn -= width * (energies[2] - energies[0]) / (2 * (energies[0] - 2 * energies[1] + energies[2]))
    return turn


@kernel
def _normal_equations(record: Floats, turn: float, cycle: float) -> tuple[Floats, Floats]:
    """Return the matrix and vector of the least-squares fit of a state, with time in nominal cycles."""
    half = len(record) // 2
    pair, model = _carrier(half, turn), np.empty((6, len(record)))
    for n in range(len(record)):
        scale = math.sqrt(2)
        for power in range(3):
            model[2 * power, n], model[2 * power + 1, n] = scale * pair[0, n], -scale * pair[1, n]
            scale *= (n - half) / cycle
    matrix, vector = np.empty((6, 6)), np.empty(6)
    for row in range(6):
        vector[row] = _dot(model[row], record)
        for column in range(row + 1):
            matrix[row, column] = matrix[column, row] = _dot(model[row], model[column])
    return matrix, vector


@kernel
def _invert(matrix: Floats) -> None:
    """Invert a positive definite 6 by 6 matrix in place. Unlike LAPACK, this lets NaN through."""
    for pivot in range(6):
        scale, matrix[pivot, pivot] = 1 / matrix[pivot, pivot], 1.0
        for column in range(6):
            matrix[pivot, column] *= scale
        for row in range(6):
            if row != pivot:
                factor, matrix[row, pivot] = matrix[row, pivot], 0.0
                for column in range(6):
                    matrix[row, column] -= factor * matrix[pivot, column]


@kernel
def _applied(matrix: Floats, vector: Floats) -> Floats:
    product = np.empty(6)
    for row in range(6):
        product[row] = _dot(matrix[row], vector)
    return product


@kernel
def _write_terms(state: Floats, mistuning: float, terms: Complexes) -> None:
    """Write the terms for a state whose carrier is `mistuning` radians per cycle above nominal."""
    p0, p1, p2 = complex(state[0], state[1]), complex(state[2], state[3]), complex(state[4], state[5])
    speed = 1j * mistuning
    terms[0], terms[1], terms[2] = p0, p1 + speed * p0, 2 * p2 + 2 * speed * p1 + speed * speed * p0


@kernel
def _half_for(turn: float, longest_half: int) -> int:
    return min(round(2 * math.pi / turn) // 2, longest_half)


@kernel
def fit_records(
    signals: Floats, centres: Integers, cycle: float, longest_half: int, tuned: bool, centred: bool
) -> Complexes:
    """Return the terms of WTWLS, or WI-TWLS if `tuned`, as signals by centres by terms.

    Derivatives are per nominal cycle.
    """
    terms, nominal_turn = np.empty((len(signals), len(centres), 3), np.complex128), 2 * math.pi / cycle
    for row, signal in enumerate(signals):
        for place, centre in enumerate(centres):
            turn = nominal_turn
            pair = _eigenvectors(signal, centre, _half_for(turn, longest_half), turn, tuned, centred)
            if tuned:
                turn = _within_range(_three_bin_turn(_projected(signal, centre, pair)), nominal_turn)
                pair = _eigenvectors(signal, centre, _half_for(turn, longest_half), turn, tuned, centred)
            matrix, vector = _normal_equations(_projected(signal, centre, pair), turn, cycle)
            _invert(matrix)
            _write_terms(_applied(matrix, vector), (turn - nominal_turn) * cycle, terms[row, place])
    return terms


@kernel
def _predicted(state: Floats, turn: float, step: float) -> Floats:
    """Return the state one sample later, which is `step` cycles."""
    moved, rotation = np.empty(6), cmath.rect(1.0, turn)
    p0, p1, p2 = complex(state[0], state[1]), complex(state[2], state[3]), complex(state[4], state[5])
    for power, value in enumerate((p0 + step * (p1 + step * p2), p1 + 2 * step * p2, p2)):
        moved[2 * power], moved[2 * power + 1] = (value * rotation).real, (value * rotation).imag
    return moved


@kernel
def track_records(signals: Floats, centre: int, steps: int, cycle: float, longest_half: int) -> Complexes:
    """Return the terms of TW-TKF at the centre of each signal.

    The Kalman filter starts `steps` samples before the centre, so that no result depends on an earlier one.
    """
    terms, nominal_turn = np.empty((len(signals), 1, 3), np.complex128), 2 * math.pi / cycle
    for row, signal in enumerate(signals):
        state, covariance, turn = np.zeros(6), np.eye(6), nominal_turn
        for now in range(centre - steps, centre + 1):
            pair = _eigenvectors(signal, now, _half_for(turn, longest_half), turn, False, False)
            turn = _within_range(_music_turn(pair, turn), nominal_turn)
            state = _predicted(state, turn, 1 / cycle)
            for _ in range(2):  # F P Fᵀ, one side at a time
                moved = np.empty((6, 6))
                for line in range(6):
                    for column, value in enumerate(_predicted(covariance[line], turn, 1 / cycle)):
                        moved[column, line] = value
                covariance = moved
            for line in range(6):
                covariance[line, line] += _PROCESS_NOISE
            _invert(covariance)
            known = _applied(covariance, state)
            matrix, vector = _normal_equations(_projected(signal, now, pair), turn, cycle)
            for line in range(6):
                known[line] += vector[line] / _SAMPLE_NOISE
                for column in range(6):
                    covariance[line, column] += matrix[line, column] / _SAMPLE_NOISE
            _invert(covariance)
            state = _applied(covariance, known)
        _write_terms(state, (turn - nominal_turn) * cycle, terms[row, 0])
    return terms


@kernel
def thin(samples: Floats, starts: Integers, count: int, factor: int, taps: Floats) -> Floats:
    """Return a row for each start and channel, of `count` filtered samples that lie `factor` apart."""
    thinned = np.empty((len(starts) * len(samples), count))
    for place, start in enumerate(starts):
        for channel in range(len(samples)):
            for n in range(count):
                thinned[place * len(samples) + channel, n] = _dot(
                    taps, samples[channel, start + n * factor :]
                )
    return thinned

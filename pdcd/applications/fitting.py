"""A signal as a sum of damped oscillations: Prony's method and the matrix pencil.

Both methods take evenly spaced points y[k] and find *roots* z such that y[k] is near the sum of c * z**k.
A root gives a *pole* s = rate * ln(z), whose imaginary part is the angular frequency and whose real part
is the growth. The factors c, the *residues*, then follow by least squares. A real oscillation is a
conjugate pair of poles, so its amplitude is twice the size of one residue.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from c37118.row import Values
from pdcd.model.arrays import Complexes

_PENCIL_RANK = 8
_NEGLIGIBLE = 1e-9  # of the largest singular value


class Fit(NamedTuple):
    """Several signals as sums over the same poles. The first signal is the one that gave the poles."""

    poles: Complexes  # 1/s
    residues: Complexes  # by pole and signal, at the first point
    energies: Values  # by pole, in the first signal
    snr_db: float  # of the first signal against what the fit misses of it
    energy: float  # of the first signal

    @property
    def frequencies(self) -> Values:
        """Each pole's frequency in Hz."""
        return self.poles.imag / (2 * np.pi)

    @property
    def damping_percent(self) -> Values:
        """Each pole's damping ratio, which is negative if the oscillation grows."""
        return -100 * self.poles.real / np.maximum(np.abs(self.poles), 1e-300)

    def within(self, low: float, high: float) -> list[int]:
        """Return the places of the poles between two frequencies in Hz, in falling order of energy."""
        inside = np.flatnonzero((self.frequencies >= low) & (self.frequencies <= high))
        return list(inside[np.argsort(-self.energies[inside])].tolist())


def prony(signal: Values, order: int | None = None) -> Complexes:
    """Return the roots of a least-squares predictor. An order near half the length would fit the noise."""
    order = min(order or len(signal) // 3, len(signal) // 2)
    rows = sliding_window_view(signal, order + 1)
    predictor, *_ = np.linalg.lstsq(rows[:, -2::-1], rows[:, -1])
    return np.roots([1, *-predictor]).astype(complex)


def pencil(signal: Values, rank: int | None = None) -> Complexes:
    """Return the roots that shift the leading singular vectors of the signal's Hankel matrix by one point."""
    hankel = sliding_window_view(signal, len(signal) // 3 + 1)
    _, singular_values, vectors = np.linalg.svd(hankel, full_matrices=False)
    significant = int((singular_values > _NEGLIGIBLE * singular_values[0]).sum())
    leading = vectors[: min(rank or _PENCIL_RANK, len(singular_values) - 1, significant)].T
    shift, *_ = np.linalg.lstsq(leading[:-1], leading[1:])
    return np.linalg.eigvals(shift).astype(complex)


def fit_residues(roots: Complexes, signals: Values, rate: float) -> Fit:
    """Return the fit of these roots to the signals, which are by point and signal at `rate` points/s."""
    logs: Complexes = np.log(roots[np.abs(roots) > 1e-12])
    # A growing root's powers count from the last point, so that none overflows.
    origins = np.where(logs.real > 0, len(signals) - 1, 0)
    powers = np.exp((np.arange(len(signals))[:, np.newaxis] - origins) * logs)
    at_origins, *_ = np.linalg.lstsq(powers, signals.astype(complex))
    first = signals[:, 0]
    size = np.linalg.norm(first)
    miss = np.linalg.norm(first - (powers @ at_origins[:, 0]).real)
    return Fit(
        poles=logs * complex(rate),
        residues=at_origins * np.exp(-origins * logs)[:, np.newaxis],
        energies=np.abs(at_origins[:, 0]) ** 2 * (np.abs(powers) ** 2).sum(axis=0),
        snr_db=float(20 * np.log10(size / max(float(miss), 1e-15 * float(size)))),
        energy=float(first @ first),
    )


def detrended(signals: Values) -> Values:
    """Return each column without its least-squares straight line."""
    time = np.linspace(-1, 1, len(signals))[:, np.newaxis]
    centred = signals - signals.mean(axis=0)
    flat: Values = centred - time * (time * centred).sum(axis=0) / (time * time).sum()
    return flat


def low_pass(rate: float, thinning: int, highest_hz: float, most_taps: int) -> Values:
    """Return the taps of a filter that stops what thinning would fold to below `highest_hz`.

    Like any finite filter, it keeps every pole as it is, and changes only the residues.
    """
    if thinning == 1:
        return np.ones(1)
    transition_hz = rate / thinning - 2 * highest_hz
    half = min(round(1.7 * rate / transition_hz), most_taps // 2)
    taps = np.sinc(np.arange(-half, half + 1) / thinning) * np.hamming(2 * half + 1)
    return np.asarray(taps / taps.sum())


def onset(signal: Values) -> int:
    """Return the point at which the signal leaps out of quiet, or 0 if it does not."""
    distances = np.abs(signal - signal[0])
    first = int((distances > 0.25 * distances.max()).argmax())
    if first < len(signal) / 20:
        return 0
    before = signal[: first - first // 4]
    return first if np.ptp(before) < 0.2 * distances.max() else 0

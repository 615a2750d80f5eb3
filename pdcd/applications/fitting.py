"""A signal as a sum of damped oscillations: Prony's method and the matrix pencil."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from c37118.layout import Values
from pdcd.model.arrays import Complexes

_PENCIL_RANK = 8
_NEGLIGIBLE = 1e-9  # of the largest singular value


class Fit(NamedTuple):
    """By pole."""

    poles: Complexes  # 1/s
    residues: Complexes  # by pole and signal, at the window's start
    energies: Values  # in the first signal
    snr_db: float  # of the first signal
    energy: float  # likewise

    @property
    def frequencies(self) -> Values:
        return self.poles.imag / (2 * np.pi)

    @property
    def damping_percent(self) -> Values:
        return -100 * self.poles.real / np.maximum(np.abs(self.poles), 1e-300)

    def within(self, low: float, high: float) -> list[int]:
        """The modes in a band, the one of most energy first."""
        inside = np.flatnonzero((self.frequencies >= low) & (self.frequencies <= high))
        return list(inside[np.argsort(-self.energies[inside])].tolist())


def prony(signal: Values, order: int | None = None) -> Complexes:
    """The roots of a least-squares predictor. Near half the length it would fit the noise."""
    order = min(order or len(signal) // 3, len(signal) // 2)
    rows = sliding_window_view(signal, order + 1)
    predictor = np.linalg.lstsq(rows[:, -2::-1], rows[:, -1])[0]
    return np.roots([1, *-predictor]).astype(complex)


def pencil(signal: Values, rank: int | None = None) -> Complexes:
    """The shift between the leading singular vectors of its Hankel matrix."""
    _, sizes, vectors = np.linalg.svd(sliding_window_view(signal, len(signal) // 3 + 1), full_matrices=False)
    kept = vectors[: min(rank or _PENCIL_RANK, len(sizes) - 1, int((sizes > _NEGLIGIBLE * sizes[0]).sum()))].T
    return np.linalg.eigvals(np.linalg.lstsq(kept[:-1], kept[1:])[0]).astype(complex)


def fit_residues(roots: Complexes, signals: Values, rate: float) -> Fit:
    """`signals` has a column for each. A growing root's powers count from the end, so that none overflows."""
    logs: Complexes = np.log(roots[np.abs(roots) > 1e-12])
    origins = (len(signals) - 1) * (logs.real > 0)
    powers = np.exp((np.arange(len(signals))[:, np.newaxis] - origins) * logs)
    scaled = np.linalg.lstsq(powers, signals.astype(complex))[0]
    miss = np.linalg.norm(signals[:, 0] - (powers @ scaled[:, 0]).real)
    snr_db = 20 * np.log10(
        np.linalg.norm(signals[:, 0]) / max(float(miss), 1e-15 * float(np.linalg.norm(signals[:, 0])))
    )
    energies = np.abs(scaled[:, 0]) ** 2 * (np.abs(powers) ** 2).sum(axis=0)
    return Fit(
        logs * complex(rate),
        scaled * np.exp(-origins * logs)[:, np.newaxis],
        energies,
        float(snr_db),
        float(signals[:, 0] @ signals[:, 0]),
    )


def detrended(signals: Values) -> Values:
    time = np.linspace(-1, 1, len(signals))[:, np.newaxis]
    centred = signals - signals.mean(axis=0)
    flat: Values = centred - time * (time * centred).sum(axis=0) / (time * time).sum()
    return flat


def low_pass(rate: float, thinning: int, highest_hz: float, most_taps: int) -> Values:
    """Stops what thinning would fold into the band. Like any finite filter, it keeps every pole as it is."""
    if thinning == 1:
        return np.ones(1)
    half = min(round(1.7 * rate / (rate / thinning - 2 * highest_hz)), most_taps // 2)
    taps = np.sinc(np.arange(-half, half + 1) / thinning) * np.hamming(2 * half + 1)
    return np.asarray(taps / taps.sum())


def onset(signal: Values) -> int:
    """Where it leaps out of quiet; 0 if it does not."""
    away = np.abs(signal - signal[0])
    first = int((away > 0.25 * away.max()).argmax())
    quiet = signal[: first - first // 4]
    return first if first >= len(signal) / 20 and np.ptp(quiet) < 0.2 * away.max() else 0

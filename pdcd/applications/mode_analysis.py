"""The dominant mode of one window of signals.

The signals are low-pass filtered and thinned, since modes are slow and a fit's cost grows fast with its
points. The signal with the clearest spectral peak *leads*: its poles are fitted (fitting.py), and the one
with most energy in the band is the dominant mode. The other signals' residues at that pole are its *shape*.

A fit of mere noise also gives plausible numbers, so each result carries two judgements. It is *credible* if
the fit is good and the mode is large enough. It is *unusual* if it stands out from the ambient spectrum.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from c37118.row import Values
from pdcd.applications.ambient import Ambient
from pdcd.applications.backlog import Window
from pdcd.applications.findings import TimeText
from pdcd.applications.fitting import Fit, detrended, fit_residues, low_pass, onset, pencil, prony
from pdcd.model.channels import Kind
from pdcd.model.records import Record
from pdcd.settings.applications import ModeSettings

LEAST_POINTS = 10  # in a fit
_MOST_POINTS = 400  # in a fit; more only cost time
_POINTS_PER_CYCLE = 2.5  # that thinning leaves of the band's highest frequency
_MOST_MISSING = 0.05  # of a window
_LONGEST_HOLE = 0.1  # s
_OTHERS_LISTED = 3
_LEAST_CYCLES = 1.8  # in a window; less may be a trend
_LEAST_SHARE = 0.2  # of a window's energy
_ONSET_GAIN_DB = 6.0  # by which a fit from the onset must beat that of the whole window
_LARGE = 4.0  # times the least amplitude: unusual, where nothing is known to be usual
#: The least amplitude worth an alarm, in Hz, Hz/s and degrees. For other kinds, any amplitude is.
_NOTABLE = {Kind.FREQUENCY: 0.002, Kind.ROCOF: 0.01, Kind.ANGLE: 0.1}
_NOTABLE_SHARE = 5e-4  # the same for a magnitude, as a share of its mean
_METHODS = {"pencil": pencil, "prony": prony}


class Watched(NamedTuple):
    """A signal in which modes are sought."""

    name: str
    kind: Kind
    column: int


class _Stretch(NamedTuple):
    """The part of a window that was fitted."""

    fit: Fit
    first: int  # its first point in the thinned window
    points: int
    is_sound: bool  # False if an onset came too late to fit from there: quiet before it reads as growth


class ModeAnalysis:
    """Finds the dominant mode of windows of `length` slots, which come `step` slots apart."""

    def __init__(self, settings: ModeSettings, rate: int, length: int, step: int) -> None:
        self._settings = settings
        self._rate = rate
        _, highest_hz = settings.band_hz
        most_thinning = int(rate / (_POINTS_PER_CYCLE * highest_hz))
        self._thinning = max(1, min(math.ceil(length / _MOST_POINTS), most_thinning))
        self._thinned_rate = rate / self._thinning
        self._taps = low_pass(rate, self._thinning, highest_hz, length // 4)
        points = (length - len(self._taps)) // self._thinning + 1
        self._bins_hz = np.fft.rfftfreq(2 * max(1, points), self._thinning / rate)
        self._ambient = Ambient(len(self._bins_hz), min(1.0, step / length))
        self._watched: Sequence[Watched] = ()

    def follow(self, watched: Sequence[Watched]) -> None:
        """Prepare for windows that have a column for each of these signals."""
        self._watched = watched
        self._ambient.follow([signal.name for signal in watched])

    def analyse(self, window: Window, time_text: TimeText, is_ambient: bool) -> Record | None:
        """Return the window's result, or None if it has no usable signal or no mode in the band.

        A window that `is_ambient` also adds to what is known as usual.
        """
        signals, values = self._prepared(window.values)
        if not signals:
            return None
        names = [signal.name for signal in signals]
        means = values.mean(axis=0)
        swings = detrended(values)
        notable = np.array(list(map(_notable_amplitude, signals, means)))
        powers = _spectra(swings / np.maximum(notable, 1e-9))
        excesses = self._ambient.excesses(names, powers)
        if is_ambient:
            self._ambient.learn(names, powers)

        lead = self._clearest(powers, excesses)
        if np.ptp(swings[:, lead]) <= 1e-12 * abs(means[lead]):  # nothing moves but by rounding
            return None
        order = [lead, *(place for place in range(len(signals)) if place != lead)]
        stretch = self._fitted(values[:, order])
        fit = stretch.fit
        modes = self._ranked(stretch, signals[lead].kind)
        if not modes:
            return None
        dominant, *others = modes
        excess = excesses[np.abs(self._bins_hz - fit.frequencies[dominant]).argmin(), lead]
        is_credible, is_unusual = self._judged(stretch, dominant, notable[lead], excess)
        shape = fit.residues[dominant] / fit.residues[dominant, 0]
        start = window.end - len(window.values)
        return {
            "start": time_text(start),
            "end": time_text(window.end),
            **self._described(fit, dominant),
            "column": names[lead],
            "snr_db": fit.snr_db,
            "credible": is_credible,
            "unusual": is_unusual,
            "onset": time_text(start + stretch.first * self._thinning) if stretch.first else None,
            "alarm": False,
            "shape": [
                {"column": names[place], "size": float(abs(ratio)), "angle": float(np.angle(ratio, deg=True))}
                for place, ratio in sorted(zip(order, shape.tolist(), strict=True))
            ],
            "others": [self._described(fit, mode) for mode in others[:_OTHERS_LISTED]],
        }

    def _prepared(self, window: Values) -> tuple[list[Watched], Values]:
        """Return the signals that were measured nearly throughout, and their thinned values.

        Holes are bridged. Angles are unwrapped, in degrees, and several are referred to their mean.
        """
        signals = []
        columns = []
        slots = np.arange(len(window))
        longest_hole = max(1, _LONGEST_HOLE * self._rate)
        for signal, column in zip(self._watched, window.T, strict=True):
            known = np.flatnonzero(~np.isnan(column))
            holes = np.diff(known, prepend=-1, append=len(column)) - 1
            if holes.sum() > _MOST_MISSING * len(column) or holes.max() > longest_hole:
                continue
            measured = column[known]
            if signal.kind is Kind.ANGLE:
                measured = np.degrees(np.unwrap(measured))
            signals.append(signal)
            columns.append(np.interp(slots, known, measured) if holes.any() else measured)
        values = np.array(columns).reshape(len(signals), len(window)).T
        angles = [place for place, signal in enumerate(signals) if signal.kind is Kind.ANGLE]
        if len(angles) > 1:
            values[:, angles] -= values[:, angles].mean(axis=1, keepdims=True)
        return signals, sliding_window_view(values, len(self._taps), axis=0)[:: self._thinning] @ self._taps

    def _clearest(self, powers: Values, excesses: Values) -> int:
        """Return the signal with the highest and narrowest peak in the band. A glitch has a broad peak.

        If some signals have an unusual peak, only they are considered.
        """
        low, high = self._settings.band_hz
        band = (self._bins_hz >= low) & (self._bins_hz <= high)
        peaks = powers[band].max(axis=0, initial=0)
        narrowness = peaks / np.maximum(powers.sum(axis=0), 1e-300)
        scores = peaks * narrowness**4
        is_unusual = ((excesses > 1) & (powers > peaks / 2))[band].any(axis=0) & (narrowness > 0.05)
        if is_unusual.any():
            scores *= is_unusual
        return int(scores.argmax())

    def _fitted(self, values: Values) -> _Stretch:
        """Fit the whole window, or only from the first signal's onset if that fits much better."""
        whole = self._fit(values)
        first = onset(values[:, 0])
        if not first:
            return _Stretch(whole, 0, len(values), is_sound=True)
        points = len(values) - first
        if points < max(LEAST_POINTS, len(values) / 5):
            return _Stretch(whole, 0, len(values), is_sound=False)
        late = self._fit(values[first:])
        if late.snr_db > whole.snr_db + _ONSET_GAIN_DB:
            return _Stretch(late, first, points, is_sound=True)
        return _Stretch(whole, 0, len(values), is_sound=True)

    def _fit(self, values: Values) -> Fit:
        swings = detrended(values)
        find_roots = _METHODS[self._settings.method]
        return fit_residues(find_roots(swings[:, 0], self._settings.order), swings, self._thinned_rate)

    def _ranked(self, stretch: _Stretch, kind: Kind) -> list[int]:
        """Return the modes in the band, the dominant one first."""
        fit = stretch.fit
        modes = fit.within(*self._settings.band_hz)
        if kind is not Kind.ANGLE:
            return modes
        # An angle wanders with the frequency, so a mode above the noise goes before a larger, slow one.
        cycles = fit.frequencies * (stretch.points / self._thinned_rate)
        noise = fit.energy * 10 ** (-fit.snr_db / 10)
        is_real = (cycles >= _LEAST_CYCLES) & (fit.energies > max(5 * noise, 1e-5 * fit.energy))
        return sorted(modes, key=lambda mode: not is_real[mode])

    def _judged(self, stretch: _Stretch, mode: int, notable: float, excess: float) -> tuple[bool, bool]:
        """Return whether a mode is credible, and whether it is unusual. `excess` is from `Ambient`."""
        fit, settings = stretch.fit, self._settings
        least_amplitude = notable if settings.min_amplitude is None else settings.min_amplitude
        typical_amplitude = 2 * math.sqrt(fit.energies[mode] / stretch.points)
        cycles = fit.frequencies[mode] * stretch.points / self._thinned_rate
        is_well_fitted = stretch.is_sound and cycles >= _LEAST_CYCLES and fit.snr_db >= settings.min_snr_db
        stands_out = excess > 1 or 2 * fit.energies[mode] >= _LEAST_SHARE * fit.energy
        is_credible = is_well_fitted and stands_out and typical_amplitude >= least_amplitude
        if settings.min_amplitude is not None:  # the user has said what is unusual
            is_unusual = True
        elif np.isnan(excess):
            is_unusual = typical_amplitude >= _LARGE * least_amplitude
        else:
            is_unusual = excess > 1
        return bool(is_credible), bool(is_unusual)

    def _described(self, fit: Fit, mode: int) -> Record:
        """The amplitude is the peak value at the fit's start, freed of the filter's gain."""
        gain = abs(np.exp(fit.poles[mode] * np.arange(len(self._taps)) / self._rate) @ self._taps)
        return {
            "frequency": float(fit.frequencies[mode]),
            "damping_percent": float(fit.damping_percent[mode]),
            "amplitude": float(2 * abs(fit.residues[mode, 0]) / gain),
        }


def _notable_amplitude(signal: Watched, mean: float) -> float:
    if signal.kind is Kind.MAGNITUDE:
        return _NOTABLE_SHARE * mean
    return _NOTABLE.get(signal.kind, 1e-300)


def _spectra(values: Values) -> Values:
    """Return the power of each column under a Hann window, by frequency bin and column."""
    tapered = values * np.hanning(len(values))[:, np.newaxis]
    return np.abs(np.fft.rfft(tapered, 2 * len(values), axis=0)) ** 2

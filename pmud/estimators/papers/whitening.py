"""Phasor stages that whiten each record before they fit it.

A "record" is about one cycle of samples. A Taylor fit to so short a record is fast, but harmonics spoil it.
Whitening first removes them: the fundamental spans the two leading eigenvectors of the covariance of the
record's shifts, and only that part is kept. `wtwls` then fits at the nominal frequency, `wi-twls` fits at a
frequency that it has measured first, and `tw-tkf` feeds the records to a Kalman filter.

The cost grows quickly with the record's length, so fast sample rates are filtered and thinned beforehand.
"""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np

from pmud.estimators.base import Complexes, Floats, Integers
from pmud.estimators.papers.stage import Fir, Sampling, rates_of, terms_of
from pmud.estimators.papers.whitening_kernel import fit_records, thin, track_records
from pmud.estimators.papers.windows import box, places, triangle

_MOST_PER_CYCLE = 110  # samples; the cost grows with their square
_LOWEST_TUNING = 0.9  # of nominal; a longer record would cost latency at every frequency
_KALMAN_MEMORY = 0.3  # cycles; four times its slowest time constant
_DC_CYCLES, _DC_TAPER = 3.5, 8.0  # a Kaiser window that takes under 0.2 % of the fundamental for DC


class Whitened:
    """A phasor stage that averages the fits to the records at `offsets`, in cycles from the instant.

    If `coherent`, the records' phasors are turned to the instant and averaged. If not, the first record must
    be at the instant and gives only the angle, and the other records give the magnitude. If `centred`, the
    shifts lie on both sides of a record, and not only before it. `without_dc` subtracts each signal's DC
    first.
    """

    def __init__(
        self,
        sampling: Sampling,
        method: Literal["wtwls", "wi-twls", "tw-tkf"],
        centred: bool,
        offsets: Sequence[float] = (0.0,),
        coherent: bool = True,
        without_dc: bool = False,
    ) -> None:
        self._method = method
        self._centred = centred
        self._coherent = coherent
        self._nominal = sampling.nominal
        self._factor = math.ceil(sampling.cycle / _MOST_PER_CYCLE)  # one sample in so many is kept
        self._cycle = sampling.cycle / self._factor
        self._taps = triangle(self._factor)
        self._taps /= self._taps @ np.cos(sampling.turn * places(self._taps))
        self._half = round(self._cycle / (1 if method == "wtwls" else _LOWEST_TUNING)) // 2
        self._steps = round(_KALMAN_MEMORY * self._cycle) if method == "tw-tkf" else 0
        self._offsets = np.rint(np.array(offsets) * self._cycle).astype(np.int64)

        shifts = self._half * (4 if method == "wi-twls" else 2)
        later = shifts // 2 if centred else 0
        self._past = self._half + shifts - later + self._steps - int(self._offsets.min())
        future = self._half + later + int(self._offsets.max())
        if without_dc:
            self._past = max(self._past, round(_DC_CYCLES * self._cycle) - future)
        self._count = self._past + future + 1
        self.before, self.after = ((reach + 1) * self._factor - 1 for reach in (self._past, future))
        taper = np.kaiser(self._count, _DC_TAPER)
        self._dc_weights = taper / taper.sum() if without_dc else np.zeros(self._count)
        self.front = Fir.dft(sampling, box(sampling.cycle))

    def terms(self, samples: Floats, columns: Integers) -> Complexes:
        """Return the phasor, and the two derivatives that the records' mean frequency and ROCOF imply."""
        signals = thin(samples, columns - self.before, self._count, self._factor, self._taps)
        signals -= (signals * self._dc_weights).sum(axis=1, keepdims=True)
        if self._method == "tw-tkf":
            records = track_records(signals, self._past, self._steps, self._cycle, self._half)
        else:
            tuned = self._method == "wi-twls"
            records = fit_records(
                signals, self._past + self._offsets, self._cycle, self._half, tuned, self._centred
            )
        averaged = records if self._coherent else records[:, 1:]
        deviations, rocof = (rates.mean(axis=1) for rates in rates_of(averaged))  # in units of nominal
        if self._coherent:
            turns = -2j * np.pi * np.outer(1 + np.nan_to_num(deviations), self._offsets / self._cycle)
            phasors = (records[..., 0] * np.exp(turns)).mean(axis=1)
        else:
            phasors = np.abs(averaged[..., 0]).mean(axis=1) * np.exp(1j * np.angle(records[:, 0, 0]))
        terms = terms_of(phasors, deviations * self._nominal, rocof * self._nominal**2)
        return terms.reshape(len(columns), len(samples), 3)

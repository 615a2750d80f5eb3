"""Frequency stages, which give the frequency and ROCOF of each channel and each positive sequence.

There are two kinds. `FromAngles` runs a phasor stage at several samples around the instant, and
differentiates the unwrapped angle with a `Stencil`. Most published methods differ only in that stencil.
`FromTerms` uses the derivatives that some phasor stages give themselves. The functions below build the stages
that the papers use.
"""

import cmath
import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from pmud.estimators.base import Complexes, Floats, Integers
from pmud.estimators.jit import kernel
from pmud.estimators.papers.mix import Mix
from pmud.estimators.papers.stage import Fir, PhasorStage, Sampling, rates_of
from pmud.estimators.papers.stencils import Stencil, on_samples
from pmud.estimators.papers.windows import box, cascade, places

_CAF_AVERAGES = 8
_ONE_PHASE_CYCLE = 40  # samples per cycle for which CAF and HFD are specified
# Two all-pass filters in z⁻², a quarter turn apart. The first has one more sample of delay.
_HILBERT = (
    ((0.144, -0.9776, 1.8158, -1), (1, -1.8158, 0.9776, -0.144)),
    ((0.024482, -0.4441, 1.31688, -1), (1, -1.31688, 0.4441, -0.02448)),
)
_HILBERT_DELAY = 12.9  # of its samples, at the nominal frequency
_HILBERT_MEMORY = 400  # of its samples, after which its response has fallen to 1e-8
_HFD_TAPS, _HFD_CUTOFF = 53, 0.2  # of the low-pass, the latter in units of the nominal frequency


class FrequencyStage(Protocol):
    """Gives frequency and ROCOF, from `before` samples before a column to `after` samples after it."""

    before: int
    after: int
    lag: float  # samples by which its frequency is older than the instant

    def rates(self, samples: Floats, columns: Integers, terms: Complexes, mix: Mix) -> tuple[Floats, Floats]:
        """Return the Hz from nominal and the Hz/s, each as columns by mixes.

        `terms` are the phasor stage's results at those columns.
        """

    def within(self, after: int) -> "FrequencyStage":
        """Return a stage that reads at most `after` samples ahead, and so gives older values if it must."""


class FromAngles:
    """A frequency stage that applies two stencils to a phasor stage's angles: for frequency and ROCOF."""

    def __init__(
        self, sampling: Sampling, stage: PhasorStage, slope: Stencil, curve: Stencil, lag: float = 0.0
    ) -> None:
        self.lag = lag
        self._sampling = sampling
        self._slope = slope
        self._curve = curve
        self._stage = stage.front if isinstance(stage, Fir) else stage
        self._places, self._weights = on_samples(slope, curve)
        self._weights /= 2 * np.pi
        self.before = stage.before - int(self._places[0])
        self.after = stage.after + int(self._places[-1])

    def rates(self, samples: Floats, columns: Integers, terms: Complexes, mix: Mix) -> tuple[Floats, Floats]:
        """Return Hz from nominal and Hz/s from the phasors around each column. `terms` is not used."""
        phasors = _around(self._stage, samples, columns, self._places, mix)[..., 0]
        turns = np.exp(-1j * self._sampling.turn * np.diff(self._places))
        rates = _weigh_angles(phasors.reshape(len(columns), len(self._places), -1), turns, self._weights)
        return rates[0], rates[1]

    def within(self, after: int) -> "FromAngles":
        """Return this stage with each stencil moved back as far as is needed to end by `after`."""
        last = after - self._stage.after
        slope, lag = self._slope.ending_by(last)
        curve, _ = self._curve.ending_by(last)
        return FromAngles(self._sampling, self._stage, slope, curve, self.lag + lag)


def _around(stage: PhasorStage, samples: Floats, columns: Integers, places: Integers, mix: Mix) -> Complexes:
    """Return the mixed terms at each place about each column. Shared samples are worked out only once."""
    needed, order = np.unique(np.add.outer(columns, places), return_inverse=True)
    return mix(stage.terms(samples, needed))[order.ravel()]


@kernel
def _weigh_angles(phasors: Complexes, turns: Complexes, weights: Floats) -> Floats:
    """Return two weighted sums of the unwrapped angles. `turns` takes out the nominal rotation."""
    sums = np.zeros((2, phasors.shape[0], phasors.shape[2]))
    for column in range(phasors.shape[0]):
        for mix in range(phasors.shape[2]):
            angle = 0.0  # each row of weights sums to nothing, so the first angle does not matter
            for place, turn in enumerate(turns):
                angle += cmath.phase(
                    phasors[column, place + 1, mix] * phasors[column, place, mix].conjugate() * turn
                )
                sums[0, column, mix] += weights[0, place + 1] * angle
                sums[1, column, mix] += weights[1, place + 1] * angle
    return sums


class FromTerms:
    """A frequency stage that takes the phasor stage's own derivatives.

    With `slope`, ROCOF is that stencil applied to the frequency, for a phasor stage that gives no second
    derivative.
    """

    lag = 0.0

    def __init__(self, stage: PhasorStage, slope: Stencil | None = None) -> None:
        self._stage = stage
        self._slope = slope
        self._places, self._weights = on_samples(slope or Stencil(np.zeros(1), np.zeros(1)))
        self.before = stage.before + max(0, -int(self._places[0]))
        self.after = stage.after + max(0, int(self._places[-1]))

    def rates(self, samples: Floats, columns: Integers, terms: Complexes, mix: Mix) -> tuple[Floats, Floats]:
        """Return Hz from nominal and Hz/s from `terms`. The samples are read only for a ROCOF stencil."""
        deviations, rocof = rates_of(mix(terms))
        if self._slope:
            around = _around(self._stage, samples, columns, self._places, mix)
            nearby, _ = rates_of(around)
            rocof = (self._weights.T * nearby.reshape(len(columns), len(self._places), -1)).sum(axis=1)
        return deviations, rocof

    def within(self, after: int) -> "FromTerms":
        """Return this stage with its ROCOF stencil, if it has one, moved back to end by `after`."""
        if self._slope is None:
            return FromTerms(self._stage)
        slope, _ = self._slope.ending_by(after - self._stage.after)
        return FromTerms(self._stage, slope)


def own(sampling: Sampling, stage: PhasorStage) -> FromTerms:
    """Return the phasor stage's own frequency. If it has no ROCOF, use the change over half a cycle."""
    with np.errstate(all="ignore"):
        terms = stage.terms(np.zeros((1, stage.before + stage.after + 1)), np.array([stage.before]))
    return FromTerms(
        stage, None if terms.shape[-1] > 2 else Stencil.fit(2, sampling.cycle / 2, sampling.sample_rate)
    )


def differences(sampling: Sampling, stage: PhasorStage) -> FromAngles:
    """Return the standard's reference method: central differences of the angle from sample to sample."""
    slope, curve = (Stencil.fit(3, 1, sampling.sample_rate, derivative) for derivative in (1, 2))
    return FromAngles(sampling, stage, slope, curve)


def over_a_cycle(sampling: Sampling, stage: PhasorStage) -> FromAngles:
    """Return differences over a whole cycle, to which harmonics and most of the image add nothing."""
    slope = Stencil.fit(2, sampling.cycle, sampling.sample_rate)
    return FromAngles(sampling, stage, slope, slope.then(slope))


def cubic(sampling: Sampling, stage: PhasorStage) -> FromAngles:
    """Return the stage that fits a cubic to one cycle of angles."""
    count = min(round(sampling.cycle), 90)
    slope, curve = (
        Stencil.fit(count, sampling.cycle / count, sampling.sample_rate, order, 3) for order in (1, 2)
    )
    return FromAngles(sampling, stage, slope, curve)


def fitted(
    sampling: Sampling, stage: PhasorStage, count: int = 20, stride: int = 15, per_cycle: int = 90
) -> FromAngles:
    """Return the stage that fits a parabola to `count` angles, and for ROCOF another to seven frequencies.

    The angles lie `stride` apart, in units of which `per_cycle` make a nominal cycle.
    """
    unit = sampling.cycle / per_cycle
    slope = Stencil.fit(count, stride * unit, sampling.sample_rate)
    return FromAngles(sampling, stage, slope, slope.then(Stencil.fit(7, 3 * unit, sampling.sample_rate)))


def _one_phase(sampling: Sampling, stage: Fir, slope: Stencil) -> FromAngles:
    rocof = Stencil.fit(15, 6 * sampling.cycle / _ONE_PHASE_CYCLE, sampling.sample_rate)
    return FromAngles(sampling, stage, slope, slope.then(rocof))


def cascaded_averages(sampling: Sampling, stage: PhasorStage, cycles_apart: int = 1) -> FromAngles:
    """Return CAF: the waveform rebuilt from the phasor is demodulated, and averaged over a cycle 8 times."""
    averages = box(sampling.cycle)
    for _ in range(_CAF_AVERAGES - 1):
        averages = cascade(averages, box(sampling.cycle))
    rebuilt = Fir(sampling, 2 * stage.front.taps.real, stage.front.before)
    return _one_phase(
        sampling,
        rebuilt.smoothed(averages),
        Stencil.fit(2, cycles_apart * sampling.cycle, sampling.sample_rate),
    )


def hilbert(sampling: Sampling, stage: PhasorStage) -> FromAngles:
    """Return HFD: the rebuilt waveform is made analytic, and the change of its angle is low-pass filtered."""
    from scipy.fft import fft, fftfreq, ifft, next_fast_len
    from scipy.signal import firwin

    first = stage.front
    unit = sampling.cycle / _ONE_PHASE_CYCLE  # our samples in one of the paper's
    length = first.taps.shape[1] + math.ceil(_HILBERT_MEMORY * unit)
    padded = next_fast_len(2 * length)
    delay = np.exp(-2j * np.pi * fftfreq(padded) * unit)  # by one of the filters' own samples
    lagging, leading = (
        np.polyval(top[::-1], delay**2) / np.polyval(bottom[::-1], delay**2) for top, bottom in _HILBERT
    )
    response = ifft(fft(np.sqrt(2) * first.taps[0, ::-1].real, padded) * (leading + 1j * delay * lagging))
    analytic = Fir(sampling, response[:length][::-1], length - 1 - first.after)
    taps = firwin(_HFD_TAPS, _HFD_CUTOFF, fs=_ONE_PHASE_CYCLE)
    low_pass = Stencil(places(taps) * unit, taps)
    slope = Stencil.fit(2, unit, sampling.sample_rate).then(low_pass).moved(_HILBERT_DELAY * unit)
    return _one_phase(sampling, analytic, slope)


def named_frequency_stage(name: str, stage: PhasorStage, sampling: Sampling) -> FrequencyStage:
    """Return the stage that the option `frequency=NAME` asks for, on this phasor stage."""
    makers: dict[str, Callable[[Sampling, PhasorStage], FrequencyStage]] = {
        "own": own,
        "differences": differences,
        "cycle": over_a_cycle,
        "cubic": cubic,
        "fit": fitted,
        "caf": cascaded_averages,
        "hfd": hilbert,
    }
    return makers[name](sampling, stage)

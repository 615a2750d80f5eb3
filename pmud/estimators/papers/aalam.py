"""M. K. Aalam, "Modelling and analysis of phasor measurement units for WAMS applications", 2023.

Its lengths are given at 90 samples per cycle, and are scaled here to the source's rate.
"""

import math

import numpy as np

from pmud.estimators.base import Floats
from pmud.estimators.catalogue import Choice
from pmud.estimators.papers import frequency
from pmud.estimators.papers.filters import taylor_filters
from pmud.estimators.papers.recipe import DEVIATIONS, Gain, Recipe, RecipeMaker, in_time_for_p
from pmud.estimators.papers.spectral import Interpolated
from pmud.estimators.papers.stage import Fir, Sampling
from pmud.estimators.papers.windows import box, cascade, places, symmetric, triangle, window

# The standard's M filters by reporting rate: the reference frequency, and the order at 16 samples per cycle.
_M_FILTERS = {
    50: {10: (1.779, 806), 25: (4.355, 338), 50: (7.75, 142), 100: (14.1, 66)},
    60: {
        10: (1.78, 968),
        12: (2.125, 816),
        15: (2.64, 662),
        20: (3.5, 502),
        30: (5.02, 306),
        60: (8.19, 164),
        120: (16.25, 70),
    },
}


def _sine_gain(sampling: Sampling, factor: float) -> Floats:
    """Return the standard's formula for its filter's gain off nominal. Its P filter has the factor 1.625."""
    return np.sin(np.pi * (sampling.nominal + factor * DEVIATIONS) / (2 * sampling.nominal))


def _three_boxes(length: float, spacing: float) -> Floats:
    """Return the sum of three rectangular windows whose centres are `spacing` samples apart."""
    half = math.ceil((length - 1) / 2 + spacing - 1e-9)
    boxes: Floats = np.sum([box(length, side * spacing, half) for side in (-1, 0, 1)], axis=0)
    return boxes


def _pmu_a(sampling: Sampling, choice: Choice) -> Recipe:
    stage = Fir.dft(sampling, _three_boxes(sampling.cycle, sampling.cycle / 6))
    return Recipe(stage, frequency.cubic(sampling, stage), Gain.of(stage))


def _reference_p(sampling: Sampling) -> tuple[Fir, Gain]:
    """Return the standard's reference P filter, a two-cycle triangle, and its gain."""
    return Fir.dft(sampling, triangle(sampling.cycle)), Gain(_sine_gain(sampling, 1.625))


def _pmu_b1(sampling: Sampling, choice: Choice) -> Recipe:
    stage, gain = _reference_p(sampling)
    return Recipe(stage, frequency.differences(sampling, stage), gain)


def _pmu_b(sampling: Sampling, choice: Choice) -> Recipe:
    stage = Fir.dft(sampling, cascade(triangle(sampling.cycle), box(sampling.cycle)))
    gain = _sine_gain(sampling, 1.625) * Gain.of(Fir.dft(sampling, box(sampling.cycle))).direct
    return Recipe(stage, frequency.differences(sampling, stage), Gain(gain))


def _pmu_c(sampling: Sampling, choice: Choice) -> Recipe:
    if choice.paper:
        stage = taylor_filters(sampling, symmetric("hamming", sampling.odd(4)))
        return Recipe(stage, frequency.FromTerms(stage))
    stage = taylor_filters(sampling, symmetric("hamming", sampling.odd(3.3)), harmonics=[0])
    return Recipe(stage, in_time_for_p(sampling, frequency.over_a_cycle(sampling, stage)))


def _pmu_d(sampling: Sampling, choice: Choice) -> Recipe:
    stage = taylor_filters(
        sampling, symmetric("hamming", sampling.odd(4 if choice.paper else 6)), harmonics=[2]
    )
    if choice.paper:
        return Recipe(stage, frequency.fitted(sampling, stage, 20))
    return Recipe(stage, frequency.fitted(sampling, stage, 30), Gain.of(stage))


def _pmu_e(sampling: Sampling, choice: Choice) -> Recipe:
    cycles, averaged, angles = (4, 101, 25) if choice.paper else (5, 31, 31)
    shape = cascade(box(averaged * sampling.cycle / 90), symmetric("blackman-harris", sampling.odd(cycles)))
    # Of three phases, the Clarke transform gives the positive sequence, which is formed later.
    if not sampling.has_three_phases:  # B and C are the one phase, a third of a cycle earlier and later
        shape = cascade(shape, _three_boxes(1, sampling.cycle / 3))
    stage = Fir.dft(sampling, shape)
    return Recipe(
        stage, frequency.fitted(sampling, stage, angles), Gain.of(stage, not sampling.has_three_phases)
    )


def _pmu_f(sampling: Sampling, choice: Choice) -> Recipe:
    filters = _M_FILTERS[sampling.nominal]
    reference, order = filters[max((rate for rate in filters if rate <= sampling.rate), default=10)]
    # The thesis runs that order at 30 samples per cycle, which shortens the filter.
    taper = symmetric("hamming", sampling.odd(order / (30 if choice.paper else 16)))
    stage = Fir.dft(sampling, taper * np.sinc(4 * reference * places(taper) / sampling.sample_rate))
    if choice.paper:
        return Recipe(stage, frequency.fitted(sampling, stage, 20, 5, 30), Gain(_sine_gain(sampling, 1.15)))
    return Recipe(stage, frequency.differences(sampling, stage))


def _pmu_g(sampling: Sampling, choice: Choice) -> Recipe:
    stage = Interpolated(sampling, "hann", 4 if choice.paper else 3, three_point=True)
    if choice.paper:
        return Recipe(stage, frequency.fitted(sampling, stage.front, 18, 3))
    return Recipe(stage, in_time_for_p(sampling, frequency.over_a_cycle(sampling, stage.front)))


def _caf(sampling: Sampling, choice: Choice) -> Recipe:
    stage, gain = _reference_p(sampling)
    if choice.paper:
        return Recipe(stage, frequency.cascaded_averages(sampling, stage), gain)
    rates = frequency.cascaded_averages(sampling, stage, cycles_apart=2).within(
        math.floor(6.9 * sampling.cycle)
    )
    longer = Fir.dft(sampling, window("hann", 5 * sampling.cycle))  # the P filter's phasor fails out of band
    return Recipe(longer, rates, Gain.of(longer))


def _hfd(sampling: Sampling, choice: Choice) -> Recipe:
    stage, gain = _reference_p(sampling)
    rates = frequency.hilbert(sampling, stage)
    return Recipe(stage, rates if choice.paper else in_time_for_p(sampling, rates), gain)


RECIPES: dict[str, RecipeMaker] = {
    "pmu-a": _pmu_a,
    "pmu-b": _pmu_b,
    "pmu-b1": _pmu_b1,
    "pmu-c": _pmu_c,
    "pmu-d": _pmu_d,
    "pmu-e": _pmu_e,
    "pmu-f": _pmu_f,
    "pmu-g": _pmu_g,
    "caf": _caf,
    "hfd": _hfd,
}

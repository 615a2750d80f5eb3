"""G. Barchi, "Algorithms and performance analysis for synchrophasor and grid state estimation", 2015.

She estimates frequency only with the Taylor and interpolated stages. The others get the standard's
differences in their paper presets.
"""

import math

from pmud.estimators.catalogue import Choice
from pmud.estimators.papers.filters import Band, corrected_dft, mask_filter, taylor_filters
from pmud.estimators.papers.frequency import differences, over_a_cycle, own
from pmud.estimators.papers.recipe import Gain, Recipe, RecipeMaker, in_time_for_p
from pmud.estimators.papers.spectral import Dynamic, Interpolated
from pmud.estimators.papers.stage import Fir, Sampling
from pmud.estimators.papers.windows import box, window


def _dft(sampling: Sampling, choice: Choice) -> Recipe:
    stage = Fir.dft(sampling, window(choice.window or "rectangle", (choice.cycles or 1) * sampling.cycle))
    return Recipe(stage, differences(sampling, stage))


def _made_fit_for_p(sampling: Sampling, stage: Fir) -> Recipe:
    """Return a recipe that meets class P: frequency over a cycle, and the gain and image divided out."""
    return Recipe(
        stage, in_time_for_p(sampling, over_a_cycle(sampling, stage)), Gain.of(stage, with_image=True)
    )


def _windowed_dft(sampling: Sampling, choice: Choice) -> Recipe:
    name, cycles = ("hann", 4) if choice.paper else ("msd3", 3)
    stage = Fir.dft(sampling, window(choice.window or name, (choice.cycles or cycles) * sampling.cycle))
    return Recipe(stage, differences(sampling, stage)) if choice.paper else _made_fit_for_p(sampling, stage)


def _mask(*ripples: float) -> list[Band]:
    """Return the thesis's four bands with these ripples.

    They allow for offsets of 10 % and modulation to 0.21 of nominal, with a gap of 0.01 where bands would
    touch.
    """
    edges = ((0, 0.1, 1), (0.11, 0.31, 1), (0.8, 1.69, 0), (1.7, math.inf, 0))
    return [Band(*band, ripple) for band, ripple in zip(edges, ripples, strict=True)]


def _mask_p(sampling: Sampling, choice: Choice) -> Recipe:
    if choice.paper:
        stage = mask_filter(sampling, 2, _mask(0.008, 0.08, 0.607, 0.0032), equiripple=True)
        return Recipe(stage, differences(sampling, stage))
    return _made_fit_for_p(sampling, mask_filter(sampling, 2, _mask(0.05, 0.3, 0.3, 0.0032), equiripple=True))


def _mask_m(sampling: Sampling, choice: Choice) -> Recipe:
    if choice.paper:
        stage = mask_filter(sampling, 4, _mask(0.002, 0.09, 0.008, 0.0011), equiripple=False)
        return Recipe(stage, differences(sampling, stage))
    # Her stop band starts too far out for the out-of-band test.
    rate = min(max(sampling.rate, 10), sampling.nominal)
    pass_edge, stop_edge = min(rate / 5, 5) / sampling.nominal, rate / 2 / sampling.nominal
    bands = [Band(0, pass_edge, 1, 0.02), Band(stop_edge, 1.69, 0, 0.0003), Band(1.7, math.inf, 0, 0.0001)]
    stage = mask_filter(
        sampling,
        min(3.6 / (stop_edge - pass_edge), 5.5 / stop_edge),
        bands,
        equiripple=False,
        design_cycle=16,
    )
    return Recipe(stage, over_a_cycle(sampling, stage), Gain.of(stage))


def _corrected_dft(sampling: Sampling, choice: Choice) -> Recipe:
    stage = corrected_dft(sampling, parameters=4 if choice.name == "4pm" else 6)
    if choice.paper:
        return Recipe(stage, differences(sampling, stage))
    # The corrections ring at twice the frequency after a step, which an average over half a cycle removes.
    return _made_fit_for_p(sampling, stage.smoothed(box(sampling.cycle / 2)))


def _twls(sampling: Sampling, choice: Choice) -> Recipe:
    name, cycles = ("kaiser", 4) if choice.paper else ("hamming", 3.3)
    shape = window(choice.window or name, sampling.odd(choice.cycles or cycles))
    # The thesis has a cubic phasor with the Kaiser window, and a quadratic one with the cosine windows.
    if choice.paper:
        stage = taylor_filters(sampling, shape, 3 if choice.window in ("", "kaiser") else 2)
        return Recipe(stage, own(sampling, stage))
    return _made_fit_for_p(sampling, taylor_filters(sampling, shape, harmonics=[0]))


def _ipdft(sampling: Sampling, choice: Choice) -> Recipe:
    cycles = choice.cycles or (4 if choice.paper else 3)
    stage = Interpolated(sampling, choice.window or "hann", cycles, image_passes=0 if choice.paper else 2)
    return Recipe(stage, own(sampling, stage))


def _ipd2ft(sampling: Sampling, choice: Choice) -> Recipe:
    cycles = choice.cycles or (4 if choice.paper else 3)
    length = sampling.odd(cycles) if choice.paper else cycles * sampling.cycle
    stage = Dynamic(sampling, choice.window or "msl2", cycles, length)
    return Recipe(stage, own(sampling, stage))


RECIPES: dict[str, RecipeMaker] = {
    "dft": _dft,
    "wdft": _windowed_dft,
    "mask-p": _mask_p,
    "mask-m": _mask_m,
    "4pm": _corrected_dft,
    "6pm": _corrected_dft,
    "twls": _twls,
    "ipdft": _ipdft,
    "ipd2ft": _ipd2ft,
}

"""The recomputed values of the thesis's tables, on one phase with no noise."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from pmud.estimators.catalogue import choose
from pmud.estimators.papers import barchi
from pmud.estimators.papers.stage import Sampling
from tests.support.waves import PHASE_STEP, Meter, modulated, steady

ANGLES = np.arange(12) * np.pi / 12


def offsets(hertz):
    return [steady(-hertz), steady(hertz)]


def with_harmonic(meter, order, size):
    """The worst TVE in per cent, and the worst phase error in mrad."""
    runs = [
        meter.errors(steady(hertz), [(size, order * (50 + hertz), angle)], end=0.02, every=2)
        for hertz in range(-5, 6)
        for angle in 2 * ANGLES
    ]
    return worst_of(runs)


def worst_of(runs):
    return max(run.tve.max() for run in runs), 1000 * max(abs(np.angle(run.ratio)).max() for run in runs)


def both_modulations(meter):
    truths = [modulated(5, 0.1, 0.1, hertz, lag) for hertz in (-5, 0, 5) for lag in 2 * ANGLES]
    return worst_of([meter.errors(truth, every=7) for truth in truths])


def cycles_to_settle(meter):
    pairs = ((1.1, 0.9), (PHASE_STEP, 1 / PHASE_STEP))
    return [50 * max(meter.response(after, ANGLES, reach=0.06)[0] for after in pair) for pair in pairs]


def out_of_band(meter):
    tones = (*range(10, 26), *range(75, 101))
    return worst_of([meter.errors(steady(), [(0.1, hertz, 0.0)], end=0.2, every=7) for hertz in tones])


@pytest.mark.parametrize(
    ("name", "tve_5_hz", "tve_2_hz", "step_cycles"),
    [
        ("dft", 6.8, 2.3, (0.91, 0.95)),
        ("4pm", 3.0, 0.48, (0.92, 1.36)),
        ("6pm", 1.50, 0.11, (1.13, 2.14)),
        ("twls", 0.092, 0.002, (0.86, 0.98)),
    ],
)
def test_chapter_3(name, tve_5_hz, tve_2_hz, step_cycles):
    meter = Meter(f"{name}:paper", 3200)
    assert meter.worst(offsets(5))[0] == approx(tve_5_hz, rel=0.03)
    assert meter.worst(offsets(2))[0] == approx(tve_2_hz, rel=0.05, abs=0.0005)
    assert cycles_to_settle(meter) == approx(step_cycles, abs=0.05)


@pytest.mark.parametrize(
    ("name", "static", "ripples"),
    [("mask-p", 0.82, (0.0063, 0.062, 0.48, 0.0025)), ("mask-m", 0.06, (0.0004, 0.118, 0.014, 0.0005))],
)
def test_filters_from_the_mask(name, static, ripples):
    stage = barchi.RECIPES[name](Sampling(50, 50, 6400), choose(f"{name}:paper")).phasor
    taps, time = stage.taps[0] / np.sqrt(2), np.arange(-stage.before, stage.after + 1) / 6400
    found = [
        abs(abs(np.exp(2j * np.pi * np.outer(50 + np.linspace(low, high, 3000), time)) @ taps) - gain).max()
        for low, high, gain in ((0, 5, 1), (5.5, 15.5, 1), (40, 84.5, 0), (85, 3200, 0))
    ]
    assert len(taps) == {"mask-p": 257, "mask-m": 513}[name]
    assert found == approx(ripples, rel=0.1, abs=0.0001)
    assert Meter(f"{name}:paper", 6400).worst(map(steady, range(-5, 6)), every=3)[0] == approx(
        static, abs=0.02
    )


@pytest.mark.parametrize(
    ("window", "cycles", "tve", "fe_mhz"),
    [("hann", 2, 0.14, 135), ("hann", 4, 0.033, 9.9), ("msd3", 4, 0.002, 1.3), ("msd3", 6, 0.000, 0.1)],
)
def test_ipdft(window, cycles, tve, fe_mhz):
    found = Meter(f"ipdft:paper:window={window}:cycles={cycles}", 6450).worst(offsets(2), every=3)
    assert found[0] == approx(tve, rel=0.1, abs=0.0006)
    assert 1000 * found[1] == approx(fe_mhz, rel=0.05, abs=0.05)


@pytest.mark.parametrize(
    ("cycles", "window", "shares"),
    [
        (2, "msl2", (6.56, 0.13, 0.006, 7.12)),
        (3, "msl2", (1.33, 0.13, 0.03, 5.20)),
        (4, "msl2", (0.12, 0.10, 0.08, 2.54)),
        (4, "msl4", (1.41, 0.00, 0.03, 4.87)),
        (6, "hann", (0.06, 0.01, 0.26, 0.19)),
    ],
)
def test_ipd2ft_table_4_1(cycles, window, shares):
    meter = Meter(f"ipd2ft:paper:window={window}:cycles={cycles}", 6450)
    assert meter.worst(offsets(5), every=7)[0] < 0.005
    harmonics = [with_harmonic(meter, order, 0.1)[0] for order in (2, 3)]
    found = [*harmonics, both_modulations(meter)[0] / 3, out_of_band(meter)[0] / 1.3]
    assert found == approx(shares, rel=0.05, abs=0.006)


@pytest.mark.parametrize(
    ("cycles", "window", "settled"),
    [(2, "msl2", (0.70, 0.78)), (4, "msl2", (1.16, 1.36)), (6, "hann", (1.55, 1.78))],
)
def test_ipd2ft_steps(cycles, window, settled):
    meter = Meter(f"ipd2ft:paper:window={window}:cycles={cycles}", 6450)
    assert cycles_to_settle(meter) == approx(settled, abs=0.05)


@pytest.mark.parametrize(
    ("name", "mrad"),
    [("wdft", (0.8, 1.5, 28.5, 2.7)), ("ipd2ft", (0.0, 2.8, 1.2, 43.4)), ("twls", (0.0, 6.2, 1.9, 59.2))],
)
def test_phase_errors_with_four_cycles_of_hann(name, mrad):
    meter = Meter(f"{name}:paper:window=hann", 6450)
    alone = worst_of([meter.errors(truth, every=3) for truth in offsets(5)])
    found = [alone, with_harmonic(meter, 2, 0.1), both_modulations(meter), out_of_band(meter)]
    assert [phase for _, phase in found] == approx(mrad, rel=0.05, abs=0.06)

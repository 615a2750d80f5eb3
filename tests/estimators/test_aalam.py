"""The recomputed values of the thesis's tables: 50 Hz, three phases, no noise."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from pmud.estimators import build_estimator
from pmud.estimators.base import Task
from pmud.estimators.catalogue import choose
from pmud.estimators.papers import aalam, frequency
from pmud.estimators.papers.recipe import Recipe
from pmud.estimators.papers.stage import Sampling
from tests.support.waves import PHASE_STEP, TURN, Meter, modulated, ramp, steady

TONE = [[(0.1, 25, 0.0)]]


def meter(letter, options=""):
    return Meter(f"pmu-{letter}:paper{options}", 1500 if letter == "f" else 4500, phases=3)


@pytest.mark.parametrize(
    ("letter", "off_nominal", "am", "pm"),
    [
        ("a", 0, 0.22, (0.200, 0.010, 0.42)),
        ("b", 0.0066, 0.54, (0.48, 0.024, 0.76)),
        ("b1", 0.0066, 0.36, (0.33, 0.016, 0.51)),
        ("c", 0.21, 0.024, (0.022, 0.033, 0.98)),
        ("d", 0.21, 0.024, (0.022, 0.053, 1.7)),
        ("e", 0, 0.87, (0.78, 0.11, 3.6)),
        ("f", 4.0, 0.62, (0.56, 0.077, 2.5)),
        ("g", 0, 1.1, (0.99, 0.051, 1.6)),
    ],
)
def test_off_nominal_and_modulated(letter, off_nominal, am, pm):
    found = meter(letter)
    assert found.worst([steady(5)], every=7)[0] == approx(off_nominal, rel=0.05, abs=1e-4)
    assert found.worst([modulated(5, size=0.1)], every=3)[0] == approx(am, rel=0.05)
    assert found.worst([modulated(5, angle=0.1)], every=3) == approx(pm, rel=0.05)


@pytest.mark.parametrize(
    ("letter", "tone", "magnitude_ms", "phase_ms"),
    [
        ("a", (6.0, 1.51), 17.1, (19.8, 44.9, 45.8)),
        ("b", (2.66, 0.66), 25.8, (31.8, 56.7, 59.8)),
        ("b1", (4.2, 1.06), 21.8, (26.2, 40.0, 40.0)),
        ("c", (4.73, 0.43), 18.7, (22.2, 73.8, 78.2)),
        ("d", (4.73, 0.088), 18.7, (22.2, 118, 129)),
        ("e", (1.10, 0.018), 32.7, (40.4, 126, 136)),
        ("f", (1.04, 0.019), 30, (36.0, 102, 117)),
        ("g", (0.074, 0), 38, (46, 79, 86)),
    ],
)
def test_out_of_band_and_steps(letter, tone, magnitude_ms, phase_ms):
    found = meter(letter)
    assert found.worst([steady()], TONE, end=0.04)[:2] == approx(tone, rel=0.05, abs=1e-6)
    assert 1000 * found.response(1.1, reach=0.04)[0] == approx(magnitude_ms, abs=1.2)
    assert 1000 * found.response(PHASE_STEP, reach=0.08) == approx(phase_ms, abs=1.2)


def test_c_needs_differences_for_its_static_frequency():
    assert [meter("c").worst([steady(hertz)], every=9)[1] for hertz in (2, 5)] == approx(
        [0.022, 0.32], rel=0.04
    )
    assert meter("c", ":frequency=differences").worst([steady(5)], every=9)[1] < 1e-8


def test_the_working_presets():
    swung = Meter("pmu-d", 4500, 3).worst(map(steady, (-2.5, 0, 2.5)), TONE, end=0.05)
    assert swung[:2] == approx([0.66, 0.0059], rel=0.05)
    assert Meter("pmu-e", 4500, 3).worst([steady()], TONE, end=0.04)[0] == approx(0.68, rel=0.05)
    assert Meter("pmu-f", 1500, 3).worst([steady(5)], every=9)[0] == approx(0.1, abs=0.02)
    assert Meter("pmu-f", 800).worst([steady(5)])[1] == approx(0.045, rel=0.05)


@pytest.mark.parametrize("preset", ["pmu-e", "pmu-e:paper"])
def test_e_cancels_the_image_of_one_phase(preset):
    assert Meter(preset, 4500).worst([steady(-5), steady(5)], every=7)[0] < 1e-4


@pytest.mark.parametrize(
    ("letter", "tve", "step_ms"),
    [
        ("a", (1.68, 4.2, 1.1, 21), (21.6, 43.1)),
        ("b", (3.8, 9.3, 1.0, 28.9), (42.2, 58.9)),
        ("b1", (2.5, 6.3, 0.35, 21.4), (30.4, 40.0)),
        ("c", (5.1, 12.5, 2.28, 33.8), (49.1, 74.4)),
    ],
)
def test_causal_output(letter, tve, step_ms):
    found = meter(letter, ":causal")
    assert found.estimator.after == 0
    signals = [modulated(2, size=0.1), modulated(5, size=0.1), modulated(5, angle=0.1)]
    worst = [found.worst([signal], end=0.5, every=5)[0] for signal in signals]
    assert [*worst, found.worst([steady()], TONE, end=0.04)[0]] == approx(tve, rel=0.06)
    assert [1000 * found.response(after, reach=0.09)[0] for after in (1.1, PHASE_STEP)] == approx(
        step_ms, abs=1
    )


def test_causal_output_allows_for_the_age_of_the_frequency():
    printed, mended = (
        Meter(f"pmu-a{preset}:causal", 4500, 3).errors(ramp(), every=9) for preset in (":paper", "")
    )
    assert np.angle(mended.ratio / printed.ratio) == approx(2 * np.pi * 0.0099 * 0.0133, rel=0.02)
    assert mended.tve.max() < printed.tve.max() / 4


@pytest.mark.parametrize(("tag", "lag"), [("start", -89), ("centre", 0), ("end", 89)])
def test_an_off_centre_tag_turns_the_angle(tag, lag):
    angles = np.angle(meter("b1", f":tag={tag}").errors(steady(2), every=9).ratio)
    assert angles == approx(-2 * np.pi * 2 * lag / 4500, abs=1e-6)


@pytest.mark.parametrize(
    ("scheme", "drivers"), [("voltage", (1, 1)), ("current", (-2, -2)), ("own", (1, -2))]
)
def test_which_frequency_predicts_the_angles(scheme, drivers):
    task = Task(50, 50, 4500, (0.0,) * 6, (0.0,) * 6, ((0, 1, 2), (3, 4, 5)), currents=(3, 4, 5))
    estimator = build_estimator(f"pmu-b1:causal={scheme}", task)
    deviations = np.repeat([1, -2], 3)
    waves = (
        np.exp(2j * np.pi * np.outer(50 + deviations, np.arange(400) / 4500)) * TURN ** -np.arange(6)[:, None]
    )
    found = estimator.estimate(np.sqrt(2) * waves.real, np.array([399]), np.zeros(1))
    turns = np.angle((found.phasors[0] / waves[:, 399]).reshape(2, 3).mean(axis=1))
    assert turns == approx(2 * np.pi * (np.array(drivers) - [1, -2]) * 89 / 4500, abs=1e-4)
    assert found.freq == approx(51)


@pytest.mark.parametrize(
    ("name", "off_nominal", "tone", "pm", "step_ms"),
    [
        ("pmu-b1", (0.25, 172), 1.41, (0.029, 15.6), 38),
        ("hfd:paper", (1.2e-4, 0.0014), 0.81, (0.021, 1.42), 71),
        ("caf:paper", (0, 0), 0.019, (0.082, 3.2), 114),
    ],
)
def test_frequency_from_one_phase(name, off_nominal, tone, pm, step_ms):
    found = Meter(name, 2000)
    assert found.worst([steady(-5), steady(5)])[1:] == approx(off_nominal, rel=0.15, abs=1e-7)
    assert found.worst([steady()], TONE)[1] == approx(tone, rel=0.06)
    assert found.worst([modulated(5, angle=0.1)])[1:] == approx(pm, rel=0.06)
    assert 1000 * found.response(PHASE_STEP)[1] == approx(step_ms, abs=2)


def test_caf_over_two_cycles_rejects_the_band():
    sampling = Sampling(50, 50, 2000)
    printed = aalam.RECIPES["pmu-b1"](sampling, choose("pmu-b1"))
    found = Meter(Recipe(printed.phasor, frequency.cascaded_averages(sampling, printed.phasor, 2)), 2000)
    tones = [[(0.1, hertz, 0.0)] for hertz in (*range(10, 26), *range(75, 101))]
    assert found.worst(map(steady, (-2.5, 0, 2.5)), tones, every=2)[1] == approx(0.0031, rel=0.1)
    assert found.worst([modulated(5, angle=0.1)])[1:] == approx([0.10, 3.8], rel=0.05)
    assert found.estimator.after / 2000 == approx(0.1385, abs=0.003)


def test_stages_combine_freely():
    """The stabiliser study's hybrid: B1's phasor with A's cubic fit."""
    hybrid, plain = (
        meter("b1", options).worst([modulated(5, angle=0.1)], every=3) for options in (":frequency=cubic", "")
    )
    assert hybrid[0] == approx(plain[0], rel=0.01)
    assert hybrid[2] > 1.1 * plain[2]
    assert Meter("pmu-g:paper:frequency=caf", 2000).worst([steady(5)])[1] < 1e-6

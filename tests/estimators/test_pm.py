"""`pm` under conditions that the standard tests one at a time, or not at all."""

import numpy as np
import pytest

from c37118 import Stat
from pmud.compliance.bench import run_tests
from pmud.compliance.plan import Depth, Plan
from pmud.compliance.rig import Rig, Setup
from pmud.pipeline import Pipeline
from pmud.sources.base import Block, Channel, Mark, SourceInfo
from tests.support.pipelines import LOCKED, WHOLE_SECOND, estimate, seconds, tones
from tests.support.waves import PHASE_STEP, Meter, modulated, ramp, steady, step

M_LIMITS = (1.3, 0.01)


@pytest.mark.parametrize("phases", [3, 1])
@pytest.mark.parametrize("others", [(20, 80), (13, 22.5, 77.7, 91), (18, 21)])
def test_several_tones_at_once(others, phases):
    interference = [[(0.1 / len(others), hertz, hertz) for hertz in others]]
    found, plain = (
        Meter(name, 4800, phases).worst([steady(0.7)], interference, end=1, every=17) for name in ("pm", "p")
    )
    assert (found[:2] < M_LIMITS).all()
    assert plain[1] > 0.3


@pytest.mark.parametrize("size", [0.001, 0.01, 0.2])
def test_a_tone_of_any_size_during_a_ramp(size):
    found = Meter("pm", 4800, 3).worst([ramp()], [[(size, 22, 0.0)]], start=-2, end=2, every=31)
    assert (found[:2] < M_LIMITS).all()


def test_a_swing_comes_through_while_a_tone_is_rejected():
    found = Meter("pm", 4800, 3).worst([modulated(1, 0.1, 0.1)], [[(0.1, 80, 0.0)]], end=1, every=17)
    assert (found[:2] < (0.5, 0.01)).all()


def test_harmonics_off_nominal_do_not_slow_a_step():
    def truth(time):
        return step(PHASE_STEP)(time)[0] * steady(-1.3)(time)[0], -1.3, 0.0

    harmonics = [(size, order * 48.7, 0.0) for order, size in ((2, 0.02), (3, 0.05), (5, 0.06), (7, 0.05))]
    errors = Meter("pm", 4800).errors(truth, harmonics, start=0.021, end=0.4, every=3)
    assert (errors.worst() < (0.05, 0.002, 0.4)).all()


@pytest.mark.parametrize(("during", "after"), [(0.2, 1), (0.8, 0.95 * PHASE_STEP), (20, 0)])
@pytest.mark.parametrize("lasts", [0.06, 0.1, 0.14])
def test_a_fault_and_its_clearing_leave_no_tail(during, after, lasts):
    time = np.arange(7200) / 4800
    size = np.select([time < 0.6, time < 0.6 + lasts], [1, during], after)
    samples = np.sqrt(2) * (size * np.exp(2j * np.pi * 50.2 * time)).real + np.random.default_rng(1).normal(
        0, 1e-4, 7200
    )
    ours, plain = estimate(samples[None], "pm"), estimate(samples[None], "p")
    shared = np.isin(plain.times_ns, ours.times_ns)
    np.testing.assert_allclose(ours.phasors, plain.phasors[shared], atol=2e-4 * max(1, during))
    np.testing.assert_allclose(ours.freq, plain.freq[shared], atol=0.005)


@pytest.mark.parametrize(("rate", "apart"), [(50, 0.1), (50, 0.12), (25, 0.1), (10, 0.3)])
def test_a_series_of_steps_is_not_taken_for_a_tone(rate, apart):
    time = np.arange(24_000) / 4800
    stage = np.where(time > 2, (time - 2.003) // apart % 3, 0).astype(int)
    wave = np.array([1, 0.7 * np.exp(-0.2j), 0.85 * np.exp(-0.1j)])[stage] * np.exp(2j * np.pi * 50 * time)
    samples = np.sqrt(2) * wave.real[None] + np.random.default_rng(1).normal(0, 1e-5, len(time))
    block, info = Block(0, samples, [Mark(0, WHOLE_SECOND)]), SourceInfo(4800, (Channel("v"),))
    ours, plain = (Pipeline(info, LOCKED, name, 50, rate).process(block) for name in ("pm", "p"))
    shared = np.isin(plain.times_ns, ours.times_ns)
    is_settled = np.abs(plain.rocof[shared]) < 0.1
    assert is_settled[seconds(ours) > 3].sum() >= 10
    np.testing.assert_allclose(ours.phasors[is_settled], plain.phasors[shared][is_settled], atol=0.001)
    np.testing.assert_allclose(ours.freq[is_settled], 50, atol=0.002)


def test_a_tone_is_rejected_within_a_window_of_its_onset():
    time = np.arange(9600) / 4800
    reports = estimate(tones(50, count=9600) + 0.1 * tones(22, count=9600) * (time > 1), "pm")
    wrong = seconds(reports)[np.abs(reports.freq - 50) > 0.01]
    assert 0.97 < wrong.min() < wrong.max() < 1.32


def test_a_gap_in_the_past_is_flagged():
    samples = tones(50, count=9600)
    samples[0, 4800] = np.nan
    reports = estimate(samples, "pm")
    flagged = seconds(reports)[reports.stat & Stat.VALIDITY != 0]
    assert (flagged.min(), flagged.max()) == (0.98, 1.3)
    np.testing.assert_allclose(reports.phasors[reports.stat & Stat.VALIDITY != Stat.ABSENT], 1, atol=1e-6)


@pytest.mark.parametrize("nominal", [50, 60])
def test_rocof_meets_both_classes_with_noise_at_60_db(nominal):
    setup = Setup("pm", nominal, nominal, 256 * nominal, snr_db=60)
    rig = Rig(setup)
    for letter in "PM":
        tests = Plan(letter, setup, Depth(seconds=1, frames=1, thinning=10)).tests()
        checks = run_tests(rig, [test for test in tests if test.name in ("Frequency range", "Phase step")])
        assert [(check.test, check.quantity) for check in checks if not check.passed] == []

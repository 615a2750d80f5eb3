"""The bench itself, against published tables and the known errors of known filters."""

import math
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from c37118 import Stat
from pmud.compliance.bench import classes_met, run_tests
from pmud.compliance.limits import Requirements
from pmud.compliance.plan import BRIEF, Plan
from pmud.compliance.results import Curve, Family, Result
from pmud.compliance.rig import Rig, Setup
from pmud.compliance.signals import Signal, steady
from pmud.compliance.steps import response_time
from pmud.compliance.sweeps import judge_curves
from pmud.compliance.wording import comparison_rows


def worst(setup, letter, rig=None):
    checks = run_tests(rig or Rig(setup), Plan(letter, setup, BRIEF).tests())
    return {(check.test, check.quantity): check for check in checks}


def points(letter, nominal, rate, name):
    tests = Plan(letter, Setup("p", nominal, rate, 256 * nominal)).tests()
    return next(test for test in tests if test.name == name).points


def test_the_plain_dft_on_one_phase():
    setup = Setup("dft", 50, 50, 5050, phases=1)
    for letter, tve in (("P", 2.3), ("M", 6.8)):
        check = worst(setup, letter)["Frequency range", "TVE"]
        assert check.worst == approx(tve, rel=0.03)
        assert not check.passed


def test_the_reference_p_filter_has_its_published_errors():
    found = worst(Setup("pmu-b1", 50, 50, 4500), "M")
    expected = {
        ("Phase modulation", "FE"): 0.016,
        ("Phase modulation", "RFE"): 0.51,
        ("Phase step", "FE response"): 40.0,
        ("Latency", "Look-ahead"): 20.1,
    }
    assert {key: found[key].worst for key in expected} == approx(expected, rel=0.04)
    assert 26.2 <= found["Phase step", "TVE response"].worst < 30  # a phase is slower than their sequence
    curve = next(curve for curve in found["Out of band", "FE"].plot.curves if curve.name == "on 50 Hz")
    assert curve.y[curve.x == 25] == approx(1.06, rel=0.08)  # the beat is met at eight phases


@pytest.mark.parametrize(
    ("nominal", "rate", "delay_ms"), [(50, 25, 211.3), (50, 50, 88.8), (60, 30, 159.4), (60, 120, 36.5)]
)
def test_the_reference_m_filters_pass_as_the_standard_says(nominal, rate, delay_ms):
    found = worst(Setup("pmu-f", nominal, rate, 16 * nominal), "M")
    assert [key for key, check in found.items() if not check.passed] == []
    assert found["Out of band", "FE"].worst <= 0.0071
    assert 2 < found["Magnitude step", "Overshoot"].worst < 7.4 + 0.5  # a phase adds to their sequence's
    assert found["Latency", "Look-ahead"].worst == approx(delay_ms + 1.5 * 1000 / (16 * nominal), abs=0.1)


def test_each_class_fails_the_other():
    assert not worst(Setup("p", 50, 50, 1600), "M")["Out of band", "TVE"].passed
    slow = worst(Setup("m", 50, 50, 1600), "P")
    assert not slow["Latency", "Look-ahead"].passed
    assert not slow["Phase step", "FE response"].passed


def test_a_late_stamp_fails_the_delay_time():
    assert not worst(Setup("pmu-b1:causal", 50, 5, 800), "P")["Time stamp", "Offset"].passed
    delay = worst(Setup("pmu-b1:tag=end", 50, 50, 4500), "P")["Magnitude step", "Delay"]
    assert 19.8 <= delay.worst < 22  # a phase's image moves its half-way point


@pytest.mark.parametrize("fault", ["flagged", "missing", "nan"])
def test_one_bad_report_fails_its_test(fault):
    setup = Setup("p", 50, 50, 800)
    rig = Rig(setup)
    process = rig.pipeline.process

    def spoiled(block):
        reports = process(block)
        if reports and len(reports.stat) > 5:
            if fault == "missing":
                return type(reports)(*(np.delete(column, 3, axis=0) for column in reports))
            reports.stat[3] |= Stat.ERROR * (fault == "flagged")
            reports.freq[3] += np.nan if fault == "nan" else 0
        return reports

    rig.pipeline.process = spoiled
    found = worst(setup, "P", rig)
    for key in (("Frequency range", "FE"), ("Phase step", "FE response")):
        assert found[key].worst == math.inf
        assert not found[key].passed


def test_noise_has_the_stated_power():
    """The DFT of N samples passes 2/N of the noise power, against an RMS of 1."""
    trace = Rig(Setup("dft", 50, 50, 5050, 1, snr_db=40)).run(Signal(steady()), 0, 60)
    assert np.sqrt(np.mean(trace.tve**2)) == approx(np.sqrt(2 / 101), rel=0.05)


def test_the_plan_covers_the_standards_ranges():
    assert [point.x for point in points("M", 60, 20, "Frequency range")] == approx(np.linspace(56, 64, 81))
    assert {point.x for point in points("P", 50, 50, "Harmonics")} == set(range(2, 51))
    tones = points("M", 50, 50, "Out of band")
    assert {10, 24.9, 25, 75, 75.1, 100} < {point.x for point in tones}
    assert not any(25 < point.x < 75 for point in tones)
    assert {point.series for point in tones} == {"on 47.5 Hz", "on 50 Hz", "on 52.5 Hz"}
    assert {point.x for point in points("M", 60, 120, "Out of band")} == {120}
    speeds = points("M", 50, 50, "Phase modulation")
    assert (speeds[0].x, speeds[-1].x) == (0.1, 5)
    assert np.diff([point.x for point in speeds]).max() <= 0.2
    assert all(point.seconds >= max(5, 2 / point.x) for point in speeds)
    assert sum(point.seconds for point in tones if (point.x, point.series) == (25, "on 50 Hz")) == 5


@pytest.mark.parametrize(
    ("letter", "nominal", "rate", "modulation", "response_ms", "latency_ms"),
    [
        ("P", 60, 12, (0.04, 0.8), (33.3, 75, 100), 166.7),
        ("P", 50, 100, (0.06, 2.3), (40, 90, 120), 20),
        ("M", 60, 15, (0.18, 5.1), (466.7, 933.3, 933.3), 466.7),
        ("M", 60, 120, (0.30, 14), (116.7, 233.3, 233.3), 58.3),
    ],
)
def test_limits_as_nist_tabulates_them(letter, nominal, rate, modulation, response_ms, latency_ms):
    asked = Requirements(letter, nominal, rate)
    assert asked.modulation[1:] == modulation
    assert 1000 * np.array([*asked.response_times, asked.latency]) == approx(
        [*response_ms, latency_ms], abs=0.05
    )


def test_a_result_between_the_rounded_limit_and_its_formula_is_pointed_out():
    def note(value):
        return judge_curves("", 2, [Curve("", np.ones(1), np.array([value]))], 2.3, "", "", 2.262).note

    assert "2.26" in note(2.28)
    assert note(2.2) == note(2.4) == ""


def test_response_time_runs_from_the_first_exit_to_the_last_return():
    time = np.arange(7.0)
    assert response_time(time, np.array([0, 0, 2, 0, 4, 0, 0]), 1) == 3.25
    assert response_time(time, np.zeros(7), 1) == 0
    assert response_time(time, np.array([0, 0, 2, 2, 2, 2, 2]), 1) == math.inf


@pytest.mark.parametrize(
    ("setup", "classes"),
    [
        (Setup("pm", 60, 30, 4800), "PM"),
        (Setup("p", 50, 240, 4800), ""),  # too late for P, and not built for M
        (Setup("m", 60, 120, 600, phases=1), ""),
        (Setup("pmu-b", 50, 1, 12_800, phases=1), ""),
        (Setup("twls:paper", 60, 60, 400_000), ""),
        (Setup("pmu-b1", 60, 60, 44_100), "P"),
        (Setup("4pm:paper", 50, 50, 3200), ""),  # its phases overshoot, though their sequence does not
        (Setup("pmu-b1", 50, 50, 4800), "P"),
        (Setup("pmu-b1", 50, 50, 4800, phases=1), ""),
        (Setup("pmu-b1:causal", 50, 50, 4800), ""),
        (Setup("pmu-d", 50, 25, 1600), ""),
        (Setup("wdft", 50, 50, 1_000_000), "P"),
    ],
    ids=str,
)
def test_the_class_depends_on_the_setup(setup, classes):
    assert classes_met(setup) == classes


def test_a_comparison_groups_the_tests_by_family_whatever_their_names():
    setup = Setup("p", 50, 50, 800)
    tests = Plan("M", setup, BRIEF).tests()
    assert {test.family for test in tests} == set(Family)
    checks = run_tests(Rig(setup), [replace(tests[-1], name="Delay of a step")])
    heading, row = comparison_rows([Result(setup, "M", checks, [], 0.04, 0.02, 1.0)])
    assert [name for name, cell in zip(heading, row, strict=True) if cell.endswith("%")] == ["Latency"]

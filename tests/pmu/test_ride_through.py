"""Frequency and ROCOF through a phase jump or a dip, against signals in closed form."""

import numpy as np
import pytest

from c37118 import Stat
from pmud.compliance.bench import run_tests
from pmud.compliance.plan import BRIEF, Plan
from pmud.compliance.rig import Rig, Setup
from pmud.describe import describe
from pmud.framing import Framer
from pmud.instrument import Instrument
from pmud.pipeline import Pipeline
from pmud.settings import Settings
from pmud.sources.base import Block, Channel, Group, Mark, SourceInfo
from pmud.triggers import TriggerSettings
from tests.support.pipelines import LOCKED, WHOLE_SECOND, joined, seconds

SAMPLE_RATE = 4800
HARMONICS = {2: 0.02, 3: 0.05, 5: 0.06, 7: 0.04}


def turn(degrees):
    return np.exp(1j * np.radians(degrees))


def wave(edges=(), factor=1, hertz=50.0, phases=3, length=2.0, cycles=None, harmonics=False, snr_db=None):
    """A waveform whose phasors go from 1 to `factor` at the first edge, back at the second, and so on."""
    time = np.arange(round(length * SAMPLE_RATE)) / SAMPLE_RATE
    is_changed = np.searchsorted(edges, time, "right") % 2 == 1
    phasors = np.where(is_changed, (factor * np.ones(3, complex))[:phases, None], 1)
    angle = 2 * np.pi * (hertz * time + (cycles(time) if cycles else 0) - np.arange(phases)[:, None] / 3)
    angle = angle + np.angle(phasors)
    shape = np.cos(angle)
    if harmonics:  # and unbalance
        shape += sum(size * np.cos(order * angle + order) for order, size in HARMONICS.items())
        shape[0] *= 0.95
    samples = np.sqrt(2) * np.abs(phasors) * shape
    if snr_db:
        samples += np.random.default_rng(0).normal(0, 10 ** (-snr_db / 20), samples.shape)
    return samples


def pipeline_of(samples, estimator="p", nominal=50, rate=50, ride_through=True, span=None):
    channels = tuple(Channel(f"in{n}", span=span, clips=True) for n in range(len(samples)))
    groups = (Group("V", (0, 1, 2)),) if len(samples) >= 3 else ()
    info = SourceInfo(SAMPLE_RATE, channels, groups)
    return Pipeline(info, LOCKED, estimator, nominal, rate, ride_through=ride_through)


def measure(samples, **options):
    return pipeline_of(samples, **options).process(Block(0, samples, [Mark(0, WHOLE_SECOND)]))


def held(reports):
    return reports.stat & Stat.MODIFIED != 0


def distance(reports, edges):
    return np.abs(seconds(reports)[:, None] - edges).min(axis=1)


def every_sample_of_a_window(apart=0.2):
    """At 200 frames/s, these edges meet the windows at each of their samples."""
    return 0.3 + np.arange(24) * (apart + 1 / SAMPLE_RATE) - 0.5 / SAMPLE_RATE


@pytest.mark.parametrize("phases", [1, 3])
@pytest.mark.parametrize(("nominal", "hertz"), [(50, 50), (50, 48.3), (60, 61.1)])
@pytest.mark.parametrize("factor", [turn(5), turn(-20), turn(90), 0.9, np.array([0.3, 1, 1])])
def test_a_step_at_any_point_of_the_window(factor, nominal, hertz, phases):
    edges = every_sample_of_a_window()
    samples = wave(edges, factor, hertz, phases, length=5.2)
    ours, plain = (measure(samples, nominal=nominal, rate=200, ride_through=on) for on in (True, False))
    assert np.abs(ours.freq - hertz).max() <= 0.02
    assert np.abs(ours.rocof).max() <= 1
    np.testing.assert_array_equal(ours.phasors, plain.phasors)
    assert not (ours.stat & Stat.VALIDITY).any()
    assert held(ours)[distance(ours, edges) < 0.9 / nominal].all()
    assert not held(ours)[distance(ours, edges) > 1.1 / nominal].any()
    assert not held(plain).any()
    for column in ("freq", "rocof", "stat"):
        np.testing.assert_array_equal(getattr(ours, column)[~held(ours)], getattr(plain, column)[~held(ours)])


@pytest.mark.parametrize(("phases", "snr_db"), [(1, 70), (3, 60)])
@pytest.mark.parametrize("factor", [turn(5), np.array([0.8, 1, 1])])
def test_with_noise_harmonics_and_unbalance_in_a_ramp(factor, phases, snr_db):
    edges = every_sample_of_a_window()
    samples = wave(edges, factor, 47.5, phases, 5.2, lambda t: t**2 / 2, harmonics=True, snr_db=snr_db)
    reports = measure(samples, rate=200)
    assert np.abs(reports.freq - 47.5 - seconds(reports)).max() <= 0.02
    assert np.abs(reports.rocof - 1).max() <= 1
    assert not held(reports)[distance(reports, edges) > 0.03].any()


@pytest.mark.parametrize("lasts", [0.01, 0.02, 0.04, 0.065, 0.1, 0.15])
@pytest.mark.parametrize("factor", [0.2 * turn(-30), np.array([0, 1, 1])])
def test_both_ends_of_a_short_dip(factor, lasts):
    reports = measure(wave([0.5031, 0.5031 + lasts], factor, 50.4, length=1), rate=200)
    assert np.abs(reports.freq - 50.4).max() <= 0.02
    assert np.abs(reports.rocof).max() <= 1


@pytest.mark.parametrize(
    ("estimator", "rate"), [("m", 50), ("m", 10), ("pm", 50), ("pm", 10), ("pmu-b1", 50)]
)
def test_the_other_estimators(estimator, rate):
    samples = wave([3.005, 3.105], 0.7 * turn(20), 50.3, length=4.6)
    ours, plain = (measure(samples, estimator=estimator, rate=rate, ride_through=on) for on in (True, False))
    assert np.abs(plain.freq - 50.3).max() > 0.05
    assert np.abs(ours.freq - 50.3).max() <= 0.005
    assert np.abs(ours.rocof).max() <= 0.1
    np.testing.assert_array_equal(ours.phasors, plain.phasors)


def test_a_slow_stream_carries_from_just_before_the_step_and_not_from_its_last_report():
    reports = measure(
        wave([2.004], turn(20), length=3.1, cycles=lambda t: np.maximum(t - 1.5, 0) * 0.4), rate=1
    )
    assert held(reports).tolist() == [False, True, False]
    np.testing.assert_allclose(reports.freq, [50, 50.4, 50.4], atol=0.001)


@pytest.mark.parametrize("estimator", ["p", "m", "pm"])
def test_the_block_size_never_changes_a_result(estimator):
    samples = wave([0.7, 0.77, 1.9, 2.31, 3.5], 0.6 * turn(15), 49.6, length=4, snr_db=60)
    whole = measure(samples, estimator=estimator)
    pipeline = pipeline_of(samples, estimator)
    cuts = np.cumsum(np.random.default_rng(0).integers(1, 200, 150)).tolist()
    parts = [pipeline.process(Block(0, samples[:, : cuts[0]], [Mark(0, WHOLE_SECOND)]))]
    for start, end in zip(cuts, [*cuts[1:], None], strict=True):
        parts.append(pipeline.process(Block(start, samples[:, start:end], [])))
    assert held(whole).any()
    for column, expected in zip(joined(parts), whole, strict=True):
        np.testing.assert_array_equal(column, expected)


@pytest.mark.parametrize(("estimator", "letter", "phases"), [("p", "P", 1), ("m", "M", 3)])
def test_the_standards_tests_find_no_step_where_there_is_none(estimator, letter, phases):
    setup = Setup(estimator, 50, 50, 1600, phases, ride_through=True)
    tests = [test for test in Plan(letter, setup, BRIEF).tests() if test.name != "Out of band"]  # it is slow
    assert [(check.test, check.quantity) for check in run_tests(Rig(setup), tests) if not check.passed] == []


@pytest.mark.parametrize("hertz", [10, 24, 76, 99])
@pytest.mark.parametrize("estimator", ["p", "m"])
def test_an_interfering_tone_is_no_step(estimator, hertz):
    tone = 0.14 * np.cos(2 * np.pi * hertz * np.arange(2 * SAMPLE_RATE) / SAMPLE_RATE)
    assert not held(measure(wave(phases=1) + tone, estimator=estimator)).any()


@pytest.mark.parametrize("phases", [1, 3])
def test_a_steep_ramp_is_not_held(phases):
    samples = wave(phases=phases, cycles=lambda t: -1.5 * np.maximum(t - 0.503, 0) ** 2, harmonics=True)
    reports = measure(samples, rate=200)
    assert not held(reports)[distance(reports, [0.503]) > 0.02].any()


def test_a_new_frequency_comes_through_after_the_window():
    reports = measure(wave([1.003], turn(30), cycles=lambda t: -2 * np.maximum(t - 1.003, 0)))
    assert seconds(reports)[held(reports)].tolist() == [1.0, 1.02]
    np.testing.assert_allclose(reports.freq[seconds(reports) > 1.03], 48, atol=0.001)


def test_endless_steps_do_not_hold_for_ever():
    reports = measure(wave(np.arange(0.5, 2, 0.027), turn(10)))
    assert 0.7 < seconds(reports)[held(reports)].max() < 0.85


def test_nothing_is_carried_across_a_gap():
    samples = wave([1.003], turn(20))
    samples[:, round(0.96 * SAMPLE_RATE)] = np.nan
    assert not held(measure(samples)).any()


def test_nothing_is_carried_from_invalid_reports():
    assert not held(measure(wave([1.003], turn(20), hertz=59))).any()
    clipped = np.clip(wave([1.003], 0.5 * turn(20)), -1.3, 1.3)
    assert not held(measure(clipped, span=(-1.3, 1.3))).any()


def test_a_jump_that_throws_the_frequency_out_of_range_leaves_the_report_usable():
    samples = wave([1.0], turn(90))
    assert (measure(samples, ride_through=False).stat & Stat.VALIDITY == Stat.UNUSABLE).any()
    assert not (measure(samples).stat & Stat.VALIDITY).any()


@pytest.mark.parametrize("flaw", [np.nan, 2.0])
def test_another_channels_flaw_still_shows_in_such_a_report(flaw):
    samples = np.vstack([wave([1.0], turn(90)), wave(phases=1)])
    samples[3, SAMPLE_RATE + 60 : SAMPLE_RATE + 66] = flaw
    reports = measure(samples, span=(-2, 2))
    assert (
        reports.stat[seconds(reports) == 1.0] & (Stat.VALIDITY | Stat.MODIFIED) == Stat.ERROR | Stat.MODIFIED
    )


def test_a_dead_line_has_no_frequency():
    reports = measure(wave([1.003], 0))
    assert np.isnan(reports.freq[seconds(reports) > 1.03]).all()
    assert (reports.stat[seconds(reports) > 1.03] & Stat.VALIDITY == Stat.ERROR).all()


def test_a_step_in_a_current_alone_holds_nothing():
    assert not held(measure(np.vstack([wave(), wave([1.003], 5 * turn(-60), phases=1)]))).any()


def triggered(samples, trigger, **options):
    pipeline = pipeline_of(samples, **options)
    framer = Framer(pipeline, 1, "", "none", [TriggerSettings(**trigger)])
    reports = pipeline.process(Block(0, samples, [Mark(0, WHOLE_SECOND)]))
    framer.encode(reports)
    assert options["ride_through"] or not held(reports).any()
    return seconds(reports)[reports.stat & Stat.TRIGGER != 0]


FREQ = {"signal": "freq", "below": 49.95, "above": 50.05}
ROCOF = {"signal": "rocof", "above": 0.5}
either_way = pytest.mark.parametrize("ride_through", [False, True])


@either_way
@pytest.mark.parametrize("trigger", [FREQ, ROCOF])
@pytest.mark.parametrize("factor", [turn(5), turn(170), np.array([0.5, 1, 1]), 0])
def test_a_step_raises_no_trigger(factor, trigger, ride_through):
    samples = wave(every_sample_of_a_window(0.4)[::2], factor, length=9.5)
    assert not len(triggered(samples, trigger, ride_through=ride_through))


@either_way
@pytest.mark.parametrize("trigger", [FREQ, ROCOF])
@pytest.mark.parametrize(
    "cycles", [lambda t: -(np.maximum(t - 1.003, 0) ** 2), lambda t: 3 * np.maximum(t - 1.003, 0)]
)
@pytest.mark.parametrize("factor", [1, turn(20)])
def test_a_real_change_raises_the_trigger_even_behind_a_jump(factor, cycles, trigger, ride_through):
    times = triggered(wave([1.003], factor, cycles=cycles), trigger, ride_through=ride_through)
    assert 1.0 <= times[0] <= 1.04


def test_a_dip_still_raises_a_magnitude_trigger():
    assert triggered(wave([1.003], 0.5), {"signal": "in0", "below": 0.9}, ride_through=True)[0] == 1.0


@either_way
def test_the_setting_reaches_the_stream(ride_through):
    settings = Settings.model_validate(
        {
            "pmu": {"ride_through": ride_through},
            "clock": {"kind": "simulated"},
        }
    )
    assert ("ride through" in describe(settings)[1]) == ride_through
    instrument = Instrument(settings)
    time = np.arange(int(instrument.source.info.sample_rate)) / instrument.source.info.sample_rate
    samples = np.cos(100 * np.pi * time + 0.3 * (time > 0.5) - 2 * np.pi / 3 * np.arange(6)[:, None]) * 10
    assert held(instrument.process(Block(0, samples, [Mark(0, WHOLE_SECOND)]))).any() == ride_through
    instrument.source.close()


@either_way
@pytest.mark.parametrize(("estimator", "rate", "apart"), [("m", 50, 0.15), ("p", 10, 0.1)])
def test_endless_steps_do_not_blind_the_frequency_trigger(estimator, rate, apart, ride_through):
    samples = wave(
        np.arange(1.003, 4, apart), 0.97, length=4, cycles=lambda t: -(np.maximum(t - 1.5, 0) ** 2) / 2
    )
    times = triggered(
        samples, {"signal": "freq", "below": 49.5}, estimator=estimator, rate=rate, ride_through=ride_through
    )
    assert 1.9 <= times[0] <= 2.2

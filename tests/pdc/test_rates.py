from dataclasses import replace

import numpy as np
import pytest

from c37118 import AnalogChannel, PhasorChannel, PmuConfig, Stat
from c37118.layout import Layout
from c37118.timing import slot_time
from pdcd.model.channels import Channels
from pdcd.model.pmu import Pmu
from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable
from pdcd.stages.anti_alias import AntiAliasFilter, half_window
from pdcd.stages.resample import Resample
from pmud.compliance.bench import run_tests
from pmud.compliance.plan import Depth, Plan
from pmud.compliance.rig import Rig, Setup
from pmud.pipeline import Reports

PMU = PmuConfig(1, "", [PhasorChannel("VA")], service_class="M", window_us=220_000)


def signals_of(config, rate):
    return SignalList([Pmu("1", config, rate)], rate)


def resampled(kind, signals, rate, slots, rows):
    """The slots and rows that come out, when the rows go in one at a time."""
    stage = kind(rate)
    stage.configure(signals)
    present, quality = np.ones((1, 1), bool), np.zeros(1, np.uint8)
    tables = [
        stage.process(PhasorTable(signals, np.array([slot]), np.array([row], float), present, quality))
        for slot, row in zip(slots, rows, strict=True)
    ]
    return np.concatenate([table.slots for table in tables]), np.concatenate(
        [table.values for table in tables]
    )


def convert(kind, source_rate, rate, slots, spoil=None):
    rows = {
        slot: [0, 100, np.angle(np.exp(2j * np.pi * 1.5 * slot / source_rate)), 51.5, 0] for slot in slots
    } | (spoil or {})
    return resampled(kind, signals_of(PMU, source_rate), rate, slots, rows.values())


@pytest.mark.parametrize(
    ("kind", "source_rate", "rate"),
    [
        (Resample, 50, 10),
        (Resample, 50, 100),
        (Resample, 50, 60),
        (Resample, 60, 25),
        (AntiAliasFilter, 50, 10),
        (AntiAliasFilter, 60, 25),
    ],
)
def test_every_instant_comes_once_with_its_true_value(kind, source_rate, rate):
    slots, rows = convert(kind, source_rate, rate, range(1000, 1300))
    assert set(np.diff(slots)) == {1}
    assert len(slots) == pytest.approx(300 * rate / source_rate, abs=1)
    present = rows[:, 0] != Stat.ABSENT
    assert present[len(slots) // 3 :].all()
    truth = 100 * np.exp(2j * np.pi * 1.5 * slots / rate)
    np.testing.assert_allclose((rows[:, 1] * np.exp(1j * rows[:, 2]))[present], truth[present], rtol=1e-9)
    is_measured = (slots * source_rate % rate == 0) & (rate > source_rate)
    assert (rows[:, 0] == np.where(is_measured, 0, Stat.MODIFIED))[present].all()


@pytest.mark.parametrize(("kind", "rate", "touched"), [(Resample, 100, 3), (AntiAliasFilter, 10, 11)])
def test_a_bad_frame_marks_everything_made_from_it(kind, rate, touched):
    unsynchronised = np.array([0x2140, 100, 0, 51.5, 0])
    _, rows = convert(kind, 50, rate, range(1000, 1400), {1100: Layout([PMU]).absent(), 1300: unsynchronised})
    stats = rows[len(rows) // 6 :, 0].astype(int)
    assert np.count_nonzero(stats & Stat.VALIDITY) == np.count_nonzero(stats & 0x21C0 == 0x2140) == touched


def test_cfg3_says_what_was_done():
    picked, filtered, raised = (
        stage.configure(signals_of(PMU, 50)).configs[0]
        for stage in (Resample(10), AntiAliasFilter(10), Resample(100))
    )
    assert [(pmu.phasors[0].modifications, pmu.service_class) for pmu in (picked, filtered, raised)] == [
        (8, ""),
        (16, "M"),
        (2, ""),
    ]


class Downsampled:
    """An M-class pipeline at the nominal rate with a converter behind it, for the bench."""

    def __init__(self, pipeline, kind, rate):
        self.pipeline, self.kind, self.rate = pipeline, kind, rate
        self.look_back = pipeline.look_back
        self.signals = signals_of(PmuConfig(1, "", PMU.phasors * 3, nominal=pipeline.nominal), pipeline.rate)

    def process(self, block):
        reports, source_rate = self.pipeline.process(block), self.pipeline.rate
        rows = np.column_stack(
            [reports.stat, np.abs(reports.phasors), np.angle(reports.phasors), reports.freq, reports.rocof]
        )
        first = (int(reports.times_ns[0]) * source_rate + 10**8) // 10**9
        slots, values = resampled(self.kind, self.signals, self.rate, range(first, first + len(rows)), rows)
        is_there = values[:, 0] != Stat.ABSENT
        values = values[is_there]
        times = np.array([slot_time(slot, self.rate) for slot in slots[is_there].tolist()])
        return Reports(
            times,
            values[:, 0].astype(int),
            None,
            values[:, 1:4] * np.exp(1j * values[:, 4:7]),
            values[:, 7],
            values[:, 8],
            None,
            None,
        )


def failures_behind(kind, nominal, rate):
    rig, upstream = (Rig(Setup("m", nominal, each, 16 * nominal)) for each in (rate, nominal))
    rig.pipeline = Downsampled(upstream.pipeline, kind, rate)
    rig.before = rig.after = upstream.after + half_window(nominal, rate) + 1 / nominal
    assert rig.after - 1 / nominal < 7 / rate
    tests = [test for test in Plan("M", rig.setup, Depth(0.5, 0, 3)).tests() if test.name != "Latency"]
    return {(check.test, check.quantity) for check in run_tests(rig, tests) if not check.passed}


@pytest.mark.parametrize(
    ("nominal", "rate"), [(50, 10), (50, 25), (60, 10), (60, 12), (60, 15), (60, 20), (60, 30)]
)
def test_the_filter_keeps_class_m(nominal, rate):
    assert failures_behind(AntiAliasFilter, nominal, rate) == set()


def test_picking_does_not():
    assert ("Out of band", "TVE") in failures_behind(Resample, 50, 10)


@pytest.mark.parametrize(
    ("freq", "other", "is_good"), [(47.3, 50, True), (np.nan, 47.3, True), (50, 45, False)]
)
def test_the_filter_follows_each_phasor_across_an_open_breaker(freq, other, is_good):
    deviations = np.array([np.nan_to_num(freq, nan=50), other]) - 50
    rows = [
        [0, 230, 230, *np.angle(np.exp(2j * np.pi * deviations * slot / 50)), freq, 0] for slot in range(100)
    ]
    _, found = resampled(
        AntiAliasFilter, signals_of(PmuConfig(1, "", PMU.phasors * 2), 50), 10, range(100), rows
    )
    stat, *sizes = found[-1, :3]
    assert (not int(stat) & Stat.VALIDITY) == is_good == (sizes == pytest.approx([230, 230]))


@pytest.mark.parametrize(("kind", "rate"), [(AntiAliasFilter, 10), (Resample, 60)])
def test_an_analog_that_wraps_is_never_averaged(kind, rate):
    source = Pmu("1", PmuConfig(1, "", analogs=[AnalogChannel("tie.angle")]), 50).with_channels(
        Channels([], [0], [])
    )
    renamed = replace(source, config=replace(source.config, analogs=[AnalogChannel("renamed")]))
    rows = [[0, 50, 0, 179.0 * (-1) ** (slot // 7)] for slot in range(200)]
    slots, found = resampled(kind, SignalList([renamed], 50), rate, range(200), rows)
    assert set(np.abs(found[slots > 20, 3])) == {179}

import numpy as np
import pytest

from c37118 import AnalogChannel, PhasorChannel, PmuConfig, Stat
from c37118.layout import Layout
from c37118.timing import slot_time
from pdcd.stages.resample import AntiAliasFilter, Converter, Timed, described, half_window
from pmud.compliance.bench import run_tests
from pmud.compliance.plan import Depth, Plan
from pmud.compliance.rig import Rig, Setup
from pmud.pipeline import Reports

PMU = PmuConfig(1, "", [PhasorChannel("VA")], service_class="M", window_us=220_000)


def convert(kind, source_rate, rate, slots, spoil=None):
    converter, found = kind(Layout([PMU]), source_rate, rate), []
    for slot in slots:
        values = np.array([0, 100, np.angle(np.exp(2j * np.pi * 1.5 * slot / source_rate)), 51.5, 0])
        found += converter.add(Timed(slot, 0, spoil[slot] if slot in (spoil or ()) else values))
    return np.array([frame.slot for frame in found]), np.array([frame.values for frame in found])


@pytest.mark.parametrize(
    ("kind", "source_rate", "rate"),
    [
        (Converter, 50, 10),
        (Converter, 50, 100),
        (Converter, 50, 60),
        (Converter, 60, 25),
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


@pytest.mark.parametrize(("kind", "rate", "touched"), [(Converter, 100, 3), (AntiAliasFilter, 10, 11)])
def test_a_bad_frame_marks_everything_made_from_it(kind, rate, touched):
    unsynchronised = np.array([0x2140, 100, 0, 51.5, 0])
    _, rows = convert(kind, 50, rate, range(1000, 1400), {1100: Layout([PMU]).absent(), 1300: unsynchronised})
    stats = rows[len(rows) // 6 :, 0].astype(int)
    assert np.count_nonzero(stats & Stat.VALIDITY) == np.count_nonzero(stats & 0x21C0 == 0x2140) == touched


def test_cfg3_says_what_was_done():
    picked, filtered, raised = (
        described(PMU, 50, *how) for how in ((10, "pick"), (10, "filter"), (100, "pick"))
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
        self.layout = Layout([PmuConfig(1, "", PMU.phasors * 3, nominal=pipeline.nominal)])

    def process(self, block):
        reports, source_rate = self.pipeline.process(block), self.pipeline.rate
        rows = np.column_stack(
            [reports.stat, np.abs(reports.phasors), np.angle(reports.phasors), reports.freq, reports.rocof]
        )
        converter, first = (
            self.kind(self.layout, source_rate, self.rate),
            (int(reports.times_ns[0]) * source_rate + 10**8) // 10**9,
        )
        found = [
            f
            for slot, row in enumerate(rows, first)
            for f in converter.add(Timed(slot, 0, row))
            if f.values[0] != Stat.ABSENT
        ]
        values = np.array([frame.values for frame in found])
        times = np.array([slot_time(frame.slot, self.rate) for frame in found])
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
    assert ("Out of band", "TVE") in failures_behind(Converter, 50, 10)


@pytest.mark.parametrize(
    ("freq", "other", "is_good"), [(47.3, 50, True), (np.nan, 47.3, True), (50, 45, False)]
)
def test_the_filter_follows_each_phasor_across_an_open_breaker(freq, other, is_good):
    converter = AntiAliasFilter(Layout([PmuConfig(1, "", PMU.phasors * 2)]), 50, 10)
    deviations, found = np.array([np.nan_to_num(freq, nan=50), other]) - 50, []
    for slot in range(100):
        angles = np.angle(np.exp(2j * np.pi * deviations * slot / 50))
        found += converter.add(Timed(slot, 0, np.array([0, 230, 230, *angles, freq, 0])))
    stat, *sizes = found[-1].values[:3]
    assert (not int(stat) & Stat.VALIDITY) == is_good == (sizes == pytest.approx([230, 230]))


@pytest.mark.parametrize(("kind", "rate"), [(AntiAliasFilter, 10), (Converter, 60)])
def test_an_analog_that_wraps_is_never_averaged(kind, rate):
    converter = kind(Layout([PmuConfig(1, "", analogs=[AnalogChannel("renamed")])]), 50, rate, ["tie.angle"])
    rows = (Timed(slot, 0, np.array([0, 50, 0, 179.0 * (-1) ** (slot // 7)])) for slot in range(200))
    assert {abs(frame.values[3]) for row in rows for frame in converter.add(row) if frame.slot > 20} == {179}

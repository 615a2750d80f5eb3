"""The IIO source against stand-ins that behave as the kernel's drivers do."""

import asyncio
import errno
import tomllib
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from c37118 import Stat
from pmud.clocks.settings import SimulatedSettings
from pmud.instrument import Instrument
from pmud.pipeline import join_reports
from pmud.probe import Probe
from pmud.settings import Settings
from pmud.sources.base import Block, SourceError
from pmud.sources.iio import IioSettings
from pmud.wiring import ChannelSettings, Wired
from tests.support.iio_drivers import START_NS, Ad7606, Ad7766, Ads131e08, LiveNode, OneAtATime

CONFIG = Path(__file__).parents[2] / "config"
SECOND_NS = 1_800_000_000 * 10**9  # the UTC of the first scan


def opened(driver, **keys):
    settings = IioSettings(**driver.keys() | {"sample_rate": 4000, "inputs": ["voltage0"]} | keys)
    return closing(settings.open(50))


def board(seconds, rate=12_800, rms=5.0):
    """Return three phases on inputs 0 to 2 and a PPS on input 7, with the times of the scans in ns."""
    times = np.arange(round(seconds * rate)) / rate
    volts = np.zeros((8, len(times)))
    volts[:3] = rms * 2**0.5 * np.cos(2 * np.pi * (50 * times - np.arange(3)[:, np.newaxis] / 3))
    since = (times + 0.5) % 1 - 0.5
    volts[7] = 1.65 * (1 + np.sin(np.pi / 2 * np.clip(np.minimum(since, 0.1 - since) / 250e-6, -1, 1)))
    return volts, times * 1e9


def example(driver, monkeypatch, clock=None, **keys):
    """Return the shipped AD7606 settings on this driver, with a perfect host clock."""
    monkeypatch.setattr("pmud.sources.iio.host_minus_monotonic", lambda: SECOND_NS - START_NS)
    table = tomllib.loads((CONFIG / "pmud-iio.toml").read_text())
    source = {
        key: value for key, value in (table["source"] | driver.keys() | keys).items() if value is not None
    }
    settings = Settings.model_validate(table | {"source": source, "clock": {}})
    clock = {"pps_channel": table["clock"]["pps_channel"]} if clock is None else clock
    return settings.model_copy(update={"clock": SimulatedSettings(kind="simulated", **clock)})


def run(settings, driver, volts, stamps_ns):
    instrument = Instrument(settings)
    convert_when_enabled(driver, volts, stamps_ns)
    parts = []
    while (block := instrument.read()).samples.size:
        parts.append(instrument.process(block))
    return instrument, join_reports([part for part in parts if part])


def convert_when_enabled(driver, volts, stamps_ns):
    def store(name, text):
        driver.put(name, text)
        if (name, text) == ("buffer/enable", "1"):
            driver.convert(volts, stamps_ns)

    driver.store = store


def probed(settings, driver, volts, stamps_ns, monkeypatch):
    """Return the lines and the findings of a probe that listens until the scans run out."""
    convert_when_enabled(driver, volts, stamps_ns)
    read = Instrument.read
    monkeypatch.setattr(
        Instrument, "read", lambda self: block if (block := read(self)).samples.size else None
    )
    monkeypatch.setattr(Instrument, "source_problem", "")
    probe = Probe(settings)
    asyncio.run(probe.listen(600))
    return "\n".join(probe.lines), "\n".join(probe.findings)


def test_inputs_are_the_right_ones_though_the_driver_ignores_the_scan_mask(tmp_path, monkeypatch):
    driver = Ad7606(tmp_path, monkeypatch)
    with opened(driver, inputs=["voltage6", "voltage4", "voltage5"]) as device:
        driver.convert(np.arange(8)[:, np.newaxis] / 2 + np.zeros(20), np.arange(20) * 250e3)
        assert device.read(10).samples[:, 0] == pytest.approx([3, 2, 2.5], abs=1e-3)


def test_a_driver_that_checks_the_scan_mask_gets_only_the_wanted_inputs(tmp_path, monkeypatch):
    driver = OneAtATime(tmp_path, monkeypatch)
    with opened(driver, inputs=["voltage3"]):
        assert (driver.enabled(), driver.get("buffer/enable")) == ([3], "1")


def test_the_ad7606_example_locks_with_the_right_volts(tmp_path, monkeypatch):
    driver = Ad7606(tmp_path, monkeypatch)
    volts, times_ns = board(4)
    _, reports = run(example(driver, monkeypatch), driver, volts, times_ns + 77e3)
    good = reports.stat & (Stat.VALIDITY | Stat.SYNC_LOST) == 0
    assert good[-20:].all()
    assert np.abs(reports.phasors[good, 0] / 230 - 1).max() < 0.001


@pytest.mark.parametrize(
    ("span", "before", "after"),
    [
        ((-10, 10), "0.152588", "0.305176"),
        ((-5, 5), "0.305176", "0.152588"),
        ((10, -10), "0.152588", "0.305176"),
        ((0, 6), "0.152588", "0.305176"),
    ],
)
def test_span_chooses_the_narrowest_range_that_holds_it(tmp_path, monkeypatch, span, before, after):
    driver = Ad7606(tmp_path, monkeypatch, in_voltage_scale=before)
    with opened(driver, span=span, stamp_delay_us=0) as device:
        assert (driver.get("in_voltage_scale"), device.setup.doubts) == (after, ())


@pytest.mark.parametrize("span", [None, (-10, 10)])
def test_clipping_is_judged_by_the_range_in_use(tmp_path, monkeypatch, caplog, span):
    driver = Ad7606(tmp_path, monkeypatch, in_voltage_scale_available=None)
    _, reports = run(example(driver, monkeypatch, span=span), driver, *board(0.5))
    assert (reports.stat & Stat.VALIDITY == Stat.ERROR).all()
    assert ("set span = [-5, 5]" in caplog.text) == (span is not None)


@pytest.mark.parametrize(("delay_us", "is_locked"), [(None, False), (77, True)])
def test_stamps_give_lock_only_when_their_delay_is_known(tmp_path, monkeypatch, delay_us, is_locked):
    driver = Ad7606(tmp_path, monkeypatch)
    volts, times_ns = board(4)
    settings = example(driver, monkeypatch, clock={}, stamp_delay_us=delay_us)
    instrument, reports = run(settings, driver, volts, times_ns + 77e3)
    error_ns = abs(np.angle(reports.phasors[-1, 0])) / (2 * np.pi * 50) * 1e9
    assert error_ns < instrument.time_error_ns()
    assert (not reports.stat[-1] & Stat.SYNC_LOST) == is_locked
    assert is_locked or "stamp_delay_us" in instrument.why_unlocked()


@pytest.mark.parametrize("rate", [8000, 32_000])
def test_the_ads131e08_is_set_in_kilosamples_and_keeps_its_range(tmp_path, monkeypatch, rate):
    driver = Ads131e08(tmp_path, monkeypatch)
    with opened(driver, sample_rate=rate) as device:
        assert int(driver.get("in_voltage_sampling_frequency")) == rate / 1000
        assert device.info.channels[0].span == pytest.approx((-2.4, 2.4), abs=1e-3)


def test_the_ads131e08_example_sets_the_device_up(tmp_path, monkeypatch):
    driver = Ads131e08(tmp_path, monkeypatch)
    with opened(driver, **tomllib.loads((CONFIG / "pmud-ads131e08.toml").read_text())["source"]) as device:
        assert (driver.get("in_voltage_sampling_frequency"), device.setup.doubts) == ("8", ())


def test_a_rate_that_cannot_be_written_may_be_right_already(tmp_path, monkeypatch):
    driver = Ad7766(tmp_path, monkeypatch)
    with opened(driver, sample_rate=32_000):
        assert driver.get("buffer/enable") == "1"


@pytest.mark.parametrize(
    ("kind", "message"),
    [(Ad7766, "runs at 32000 samples/s"), (Ads131e08, "runs at 1000 samples/s.*1000, 2000, 4000, 8000")],
)
def test_a_rate_that_the_driver_refuses_is_reported(tmp_path, monkeypatch, kind, message):
    with pytest.raises(SourceError, match=message):
        opened(kind(tmp_path, monkeypatch), sample_rate=12_800)


def test_a_timer_trigger_is_set_to_the_rate(tmp_path, monkeypatch):
    timer = {"../trigger1/name": "timer", "../trigger1/sampling_frequency": "100.000000"}
    driver = OneAtATime(tmp_path, monkeypatch, sampling_frequency=250_000, **timer)
    with opened(driver, trigger="timer"):
        assert (driver.get("../trigger1/sampling_frequency"), driver.get("sampling_frequency")) == (
            "4000",
            "250000",
        )
    driver.put("../trigger1/sampling_frequency", 100)
    driver.store = lambda name, text: None
    with pytest.raises(SourceError, match='trigger "timer" runs at 100 samples/s'):
        opened(driver, trigger="timer")


@pytest.mark.parametrize("rate", [2000, 3800, 9000])
def test_the_stamps_show_a_rate_that_no_file_tells(tmp_path, monkeypatch, rate):
    driver = Ad7606(tmp_path, monkeypatch)
    with opened(driver) as device:
        driver.convert(*board(2, rate))
        with pytest.raises(SourceError, match=f"scans come at {rate}/s"):  # noqa: PT012
            while True:
                device.read(80)


def test_stamps_by_another_clock_are_refused(tmp_path, monkeypatch):
    driver = Ad7606(tmp_path, monkeypatch)
    driver.store = lambda name, text: None
    with pytest.raises(SourceError, match='by the clock "realtime"'):
        opened(driver)


@pytest.mark.parametrize(("given_us", "is_wrong"), [(None, False), (75, False), (20, True)])
def test_probe_measures_the_stamp_delay_by_the_pps_channel(tmp_path, monkeypatch, given_us, is_wrong):
    driver = Ad7606(tmp_path, monkeypatch)
    volts, times_ns = board(3.3)
    settings = example(driver, monkeypatch, stamp_delay_us=given_us)
    lines, findings = probed(settings, driver, volts, times_ns + 77e3, monkeypatch)
    assert "set stamp_delay_us = 77.0" in lines
    assert "range: -10 to 10 on voltage0" in lines
    assert ("set stamp_delay_us = 77.0" in findings) == is_wrong


def test_probe_names_a_narrow_range_an_unknown_delay_and_lost_scans(tmp_path, monkeypatch):
    driver = Ad7606(tmp_path, monkeypatch, in_voltage_scale_available=None)
    volts, times_ns = (np.delete(values, 3000, axis=-1) for values in board(0.5))
    _, findings = probed(example(driver, monkeypatch, clock={}), driver, volts, times_ns, monkeypatch)
    for expected in ("set span = [-5, 5]", "VA: it is clipped", "stamp_delay_us", "1 samples were lost; the"):
        assert findings.count(expected) == 1


def test_an_unknown_converter_may_be_multiplexed_and_probe_measures_that(tmp_path, monkeypatch):
    monkeypatch.setattr(Ad7606, "name", "ad7923")
    driver = Ad7606(tmp_path, monkeypatch)
    times = np.arange(6400) / 12_800
    volts = 4 * np.cos(2 * np.pi * 50 * (times + 12e-6 * np.arange(8)[:, np.newaxis]))
    settings = example(driver, monkeypatch, clock={}, stamp_delay_us=0)
    lines, findings = probed(settings, driver, volts, times * 1e9, monkeypatch)
    assert "VA 0.0, VB 12.0, VC 24.0" in lines
    assert "clock: not locked" in lines
    assert "give each [[channel]] its skew_us" in findings


def read_live(tmp_path, monkeypatch, dropped, late_us, ppm):
    """Return the blocks of 1.9 s from an ADS131E08, and by how much each block's numbers are too low."""
    driver = Ads131e08(tmp_path, monkeypatch, in_voltage_sampling_frequency=8, in_voltage0_scale=1000)
    node = LiveNode(monkeypatch, 8000 * (1 + ppm / 1e6), dropped, late_us)
    blocks = []
    with opened(driver, sample_rate=8000) as device:
        while node.now_ns < 1.9e9:
            blocks.append(device.read(160))
    blocks = [block for block in blocks if block.samples.size]
    return blocks, [
        set(block.samples[0] - block.first - np.arange(block.samples.shape[1])) for block in blocks
    ]


@pytest.mark.parametrize("ppm", [-150, 150])
@pytest.mark.parametrize("dropped", [[], [4000], [3000, 3001, 3002, 9000, 9050]])
def test_scans_dropped_without_stamps_do_not_shift_the_time(tmp_path, monkeypatch, dropped, ppm):
    late_us = 40 + np.random.default_rng(1).exponential(8, 16_000)
    late_us[6000:6400] += 65  # a busy moment is no drop
    blocks, shifts = read_live(tmp_path, monkeypatch, dropped, late_us, ppm)
    assert set().union(*shifts) == {0}
    assert not any(block.afresh for block in blocks)
    assert sum(block.samples.shape[1] for block in blocks) > 14_500


def test_a_long_drop_without_stamps_starts_afresh(tmp_path, monkeypatch):
    blocks, shifts = read_live(tmp_path, monkeypatch, range(4000, 5000), np.full(16_000, 40), 0)
    [restart] = [at for at, block in enumerate(blocks) if block.afresh]
    assert (set().union(*shifts[:restart]), set().union(*shifts[restart:])) == ({0}, {1000})


def test_scans_that_come_in_bursts_are_not_taken_for_drops(tmp_path, monkeypatch):
    late_us = 125 * (63 - np.arange(16_000) % 64) + np.random.default_rng(1).uniform(0, 900, 250).repeat(64)
    blocks, shifts = read_live(tmp_path, monkeypatch, [], late_us, 0)
    assert (set().union(*shifts), any(block.afresh for block in blocks)) == ({0}, False)


@pytest.mark.parametrize("at", [394, 398, 400, 450])
@pytest.mark.parametrize(
    "stall", [[1.4], [0.4], [1.6, 3.5], [1.8, 3.6, 5.4], [0.3, 2.7, 5.45, 6.4], [2.5, 3.4, 4.3]], ids=str
)
def test_late_scans_between_gaps_do_not_cost_the_count(tmp_path, monkeypatch, at, stall):
    """A held-up interrupt thread reads the newest conversion, and stamps it part of a period late."""
    periods = np.concatenate([np.arange(at), at + np.array(stall), np.arange(at + 9, 1000)])
    driver = Ad7606(tmp_path, monkeypatch, in_voltage_scale=1000)
    with opened(driver, stamp_delay_us=0) as device:
        driver.convert(np.floor(periods)[np.newaxis], periods * 250e3 * 1.0001)
        blocks = []
        with pytest.raises(SourceError, match="has gone"):  # noqa: PT012
            while True:
                blocks.append(device.read(80))
    blocks = [block for block in blocks if block.samples.size]
    assert not any(block.afresh for block in blocks)
    assert blocks[-1].first == blocks[-1].samples[0, 0]
    origins = [block.marks[0].time_ns - block.marks[0].sample * 250e3 * 1.0001 for block in blocks]
    assert np.ptp(origins) < 15e3


def test_a_failed_start_does_not_make_the_ad7606_seem_to_heed_the_scan_mask(tmp_path, monkeypatch):
    class BusyOnce(Ad7606):
        refusals = 1

        def store(self, name, text):
            if (name, text) == ("buffer/enable", "1") and self.refusals:
                self.refusals -= 1
                raise OSError(errno.EINVAL, "not now")
            super().store(name, text)

    with pytest.raises(OSError, match="not now"):
        IioSettings(**BusyOnce(tmp_path, monkeypatch).keys(), sample_rate=4000, inputs=["voltage4"]).open(50)


def test_an_analog_at_the_end_of_a_range_that_nobody_has_given_is_not_clipped(tmp_path, monkeypatch):
    entries = [ChannelSettings(input="voltage0"), ChannelSettings(input="voltage1", kind="analog")]
    settings = IioSettings(**Ad7606(tmp_path, monkeypatch).keys(), sample_rate=4000)
    source = SimpleNamespace(info=settings.preview(50))
    wired = Wired(source, entries)
    with closing(settings.open(50)) as device:
        source.info = device.info
    source.read = lambda wanted: Block(0, np.zeros((6, 1)), [], afresh=True)
    wired.read(1)
    assert [channel.clips for channel in wired.info.channels] == [True, False]


def test_odd_answers_are_skipped_or_named(tmp_path, monkeypatch):
    driver = Ad7606(tmp_path, monkeypatch)
    settings = IioSettings(**driver.keys(), sample_rate=4000, span=(-10, 10))
    driver.put("sampling_frequency", "")
    driver.put("scan_elements/in_voltage7_index", "")
    driver.put("in_voltage_scale_available", "0.152588 0.305176 auto")
    settings.open(50).close()
    with pytest.raises(SourceError, match="lies outside"):
        settings.model_copy(update={"span": (20, 30)}).open(50)
    driver.put("in_voltage_offset", "none")
    with pytest.raises(SourceError, match="in_voltage_offset"):
        settings.open(50)

"""Sound cards, DAQ HATs and NI devices against stand-ins that sample as the real ones do."""

import asyncio
import contextlib
import sys
import time
import tomllib
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from scipy.signal import lfilter

from c37118 import Stat
from pmud.clocks.base import ClockState, FixedClock
from pmud.clocks.settings import SimulatedSettings
from pmud.instrument import Instrument
from pmud.probe import Probe
from pmud.settings import Settings
from pmud.sources.base import Block, Channel, Mark, SourceError, SourceInfo
from pmud.sources.rate_meter import RateMeter
from pmud.sources.supervisor import SupervisedSource
from pmud.sources.vendors import NidaqmxSettings, SoundcardSettings

CONFIG = Path(__file__).parents[2] / "config"
START_NS = 1_800_000_000 * 10**9


def signals(rate, lateness, peak=4.0, corner=0.0):
    """Return 4.5 s of phases A, B and so on, and last a PPS. Each is sampled `lateness` seconds late."""
    times = np.arange(round(4.5 * rate)) / rate + np.array(lateness)[:, np.newaxis]
    values = peak * np.cos(2 * np.pi * (50 * times - np.arange(len(times))[:, np.newaxis] / 3))
    since = (times[-1] + 0.5) % 1 - 0.5
    values[-1] = (
        peak / 2 * (1 + np.sin(np.pi / 2 * np.clip(np.minimum(since, 0.1 - since) * rate / 3, -1, 1)))
    )
    half = np.pi * corner / rate
    return lfilter([1, -1], [1 + half, half - 1], values) if corner else values


class Feed:
    """Hands out samples a tenth of a second at a time, each arriving at the very time of its number."""

    def __init__(self, monkeypatch, rate, values):
        self.values = values
        self.size = round(rate / 10)
        arrivals = SimpleNamespace(mark=lambda n: Mark(n, START_NS + round(n / rate * 1e9), 20e6))
        monkeypatch.setattr("pmud.sources.vendors.ArrivalTimes", lambda _: arrivals)
        monkeypatch.setattr(time, "sleep", lambda _: None)
        read = Instrument.read
        monkeypatch.setattr(Instrument, "read", lambda at: read(at) if self.values.size else None)

    def take(self):
        taken, self.values = self.values[:, : self.size], self.values[:, self.size :]
        return taken


def example(name, channel_keys=(), **source):
    """Return a shipped settings file with a perfect clock, and further keys for its channels and source."""
    table = tomllib.loads((CONFIG / f"pmud-{name}.toml").read_text())
    table["source"] |= source
    for entry, keys in zip(table["channel"], channel_keys, strict=False):
        entry |= keys
    clock = SimulatedSettings(kind="simulated", pps_channel=table["clock"]["pps_channel"])
    return Settings.model_validate(table).model_copy(update={"clock": clock})


def last_report(settings):
    """Return the instrument after all the samples, whether it is locked, and its phase error in µs."""
    instrument = Instrument(settings)
    for block in iter(instrument.read, None):
        assert not instrument.source_problem
        reports = instrument.process(block)
    turned = reports.phasors[-1] * np.exp(2j * np.pi / 3 * np.arange(reports.phasors.shape[1]))
    error_us = np.abs(np.angle(turned)).max() / (2 * np.pi * 50) * 1e6
    return instrument, not reports.stat[-1] & Stat.SYNC_LOST, error_us


class Properties:
    """An object of NI's driver, which raises for each property that the device lacks."""

    def __init__(self, **properties):
        vars(self).update(properties)

    def __getattr__(self, name):
        raise sys.modules["nidaqmx"].errors.DaqError(f"{name} is not supported", -200452)

    def __getitem__(self, module):
        return self.modules[module]


def plug_in_ni(monkeypatch, feed, timing, channel=lambda name: {}, simultaneous=False):
    nidaqmx = pytest.importorskip("nidaqmx")
    readers = pytest.importorskip("nidaqmx.stream_readers")
    task = mock.Mock(number_of_channels=4, in_stream=SimpleNamespace(avail_samp_per_chan=1000))
    task.devices = [Properties(name="Dev1", ai_simultaneous_sampling_supported=simultaneous)]
    task.timing = Properties(cfg_samp_clk_timing=mock.Mock(), samp_clk_rate=10_000.0, **timing)
    task.ai_channels.add_ai_voltage_chan = lambda name, **_: Properties(**channel(name))
    reader = SimpleNamespace(read_many_sample=lambda data, count, timeout: np.copyto(data, feed.take()))
    monkeypatch.setattr(nidaqmx, "Task", lambda: task)
    monkeypatch.setattr(readers, "AnalogMultiChannelReader", lambda _: reader)


@pytest.mark.parametrize("keys", [(), [{"skew_us": -42}, {"skew_us": -28}, {"skew_us": -14}]])
def test_a_multiplexed_ni_device_is_corrected_once(monkeypatch, keys):
    feed = Feed(monkeypatch, 10_000, signals(10_000, 14e-6 * np.arange(4)))
    plug_in_ni(monkeypatch, feed, {"ai_conv_rate": 1 / 14e-6})
    _, is_locked, error_us = last_report(example("nidaqmx", keys))
    assert is_locked
    assert error_us < 1


@pytest.mark.parametrize(("simultaneous", "step"), [(True, 0.0), (False, 25e-6)])
def test_an_ni_device_with_no_convert_rate_locks_only_if_simultaneous(monkeypatch, simultaneous, step):
    feed = Feed(monkeypatch, 10_000, signals(10_000, step * np.arange(4)))
    plug_in_ni(monkeypatch, feed, {}, simultaneous=simultaneous)
    instrument, is_locked, error_us = last_report(example("nidaqmx"))
    assert is_locked == simultaneous
    assert error_us < instrument.time_error_ns() / 1000
    assert is_locked or "skew_us" in instrument.why_unlocked()


def test_each_ni_module_has_its_own_convert_rate_filter_range_and_coupling(monkeypatch):
    constants = pytest.importorskip("nidaqmx").constants
    slow = {
        "ai_filter_delay": 4.0,
        "ai_filter_delay_units": constants.DigitalWidthUnits.SAMPLE_CLOCK_PERIODS,
        "ai_coupling": constants.Coupling.AC,
        "ai_min": -5.0,
        "ai_max": 5.0,
    }
    modules = {"A": Properties(ai_conv_rate=50e3), "B": Properties(ai_conv_rate=100e3)}
    plug_in_ni(monkeypatch, None, {"modules": modules}, lambda name: slow if name.startswith("B") else {})
    settings = NidaqmxSettings(
        kind="nidaqmx", inputs=["A/ai3", "B/ai0", "A/ai1", "B/ai1"], sample_rate=10_000
    )
    with contextlib.closing(settings.open(50)) as device:
        assert [1e6 * c.skew for c in device.info.channels] == pytest.approx([0, -400, 20, -390])
        assert [c.span[1] for c in device.info.channels] == pytest.approx([9.9, 4.95, 9.9, 4.95])
        assert [unknown.key for unknown in device.setup.unknowns] == ["angle"]
    slow["ai_filter_delay"] = 40.0
    with pytest.raises(SourceError, match=r"B/ai0 is sampled 4\.0 ms apart"):
        settings.open(50)


def plug_in_hat(monkeypatch, feed, board, rate):
    daqhats = pytest.importorskip("daqhats")
    hat = mock.Mock()
    hat.a_in_scan_actual_rate.return_value = rate
    hat.a_in_clock_config_read.return_value = SimpleNamespace(synchronized=True, sample_rate_per_channel=rate)
    hat.a_in_scan_read_numpy = lambda *_: SimpleNamespace(
        running=True, hardware_overrun=False, buffer_overrun=False, data=feed.take().T.ravel()
    )
    monkeypatch.setattr(daqhats, f"mcc{board}", lambda _: hat)


@pytest.mark.parametrize("step", [8e-6, 10e-6])
def test_a_multiplexed_hat_is_within_its_claimed_error(monkeypatch, step):
    plug_in_hat(monkeypatch, Feed(monkeypatch, 10_000, signals(10_000, step * np.arange(4))), 128, 10_000)
    instrument, is_locked, error_us = last_report(example("daqhats"))
    assert is_locked
    assert error_us < instrument.time_error_ns() / 1000


def mcc172(monkeypatch, rate, **keys):
    feed = Feed(monkeypatch, rate, signals(rate, [-39 / rate] * 2, corner=0.78))
    plug_in_hat(monkeypatch, feed, 172, rate)
    source = {"kind": "daqhats", "board": 172, "sample_rate": rate}
    settings = Settings.model_validate({"source": source, "channel": [{"input": "ch1"} | keys]})
    return settings.model_copy(update={"clock": SimulatedSettings(kind="simulated", pps_channel="ch2")})


def test_the_mcc_172_locks_only_with_an_angle_for_its_ac_coupling(monkeypatch):
    instrument, is_locked, error_us = last_report(mcc172(monkeypatch, 10_240))
    assert not is_locked
    assert 26 < error_us < instrument.time_error_ns() / 1000
    assert "AC coupled" in instrument.why_unlocked()


def test_probe_measures_the_angle_that_corrects_ac_coupling(monkeypatch):
    with monkeypatch.context() as patch:
        probe = Probe(mcc172(patch, 10_240))
        asyncio.run(probe.listen(600))
    assert "corner near 0.78 Hz; each [[channel]] on such an input needs angle = -0.89" in str(probe.findings)
    _, is_locked, error_us = last_report(mcc172(monkeypatch, 10_240, angle=-0.89))
    assert is_locked
    assert error_us < 2


def test_a_long_filter_does_not_make_the_pulses_disagree_with_the_clock(monkeypatch):
    instrument, _, _ = last_report(mcc172(monkeypatch, 1280, angle=-0.89))
    assert instrument.pipeline.timing.state.locked


class PortAudio:
    """The sounddevice package, which knows only the cards that were there when it was initialised."""

    class PortAudioError(Exception):
        pass

    def __init__(self):
        self.plugged_in = ["default"]
        self.listed = ["default"]
        self.users = 1

    def _terminate(self):
        self.users -= 1

    def _initialize(self):
        if not self.users:
            self.listed = list(self.plugged_in)
        self.users += 1

    def query_devices(self, device, kind):
        for name in self.listed:
            if (device or "default") in name:
                return {"name": name}
        raise ValueError(f"No input device matching {device!r}")

    def InputStream(self, samplerate, device, **_):
        self.query_devices(device, "input")
        return mock.Mock(samplerate=samplerate)


def test_a_sound_card_that_comes_later_is_found(monkeypatch):
    monkeypatch.setitem(sys.modules, "sounddevice", portaudio := PortAudio())
    settings = SoundcardSettings(kind="soundcard", device="USB")
    with pytest.raises(ValueError, match="No input device"):
        settings.open(50)
    portaudio.plugged_in.append("USB Audio (hw:1,0)")
    setup = settings.open(50).setup
    assert (setup.doubts, [unknown.key for unknown in setup.unknowns]) == ((), ["angle"])
    assert "may resample" in SoundcardSettings(kind="soundcard").open(50).setup.doubts[0]


@pytest.mark.parametrize(("real", "is_wrong"), [(1000, True), (7950, True), (8001, False), (16_000, True)])
def test_the_real_rate_is_found_despite_late_arrivals(real, is_wrong):
    meter = RateMeter(8000)
    for step, late in enumerate(np.random.default_rng(1).exponential(0.02, 300)):
        meter.note(round(0.02 * step * real), 0.02 * step + late, afresh=False)
    assert meter.measure()[0] == pytest.approx(real, rel=1e-3)
    assert bool(meter.complaint()) == is_wrong


def test_the_log_says_that_a_device_keeps_another_rate(caplog):
    now = [0.0]
    device = mock.Mock(spec=["read"])
    device.read.side_effect = [Block(100 * n, np.zeros((1, 100))) for n in range(300)]
    source = SupervisedSource(SourceInfo(8000, (Channel("V"),)), lambda: device, lambda: now[0])
    for _ in range(300):
        now[0] += 0.1
        source.read(1)
    assert caplog.text.count("samples come at about 1000/s, but sample_rate says 8000") == 1


def test_probe_gives_the_clocks_reason_though_the_source_is_down(monkeypatch, tmp_path):
    clock = FixedClock(ClockState(reason="the antenna is open"))
    monkeypatch.setattr("pmud.clocks.settings.SystemSettings.open", lambda _: clock)
    source = {"kind": "iio", "device": "ad7606", "sample_rate": 4000, "sysfs": tmp_path}
    probe = Probe(Settings.model_validate({"source": source}))
    asyncio.run(probe.listen(0.05))
    assert "the clock is not locked: the antenna is open" in probe.findings


@pytest.mark.parametrize(("skew_us", "locks"), [(0, True), (-42, False)])
def test_a_skew_for_only_one_channel_does_not_discard_the_devices(monkeypatch, skew_us, locks):
    feed = Feed(monkeypatch, 10_000, signals(10_000, 14e-6 * np.arange(4)))
    plug_in_ni(monkeypatch, feed, {"ai_conv_rate": 1 / 14e-6})
    instrument, is_locked, error_us = last_report(example("nidaqmx", [{"skew_us": skew_us}]))
    assert is_locked == locks
    assert error_us < instrument.time_error_ns() / 1000


def test_an_angle_of_zero_does_not_say_that_a_sound_card_is_dc_coupled(monkeypatch):
    feed = Feed(monkeypatch, 48_000, signals(48_000, [0, 0], 0.4, 2.0))
    monkeypatch.setitem(sys.modules, "sounddevice", sounddevice := mock.Mock(PortAudioError=OSError))
    sounddevice.InputStream.return_value = mock.Mock(
        samplerate=48_000, read_available=4800, read=lambda count: (feed.take().T, False)
    )
    instrument, is_locked, _ = last_report(example("soundcard", [{"angle": 0.0}]))
    assert (is_locked, "AC coupled" in instrument.why_unlocked()) == (False, True)
    assert SoundcardSettings(kind="soundcard", device="hw:1", dc_coupled=True).open(50).setup.unknowns == ()

"""OpenPMU, the serial ADC, the vendors' libraries as stand-ins, and what keeps them all going."""

import contextlib
import os
import socket
import struct
import sys
import threading
import time
from collections import Counter
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pmud.sources.arrival import ArrivalTimes
from pmud.sources.base import Block, Channel, SourceError, SourceInfo
from pmud.sources.openpmu import OpenPmuSettings, parse_datagram
from pmud.sources.serial_adc import SerialSettings
from pmud.sources.serial_frames import SerialReader
from pmud.sources.supervisor import SupervisedSource
from pmud.sources.vendors import DaqhatsSettings, NidaqmxSettings, SoundcardSettings
from synchrod.errors import Failure
from tests.support import wire
from tests.support.devices import openpmu_datagram, serial_frame
from tests.support.links import pty
from tests.support.processes import eventually

NOW = 1_800_000_000


def next_block(device):
    return eventually(lambda: (block := device.read(1)).samples.size and block)


def free_udp_port():
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", 0))
        return udp.getsockname()[1]


def test_openpmu_values_and_time():
    settings = OpenPmuSettings(kind="openpmu", sample_rate=480, channels=1, utc_offset_minutes=60)
    text = openpmu_datagram(NOW * 120 + 119, [[9571, 9745, 9916, -32768]], per_second=120)
    assert b"JWMmESa8" in text  # the example in OpenPMU's documents
    datagram = parse_datagram(text, settings)
    assert datagram.first == (NOW - 3600) * 480 + 476
    np.testing.assert_allclose(datagram.samples, [[80.32, 81.78, 83.22, -275]], atol=0.01)
    assert parse_datagram(text.replace(b">Samples", b">Phasors"), settings) is None
    assert datagram.is_consistent
    assert not parse_datagram(text.replace(b">119<", b">82<"), settings).is_consistent
    assert np.isnan(
        parse_datagram(openpmu_datagram(NOW * 120, [[1, 32767, 32767, 1]], 120), settings).samples
    ).any()
    with pytest.raises(ValueError, match="DOCTYPE"):
        parse_datagram(b'<!DOCTYPE a [<!ENTITY b "c">]>' + text, settings)
    with pytest.raises(SourceError, match="at 480 samples/s"):
        parse_datagram(text, OpenPmuSettings(kind="openpmu", channels=1))


def test_openpmu_losses_duplicates_junk_and_a_step():
    port = free_udp_port()
    settings = OpenPmuSettings(kind="openpmu", url=f"udp://127.0.0.1:{port}", channels=1, range=32768)
    with contextlib.closing(settings.open(50)) as device, socket.socket(type=socket.SOCK_DGRAM) as sender:
        sender.connect(("127.0.0.1", port))
        sender.send(b"junk")
        for n in (0, 2, 1, 1, 5):
            sender.send(openpmu_datagram(NOW * 100 + n, [[n] * 128]))
        first, second = next_block(device), next_block(device)
        sender.send(openpmu_datagram((NOW - 50) * 100, [[9] * 128]))
        stepped = next_block(device)
        assert device.counts == {"malformed": 1, "duplicate": 1}
    assert (first.samples[0, ::128].tolist(), first.marks[0].time_ns, first.state.locked) == (
        [0, 1, 2],
        NOW * 10**9,
        False,
    )
    assert (second.first, second.afresh, stepped.afresh) == (640, False, True)


@given(
    st.lists(st.binary(max_size=20) | st.just(b"\xa5\x5a\x01\x02\x02\x09"), min_size=4, max_size=4),
    st.integers(1, 50),
)
def test_serial_frames_in_any_chunks_amid_junk(noise, size):
    counts = [[1, -2, 3], [-400_000, 5, 6]]
    stream = b"".join(junk + serial_frame(3 * n, counts, 1.25, 4) for n, junk in enumerate(noise)) + bytes(60)
    reader = SerialReader(Counter())
    frames = [frame for at in range(0, len(stream), size) for frame in reader.feed(stream[at : at + size])]
    assert [(f.counter, f.counts.tolist(), f.pulse) for f in frames] == [
        (3 * n, counts, 1.25) for n in range(4)
    ]


def test_the_serial_counter_wraps_skips_and_resets():
    with (
        pty() as (board, port),
        contextlib.closing(
            SerialSettings(kind="serial", port=port, sample_rate=4000, channels=1).open(50)
        ) as device,
    ):
        frames = [serial_frame(2**32 - 4 + 4 * n, [[n] * 4], 2.5 if n == 1 else None) for n in range(4)]
        board.write(b"".join([*frames[:2], frames[2][:-1] + b"x", frames[3], serial_frame(0, [[7] * 4])]))
        blocks = [next_block(device)]
        while not blocks[-1].afresh:
            blocks.append(next_block(device))
    assert [(n, value) for b in blocks for n, value in enumerate(b.samples[0], b.first)][::4] == [
        (0, 0),
        (4, 1),
        (12, 3),
        (0, 7),
    ]
    assert [pulse.sample for block in blocks for pulse in block.pulses] == [6.5]


def test_arrival_times_follow_the_promptest_and_notice_a_silent_loss():
    now = [0]
    arrivals, delays = ArrivalTimes(1000, lambda: now[0]), np.random.default_rng(1).uniform(0.001, 0.05, 400)

    def origin(step, extra=0.0):
        now[0] = round((100 + 0.02 * step + delays[step] + extra) * 1e9)
        return arrivals.mark(20 * step).time_ns / 1e9 - 0.02 * step

    settled = [origin(step) for step in range(200)][100:]
    assert np.ptp(settled) < 0.005
    assert [origin(step, 0.3) for step in range(200, 400)][-1] - settled[-1] == pytest.approx(0.3, abs=0.005)


def test_the_supervisor_outlives_every_failure(caplog):
    now, info = [0.0], SourceInfo(4000, (Channel("V"),))
    some, nothing = Block(0, np.ones((1, 8))), Block.nothing(1)
    devices = [
        mock.Mock(spec=["read", "close"], **{"read.side_effect": reads})
        for reads in ([some, KeyError("odd")], [some, *[nothing] * 99], [some])
    ]
    opens = mock.Mock(side_effect=[FileNotFoundError(2, "", "/dev/adc"), *devices])
    source = SupervisedSource(info, opens, lambda: now[0], lambda _: None)
    delivered = []
    while len(delivered) < 3:
        now[0] += 0.25
        delivered += [block.afresh for block in [source.read(1)] if block.samples.size]
    assert (delivered, source.outages, source.problem) == ([True] * 3, 3, "")
    assert [device.close.call_count for device in devices] == [1, 1, 0]
    for cause in ("/dev/adc: no such file", "KeyError: 'odd'", "no samples are coming"):
        assert caplog.text.count(cause) == 1


def test_a_missing_package_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "sounddevice", None)
    settings = SoundcardSettings(kind="soundcard")
    with pytest.raises(Failure, match=r"\[soundcard\]"):
        SupervisedSource(settings.preview(50), lambda: settings.open(50)).read(1)


def test_a_sound_card(monkeypatch):
    try:
        import sounddevice
    except (ImportError, OSError) as error:
        pytest.skip(f"sounddevice cannot be imported: {error}")
    factory = mock.create_autospec(sounddevice.InputStream)
    stream = factory.return_value
    stream.samplerate, stream.read.side_effect = (
        48_000.0,
        [(np.array([[1, 2], [3, 4], [5, 6]], "f"), overflow) for overflow in (False, True)],
    )
    monkeypatch.setattr(sounddevice, "InputStream", factory)
    with contextlib.closing(SoundcardSettings(kind="soundcard", device="hw:1").open(50)) as device:
        assert device.read(1).samples.tolist() == [[1, 3, 5], [2, 4, 6]]
        with pytest.raises(SourceError, match="overflowed"):
            device.read(1)
    assert (stream.start.called, stream.close.called) == (True, True)


@pytest.mark.parametrize("board", [118, 128, 172])
def test_a_daq_hat(monkeypatch, board):
    daqhats = pytest.importorskip("daqhats")
    factory = mock.create_autospec(getattr(daqhats, f"mcc{board}"))  # refuses calls that the real class would
    hat = factory.return_value
    hat.a_in_scan_actual_rate.return_value = 5120.0
    if board == 172:
        hat.a_in_clock_config_read.return_value = SimpleNamespace(
            synchronized=True, sample_rate_per_channel=5120.0
        )
    hat.a_in_scan_read_numpy.side_effect = [
        SimpleNamespace(running=True, hardware_overrun=False, buffer_overrun=overrun, data=np.arange(6.0))
        for overrun in (False, True)
    ]
    monkeypatch.setattr(daqhats, f"mcc{board}", factory)
    with contextlib.closing(
        DaqhatsSettings(kind="daqhats", board=board, sample_rate=5120).open(50)
    ) as device:
        assert device.read(1).samples.tolist() == [[0, 2, 4], [1, 3, 5]]
        with pytest.raises(SourceError, match="overrun"):
            device.read(1)
    assert [call[0] for call in hat.method_calls[-2:]] == ["a_in_scan_stop", "a_in_scan_cleanup"]
    with pytest.raises(SourceError, match=r"runs at 5120\.000"):
        DaqhatsSettings(kind="daqhats", board=board, sample_rate=5000).open(50)


def test_ni_daqmx(monkeypatch):
    nidaqmx = pytest.importorskip("nidaqmx")
    readers = pytest.importorskip("nidaqmx.stream_readers")
    task = mock.create_autospec(nidaqmx.Task, instance=True)
    task.ai_channels = mock.create_autospec(nidaqmx.task.collections.AIChannelCollection, instance=True)
    task.timing = mock.create_autospec(nidaqmx.task.Timing, instance=True)
    task.timing.samp_clk_rate, task.number_of_channels, task.in_stream = (
        5000.0,
        2,
        SimpleNamespace(avail_samp_per_chan=3),
    )
    reader = mock.create_autospec(readers.AnalogMultiChannelReader)
    reader.return_value.read_many_sample.side_effect = lambda data, count, timeout: data.fill(count)
    monkeypatch.setattr(nidaqmx, "Task", lambda: task)
    monkeypatch.setattr(readers, "AnalogMultiChannelReader", reader)
    settings = NidaqmxSettings(kind="nidaqmx", inputs=["Dev1/ai0", "Dev1/ai1"], sample_rate=5000)
    with contextlib.closing(settings.open(50)) as device:
        assert [(b.first, b.samples.tolist()) for b in (device.read(1), device.read(1))][1] == (
            3,
            [[3] * 3] * 2,
        )
    assert task.close.called


@contextlib.contextmanager
def serial_board(link):
    """Plugs in a board whose ADC is 80 ppm fast, with a PPS at each of the host's seconds."""
    stop, rate = threading.Event(), 4000 * 1.00008

    def stream(board):
        start, sent = time.time(), 0
        os.set_blocking(board.fileno(), False)
        while not stop.wait(0.005):
            while sent + 40 < (time.time() - start) * rate:
                moments = start % 4 + (sent + np.arange(41)) / rate
                pulse = (np.ceil(moments[0]) - moments[0]) * rate
                board.write(
                    serial_frame(
                        sent,
                        [np.round(2e4 * np.cos(2 * np.pi * 50.25 * moments[:40]))],
                        pulse if pulse < 40 else None,
                    )
                )
                sent += 40

    with pty() as (board, port):
        link.symlink_to(port)
        sender = threading.Thread(target=stream, args=(board,))
        sender.start()
        try:
            yield
        finally:
            stop.set()
            sender.join()
            link.unlink()


def test_an_unplugged_board_never_ends_the_stream(daemons, tmp_path):
    pmud = daemons.pmud(
        7, f'kind = "serial"\nport = "{tmp_path}/adc"\nsample_rate = 4000\nchannels = 1', clock=""
    )
    frames = []

    def read_until(condition):
        for _ in range(3000):
            frames.append(consumer.read())
            if condition(int.from_bytes(frames[-1][14:16])):
                return
        pytest.fail(pmud.log)

    with wire.Consumer(pmud.port, 7) as consumer:
        consumer.start()
        for _ in range(2):
            read_until(lambda stat: stat & 0xC000 == 0x8000)
            eventually(lambda: pmud.get("/readyz")[0] == 503)
            with serial_board(tmp_path / "adc"):
                read_until(
                    lambda stat: (
                        stat & 0xC000 == 0
                        and pmud.status()["pulses"]
                        and abs(pmud.status()["sample_rate"] - 4000.32) < 0.01
                    )
                )
                eventually(lambda: pmud.get("/readyz")[0] == 200)
    assert set(np.diff([wire.slot_of(raw) for raw in frames])) == {1}
    for raw in frames:
        magnitude = struct.unpack_from(">f", raw, 16)[0]
        assert (
            np.isnan(magnitude) if raw[14] & 0x80 else magnitude == pytest.approx(2e4 / np.sqrt(2), rel=1e-4)
        )
    assert pmud.status()["source_outages"] >= 2
    assert "the source delivers again" in pmud.log


PLUGIN = """
import time
import numpy as np
from pmud.plugin import ArrivalTimes, Block, Channel, SourceInfo, SourceSettings

class Settings(SourceSettings):
    peak: float = 1.0
    def preview(self, nominal):
        return SourceInfo(1000, (Channel("V"),), rate_tolerance=1e-4)
    def open(self, nominal):
        return Device(self)

class Device:
    def __init__(self, settings):
        self.info, self.peak = settings.preview(50), settings.peak
        self.start, self.next, self.arrivals = time.monotonic(), 0, ArrivalTimes(1000)
    def read(self, wanted):
        time.sleep(0.01)
        first, self.next = self.next, int((time.monotonic() - self.start) * 1000)
        samples = self.peak * np.cos(2 * np.pi * 0.05 * np.arange(first, self.next))
        return Block(first, samples[np.newaxis], [self.arrivals.mark(self.next - 1)])
    def close(self):
        pass
"""


def test_another_package_can_add_a_source(daemons, tmp_path):
    (tmp_path / "their_adc.py").write_text(PLUGIN)
    (tmp_path / "their_adc-1.dist-info").mkdir()
    (tmp_path / "their_adc-1.dist-info/METADATA").write_text("Name: their_adc\nVersion: 1\n")
    (tmp_path / "their_adc-1.dist-info/entry_points.txt").write_text(
        "[synchrod.sources]\ntheirs = their_adc:Settings\n"
    )
    pmud = daemons.pmud(
        7, 'kind = "theirs"\npeak = 10', clock="", env=os.environ | {"PYTHONPATH": str(tmp_path)}
    )
    with wire.Consumer(pmud.port, 7) as consumer:
        consumer.start()
        raw = eventually(lambda: (frame := consumer.read())[14] & 0xC0 == 0 and frame)
    assert struct.unpack_from(">f", raw, 16)[0] == pytest.approx(10 / np.sqrt(2))
    assert raw[14] & 0x20  # arrival alone is no synchronisation

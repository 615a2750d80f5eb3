"""pdcd as a process, between devices and consumers that share no code with it."""

import math
import socket
import struct
import time

import pytest

from c37118.net.backoff import next_delay
from pdcd.formats.captures.capture import Capture
from tests.support import wire
from tests.support.pdc import ready, stats
from tests.support.processes import PATIENCE, eventually


def test_the_two_real_pmus_align_into_1501_complete_frames(data, tshark, daemons):
    path = data / "captures" / "C37.118_2PMUsInSync_TCP.pcap"
    raws = [raw for _, raw in Capture(path)._raw_frames(lambda _: None)]
    configs = {int.from_bytes(raw[4:6]): raw for raw in raws if raw[1] == 0x31}
    with wire.Device(configs[241]) as sel, wire.Device(configs[60]) as ge:
        daemon = daemons.pdcd({241: sel.port, 60: ge.port})
        with wire.Consumer(daemon.port, 100) as consumer:
            frames = [consumer.start()]
            ready(daemon, sel, ge)
            for raw in raws:
                if raw[1] == 0x01:
                    (ge if raw[5] == 60 else sel).send(raw)
            frames += consumer.take(1501)
    first = 1217606479 * 50 + 12
    assert [wire.slot_of(raw) for raw in frames[1:]] == list(range(first, first + 1501))
    original = [frame for frame in tshark.dissect(path) if frame.blocks]
    aligned = tshark.dissect_frames(frames)[1:]
    for place, id in enumerate((241, 60)):
        expected = [frame.blocks[0] for frame in original if frame.id == id]
        for frame, block in zip(aligned, expected, strict=True):
            got = frame.blocks[place]
            assert (got.station, got.stat, got.phasors) == (block.station, block.stat, block.phasors)
            assert got.freq == pytest.approx(block.freq, abs=1e-4)


def test_filling_counters_and_several_outputs(daemons):
    with wire.Device(wire.cfg2(1)) as steady, wire.Device(wire.cfg2(2)) as lossy:
        extra = (
            '[[output]]\nurl = "127.0.0.1:0"\nid = 101\npmus = [2]\n[fill]\nmethod = "predict"\nmax_gap = 2'
        )
        daemon = daemons.pdcd({1: steady.port, 2: lossy.port}, extra, wait_ms=1500)
        ports = eventually(lambda: len(daemon.ports) == 2 and daemon.ports)
        with wire.Consumer(ports[0], 100) as everything, wire.Consumer(ports[1], 101) as one:
            everything.start()
            assert one.start()[18:20] == b"\0\1"
            ready(daemon, steady, lossy)
            first = time.time_ns() // 20_000_000
            frames = [wire.data(2, first + n, freq=51.0) for n in range(10)]
            frames[3] = frames[3][:-1] + bytes([frames[3][-1] ^ 1])
            steady.send(*(wire.data(1, first + n) for n in range(10)))
            lossy.send(*frames[:4], b"\xaa\x01\xff\xff", *frames[6:])
            received, chosen = everything.take(10), one.take(10)
            lossy.send(frames[4])
            status = eventually(lambda: (entry := daemon.status()["inputs"][1])["late"] and entry)
    assert [stats(raw, 2) for raw in received] == [
        [0, stat] for stat in [0, 0, 0, 512, 512, 0x8000, 0, 0, 0, 0]
    ]
    assert [raw[14:-2] for raw in chosen] == [raw[32:-2] for raw in received]
    assert struct.unpack_from(">3f", chosen[4], 16) == pytest.approx((230, 0.5 + 2 * math.pi * 2 / 50, 51))
    assert all(map(math.isnan, struct.unpack_from(">4f", chosen[5], 16)))
    assert (status["received"], status["crc_errors"], status["late"]) == (8, 1, 1)
    assert status["missing"] >= 3
    assert status["filled"] >= 2


def test_an_input_that_comes_late_joins_and_one_that_drops_returns(daemons):
    with socket.socket() as reserved, wire.Device(wire.cfg2(1)) as first:
        reserved.bind(("127.0.0.1", 0))
        port = reserved.getsockname()[1]
        daemon = daemons.pdcd({1: first.port, 2: port})
        with wire.Consumer(daemon.port, 100) as consumer:
            assert consumer.start(wire.CFG3)[20:22] == b"\0\1"
            assert "connection refused" in daemon.status()["inputs"][1]["problem"]
            assert daemon.get("/readyz") == (503, "no input is delivering\n")
            reserved.close()
            with wire.Device(wire.cfg2(2), port=port) as second:
                pushed = consumer.read()
                assert (pushed[1], pushed[20:22]) == (0x52, b"\0\2")
                assert second.is_on.wait(PATIENCE)
                second.hang_up()
                eventually(lambda: daemon.status()["inputs"][1]["connects"] == 2)
                ready(daemon, first, second)
                slot = time.time_ns() // 20_000_000
                first.send(wire.data(1, slot))
                second.send(wire.data(2, slot))
                assert stats(consumer.read(), 2) == [0, 0]


def test_a_faster_input_is_picked_and_silence_keeps_the_cadence(daemons):
    with wire.Device(wire.cfg2(1, rate=100)) as device:
        daemon = daemons.pdcd({1: device.port}, wait_ms=100)
        with wire.Consumer(daemon.port, 100) as consumer:
            consumer.start()
            ready(daemon, device)
            first = time.time_ns() // 20_000_000
            device.send(*(wire.data(1, 2 * first + n, [(n, 0.0)], rate=100) for n in range(6)))
            frames = consumer.take(20)
    assert [wire.slot_of(raw) - first for raw in frames] == list(range(20))
    assert [struct.unpack_from(">Hf", raw, 14) for raw in frames[:3]] == [
        (0x0200, 0),
        (0x0200, 2),
        (0x0200, 4),
    ]
    assert {stats(raw, 1)[0] for raw in frames[3:]} == {0x8000}


def test_the_back_off_doubles_up_to_a_limit():
    delays = [next_delay(None)]
    for _ in range(6):
        delays.append(next_delay(delays[-1]))
    assert delays == [0.25, 0.5, 1, 2, 4, 5, 5]

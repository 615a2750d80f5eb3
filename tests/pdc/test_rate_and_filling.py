"""With no [pdc] rate the slots follow the inputs, and each output chooses whether it is filled."""

import struct
import time

import pytest

from c37118 import Config, PmuConfig
from pdcd.alignment.fleet_rate import rate_for
from tests.support import pdc, wire
from tests.support.processes import eventually


@pytest.mark.parametrize(
    ("rates", "expected"),
    [
        ([30, 30], 30),
        ([60, 30, 30], 30),
        ([60, 30], 60),
        ([50, 60, 60], 60),
        ([25], 50),
        ([100], 50),
        ([50, 25, 25, 10], 50),
        ([50, 60], 50),
        ([-5, 0, 4800], 50),
        ([], 50),
    ],
)
def test_the_rate_of_a_fleet(rates, expected):
    assert rate_for([Config(1, rate, [PmuConfig(1, "")]) for rate in rates], 50) == expected


def test_a_fleet_at_30_frames_a_second_is_delivered_whole_until_a_rate_is_set(daemons):
    with wire.Device(wire.cfg2(1, rate=30)) as one, wire.Device(wire.cfg2(2, rate=30)) as other:
        daemon = pdc.start(daemons, pdc.table(one), pdc.table(other))
        pdc.ready(daemon, one, other)
        with wire.Consumer(daemon.port, 100) as consumer:
            assert struct.unpack(">h", consumer.start()[-4:-2]) == (30,)
            pdc.ready(daemon)
            slots = range(first := int(time.time() * 30) - 15, first + 15)
            for id, device in ((1, one), (2, other)):
                device.send(*(wire.data(id, slot, rate=30) for slot in slots))
            sent = consumer.take(15)
        assert [(wire.slot_of(raw, 30), pdc.stats(raw, 2)) for raw in sent] == [(n, [0, 0]) for n in slots]
        assert daemon.reload("[pdc]", "[pdc]\nrate = 50")["rate"] == 50


def test_the_rate_follows_an_input_that_answers_after_the_start(daemons):
    port = wire.free_port()
    daemon = pdc.start(daemons, f"url = {port}\nid = 1\ncfg3 = false")
    eventually(lambda: daemon.status()["inputs"][0]["state"] == "down")
    with wire.Device(wire.cfg2(1, rate=60), port=port) as device, wire.Consumer(daemon.port, 100) as consumer:
        eventually(lambda: daemon.status()["outputs"][0]["pmus"])
        assert struct.unpack(">h", consumer.start()[-4:-2]) == (60,)
        pdc.ready(daemon, device)
        device.send(wire.data(1, slot := int(time.time() * 60), rate=60))
        assert (wire.slot_of(raw := consumer.read(), 60), pdc.stats(raw, 1)) == (slot, [0])


def test_an_output_with_fill_false_gets_a_gap_as_absent(daemons):
    rest = f'[fill]\nmethod = "hold"\n{pdc.OUTPUT}[[output]]\nurl = "127.0.0.1:0"\nid = 101\nfill = false\n'
    with wire.Device(wire.cfg2(1)) as device:
        daemon = pdc.start(daemons, pdc.table(device), rest=rest)
        ports = pdc.all_ports(daemon, 2)
        with wire.Consumer(ports[0], 100) as filled, wire.Consumer(ports[1], 101) as unfilled:
            filled.start()
            unfilled.start()
            pdc.ready(daemon, device)
            device.send(wire.data(1, first := pdc.now_slot() - 2), wire.data(1, first + 2))
            assert [pdc.stats(raw, 1) for raw in filled.take(3)] == [[0], [0x0200], [0]]
            assert [pdc.stats(raw, 1) for raw in unfilled.take(3)] == [[0], [0x8000], [0]]

"""Faults of devices in the field, and what they cost the other streams."""

import contextlib
import struct
import time

import pytest

from c37118 import Codec
from pdcd.alignment.leap_watch import LeapWatch
from synchrod.times import parse_time
from tests.support import wire
from tests.support.pdc import OUTPUT, magnitudes, now_slot, ready, start, stats, table
from tests.support.processes import PATIENCE, eventually


@pytest.mark.parametrize("step", [1, -1])
def test_a_leap_second_loses_no_frame(daemons, step):
    """Two inputs flag it. The third has no flags and, like Linux, repeats the second before midnight."""
    midnight = parse_time("2030-07-01") // 20_000_000
    direction = 0x40 * (step < 0)

    def frame(id, n):  # n counts straight on from midnight
        is_after = n >= (0 if id == 3 and step > 0 else 50 * step)
        quality = 0 if id == 3 else direction | (0x20 if is_after else 0x10)
        return wire.data(id, midnight + n - 50 * step * is_after, [(n + 200, 0)], quality=quality)

    with contextlib.ExitStack() as stack:
        devices = [stack.enter_context(wire.Device(wire.cfg2(id))) for id in (1, 2, 3)]
        daemon = start(daemons, *map(table, devices))
        consumer = stack.enter_context(wire.Consumer(daemon.port, 100))
        consumer.start()
        ready(daemon, *devices)
        began, numbers = time.monotonic(), range(-125 - 25 * (step < 0), 75)
        for count, n in enumerate(numbers):
            time.sleep(max(0, began + count / 50 - time.monotonic()))
            for id, device in enumerate(devices, 1):
                device.send(frame(id, n))
        received = consumer.take(len(numbers))
    assert [magnitudes(raw, 3) for raw in received] == [[n + 200] * 3 for n in numbers]
    assert [raw[6:14] for raw in received[50:]] == [frame(1, n)[6:14] for n in numbers[50:]]


def test_stamps_come_out_as_they_went_in_after_one_leap_and_another_that_was_withdrawn():
    watch, second = LeapWatch(), 10**9
    watch.look(parse_time("2030-07-01") - 30 * second, [0x10])
    for time_quality in (0x10, 0):
        watch.look(parse_time("2031-01-01") - 30 * second, [time_quality])
    stamp = parse_time("2031-01-01") + 5 * second
    assert watch.continuous(stamp, 0, 0) == stamp + second
    assert watch.leaps.utc(watch.continuous(stamp, 0, 0)) == stamp


def test_field_faults_cost_a_good_stream_nothing_and_are_named(daemons):
    behind = round(4.8 * 86_400 * 50)
    faults = {
        2: (lambda slot: wire.data(2, slot - behind), "its clock is 4.8 days behind"),
        3: (lambda slot: wire.data(3, slot % 1000), "years behind"),
        4: (lambda slot: wire.data(4, slot + 5 * 365 * 86_400 * 50), "its clock is 5.0 years ahead"),
        5: (lambda slot: b"\xaa\x01\xff\xff" * 20, "no good C37.118 frame"),
        6: (
            lambda slot: wire.frame(1, 6, wire.data(6, 0)[14:-2], slot // 50, slot % 50 * 20_000 + 5000),
            "between the reporting instants",
        ),
        7: (lambda slot: wire.data(7, slot ^ 1) * 2 + wire.command(7, wire.OFF), ""),
        8: (lambda slot: b"", "no data is coming"),
        9: (lambda slot: wire.data(9, slot, freq=0.01), "set freq_is_deviation = [9]"),
    }
    with contextlib.ExitStack() as stack:
        devices = {id: stack.enter_context(wire.Device(wire.cfg2(id))) for id in (1, *faults)}
        daemon = start(daemons, *map(table, devices.values()), pdc="wait_ms = 1500")
        consumer, deaf = (stack.enter_context(wire.Consumer(daemon.port, 100)) for _ in range(2))
        consumer.start(), deaf.start()
        ready(daemon, *devices.values())
        first = now_slot() // 2 * 2
        for slot in range(first, first + 170):
            time.sleep(max(0, (slot + 1) / 50 - time.time()))
            for id, (make, _) in faults.items():
                devices[id].send(make(slot))
            devices[1].send(wire.data(1, slot))
        inputs = daemon.status()["inputs"]
        received = consumer.take(170)
    assert [wire.slot_of(raw) for raw in received] == list(range(first, first + 170))
    assert {tuple(stats(raw, 9)) for raw in received} == {(0, *[0x8000] * 4, 0x1000, 0, 0x8000, 0x4000)}
    for entry, (_, words) in zip(inputs[1:], faults.values(), strict=True):
        assert words in entry["problem"]
    assert inputs[6]["duplicate"] + inputs[6]["late"] >= 160
    assert "ID 2: connected, but its clock is 4.8 days behind" in daemon.log


def test_a_half_open_connection_is_given_up_and_dialled_again(daemons):
    with wire.Device(wire.cfg2(1)) as device:
        daemon = daemons.start("pdcd", f"[[input]]\n{table(device)}\ntimeout_s = 1\n{OUTPUT}")
        daemon.wait_for_log("no data for 1 s; trying again")
        eventually(lambda: device.commands.count(wire.CFG2) > 1)


def test_a_device_that_describes_itself_only_when_stopped_is_followed(daemons):
    class Shy(wire.Device):
        def _obey(self, raw):
            return self.is_on.is_set() or super()._obey(raw)

    with Shy(wire.cfg2(1)) as device:
        daemon = daemons.start("pdcd", f"[[input]]\n{table(device)}\ntimeout_s = 1\n{OUTPUT}")
        assert device.is_on.wait(PATIENCE)
        device.config = wire.cfg2(1, phasors=2)

        def has_adopted():
            with contextlib.suppress(OSError):
                if device.is_on.is_set():
                    device.send(wire.data(1, now_slot(), [(1, 0)] * 2))
            return daemon.status()["inputs"][0]["received"]

        eventually(has_adopted)


def test_names_of_a_device_from_before_2005():
    block = (
        b"OLD".ljust(16)
        + struct.pack(">5H", 1, 0, 0, 0, 1)
        + b"WORD".ljust(16)
        + struct.pack(">4H", 0, 0, 1, 0)
    )
    raw = wire.frame(0x31, 1, struct.pack(">IH", 1_000_000, 1) + block + struct.pack(">h", 50))
    assert Codec().decode(raw).config.pmus[0].digitals[0].names[:2] == ("WORD", "")

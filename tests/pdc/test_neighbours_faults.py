"""One PMU's clock or change costs the others nothing: real pdcd processes, and the archive's story."""

import contextlib
import struct
import time

import numpy as np

import pdcd
from tests.support import pdc, wire
from tests.support.archives import size_at, slots_of
from tests.support.processes import eventually

ARCHIVE = '[archive]\npath = "archive"\n'


def frame(id, slot, stamp_error=0):
    return wire.data(id, slot + stamp_error, [(size_at(id, slot), 0.5)])


def in_real_time(devices, count, errors):
    """Send so many slots. `errors` gives a PMU's error in slots, from its ID and the frame's number."""
    first = pdc.now_slot() + 1
    for slot in range(first, first + count):
        time.sleep(max(0, (slot + 1) / 50 - time.time()))
        for id, device in devices.items():
            device.send(frame(id, slot, errors(id, slot - first)))
    return list(range(first, first + count))


def test_wrong_clocks_live_and_in_the_archive(daemons, tmp_path):
    """PMU 2 is a minute ahead for a moment. 3 and 4 are on GPS time, and 4 has time_offset_s."""

    def errors(id, number):
        return {1: 0, 2: 3000 * (100 <= number < 125)}.get(id, 900)

    with contextlib.ExitStack() as stack:
        devices = {id: stack.enter_context(wire.Device(wire.cfg2(id))) for id in (1, 2, 3, 4)}
        tables = [pdc.table(device) for device in devices.values()]
        tables[3] += "\ntime_offset_s = -18"
        daemon = pdc.start(daemons, *tables, rest=pdc.OUTPUT + ARCHIVE, pdc="wait_ms = 2500")
        consumer = stack.enter_context(wire.Consumer(daemon.port, 100))
        consumer.start()
        pdc.ready(daemon, *devices.values())
        slots = in_real_time(devices, 150, errors)
        problem = daemon.status()["inputs"][2]["problem"]
        sent = consumer.take(150)
        daemon.stop()
    assert "its clock is 18" in problem or "no data" in problem
    assert [wire.slot_of(raw) for raw in sent] == slots
    expected = [[0, 0x8000 * (100 <= n < 125), 0x8000, 0] for n in range(150)]
    assert [pdc.stats(raw, 4) for raw in sent] == expected
    assert [pdc.magnitudes(raw, 4)[3] for raw in sent] == [size_at(4, slot) for slot in slots]

    loaded = pdcd.load(tmp_path / "archive")
    for place, id in enumerate(devices):
        good = slots_of(loaded)[loaded[f"{id}.stat"] == 0].tolist()
        assert good == [slot for slot, stats in zip(slots, expected, strict=True) if not stats[place]]
    assert np.count_nonzero(loaded["3.stat"] == 0x2000) == 150
    report = pdc.answer("completeness", tmp_path / "archive", "--json")
    assert [(pmu["expected"], pmu["good"]) for pmu in sorted(report["pmus"], key=lambda pmu: pmu["id"])] == [
        (150, n) for n in (150, 125, 0, 150)
    ]


def upstream_config(change_count, phasors):
    """A PDC with PMUs 1 and 2, of which the first changes."""
    blocks = [wire.cfg2(1, phasors)[20:-6] + struct.pack(">H", change_count), wire.cfg2(2)[20:-4]]
    return wire.frame(0x31, 50, struct.pack(">IH", 1_000_000, 2) + b"".join(blocks) + struct.pack(">h", 50))


def upstream_frame(slot):
    blocks = b"".join(frame(id, slot)[14:-2] for id in (1, 2))
    return wire.frame(0x01, 50, blocks, slot // 50, slot % 50 * 20_000)


def waiting_frames_after_a_change(daemons, phasors):
    """Five frames of the upstream PDC wait for PMU 3, and meanwhile its configuration changes."""
    with wire.Device(upstream_config(0, 1)) as upstream, wire.Device(wire.cfg2(3)) as slow:
        rest = pdc.OUTPUT + "change_notice_s = 60\n"
        daemon = pdc.start(daemons, pdc.table(upstream), pdc.table(slow), rest=rest, pdc="wait_ms = 30000")
        with wire.Consumer(daemon.port, 100) as consumer:
            consumer.start()
            pdc.ready(daemon, upstream, slow)
            first = pdc.now_slot()
            upstream.send(*map(upstream_frame, range(first, first + 6)))
            slow.send(frame(3, first))
            consumer.read()
            eventually(lambda: daemon.status()["inputs"][0]["received"] == 6)
            upstream.config = upstream_config(1, phasors)
            upstream.send(upstream.config)
            eventually(lambda: daemon.log.count('carries PMU 1 "PMU 1"') == 2)
            slow.send(*(frame(3, slot) for slot in range(first + 1, first + 6)))
            sent = []
            while len(sent) < 5:
                sent += [raw for raw in [consumer.read()] if raw[1] >> 4 == 0]
    return first + 1, sent


def test_a_restart_behind_an_upstream_pdc_costs_no_waiting_frame(daemons):
    first, sent = waiting_frames_after_a_change(daemons, phasors=1)
    assert [pdc.magnitudes(raw, 3) for raw in sent] == [
        [size_at(id, slot) for id in (1, 2, 3)] for slot in range(first, first + 5)
    ]


def test_a_new_layout_behind_an_upstream_pdc_costs_only_that_pmu_its_waiting_frames(daemons):
    first, sent = waiting_frames_after_a_change(daemons, phasors=2)
    for slot, raw in enumerate(sent, first):
        second_block = len(raw) - 2 - 2 * 18  # counted from the end, as the layout may have changed at once
        assert raw[14] & 0xC0 == 0x80
        assert (raw[second_block] & 0xF2, struct.unpack_from(">f", raw, second_block + 2)[0]) == (
            0,
            size_at(2, slot),
        )

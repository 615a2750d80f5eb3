"""One capture gives the same values and STAT in the live stream, from the archive and through `pdcd.load`."""

import math
import struct

import numpy as np
import pytest

import pdcd
from pdcd.formats.captures.capture import Capture
from tests.support import pdc, wire
from tests.support.archives import FIRST, exported, slots_of
from tests.support.processes import eventually


def play(daemons, config, frames, options=""):
    """Send the frames through a pdcd that archives. Return its output's configuration and frames."""
    with wire.Device(config) as device:
        rest = pdc.OUTPUT + '[archive]\npath = "archive"\n'
        daemon = pdc.start(daemons, f"{pdc.table(device)}\n{options}", rest=rest)
        with wire.Consumer(daemon.port, 100) as consumer:
            sent = [consumer.start()]
            pdc.ready(daemon, device)
            for raw in frames:
                device.send(raw)
                sent.append(consumer.read())
        daemon.stop()
    return sent


def assert_same_arrays(one, other):
    assert list(one) == list(other)
    for name in one:
        np.testing.assert_array_equal(one[name], other[name], name)


def assert_csv_holds(rows, arrays):
    assert list(rows[0]) == list(arrays)
    for name in list(arrays)[1:]:
        np.testing.assert_array_equal([float(row[name] or "nan") for row in rows], arrays[name], name)


def test_a_real_capture_with_idle_blocks(data, tshark, daemons, tmp_path):
    raws = [found.raw for found in Capture(data / "captures" / "C37.118_4in1PMU_TCP.pcap").frames()]
    config = next(raw for raw in raws if raw[1] == 0x31)
    frames = [raw for raw in raws if raw[1] == 0x01][:150]
    (capture := tmp_path / "capture.bin").write_bytes(b"".join([config, *frames]))

    sent = play(daemons, config, frames)

    loaded = pdcd.load(capture)
    assert_same_arrays(pdcd.load(tmp_path / "archive"), loaded)
    assert_csv_holds(exported(tmp_path / "archive"), loaded)
    assert [wire.slot_of(raw) for raw in sent[1:]] == slots_of(loaded).tolist()
    assert (loaded["61.stat"][0], loaded["62.stat"][0]) == (0, 0x4000)  # 62 is idle, and says STAT 0
    live = tshark.dissect_frames(sent)[1:]
    for place, id in enumerate((61, 62, 63, 64)):
        blocks = [frame.blocks[place] for frame in live]
        assert [block.stat for block in blocks] == loaded[f"{id}.stat"].tolist()
        assert [block.freq for block in blocks] == pytest.approx(loaded[f"{id}.freq"], abs=1e-3)
        for part, ending in ((1, ".mag"), (2, ".ang")):
            names = [name for name in loaded if name.startswith(f"{id}.") and name.endswith(ending)]
            np.testing.assert_allclose(
                [[phasor[part] for phasor in block.phasors] for block in blocks],
                np.column_stack([loaded[name] for name in names]),
                atol=1e-3,  # tshark prints three decimals
            )


def stamped_late(raw, microseconds):
    soc, fracsec = struct.unpack_from(">II", raw, 6)
    return wire.frame(0x01, 7, raw[14:-2], soc, fracsec + microseconds)


# How each frame differs from a good one; then the STAT, angle and frequency that everyone must give.
FAULTS = [
    ({}, 0, 0.5, 50),
    ({"stat": 0x0800}, 0x0800, 0.5, 50),
    ({"stat": 0x2000}, 0x2000, 0.5, 50),
    ({"stat": 0x4000}, 0x4000, 0.5, 50),
    ({"stat": 0x0200}, 0x0200, 0.5, 50),
    ({"quality": 6}, 0x2000, 0.5, 50),
    ({"freq": 0.0}, 0x4000, 0.5, 0),
    ({"freq": 300.0, "stat": 0x2000}, 0x6000, 0.5, 300),
    ({"phasors": [(230.0, 4.0)]}, 0, 4 - 2 * math.pi, 50),
    ({"late_us": 500}, 0, 0.5, 50),
    ({"late_us": 1000}, 0, 0.5, 50),
    ({"late_us": 1001}, 0x1000, 0.5, 50),
    ({"late_us": 3000}, 0x1000, 0.5, 50),
    ({}, 0, 0.5, 50),
]


def test_every_kind_of_fault(daemons, tmp_path):
    frames = []
    for slot, (fault, *_) in enumerate(FAULTS, FIRST):
        options = {key: value for key, value in fault.items() if key != "late_us"}
        frames.append(stamped_late(wire.data(7, slot, **options), fault.get("late_us", 0)))
    (capture := tmp_path / "capture.bin").write_bytes(b"".join([wire.cfg2(7), *frames]))

    sent = play(daemons, wire.cfg2(7), frames)

    expected = [(stat, 230, angle, freq) for _, stat, angle, freq in FAULTS]
    np.testing.assert_allclose(
        [struct.unpack_from(">Hfff", raw, 14) for raw in sent[1:]], expected, atol=1e-6
    )
    loaded = pdcd.load(capture)
    columns = [loaded["7.stat"], loaded["7.V0.mag"], np.radians(loaded["7.V0.ang"]), loaded["7.freq"]]
    np.testing.assert_allclose(np.column_stack(columns), expected, atol=1e-6)
    assert_same_arrays(pdcd.load(tmp_path / "archive"), loaded)
    assert_csv_holds(exported(tmp_path / "archive"), loaded)


def test_a_frequency_sent_as_a_deviation(daemons, tmp_path):
    frames = [wire.data(7, FIRST + n, freq=0.25) for n in range(3)]
    sent = play(daemons, wire.cfg2(7), frames, "freq_is_deviation = true")
    assert {struct.unpack_from(">H8xf", raw, 14) for raw in sent[1:]} == {(0, 50.25)}
    loaded = pdcd.load(tmp_path / "archive")
    assert list(zip(loaded["7.stat"], loaded["7.freq"], strict=True)) == [(0, 50.25)] * 3


@pytest.mark.parametrize(
    ("fault", "stat", "state", "words"),
    [
        ({"phasors": [(math.nan, math.nan)], "freq": math.nan}, 0x4000, "invalid", "it sends no values"),
        ({"freq": 0.0, "stat": 0x2000}, 0x6000, "invalid", "it marks 0 Hz as good"),
        ({"quality": 6}, 0x2000, "unsynchronised", "unsynchronised"),
        ({"stat": 0x1000}, 0x1000, "degraded", "sorted by arrival"),
    ],
)
def test_the_status_agrees_with_the_stream_and_the_archive(daemons, tmp_path, fault, stat, state, words):
    with wire.Device(wire.cfg2(7)) as device:
        daemon = pdc.start(daemons, pdc.table(device), rest=pdc.OUTPUT + '[archive]\npath = "archive"\n')
        with wire.Consumer(daemon.port, 100) as consumer:
            consumer.start()
            pdc.ready(daemon, device)
            device.send(wire.data(7, pdc.now_slot(), **fault))
            assert pdc.stats(consumer.read(), 1) == [stat]

        def entry_while_sending():
            device.send(wire.data(7, pdc.now_slot(), **fault))
            entry = daemon.status()["inputs"][0]
            return entry["state"] not in ("silent", "skewed") and entry  # as on a machine that has stalled

        entry = eventually(entry_while_sending)
        daemon.stop()
    assert (entry["state"], words in entry["problem"]) == (state, True)
    assert (entry["pmus_invalid"], entry["invalid"] > 0) == (int(state == "invalid"), state == "invalid")
    assert set(pdcd.load(tmp_path / "archive")["7.stat"]) == {stat}

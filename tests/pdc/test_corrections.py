"""[[correction]] and [[computed]], judged against closed forms and by tshark."""

import cmath
import json
import math
import re
import struct
from pathlib import Path

import numpy as np
import pytest

import pdcd
from c37118.config_bytes import parse_config
from pdcd.archive.streams import RecordedStream
from pdcd.protocols.registry import OfflineSettings
from synchrod.errors import UsageError
from synchrod.settings import load_settings
from tests.support import pdc, wire
from tests.support.archives import FIRST, Scribe, exported
from tests.support.processes import command

MODIFIED, ERROR = 0x0200, 0x4000
#: A balanced 100 V at 10°, with B and C exchanged, and the ratio of A half of what it should be.
MISWIRED = [(50.0, math.radians(10)), (100.0, math.radians(130)), (100.0, math.radians(-110))]
PUT_RIGHT = """
[[correction]]
channel = "7.V0"
gain = 2.0
[[correction]]
channel = "7.V1"
source = "7.V2"
[[correction]]
channel = "7.v2"
angle_deg = 240
[[computed]]
channel = "7.POS"
positive = ["7.V0", "7.V1", "7.V2"]
[[computed]]
channel = "7.NEG"
negative = ["7.V0", "7.V1", "7.V2"]
"""
RIGHT = [cmath.rect(100, math.radians(angle)) for angle in (10, -110, 130, 10)] + [0]


def phasors_in(raw, count, offset=16):
    return [cmath.rect(*pair) for pair in struct.iter_unpack(">ff", raw[offset : offset + 8 * count])]


def saved(tmp_path, text, name="pdcd.toml"):
    (path := tmp_path / name).write_text(text)
    return path


def captured(tmp_path, *frames):
    (path := tmp_path / "capture.bin").write_bytes(b"".join(frames))
    return path


def complexes(arrays, name):
    return arrays[f"{name}.mag"] * np.exp(1j * np.radians(arrays[f"{name}.ang"]))


def test_outputs_are_corrected_and_the_archive_and_forward_stay_raw(daemons, tmp_path, tshark):
    rest = pdc.OUTPUT + '[[output]]\nurl = "127.0.0.1:0"\nid = 101\nforward = "7"\n'
    rest += '[fill]\nmethod = "hold"\n[archive]\npath = "archive"\n' + PUT_RIGHT
    with wire.Device(wire.cfg2(7, 3)) as device:
        daemon = pdc.start(daemons, pdc.table(device), rest=rest)
        ports = pdc.all_ports(daemon, 2)
        with wire.Consumer(ports[0], 100) as aligned, wire.Consumer(ports[1], 101) as forwarded:
            cfg3 = aligned.start(wire.CFG3)
            forwarded.start()
            pdc.ready(daemon, device)
            first = pdc.now_slot() - 3
            sent = [wire.data(7, first, MISWIRED), wire.data(7, first + 2, MISWIRED)]
            sent.append(wire.data(7, first + 3, [*MISWIRED[:2], (math.nan, 0.0)]))
            device.send(*sent)
            measured, filled, _, partial = aligned.take(4)
            assert [raw[6:-2] for raw in forwarded.take(3)] == [raw[6:-2] for raw in sent]
        daemon.stop()

    for raw in (measured, filled):
        assert pdc.stats(raw, 1) == [MODIFIED]
        assert phasors_in(raw, 5) == pytest.approx(RIGHT, abs=1e-4)
    assert pdc.stats(partial, 1) == [MODIFIED | ERROR]
    assert [cmath.isnan(phasor) for phasor in phasors_in(partial, 5)] == [False, True, True, True, True]
    scales = cfg3[cfg3.index(b"\x03NEG") + 4 :]
    parts = 0x0080 | 0x8000 | 0x0300
    assert [struct.unpack_from(">HB", scales, 12 * n) for n in range(5)] == [
        (0x0080, 3),
        (0x8000, 3),
        (0x0300, 3),
        (0x0400 | parts, 1),
        (0x0400 | parts, 2),
    ]
    (block,) = tshark.dissect_frames([cfg3, measured])[1].blocks
    assert block.phasors[3][1:] == pytest.approx((100, 10), abs=1e-3)

    raw_values = pdcd.load(tmp_path / "archive")
    assert (raw_values["7.stat"][0], raw_values["7.V0.mag"][0], "7.POS.mag" in raw_values) == (0, 50, False)
    corrected = pdcd.load(tmp_path / "archive", config=daemon.settings_path)
    assert corrected["7.stat"].tolist() == [MODIFIED, MODIFIED, MODIFIED | ERROR]
    names = ("V0", "V1", "V2", "POS", "NEG")
    assert [complexes(corrected, f"7.{name}")[0] for name in names] == pytest.approx(RIGHT, abs=1e-4)


def test_the_applications_take_a_corrected_block_as_measured(daemons):
    rest = pdc.OUTPUT + PUT_RIGHT + '[[pair]]\nname = "phases"\nbetween = ["7.POS", "7.V1"]\n'
    with wire.Device(wire.cfg2(7, 3)) as device:
        daemon = pdc.start(daemons, pdc.table(device), rest=rest)
        pdc.ready(daemon, device)

        def angle():
            device.send(wire.data(7, pdc.now_slot(), MISWIRED))
            return next(iter(daemon.status()["analytics"].get("pairs", ())), {}).get("angle")

        assert pdc.eventually(angle) == pytest.approx(-120, abs=1e-3)


@pytest.mark.parametrize(
    "since", ["2027-01-15T12:00:00.04Z", '"2027-01-15 12:00:00.04"', "2027-01-15T13:00:00.021+01:00"]
)
def test_a_correction_holds_from_since_up_to_until(tmp_path, since):
    capture = captured(tmp_path, wire.cfg2(7), *(wire.data(7, FIRST + n) for n in range(8)))
    config = saved(
        tmp_path,
        f'[[correction]]\nchannel = "7.V0"\ngain = 2\nsince = {since}\nuntil = 2027-01-15T12:00:00.08Z\n'
        '[[correction]]\nchannel = "7.V0"\ngain = -3\nsince = 2027-01-15T12:00:00.12Z\nuntil = 2028-01-01\n',
    )
    rows = exported(capture, "-c", config)
    assert [float(row["7.V0.mag"]) / 230 for row in rows] == [1, 1, 2, 2, 1, 1, 3, 3]
    assert [int(row["7.stat"]) // MODIFIED for row in rows] == [0, 0, 1, 1, 0, 0, 1, 1]
    assert float(rows[-1]["7.V0.ang"]) == pytest.approx(math.degrees(0.5) - 180)


SUM = '[[computed]]\nchannel = "7.BOTH"\nsum = ["7.V0", "8.V0"]\n'


def two_pmus(first):
    """PMU 8 is good, unsynchronised, missing and good again."""
    own = [wire.data(7, first + n, [(3.0, 0.0)]) for n in range(4)]
    other = [
        wire.data(8, first + n, [(4.0, math.pi / 2)], stat=stat) for n, stat in ((0, 0), (1, 0x2000), (3, 0))
    ]
    return own, other


def test_a_sum_across_pmus_is_absent_while_a_part_is_not_good(daemons, tmp_path):
    expected = [5, math.nan, math.nan, 5]
    with wire.Device(wire.cfg2(7)) as one, wire.Device(wire.cfg2(8)) as other:
        rest = pdc.OUTPUT + 'pmus = [7]\n[archive]\npath = "archive"\n' + SUM
        daemon = pdc.start(daemons, pdc.table(one), pdc.table(other), rest=rest)
        pdc.ready(daemon, one, other)
        with wire.Consumer(daemon.port, 100) as consumer:
            consumer.start()
            pdc.ready(daemon)
            for device, frames in zip((one, other), two_pmus(pdc.now_slot() - 4), strict=True):
                device.send(*frames)
            sent = consumer.take(4)
        invalid = [entry["invalid"] for entry in daemon.status()["inputs"]]
        daemon.stop()
    assert invalid == [0, 0]
    stats = [MODIFIED, MODIFIED | ERROR, MODIFIED | ERROR, MODIFIED]
    assert [abs(phasors_in(raw, 2)[1]) for raw in sent] == pytest.approx(expected, nan_ok=True)
    assert [pdc.stats(raw, 1)[0] for raw in sent] == stats
    loaded = pdcd.load(tmp_path / "archive", pmus=7, channels="both", config=daemon.settings_path)
    assert list(loaded) == ["time", "7.stat", "7.BOTH.mag", "7.BOTH.ang", "7.freq", "7.rocof"]
    assert loaded["7.BOTH.mag"] == pytest.approx(expected, nan_ok=True)
    assert loaded["7.stat"].tolist() == stats


def test_computed_phasors_of_several_pmus_keep_every_column_in_its_place(tmp_path):
    table = saved(
        tmp_path,
        "time,1.A.mag,1.A.ang,1.B.mag,1.B.ang,1.C.mag,1.C.ang,1.freq,2.freq,3.A.mag,3.A.ang,3.freq\n"
        + "".join(f"{n / 50},3,0,6,0,9,0,50.1,50.2,7,90,50.3\n" for n in range(3)),
        "table.csv",
    )
    config = saved(
        tmp_path,
        '[[computed]]\nchannel = "3.S"\nsum = ["3.A"]\n'
        '[[computed]]\nchannel = "1.Z"\nzero = ["1.A", "1.B", "1.C"]\n'
        '[[computed]]\nchannel = "2.S"\nsum = ["1.A", "1.C"]\n',
    )
    plain, loaded = pdcd.load(table), pdcd.load(table, config=config)
    assert [complexes(loaded, name)[0] for name in ("1.Z", "2.S", "3.S")] == pytest.approx([6, 12, 7j])
    for name in plain:
        if not name.endswith(".stat"):
            np.testing.assert_array_equal(loaded[name], plain[name])


def test_offline_applications_use_corrected_values_and_the_sound_phasors_of_a_faulty_block(tmp_path):
    frames = [wire.data(7, FIRST + n, [*MISWIRED, (math.nan, 0)]) for n in range(5)]
    limit = '[[limit]]\nname = "high"\nsignal = "7.POS.mag"\nabove = 99\n'
    arguments = (captured(tmp_path, wire.cfg2(7, 4), *frames), "-c", saved(tmp_path, PUT_RIGHT + limit))
    (finding,) = pdc.answer("analyse", *arguments, "--json")
    assert finding["worst"] == pytest.approx(100)


@pytest.mark.parametrize("station", ["", 'station = "north"\n'])
def test_of_two_pmus_with_one_id_only_the_one_at_the_named_station_is_corrected(daemons, tmp_path, station):
    configs = [
        wire.frame(0x31, 7, wire.cfg2(7)[14:-2].replace(b"PMU 7", name)) for name in (b"SOUTH", b"NORTH")
    ]
    entries = f'[[correction]]\nchannel = "7.V0"\ngain = 2\n{station}'
    entries += f'[[computed]]\nchannel = "7.S"\nsum = ["7.V0"]\n{station}'
    with wire.Device(configs[0]) as south, wire.Device(configs[1]) as north:
        daemon = pdc.start(daemons, pdc.table(south), pdc.table(north), rest=pdc.OUTPUT + entries)
        pdc.ready(daemon, south, north)
        with wire.Consumer(daemon.port, 100) as consumer:
            consumer.start()
            pdc.ready(daemon)
            slot = pdc.now_slot()
            for device, size in ((south, 10.0), (north, 80.0)):
                device.send(wire.data(7, slot, [(size, 0)]))
            assert pdc.magnitudes(consumer.read(), 2) == [10, 160 if station else 80]
        assert ("several PMUs have the ID 7" in str(daemon.status()["problems"])) != bool(station)
    with Scribe(tmp_path / "archive") as scribe:  # here, the other one comes first
        for config, size in ((configs[1], 80.0), (configs[0], 10.0)):
            scribe.write(
                (RecordedStream(str(size), parse_config(config, 7)), wire.data(7, FIRST, [(size, 0)]))
            )
    loaded = pdcd.load(tmp_path / "archive", config=daemon.settings_path)
    sizes = {name: values[0] for name, values in loaded.items() if name.endswith(".mag")}
    assert sizes == {"7_2.V0.mag": 10} | ({"7.V0.mag": 160, "7.S.mag": 160} if station else {"7.V0.mag": 80})


def test_a_corrected_integer_is_not_clamped_to_the_pmu_s_own_range(tmp_path):
    raw = wire.frame(0x01, 7, struct.pack(">HHhhh", 0, 60_000, 0, 0, 0), FIRST // 50)
    capture = captured(tmp_path, wire.cfg2(7, format=1, unit=100_000), raw)
    config = saved(tmp_path, '[[correction]]\nchannel = "7.V0"\ngain = 2\n')
    done = command("pdcd", "export", capture, "-c", config, "--format", "jsonl")
    assert json.loads(done.stdout)["phasors"][0]["mag"] == 120_000


def test_check_says_what_each_does_and_an_export_warns_of_a_wrong_name(tmp_path):
    saved(tmp_path, "", "pmu.cfg").write_bytes(wire.cfg2(7, 3))
    wrong = '[[correction]]\nchannel = "7.VX"\ngain = 3\nsince = 2027-01-01\n'
    wrong += '[[computed]]\nchannel = "9.S"\nsum = ["9.A", "9.B"]\n'
    config = saved(tmp_path, f'[[input]]\nurl = 1\nid = 7\nconfig_file = "pmu.cfg"\n{PUT_RIGHT}{wrong}')
    checked = command("pdcd", "check", "-c", config)
    assert checked.returncode == 0
    for line in (
        "7.V0 is multiplied by 2",
        "7.V1 takes the values that were sent as 7.V2",
        "7.v2 is turned by +240°",
        "7.VX is multiplied by 3, from 2027-01-01T00:00:00.000000Z",
        "7.POS is the positive sequence of 7.V0, 7.V1, 7.V2",
        "9.S is 9.A + 9.B",
    ):
        assert line in checked.stdout
    capture = captured(tmp_path, wire.cfg2(7, 3), wire.data(7, FIRST, MISWIRED))
    for said in (checked.stdout + checked.stderr, command("pdcd", "export", capture, "-c", config).stderr):
        assert '"7.VX" does nothing: PMU 7 has no "VX"' in said
        assert "there is no PMU 9" in said


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('[[correction]]\nchannel = "VA"', 'such as "7.VA"'),
        ('[[correction]]\nchannel = "7.VA"\ngain = 0', "gain of 0"),
        ('[[correction]]\nchannel = "7.VA"\nsource = "8.VA"', "the same PMU"),
        ('[[correction]]\nchannel = "7.VA"\nsince = "yesterday"', "is not a time"),
        ('[[correction]]\nchannel = "7.VA"\nsince = 2027-01-02\nuntil = 2027-01-01', "after since"),
        (
            '[[correction]]\nchannel = "7.VA"\n[[correction]]\nchannel = "7.va"\nsince = 2027-01-02',
            "same time",
        ),
        ('[[computed]]\nchannel = "7.V1"', "exactly one of"),
        ('[[computed]]\nchannel = "7.V1"\npositive = ["7.A", "7.B"]', "positive"),
        ('[[computed]]\nchannel = "7.V1"\nzero = ["7.A", "7.B", "7.B"]', "twice"),
        ('[[computed]]\nchannel = "7.V1"\nsum = ["7.V1", "7.B"]', "is computed"),
    ],
)
def test_a_wrong_entry_is_refused_with_its_cause(tmp_path, text, cause):
    with pytest.raises(UsageError, match=cause):
        load_settings(saved(tmp_path, text), OfflineSettings)


def test_the_manual_takes_its_miswired_pmu_from_the_warning_to_right_values(daemons):
    root = Path(__file__).parents[2]
    corrections = re.search(r"```toml\n(.*?)```", (root / "docs" / "corrections.md").read_text(), re.S)[1]
    pmud = daemons.start("pmud", command("pmud", "example", "miswired").stdout.replace(":4712", ":0"))
    daemon = daemons.pdcd({7: pmud.port})
    daemon.wait_for_log(re.escape("two phases are probably swapped (VA 80 kV at 0°, VB 80 kV at 120°"))
    daemon.reload("[http]", f"{corrections}[http]")
    daemon.wait_for_log('passes the check "swapped-phases" again')
    with wire.Consumer(daemon.port, 100) as consumer:
        consumer.start()
        phasors = phasors_in(next(raw for raw in iter(consumer.read, b"") if pdc.stats(raw, 1)[0] < ERROR), 7)
    sizes_and_angles = [(80e3, 0), (80e3, -120), (80e3, 120), (400, -30), (400, -150), (400, 90), (80e3, 0)]
    expected = [
        cmath.rect(size, cmath.phase(phasors[0]) + math.radians(deg)) for size, deg in sizes_and_angles
    ]
    assert phasors == pytest.approx(expected, rel=1e-3)

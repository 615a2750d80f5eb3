"""Real pdcd processes that record, and `pdcd replay`."""

import contextlib
import json
import random
import re
import struct
import subprocess
import sys
import time

import numpy as np
import pytest

import pdcd
from tests.support import pdc, wire
from tests.support.archives import (
    FIRST,
    Scribe,
    exported,
    frames,
    read_by_the_book,
    size_at,
    slots_of,
    stream,
)
from tests.support.fleet import fleet
from tests.support.processes import PATIENCE, command, eventually


def recording(daemons, folder, *inputs, archive="", **options):
    return pdc.start(
        daemons, *inputs, rest=f'{pdc.OUTPUT}[archive]\npath = "{folder}"\n{archive}\n', **options
    )


def written(daemon, count):
    return eventually(lambda: (status := daemon.status()["archive"])["written"] >= count and status)


def test_late_frames_are_kept_and_filled_ones_are_not(daemons, tmp_path):
    with wire.Device(wire.cfg2(7)) as device:
        archive = 'segment_s = 1\n[fill]\nmethod = "hold"'
        daemon = recording(daemons, tmp_path / "a", pdc.table(device), archive=archive, pdc="wait_ms = 50")
        pdc.ready(daemon, device)
        first = pdc.now_slot()
        sent = [frames(7, [first + n]) for n in (0, 1, 4, 5, 2)]
        device.send(*sent[:4])
        eventually(lambda: daemon.status()["inputs"][0]["filled"] >= 2)
        device.send(sent[4])
        written(daemon, 5)
        assert daemon.status()["inputs"][0]["late"] >= 1
        assert (slots_of(pdcd.load(tmp_path / "a")) - first).tolist() == [0, 1, 2, 4, 5]

        second = command("pdcd", "run", "-c", daemon.settings_path)
        assert (second.returncode, "another pdcd is writing to it" in second.stderr) == (1, True)

        device.config = wire.cfg2(7, phasors=2)
        device.send(wider := frames(7, [first + 6], phasors=2))
        written(daemon, 6)
        assert "\npdcd_archive_frames_written_total 6.0\n" in daemon.get("/metrics")[1]
        eventually(
            lambda: all(
                path.read_bytes()[-40:-34] == b"SYNA\x01\x04" for path in (tmp_path / "a").glob("*.seg")
            )
        )
    kept = [
        raw
        for path in sorted((tmp_path / "a").glob("*.seg"))
        for own in read_by_the_book(path).values()
        for raw in own
    ]
    assert kept == [*sent, wider]


def test_a_reload_moves_or_ends_the_archive_and_loses_nothing(daemons, tmp_path):
    with wire.Device(wire.cfg2(7)) as device:
        daemon = recording(daemons, tmp_path / "a", pdc.table(device))
        pdc.ready(daemon, device)
        first = pdc.now_slot()
        for number, (old, new) in enumerate([('/a"', '/b"'), ('/b"', '/b"\nmax_age_days = 9')]):
            device.send(frames(7, [first + number]))
            eventually(lambda n=number: daemon.status()["inputs"][0]["received"] > n)
            assert not daemon.reload(old, new)["reloads_failed"]
        assert daemon.reload('/b"', '/pdcd-0.toml/c"')["reloads_failed"] == 1
        device.send(frames(7, [first + 2]))
        eventually(lambda: daemon.status()["inputs"][0]["received"] == 3)
        assert daemon.stop() == 0
    assert [(slots_of(pdcd.load(tmp_path / name)) - first).tolist() for name in "ab"] == [[0], [1, 2]]


def test_twenty_kills_lose_nothing_older_than_a_second(daemons, tmp_path):
    moments, owed = random.Random(1), []
    with fleet(20, phasors=8) as (devices, log):
        for _ in range(20):
            daemon = recording(daemons, tmp_path / "a", *map(pdc.table, devices), archive="segment_s = 1")
            assert all(device.is_on.wait(PATIENCE) for device in devices)
            first = max(log) + 2
            time.sleep(moments.uniform(1.1, 1.7))
            killed = time.monotonic()
            daemon.process.kill()
            daemon.process.wait()
            owed += [slot for slot, sent in list(log.items()) if slot >= first and sent < killed - 1]
            eventually(lambda: not any(device.is_on.is_set() for device in devices))
    arrays = pdcd.load(tmp_path / "a")
    rows = np.isin(slots_of(arrays), owed)
    assert rows.sum() == len(owed) > 100
    for id in range(1, 21):
        assert arrays[f"{id}.V7.mag"][rows].tolist() == [size_at(id, slot) for slot in owed]


def test_a_full_disk_shows_and_does_not_touch_the_stream(daemons, tmp_path, namespace):
    (tmp_path / "disk").mkdir()
    mount = f"cd {tmp_path} && mount -t tmpfs -o size=256k none disk && fallocate -l 250k disk/ballast"
    mount += ' && cd - >/dev/null && exec "$@"'
    with fleet(2, phasors=20) as (devices, _):
        inputs, prefix = map(pdc.table, devices), ["unshare", "--mount", "sh", "-c", mount, "sh"]
        rest = f'{pdc.OUTPUT}[archive]\npath = "disk/a"\nbuffer_mb = 0.02\n'
        daemon = daemons.start(
            "pdcd",
            "[pdc]\nwait_ms = 5000\n" + "".join(f"[[input]]\n{entry}\n" for entry in inputs) + rest,
            prefix=prefix,
        )
        status = eventually(lambda: (found := daemon.status())["archive"]["dropped"] and found)
        assert "archive: cannot write: No space left on device" in status["problems"]
        assert "\npdcd_archive_ok 0.0\n" in daemon.get("/metrics")[1]
        eventually(lambda: daemon.status()["slots"] > 50)  # the first may lack an input that started later
        with wire.Consumer(daemon.port, 100) as consumer:
            consumer.start()
            taken = consumer.take(25)
        assert set(np.diff([wire.slot_of(raw) for raw in taken])) == {1}
        assert {raw[14:16] for raw in taken} == {bytes(2)}
        disk = f"/proc/{daemon.process.pid}/root{tmp_path}/disk"
        subprocess.run(["rm", f"{disk}/ballast"], check=True)
        eventually(lambda: daemon.status()["archive"]["ok"])
        done = command("pdcd", "completeness", f"{disk}/a", "--json")
        assert (done.stderr, json.loads(done.stdout)["pmus"][0]["gap_count"] > 0) == ("", True)


def test_a_stalled_disk_shows_and_does_not_touch_the_stream(daemons, tmp_path, monkeypatch):
    stall = f"""
import os, time
def slow(descriptor, sync=os.fdatasync):
    while os.path.exists("{tmp_path}/stalled"):
        time.sleep(0.02)
    sync(descriptor)
os.fdatasync = slow
"""
    (tmp_path / "sitecustomize.py").write_text(stall)
    (tmp_path / "stalled").touch()
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with fleet(1) as (devices, _):
        daemon = recording(daemons, tmp_path / "a", pdc.table(devices[0]))
        status = eventually(lambda: (found := daemon.status())["archive"]["lag_seconds"] > 1.2 and found)
        assert re.fullmatch(r"archive: the disk is \d+ s behind", status["problems"][0])
        eventually(lambda: daemon.status()["slots"] > status["slots"] + 10)
        (tmp_path / "stalled").unlink()
        assert written(daemon, 70)["dropped"] == 0
    assert set(np.diff(slots_of(pdcd.load(tmp_path / "a")))) == {1}


@contextlib.contextmanager
def replaying(*arguments):
    line = [sys.executable, "-m", "pdcd", "replay", *map(str, arguments), "--url", "tcp://127.0.0.1:0"]
    with subprocess.Popen(line, stderr=subprocess.PIPE, text=True) as process:
        try:
            id, port = next(
                found
                for text in process.stderr
                for found in re.findall(r"serving ID (\d+) on \S+:(\d+)", text)
            )
            yield process, int(port), int(id)
        finally:
            process.terminate()


@pytest.mark.parametrize("source", ["archive", "C37.118_4in1PMU_TCP.pcap", "C37.118_1PMU_UDP.pcap"])
def test_archive_replay_and_archive_again(daemons, tmp_path, data, source):
    path = data / "captures" / source
    if source == "archive":
        with Scribe(path := tmp_path / "first") as scribe:
            scribe.record([stream(1), stream(2)], FIRST, 4)
            scribe.write((stream(2, phasors=2), frames(2, range(FIRST + 300, FIRST + 320), 2, stat=0x2000)))
    with replaying(path, "--speed", 50) as (process, port, id):
        daemon = recording(daemons, tmp_path / "again", f"url = {port}\nid = {id}")
        assert process.wait(PATIENCE) == 0
        eventually(lambda: not daemon.status()["inputs"][0]["connected"])
        daemon.stop()
    first, again = pdcd.load(path), pdcd.load(tmp_path / "again")
    assert list(first) == list(again)
    if source == "archive":  # a stream has one layout, so it carries NaN until PMU 2 gains its second phasor
        first["2.stat"][:200] = 0x4000
    for name, values in first.items():
        np.testing.assert_array_equal(values, again[name], name)


def test_a_table_replayed_with_its_own_stamps(data, tshark):
    with replaying(data / "recordings" / "single-pmu-2010-10-30.csv", "--speed", 1000) as (process, port, id):
        with wire.Consumer(port, id) as consumer:
            config, taken = consumer.start(), consumer.take(12_431)
        assert process.wait(PATIENCE) == 0
    assert set(np.diff([wire.slot_of(raw, 30) for raw in taken])) == {1}
    assert sum(raw[14:16] == b"\x80\0" for raw in taken) == 1258
    (block,) = tshark.dissect_frames([config, taken[0]])[1].blocks
    assert [phasor[1:] for phasor in block.phasors] == [
        pytest.approx(p, abs=0.01) for p in ((217.668, 102.775), (200274.9, 75.218))
    ]
    assert struct.unpack_from(">II", taken[0], 6) == (1_288_416_353, 33_333)


def test_a_table_with_no_dates_loops_in_real_time_with_current_stamps(data):
    options = ("--pmu", "3,4", "--start", 10.5, "--seconds", 1, "--loop", "--id", 9)
    with (
        replaying(data / "recordings" / "isone-case3.csv.gz", *options) as (_, port, id),
        wire.Consumer(port, 9) as consumer,
    ):
        consumer.start()
        taken = [(consumer.read(), time.time()) for _ in range(45)]
    slots = [wire.slot_of(raw, 30) for raw, _ in taken]
    assert (id, slots[0] % 30, set(np.diff(slots))) == (9, 15, {1})
    assert all(-0.01 < arrival - slot / 30 < 30 for (_, arrival), slot in zip(taken, slots, strict=True))
    assert taken[30][0][14:-2] == taken[0][0][14:-2]
    truth = exported(data / "recordings" / "isone-case3.csv.gz", *options[:6])[0]
    assert struct.unpack_from(">f", taken[0][0], 16)[0] == pytest.approx(float(truth["3.V.mag"]), rel=1e-7)


def test_large_segments_of_an_earlier_run_are_packed_unless_damaged(daemons, tmp_path):
    with Scribe(tmp_path / "a", segment_s=200) as scribe:
        scribe.record([stream(1), stream(2)], FIRST, 400)
    damaged, whole = sorted((tmp_path / "a").iterdir())[:2]
    damaged.write_bytes(before := damaged.read_bytes()[:9000] + b"?" + damaged.read_bytes()[9001:])
    size, expected = whole.stat().st_size, read_by_the_book(whole)
    daemon = recording(daemons, tmp_path / "a", f"url = {wire.free_port()}")
    eventually(lambda: whole.stat().st_size < size / 3)
    assert (read_by_the_book(whole), damaged.read_bytes()) == (expected, before)
    assert "is left as it is: it is damaged" in daemon.log

"""Real pmud and pdcd processes on loopback."""

import csv
import io
import json
import os
import re
import select
import signal
import socket
import struct
import subprocess
import sys

import numpy as np
import pytest

from synchrod.host_clock import read_host_clock
from tests.support import wire
from tests.support.processes import PATIENCE, command, eventually


def record(daemon, count, request=wire.CFG2):
    with wire.Consumer(daemon.port, 100) as consumer:
        return [consumer.start(request), *consumer.take(count)]


def test_two_simulated_pmus_match_the_truth_in_every_slot(daemons):
    source = "frequency = 50.25\nphase = {}\nclock_ppm = {}"
    pmus = {
        1: daemons.pmud(1, source.format(30, 50)),
        2: daemons.pmud(2, source.format(-45, -80), 'estimator = "m"'),
    }
    pdcd = daemons.pdcd({id: pmu.port for id, pmu in pmus.items()})
    frames = record(pdcd, 250)[1 + 25 :]  # the inputs did not begin with the same slot
    slots = np.array([wire.slot_of(raw) for raw in frames])
    assert set(np.diff(slots)) == {1}
    for block, phase in enumerate((30, -45)):
        values = np.array([struct.unpack_from(">H26f", raw, 14 + 106 * block) for raw in frames])
        assert set(values[:, 0]) == {0x0040}
        truth = 230 * np.exp(1j * (np.radians(phase) + 2 * np.pi * (slots % 200) / 200))
        for column in (1, 13):  # phase A and the positive sequence
            assert np.abs(values[:, column] * np.exp(1j * values[:, column + 1]) / truth - 1).max() < 0.0005
        assert np.abs(values[:, 25] - 50.25).max() < 1e-4


def test_real_recordings_through_both_daemons_into_tshark(data, tshark, daemons):
    wav = f'kind = "file"\npath = "{data}/waveforms/openpmu_mains_12k8.wav"'
    relay = f'kind = "file"\npath = "{data}/waveforms/ge_850_steady.cfg"\n'
    relay += "".join(f'[[channel]]\ninput = "J2 -V{phase}"\nphase = "{phase}"\n' for phase in "ABC")
    pmus = {1: daemons.pmud(1, wav), 2: daemons.pmud(2, relay)}
    pdcd = daemons.pdcd({id: pmu.port for id, pmu in pmus.items()})
    with wire.Consumer(pdcd.port, 100) as consumer:
        frames = [consumer.start(wire.CFG3), consumer.read()]
        status = pmus[1].status()
        wav_start = round(np.datetime64(status["time"][:-1], "ms").astype(int) / 20) - status["reports"]
        while wire.slot_of(frames[-1]) < wav_start + 16 * 50:
            frames.append(consumer.read())
    decoded = tshark.dissect_frames(frames)[1:]

    mains = [frame.blocks[0] for frame in decoded[-50:]]  # seconds 15 to 16 of the file
    assert np.mean([block.phasors[0][1] for block in mains]) == pytest.approx(9763.6 / 32768, abs=0.0006)
    assert np.mean([block.freq for block in mains]) == pytest.approx(50.1058, abs=0.001)

    steady = [frame.blocks[1] for frame in decoded[25:]]
    seam = next(n for n in range(len(steady)) if steady[n].stat & 0x8000 and not steady[n + 1].stat & 0x8000)
    first_second = steady[seam + 1 : seam + 49]
    assert {block.stat for block in first_second} == {0x0040}
    assert [name for name, _, _ in first_second[0].phasors] == [
        "J2 -VA",
        "J2 -VB",
        "J2 -VC",
        "V1",
        "V2",
        "V0",
    ]
    assert np.mean([block.phasors[0][1] for block in first_second]) == pytest.approx(129.13 * 3.63, rel=3e-4)
    assert np.mean([block.freq for block in first_second]) == pytest.approx(50.0275, abs=0.001)


@pytest.mark.parametrize(("request_code", "sync"), [(wire.CFG3, 0x52), (wire.CFG2, 0x31)])
def test_both_daemons_answer_as_openpdc_expects(daemons, tshark, request_code, sync):
    pmud = daemons.pmud(7)
    pdcd = daemons.pdcd({7: pmud.port})
    for daemon, id in ((pmud, 7), (pdcd, 100)):
        with wire.Consumer(daemon.port, id) as consumer:
            consumer.send(wire.OFF)
            assert select.select([consumer.socket], [], [], 1)[0] == []
            frames = [consumer.start(request_code), *consumer.take(5)]
        assert [raw[1] for raw in frames] == [sync, *[0x01] * 5]
        assert f"Data source ID): {7}" in tshark.dissect_frames(frames)[0].text
        assert tshark.dissect_frames(frames)[-1].blocks[0].phasors[0] == ("VA", 230.0, 0.0)


def test_the_system_clock_tells_the_truth(daemons):
    pmud = daemons.pmud(clock='kind = "system"\nmax_error_us = 0.5')  # finer than any kernel can vouch for
    with wire.Consumer(pmud.port, 7) as consumer:
        consumer.start()
        raw = consumer.read()
    assert raw[14] & 0x20
    assert (raw[10] == 0x0F) == np.isinf(read_host_clock().error_ns)
    assert pmud.status()["locked"] is False
    pmud.wait_for_log("reports are flagged: the host's clock")
    pdcd = daemons.pdcd({7: pmud.port})
    eventually(lambda: pdcd.status()["inputs"][0]["state"] == "unsynchronised")


def test_monitoring_and_a_clean_stop(daemons, needs):
    needs("promtool")
    pmud = daemons.pmud(7, "clock_ppm = 100", 'station = "A\\"\\n<b>"')
    pdcd = daemons.pdcd({7: pmud.port})
    record(pdcd, 30)
    values = {}
    for daemon in (pmud, pdcd):
        assert daemon.get("/healthz") == (200, "ok\n")
        eventually(lambda daemon=daemon: daemon.get("/readyz") == (200, "ready\n"))
        text = daemon.get("/metrics")[1]
        subprocess.run(["promtool", "check", "metrics"], input=text, text=True, check=True)
        values |= {name: float(value) for name, value in re.findall(r"^(\w+)(?:\{.*\})? (\S+)$", text, re.M)}
    assert values["pmud_clock_locked"] == values["pdcd_input_connected"] == 1
    assert values["pmud_sample_rate_hertz"] == pytest.approx(4800.48)
    assert 0 < values["pmud_time_error_seconds"] < 1e-7
    assert (
        min(values[name] for name in ("pdcd_input_frames_received_total", "pmud_latency_seconds_count")) >= 30
    )
    assert values["pdcd_input_clock_skew_seconds"] < -0.019
    assert values["pdcd_input_latency_seconds"] > 0.019
    assert pdcd.status()["inputs"][0]["pmus"] == [{"id": 7, "station": 'A"\n<b>'}]
    assert '"A"\\n<b>"' in pdcd.log

    with wire.Consumer(pdcd.port, 100) as consumer:
        consumer.start()
        assert (pmud.stop(), pdcd.stop()) == (0, 0)
    assert "stopping on SIGTERM" in pmud.log


@pytest.mark.parametrize("program", ["pmud", "pdcd"])
@pytest.mark.parametrize("table", ['[[output]]\nurl = "{}"', '[[output]]\nurl = "0"\n[http]\nlisten = "{}"'])
def test_a_port_in_use_is_one_line(tmp_path, program, table):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        inputs = f'\n[[input]]\nurl = "localhost:{taken.getsockname()[1]}"' * (program == "pdcd")
        (tmp_path / "s.toml").write_text(table.format(address) + inputs)
        result = command(program, "run", "-c", tmp_path / "s.toml")
    assert result.returncode == 1
    assert re.fullmatch(
        rf"{program}: cannot listen on \w+://{address}: address already in use\n", result.stderr
    )


def test_tap(daemons):
    pmud = daemons.pmud(7, pmu='sequences = "positive"\nnominal = 60')
    tap = ("pdcd", "tap", pmud.url, "--id", 7, "--frames", 3)
    rows = list(csv.DictReader(io.StringIO(command(*tap, "--format", "csv").stdout)))
    assert len(rows) == 3
    assert [float(rows[0][name]) for name in ("7.VB.ang", "7.I1.mag", "7.freq")] == pytest.approx(
        [-120, 10, 60]
    )
    lines = [json.loads(line) for line in command(*tap, "--format", "jsonl").stdout.splitlines()]
    assert list(lines[2]) == [
        "time",
        "id",
        "station",
        "stat",
        "phasors",
        "freq",
        "rocof",
        "analogs",
        "digitals",
    ]
    assert "phasors: VA, VB, VC, IA, IB, IC, V1, I1" in command(*tap).stdout
    wrong = command("pdcd", "tap", pmud.url, "--id", 8, "--timeout", 0.5)
    assert (wrong.returncode, wrong.stderr.count("\n")) == (1, 1)


def test_the_demo_shows_filling_and_leaves_nothing_behind():
    line = [sys.executable, "-m", "pdcd", "demo"]
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as demo:
        try:
            assert re.search(r"openPDC.*tcp://127.0.0.1:\d+, ID 100", demo.stdout.readline())
            assert any(re.search("SOUTH.*filled [1-9]", demo.stdout.readline()) for _ in range(40))
            found = subprocess.run(["pgrep", "-P", str(demo.pid)], capture_output=True, text=True)
            children = [int(pid) for pid in found.stdout.split()]
        finally:
            demo.send_signal(signal.SIGINT)
        assert demo.wait(PATIENCE) == 0
    assert len(children) == 3
    for pid in children:
        with pytest.raises(ProcessLookupError):
            os.kill(pid, 0)


@pytest.mark.parametrize("program", ["pmud", "pdcd"])
@pytest.mark.parametrize("option", ["--help", "--version"])
def test_help_and_version_load_no_numerics(program, option):
    result = command(program, option, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert (result.returncode, program in result.stdout) == (0, True)
    assert ("Examples:" in result.stdout) == (option == "--help")
    assert "typer" in result.stderr
    assert not re.search("numba|numpy", result.stderr)


def test_pmud_starts_where_numba_cannot_cache(daemons, tmp_path):
    (tmp_path / "file").touch()
    nowhere = {
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
        "NUMBA_CACHE_DIR": str(tmp_path / "file" / "cache"),
    }
    pmud = daemons.pmud(env=os.environ | nowhere)
    eventually(lambda: pmud.status()["reports"])

"""Limits and triggers in the daemon and in the offline commands."""

import csv
import json
import logging
import os
import signal
from pathlib import Path

import pytest

from benchmarks.daemons import children
from pdcd.applications.board import Board
from pdcd.applications.finding_log import FindingLog
from tests.analytics.test_derived import slipping, watched
from tests.analytics.test_limits import LOW, Bench
from tests.support import pdc, wire
from tests.support.grids import members
from tests.support.pdc import answer
from tests.support.processes import command, eventually
from tests.support.receiver import Receiver
from tests.support.steered import steered

LIMIT = '[[limit]]\nname = "low frequency"\nsignal = "*.freq"\nbelow = 49.5\nfor_s = 0.5\nhysteresis = 0.1\n'
METRIC = '\npdcd_limit_open{limit="low frequency",signal="1.freq"} 1.0\n'


def open_limits(daemon):
    return [(each["signal"], each["has_data"]) for each in daemon.status()["analytics"]["limits"]["open"]]


def test_a_limit_stays_open_until_its_value_is_back(daemons, tmp_path):
    with steered(2) as (one, two), Receiver(503) as receiver:
        rest = f'{pdc.OUTPUT}[analytics]\nlog = "found.jsonl"\nwebhook = "{receiver.origin}/secret"\n{LIMIT}'
        daemon = pdc.start(daemons, pdc.table(one), pdc.table(two), rest=rest, pdc="wait_ms = 500")
        one.values = {"freq": 48.875}
        eventually(lambda: open_limits(daemon) == [("1.freq", True)])
        one.values = None
        eventually(lambda: open_limits(daemon) == [("1.freq", False)])

        (worker,) = children(daemon.process.pid)
        os.kill(worker, signal.SIGKILL)
        eventually(lambda: daemon.status()["analytics"]["restarts"])
        assert METRIC in daemon.get("/metrics")[1]
        entry = f"[[input]]\ntimeout_s = 30\n{pdc.table(one)}\n"
        daemon.reload(entry, "#gone\n")
        eventually(lambda: daemon.status()["analytics"]["limits"].get("signals") == 1)
        assert open_limits(daemon) == [("1.freq", False)]

        one.values = {"freq": 49.55}
        daemon.reload("#gone\n", entry)
        eventually(lambda: open_limits(daemon) == [("1.freq", True)])
        one.values = {}
        eventually(lambda: len(receiver.taken) == 2)
        assert METRIC not in daemon.get("/metrics")[1]
        assert "secret" not in daemon.get("/status")[1]
        two.values = {"freq": 49.0}
        eventually(lambda: open_limits(daemon) == [("2.freq", True)])
        assert daemon.stop() == 0
    assert [(each["signal"], each["worst"], each.get("cleared")) for each in receiver.taken] == [
        ("1.freq", 48.875, None),
        ("1.freq", 48.875, True),
        ("2.freq", 49, None),
        ("2.freq", 49, False),
    ]
    assert receiver.taken[0]["start"] == receiver.taken[1]["start"]
    assert list(map(json.loads, (tmp_path / "found.jsonl").read_text().splitlines())) == receiver.taken
    assert "WARNING low frequency: 1.freq below 49.5 Hz, at worst 48.875 Hz" in daemon.log
    assert "secret" not in daemon.log


def test_a_log_alone_gets_triggers_and_a_left_out_pmu_is_named(daemons):
    with steered(1) as (device,):
        device.values = {"stat": 0x2801, "freq": 49.0}
        daemon = pdc.start(daemons, pdc.table(device), rest=f'{pdc.OUTPUT}[analytics]\nlog = "found.jsonl"\n')
        daemon.wait_for_log(r"PMU 1 \(PMU 1\) has triggered: magnitude low")
        eventually(lambda: daemon.status()["analytics"]["slots"] > 100)
        assert daemon.status()["analytics"]["problems"] == []
        daemon.reload("[analytics]", f"{LIMIT}[analytics]")
        daemon.wait_for_log(r"PMU 1 are unsynchronised.*use_unsynchronised = true admits them")
        daemon.reload("[analytics]", "[analytics]\nuse_unsynchronised = true")
        eventually(lambda: open_limits(daemon) and not daemon.status()["analytics"]["problems"])
        assert "\npdcd_triggers_total 1.0\n" in daemon.get("/metrics")[1]


async def test_a_thousand_at_once_all_show_and_do_not_flood_the_log(caplog):
    caplog.set_level(logging.INFO)
    bench = Bench(members(1000, 10), limit=[LOW | {"signal": "*.freq"}]).feed(6, freq=59).feed(1, freq=58)
    board, log = Board(), FindingLog()
    for finding in bench.notices:
        log.add(finding)
        board.add(finding)
    board.take_readings(bench.engine.readings())
    log.add(Bench().feed(1, stat=0x0800).notices[0])
    log.end_period()
    status = board.status({})
    assert (len(status["notices"]), len(status["alarms"]), status["alarm_count"]) == (50, 20, 1000)
    assert [(each["value"], each["worst"]) for each in status["limits"]["open"]] == [(58, 58)] * 1000
    assert len(caplog.messages) == 32
    assert "has triggered" in caplog.messages[-2]
    assert caplog.messages[-1].startswith("970 more starts and ends of limits")


def test_the_gravest_alarms_come_first_and_a_warning_lasts_while_its_pair_warns():
    def kinds(report):
        return [alarm["type"] for alarm in board.status(report)["alarms"]]

    board = Board()
    warning, slip = watched(slipping()).findings
    for finding in [*Bench(limit=[LOW]).feed(6, freq=59, stat=0x0800).notices, warning]:
        board.add(finding)
    common = {"start": slip["start"], "end": None}
    oscillation = {"type": "oscillation", "frequency": 1, "least_damping_percent": 0, "column": "1.freq"}
    event = {"type": "event", "signal": "voltage", "scope": "local", "pmus": [1], "substations": []}
    report = {
        "pairs": [{"name": "line", "warning": True}],
        "modes": {"alarm": oscillation | common},
        "events": {"active": [event | common]},
    }
    assert kinds(report) == ["out-of-step", "oscillation", "limit", "event", "trigger"]
    assert kinds({}) == ["limit", "trigger"]
    board.add(slip)
    assert kinds({}) == ["out-of-step", "limit", "trigger"]


def test_a_limit_judges_corrected_and_computed_phasors(daemons):
    rest = f'{pdc.OUTPUT}[[correction]]\nchannel = "2.V1"\ngain = 2.0\n'
    rest += '[[computed]]\nchannel = "2.S"\nsum = ["2.V0", "2.V1"]\n'
    rest += '[[limit]]\nname = "high"\nsignal = "*.S.mag"\nabove = 600\n'
    with steered(2, phasors=2) as devices:
        daemon = pdc.start(daemons, *map(pdc.table, devices), rest=rest)
        daemon.wait_for_log("high: 2.S.mag above 600 V, at worst 690 V")


def test_a_burst_of_findings_is_delivered_whole_beside_the_stream(daemons):
    with steered(1, phasors=1000) as (device,), Receiver() as receiver:
        rest = f'{pdc.OUTPUT}[analytics]\nwebhook = "{receiver.origin}"\n'
        rest += '[[limit]]\nname = "sag"\nsignal = "*.mag"\nbelow = 200\n'
        daemon = pdc.start(daemons, pdc.table(device), rest=rest)
        with wire.Consumer(daemon.port, 100) as consumer:
            consumer.start()
            device.values = {"phasors": ((100.0, 0.5),) * 1000}
            slots = [wire.slot_of(raw) for raw in consumer.take(100)]
        eventually(lambda: len(receiver.taken) == 1000)
        assert daemon.get("/metrics")[1].count("\npdcd_limit_open{") == 1000
        assert daemon.stop() == 0
    assert slots == list(range(slots[0], slots[0] + 100))
    assert [each["signal"] for each in receiver.taken[:1000]] == [f"1.V{n}.mag" for n in range(1000)]
    assert 30 <= daemon.log.count(" sag: ") <= 60
    assert "more starts and ends of limits" in daemon.log


def recording(folder, stat):
    """Two minutes at 48.9 Hz, with a trigger in the second second."""
    lines = ["time,7.stat,7.freq"]
    for slot in range(1200):
        time = f"2026-01-01T00:{slot // 600:02}:{slot % 600 / 10:09.6f}Z"
        lines.append(f"{time},{stat | (0x0804 if 10 <= slot < 20 else 0)},{48.9 + slot % 7 / 1e4}")
    (path := folder / "t.csv").write_text("\n".join(lines))
    return path


def test_a_recording_that_ends_while_a_limit_is_open(tmp_path):
    (settings := tmp_path / "s.toml").write_text(LIMIT)
    path = recording(tmp_path, 0)
    found = answer("analyse", path, "-c", settings, "--json", "--plot", tmp_path / "found.svg")
    assert [(each["type"], each["start"][14:21], each["end"][14:21], each["cleared"]) for each in found] == [
        ("limit", "00:00.0", "01:59.9", False),
        ("trigger", "00:01.0", "00:02.0", True),
    ]
    assert "at worst 48.9 Hz (not cleared when its data ends)" in answer("analyse", path, "-c", settings)
    settings.write_text(LIMIT.replace("*.freq", "7.rocof"))
    assert "no values for 7.rocof" in command("pdcd", "analyse", path, "-c", settings).stderr
    settings.write_text(LIMIT.replace("*.freq", "7.frq"))
    done = command("pdcd", "analyse", path, "-c", settings)
    assert (done.returncode, 'the nearest is "7.freq"' in done.stderr) == (2, True)


@pytest.mark.parametrize(("stat", "option"), [(0x0200, "--use-modified"), (0x2000, "--use-unsynchronised")])
def test_the_offline_commands_name_the_option_that_admits_a_recording(stat, option, tmp_path):
    path = recording(tmp_path, stat)
    for name in ("events", "modes"):
        done = command("pdcd", name, path)
        assert (done.returncode, f"{option} admits them" in done.stderr) == (1, True), done.stderr
        assert "trigger" not in answer(name, path, option)
    (settings := tmp_path / "s.toml").write_text(LIMIT)
    done = command("pdcd", "analyse", path, "-c", settings)
    assert ("triggered" in done.stdout, "7.freq" in done.stdout, option in done.stderr) == (True, False, True)
    assert len(answer("analyse", path, "-c", settings, option, "--json")) == 2


def test_a_state_from_unsynchronised_blocks_says_so(tmp_path):
    network = Path(__file__).parents[2] / "deploy" / "compose" / "grid.m"
    settings = tmp_path / "s.toml"
    settings.write_text(f'[state]\nnetwork = "{network}"\nphasor = [{{ channel = "7.V", bus = 1 }}]\n')
    lines = [f"2026-01-01T00:00:00.{slot}Z,{0x2000 if slot < 5 else 0},132790,0" for slot in range(10)]
    (path := tmp_path / "t.csv").write_text("\n".join(["time,7.stat,7.V.mag,7.V.ang", *lines]))
    done = command("pdcd", "state", path, "-c", settings)
    assert "5 blocks of PMU 7 are unsynchronised" in done.stderr
    rows = csv.DictReader(answer("state", path, "-c", settings, "--use-unsynchronised").splitlines())
    assert [int(row["bus1.stat"]) for row in rows] == [0x2200] * 5 + [0x0200] * 5


def test_check_says_what_a_limit_does(tmp_path):
    (path := tmp_path / "s.toml").write_text(f"[[input]]\nurl = 1\nid = 1\n{LIMIT}above = 50.5\n")
    assert (
        'limit "low frequency": opens when a signal that matches *.freq is below 49.5 or above 50.5'
        " for 0.5 s; clears when it is at least 49.6 and at most 50.4"
    ) in answer("check", "-c", path)

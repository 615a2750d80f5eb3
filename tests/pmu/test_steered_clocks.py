"""chrony and linuxptp: the real daemons, which are told to leave the host's clock alone."""

import math
import socket
import struct
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

from c37118.leaps import Leap
from pmud.clocks.chrony import ChronyClock, read_tracking
from pmud.clocks.ptp import PtpClock
from pmud.clocks.system import LockRule
from synchrod.times import parse_time
from tests.support.processes import PATIENCE, eventually

SLAVE = """
\t\tmaster_offset              -40
\t\tingress_time               {ingress}
\t\tgmPresent                  true
\t\tgm.ClockClass                         6
\t\tgm.ClockAccuracy                      0x21
\t\tcurrentUtcOffset      37
\t\tleap61                1
\t\tleap59                0
\t\tcurrentUtcOffsetValid 1
\t\tptpTimescale          1
\t\tmeanPathDelay              0.0
\t\tportIdentity            aa-1
\t\tportState               SLAVE
\t\ttimestamping            SOFTWARE
\t\tinterface               eth0
"""
EVE = parse_time("2026-12-31T12:00")


def test_real_chronyd_locks_and_is_not_believed_once_its_source_stops(needs):
    needs("chronyd")
    with tempfile.TemporaryDirectory() as name:  # short, as a socket's path must be
        folder = Path(name)
        settings = f"port 0\ncmdport 0\nbindcmdaddress {folder}/c\npidfile {folder}/pid\n"
        settings += f"refclock SOCK {folder}/s poll 0 filter 2\n"
        (folder / "conf").write_text(settings)
        user = subprocess.check_output(["id", "-un"], text=True).strip()
        clock = ChronyClock(str(folder / "c"), LockRule(26e3), 1.0)
        clock.poll()
        assert "chronyc failed" in clock.state().reason
        line = ["chronyd", "-x", "-d", "-U", "-u", user, "-f", folder / "conf"]
        with (
            subprocess.Popen(line, stderr=subprocess.DEVNULL) as chronyd,
            socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as feed,
        ):
            try:
                eventually(lambda: clock.poll() or clock.state().reason == "chrony is not synchronised")

                def is_locked():
                    feed.sendto(
                        struct.pack(
                            "qqdiiii", *divmod(time.time_ns() // 1000, 10**6), 2e-6, 0, 0, 0, 0x534F434B
                        ),
                        str(folder / "s"),
                    )
                    time.sleep(0.2)
                    return clock.poll() or (clock.state().locked and clock.state())

                locked = eventually(is_locked)
                assert 2e3 <= locked.error_ns <= 26e3  # chrony knows that the host is 2 µs off
                eventually(
                    lambda: (
                        time.sleep(0.3)
                        or clock.poll()
                        or clock.state().reason == "chrony's source has stopped"
                    )
                )
                assert clock.state().error_ns > locked.error_ns
            finally:
                chronyd.terminate()


def test_chronys_leap_and_its_local_reference():
    line = "{},GPS,1,{:.1f},0.000001,0,0,0,0,0,0.000002,0.000003,1.0,{}"
    reading = read_tracking(line.format("47505300", EVE / 1e9, "Insert second"), EVE)
    assert reading == (pytest.approx(5000), "", Leap(parse_time("2027-01-01"), 1))
    assert (
        read_tracking(line.format("47505300", EVE / 1e9, "Insert second"), EVE - 86_400 * 10**9).leap is None
    )
    assert read_tracking(line.format("7F7F0101", EVE / 1e9, "Normal"), EVE).error_ns == math.inf


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        ("", "", ""),
        ("SLAVE", "LISTENING", "follows no master"),
        ("SOFTWARE", "HARDWARE", "set [clock] phc"),
        ("  6", "  7", "holdover"),
        ("  6", "  248", "not locked (class 248)"),
        ("Valid 1", "Valid 0", "relates to UTC"),
    ],
)
def test_ptp_is_locked_only_when_everything_is_right(old, new, problem):
    reading = PtpClock("", 0, None, LockRule(26e3), 1.0).interpret(
        SLAVE.format(ingress=1).replace(old, new), EVE
    )
    assert problem in reading.problem
    assert bool(problem) == bool(reading.problem)
    if not problem:
        assert (reading.error_ns, reading.leap.step) == (40 + 100 + 1000, 1)


def test_ptp_notices_missing_syncs_and_reads_the_cards_clock(monkeypatch):
    monkeypatch.setattr("pmud.clocks.ptp.phc_reader", lambda path: lambda: 37 * 10**9 + 1234)
    monkeypatch.setattr(
        "pmud.clocks.ptp.run_program", lambda *line: SLAVE.format(ingress=1).replace("SOFT", "HARD")
    )
    monkeypatch.setattr("pmud.clocks.ptp.phc_index_of", lambda interface: 0)
    clock = PtpClock("", 0, "ptp0", LockRule(26e3), 1.0)
    clock.poll()
    assert (clock.state().locked, clock.to_utc(EVE)) == (True, EVE + 1234)
    for _ in range(3):
        clock.poll()
    assert (clock.state().reason, clock.state().error_ns < 26e3) == ("ptp4l gets no Sync messages", True)


IN_NAMESPACE = """
import subprocess, sys, time
from pmud.clocks.ptp import PtpClock
from pmud.clocks.system import LockRule
for step in ("add name ptpa type veth peer name ptpb", "set ptpa up", "set ptpb up"):
    subprocess.run(["ip", "link", *step.split()], check=True)
common = ["ptp4l", "-q", "-2", "-S", "--free_running", "1"]
common += ["--logAnnounceInterval", "-2", "--logSyncInterval", "-3"]
master = subprocess.Popen([*common, "-i", "ptpa", "--uds_address", "a", "--priority1", "1"])
slave = subprocess.Popen([*common, "-i", "ptpb", "--uds_address", "b", "-s"])
clock = PtpClock(sys.argv[1] + "/b", 0, None, LockRule(26e3), 1.0)
try:
    for _ in range(200):
        clock.poll()
        if "UNCALIBRATED" in clock.state().reason:
            break
        time.sleep(0.2)
    print(clock.state().locked, clock.state().reason)
finally:
    master.terminate(), slave.terminate()
"""


def test_real_ptp4l_is_understood(needs, namespace, tmp_path):
    needs("ptp4l")
    line = [*namespace, sys.executable, "-c", IN_NAMESPACE, tmp_path]
    result = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, timeout=PATIENCE)
    # A slave that may not steer the clock gets no further than this.
    assert result.stdout == "False ptp4l follows no master (its port is UNCALIBRATED)\n", result.stderr

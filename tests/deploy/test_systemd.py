import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.processes import PATIENCE

DEPLOY = Path(__file__).parents[2] / "deploy"


def analyse(*arguments):
    return subprocess.run(["systemd-analyze", *arguments], capture_output=True, text=True)


@pytest.mark.parametrize(("program", "devices"), [("pdcd", False), ("pmud", False), ("pmud", True)])
def test_the_units_are_sound_and_confined(needs, tmp_path, program, devices):
    needs("systemd-analyze")
    unit, text = tmp_path / f"{program}.service", (DEPLOY / "systemd" / f"{program}.service").read_text()
    unit.write_text(text.replace("/opt/synchrod/bin", str(Path(sys.executable).parent)))
    if devices:
        shutil.copytree(DEPLOY / "systemd" / "devices", f"{unit}.d")
    done = analyse("verify", unit)
    assert (done.returncode, program in done.stderr) == (0, False), done.stderr
    done = analyse("security", "--offline=true", "--threshold=30", unit)  # 96 with no confinement
    assert done.returncode == 0, done.stdout


def test_devices_are_allowed_by_class_since_a_path_is_resolved_only_at_the_start():
    text = "".join(path.read_text() for path in (DEPLOY / "systemd" / "devices").iterdir())
    allowed = re.findall(r"^DeviceAllow=(\S+)", text, re.M)
    assert "char-ttyUSB" in allowed
    assert [device for device in allowed if not device.startswith("char-")] == []


def test_the_check_at_a_reload_leaves_the_scheduling_class_that_it_inherits():
    line = re.search(r"^ExecReload=(.*)/opt/", (DEPLOY / "systemd" / "pmud.service").read_text(), re.M)[1]
    ask = [sys.executable, "-c", "import os; print(os.sched_getscheduler(0))"]
    inherited = ["chrt", "--batch", "0"]  # the real-time class would need a privilege
    assert int(subprocess.check_output([*inherited, *line.split(), *ask])) == os.SCHED_OTHER


def test_chrony_reads_its_example(needs):
    needs("chronyd")
    done = subprocess.run(
        ["chronyd", "-p", "-f", DEPLOY / "time" / "chrony.conf"], capture_output=True, text=True
    )
    assert (done.returncode, "refclock PPS" in done.stdout) == (0, True), done.stderr


@pytest.fixture
def manager(tmp_path):
    """The socket on which systemd would listen, and the environment that names it."""
    name = f"synchrod-test-{os.getpid()}-{tmp_path.name}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(f"\0{name}")
        listener.settimeout(PATIENCE)
        given = {"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": "300000", "STATE_DIRECTORY": str(tmp_path)}
        yield lambda: listener.recv(4096).decode(), os.environ | given


def until(hear, pattern):
    return next(message for _ in range(600) if re.search(pattern, message := hear()))


@pytest.mark.parametrize("program", ["pmud", "pdcd"])
def test_a_daemon_tells_systemd_how_it_is(daemons, manager, program):
    hear, environment = manager
    source = (
        '[clock]\nkind = "simulated"' if program == "pmud" else '[[input]]\nurl = "udp-push://127.0.0.1:0"'
    )
    daemon = daemons.start(program, f"{source}\n[[output]]\nurl = 0", env=environment)
    assert hear() == "READY=1"
    until(hear, "^STATUS=(no input is )?delivering\nWATCHDOG=1$")
    daemon.process.send_signal(signal.SIGHUP)
    until(hear, "^RELOADING=1\nMONOTONIC_USEC=")
    until(hear, "^READY=1$")
    daemon.process.terminate()
    until(hear, "^STOPPING=1$")


def test_a_hung_driver_stops_the_watchdog(daemons, manager, tmp_path):
    hear, environment = manager
    (tmp_path / "sitecustomize.py").write_text(
        "import os, time, pmud.instrument as module\n"
        "def read(self, read=module.Instrument.read):\n"
        f"    while os.path.exists('{tmp_path}/hung'): time.sleep(0.05)\n"
        "    return read(self)\n"
        "module.Instrument.read = read\n"
    )
    daemons.pmud(env=environment | {"PYTHONPATH": str(tmp_path)})
    until(hear, "delivering\nWATCHDOG=1")
    (tmp_path / "hung").touch()
    try:
        until(hear, "^STATUS=no reports are being made$")
    finally:
        (tmp_path / "hung").unlink()
    until(hear, "WATCHDOG=1")

"""What an operator does on the guest: install, edit the settings, start services and read the stream."""

import contextlib
import ctypes
import itertools
import re
import struct
import subprocess
import time
from pathlib import Path

from tests.support import wire
from tests.support.processes import DIRECT
from tests.vm import truth

SETTINGS = Path("/etc/synchrod/pmud.toml")
UNITS = Path("/etc/systemd/system")
BOARD = Path("/sys/module/board/parameters")


def shell(script, check=True):
    """Run commands for at most two minutes, and return their output."""
    done = subprocess.run(
        ["sh", "-ec", script], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, timeout=120
    )
    assert done.returncode == 0 or not check, f"{script} failed: {done.stdout}"
    return done.stdout


def install():
    """Follow docs/deployment.md from its second command on, and then plug in the board."""
    shell("""
        install -D -m 644 deploy/systemd/synchrod.sysusers /etc/sysusers.d/synchrod.conf && systemd-sysusers
        install -D -m 644 -t /etc/synchrod config/pmud.toml config/pdcd.toml
        cp deploy/systemd/*.service /etc/systemd/system/
        cp deploy/udev/*.rules /etc/udev/rules.d/
        cp deploy/time/chrony.conf /etc/chrony/chrony.conf
        cp deploy/time/gpsd.default /etc/default/gpsd
        udevadm control --reload
        # The kernel must never run spin.s ahead of the interrupt threads.
        echo 0 > /sys/kernel/debug/sched/fair_server/cpu0/runtime
        modprobe --all e1000 board
        udevadm settle
        modprobe --all ad7606_spi ti-ads131e08 pps-gpio
        udevadm settle
        ip link set eth0 up promisc on
        ip link set eth1 up
    """)


def _reset_system_clock(ahead_ns):
    """Undo all steering, mark the clock as not synchronised, and set it ahead of true time."""
    offset, frequency, max_error, status = 0x1, 0x2, 0x4, 0x10
    tick = 0x4000
    pll, unsynchronised = 0x1, 0x40
    # The kernel forgets an offset that it is still slewing only while its PLL is on.
    for state in (pll, unsynchronised):
        modes = offset | frequency | max_error | status | tick
        timex = struct.pack("I4li5ll", modes, 0, 0, 16_000_000, 0, state, 0, 0, 0, 0, 0, 10_000)
        assert ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(timex, 256)) >= 0
    time.clock_settime_ns(time.CLOCK_REALTIME, truth.now_ns() + ahead_ns)


class Stream:
    """A client of pmud or pdcd, which keeps a Report of every frame."""

    def __init__(self, consumer):
        self._consumer = consumer
        self._places = truth.phase_places(consumer.start())
        self.reports = []

    def read(self, seconds):
        """Return the reports of the next frames, so many seconds of them."""
        frames = self._consumer.take(round(seconds * truth.RATE))
        reports = [truth.compare(frame, self._places) for frame in frames]
        self.reports += reports
        return reports

    def read_locked(self, within=20):
        """Read until a whole second of frames is good, and then two seconds more."""
        for _ in range(within):
            if all(report.is_good for report in self.read(1)):
                self.read(2)
                return
        raise AssertionError(f"no lock within {within} s; the last frame was {self.reports[-1]}")

    def read_unlocked(self, seconds):
        """Assert that no frame is marked good for so many seconds."""
        good = [report for report in self.read(seconds) if report.is_good]
        assert not good, f"{len(good)} frames were marked good, first {good[0]}"


class Station(contextlib.ExitStack):
    """One scenario's use of the guest. On leaving, everything that it started is stopped."""

    def __init__(self):
        super().__init__()
        self.streams = []
        self.tve_percent = 1.0
        self.set_board(convst_hz=12800, spi_khz=10000)
        # A clock that is right by chance would hide a fault.
        _reset_system_clock(ahead_ns=3_000_000)

    def set_board(self, **parameters):
        for name, value in parameters.items():
            (BOARD / name).write_text(str(value))

    def configure(self, example, devices, edits=None):
        """Install a shipped settings file, with each of `edits` replaced once, and the named drop-ins."""
        text = Path("config", example).read_text()
        for old, new in (edits or {}).items():
            assert old in text, f"{example} no longer has {old!r}"
            text = text.replace(old, new, 1)
        SETTINGS.write_text(text)
        drop_ins = " ".join(f"deploy/systemd/devices/{name}.conf" for name in devices)
        shell(f"""
            rm -rf {UNITS}/pmud.service.d
            install -D -m 644 -t {UNITS}/pmud.service.d {drop_ins}
            systemctl daemon-reload
        """)

    def start(self, *units):
        self.callback(shell, f"systemctl stop {' '.join(units)}")
        shell(f"systemctl start {' '.join(units)}")

    def connect(self, port=4712, id=7):
        stream = Stream(self.enter_context(wire.Consumer(port, id)))
        self.streams.append(stream)
        return stream

    def start_pmud(self):
        self.start("pmud")
        return self.connect()

    def log(self, unit):
        """Return what a unit has logged since it last started."""
        invocation = f"$(systemctl show --property InvocationID --value {unit})"
        return shell(f"journalctl --sync; journalctl --output cat _SYSTEMD_INVOCATION_ID={invocation}")

    def page(self, path):
        with DIRECT.open(f"http://127.0.0.1:9410{path}", timeout=10) as answer:
            return answer.read().decode()

    def metric(self, name):
        return float(re.search(rf"^{name} (.+)", self.page("/metrics"), re.MULTILINE)[1])

    def history(self):
        """Return a line for each run of frames with the same STAT."""
        lines = []
        for stream in self.streams:
            for stat, run in itertools.groupby(stream.reports, key=lambda report: report.stat):
                reports = list(run)
                start = time.strftime("%T", time.gmtime(reports[0].slot // truth.RATE))
                worst_us = max(report.time_error_us for report in reports)
                lines.append(
                    f"{start} frame {reports[0].slot % truth.RATE:2}: STAT {stat:04X} "
                    f"for {len(reports)} frames, off by up to {worst_us:.2f} us\n"
                )
        return "".join(lines)

    def verdict(self):
        reports = [report for stream in self.streams for report in stream.reports]
        assert reports, "no frame was read"
        return truth.judge(reports, self.tve_percent)

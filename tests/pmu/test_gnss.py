"""Receivers: real logs through a pty, kernel PPS against a stand-in, and real gpsd."""

import asyncio
import contextlib
import re
import signal
import socket
import struct
import subprocess
from functools import reduce
from operator import xor

import pytest

from c37118.leaps import Leap
from c37118.net.address import Address
from pmud.clocks import kernel_pps
from pmud.clocks.gnss import GpsdClock, NmeaClock
from pmud.clocks.kernel_pps import KernelPps
from pmud.clocks.nmea import NmeaReader
from pmud.clocks.receiver import Receiver
from synchrod.host_clock import HostClock
from synchrod.times import format_time, parse_time
from tests.support.links import pty, until

SECOND = 10**9
# From SOURCES.md: the first and last valid time, and whether it reaches lock.
LOGS = {
    "ublox-neo-m9n-nmea": ("2020-07-11T22:37:45", "22:38:45", True),
    "ublox-8": ("2017-01-10T00:09:41", "00:10:52", True),
    "quectel-l76k-nmea": ("2026-08-05T05:52:34", "05:53:03", True),
    "mt3339": ("2015-04-13T20:26:40", "20:27:09", True),
    "meinberg-gps164": ("2023-12-18T22:09:52", "22:11:21", True),
    "furuno_gl_ga": ("2022-07-31T12:02:13", "12:02:28", True),
    "ericsson-gru04-02-70sec": ("2026-02-12T21:37:13", "21:38:22", True),  # no fix is stated before :12's ZDA
    "firefly-II": ("2010-07-08T00:59:47", "01:00:09", True),
    "mtk-3301": ("2008-08-23T08:14:36", "08:14:39", True),
    "telit-he910": ("2019-03-12T10:51:53", "10:54:59", True),
    "gp-320fw-2019-04-07-coldboot": ("2019-04-07T00:03:45", "00:03:45", False),
    "april6_2019": ("2019-04-07T00:02:31", "00:02:31", False),
}


class Host:
    """Its monotonic clock runs 40 ppm fast. Its wall clock is not synchronised, unless a test says so."""

    def __init__(self, not_before="2026-01-01"):
        self.now, self.offset, self.clock = 1000 * SECOND, 5 * SECOND, HostClock()
        self.receiver = Receiver(
            parse_time(not_before), 1.0, 5000, lambda: self.now, lambda: self.offset, lambda: self.clock
        )

    def advance(self, seconds):
        self.now += round(seconds * 1.00004 * SECOND)

    def utc(self):
        return self.receiver.to_utc(self.now + self.offset)

    def second(self, text, pulse=True):
        """A pulse, its sentence, and on to the next pulse."""
        if pulse:
            self.receiver.on_pulse(self.now)
        self.advance(0.3)
        for report in NmeaReader().feed(text):
            self.receiver.on_report(report, self.now)
        self.advance(0.7)


def rmc(time_ns, status="A", clock=None):
    date, own = re.sub("[-:]", "", format_time(time_ns)).split("T")
    body = f"GNRMC,{clock or own[:9]},{status},,,,,,,{date[6:]}{date[4:6]}{date[2:4]},,,".encode()
    return b"$%s*%02X\r\n" % (body, reduce(xor, body))


def seconds_of(log):
    """The log's bytes, cut wherever the second in a sentence's time changes."""
    text = re.sub(rb"(?m)^#.*\n", b"", log)
    parts, start, current = [], 0, None
    for match in re.finditer(rb"\$G.(?:RMC|GGA|ZDA),(\d{6})", text):
        if current not in (None, match[1]):
            parts.append((current, text[start : match.start()]))
            start = match.start()
        current = match[1]
    return [*parts, (current, text[start:])]


@contextlib.asynccontextmanager
async def running(clock):
    task = asyncio.create_task(clock.run())
    try:
        yield
    finally:
        task.cancel()
        await asyncio.wait([task])


@pytest.fixture
def bytes_read(monkeypatch):
    sizes, feed = [], NmeaReader.feed
    monkeypatch.setattr(NmeaReader, "feed", lambda self, data: sizes.append(len(data)) or feed(self, data))
    return sizes


async def send(writer, data, bytes_read):
    for start in range(0, len(data), 1000):
        total = sum(bytes_read) + writer.write(data[start : start + 1000])
        await until(lambda total=total: sum(bytes_read) >= total)


async def wait_until_open(writer, bytes_read):
    await until(lambda: bytes_read or not writer.write(b"\n"))
    writer.write(b"\n" * 5)
    await asyncio.sleep(0.05)


def test_the_table_has_every_log(data):
    assert {path.stem for path in (data / "gnss").glob("*.log")} == set(LOGS)


@pytest.mark.parametrize("name", LOGS)
async def test_a_real_log_through_a_pty(data, name, bytes_read):
    first, last, locks = LOGS[name]
    host, seen = Host(not_before=f"{first[:4]}-01-01"), {}
    with pty() as (writer, port):
        async with running(NmeaClock(host.receiver, port, 9600, False, None)):
            await wait_until_open(writer, bytes_read)
            for label, text in seconds_of((data / "gnss" / f"{name}.log").read_bytes()):
                host.receiver.on_pulse(host.now)
                host.advance(0.5)
                await send(writer, text + b"\r\n", bytes_read)
                await asyncio.sleep(0)
                seen[label.decode()] = (host.receiver.state(), host.utc())
                host.advance(0.5)

    timed = {
        label: utc for label, (state, utc) in seen.items() if not state.no_fix and state.error_ns < 4.5e8
    }
    assert {first[11:].replace(":", ""), last.replace(":", "")} <= set(timed)
    locked = {label: utc for label, (state, utc) in seen.items() if state.locked}
    assert bool(locked) == locks
    for label in (first[11:].replace(":", ""), last.replace(":", "")):
        assert abs(timed[label] - parse_time(f"{first[:11]}{label}") - SECOND // 2) < 0.8 * SECOND
    for label, utc in locked.items():
        assert abs(utc - parse_time(f"{first[:11]}{label}") - SECOND // 2) < 2000
    if locks:
        assert last.replace(":", "") in locked
    if name.startswith("meinberg"):
        unlocked = [label for label in seen if label not in locked and label > "221000"]
        assert (unlocked[0], unlocked[-1]) == ("221015", "221037")  # three pulses after the fix is back


NOW = parse_time("2026-06-30T23:59:50")


def locked_host():
    host = Host()
    for second in range(6):
        host.second(rmc(NOW + second * SECOND))
    assert host.receiver.state().locked
    return host


def test_a_step_of_the_hosts_clock_changes_nothing():
    host = locked_host()
    host.offset -= 3600 * SECOND
    assert host.utc() == pytest.approx(NOW + 6 * SECOND, abs=100)


def test_lock_needs_both_pulses_and_a_fix():
    for pulse, status, reason in ((False, "A", "pulses have stopped"), (True, "V", "no fix")):
        host, errors = locked_host(), []
        for second in range(6, 30):
            host.advance(1e-4 * pulse)  # it pulses on, but wanders
            host.second(
                rmc(NOW - 100 * SECOND + second * SECOND, status) if pulse else rmc(NOW + second * SECOND),
                pulse,
            )
            errors.append(host.receiver.state().error_ns)
        assert not host.receiver.state().locked
        assert reason in host.receiver.state().reason
        assert errors == sorted(errors)
        assert host.utc() == pytest.approx(NOW + 30 * SECOND + 24e5 * pulse, abs=2000)


def test_a_synchronised_host_exposes_a_slip_of_one_second():
    host = locked_host()
    host.clock, host.offset = HostClock(5e6), NOW + 5 * SECOND - host.now
    assert "disagree by 1 s" in host.receiver.state().reason
    host.offset += SECOND
    assert host.receiver.state().locked


def test_an_unannounced_leap_second():
    host, midnight = locked_host(), NOW + 10 * SECOND
    for second in range(6, 10):
        host.second(rmc(NOW + second * SECOND))
    host.second(rmc(midnight - SECOND, clock="235960.00"))
    for second in range(5):
        assert (host.receiver.state().locked, host.receiver.state().leap) == (True, Leap(midnight, 1))
        host.second(rmc(midnight + second * SECOND))
        assert host.utc() == pytest.approx(midnight + (second + 1) * SECOND, abs=100)


def test_the_week_rollover_is_undone_and_logged(caplog):
    host = Host()
    for second in range(6):
        host.second(rmc(NOW - 1024 * 7 * 86_400 * SECOND + second * SECOND))
    assert host.utc() == pytest.approx(NOW + 6 * SECOND, abs=100)
    assert caplog.text.count("adding 1024 weeks") == 1


def test_the_pps_ioctl_is_the_kernels(needs, tmp_path):
    needs("gcc")
    fields = ("info.clear_sequence", "info.assert_tu.sec", "info.assert_tu.nsec", "info.clear_tu.sec")
    offsets = "".join(f'printf(" %zu", offsetof(struct pps_fdata, {field}));' for field in fields)
    source = "#include <stdio.h>\n#include <stddef.h>\n#include <sys/ioctl.h>\n#include <linux/pps.h>\n"
    source += (
        f'int main() {{ printf("%lu %zu", (unsigned long)PPS_FETCH, sizeof(struct pps_fdata)); {offsets} }}'
    )
    subprocess.run(["gcc", "-x", "c", "-o", tmp_path / "a", "-"], input=source, text=True, check=True)
    request, size, clear_sequence, seconds, nanoseconds, clear_seconds = map(
        int, subprocess.check_output(tmp_path / "a").split()
    )
    sequence = iter([7, 7, 8, 9])

    def ioctl(_, number, buffer):
        assert (number, len(buffer)) == (request, size)
        struct.pack_into("I", buffer, 0, count := next(sequence, 9))
        for layout, offset, value in (
            ("I", clear_sequence, count),
            ("q", seconds, 5),
            ("i", nanoseconds, 6),
            ("q", clear_seconds, 4),
        ):
            struct.pack_into(layout, buffer, offset, value)

    with contextlib.closing(KernelPps(tmp_path / "a", False, ioctl)) as device:
        assert [device.fetch() for _ in range(3)] == [None, None, 5 * SECOND + 6]
    sequence = iter([1, 2])
    with contextlib.closing(KernelPps(tmp_path / "a", True, ioctl)) as device:
        assert [device.fetch() for _ in range(2)] == [None, 4 * SECOND]
    assert request == kernel_pps._FETCH


@pytest.mark.parametrize("names_next", [False, True])
async def test_kernel_pulses_with_sentences_and_a_receiver_that_is_plugged_in_late(
    tmp_path, bytes_read, names_next
):
    host, stamps = Host(), []

    class Device:
        def fetch(self):
            return stamps.pop() if stamps else None

        def close(self):
            pass

    with pty() as (writer, port):
        async with running(NmeaClock(host.receiver, str(tmp_path / "gps"), 9600, names_next, Device)):
            await until(lambda: "no such file" in host.receiver.state().reason)
            (tmp_path / "gps").symlink_to(port)
            await wait_until_open(writer, bytes_read)
            for second in range(5):
                stamps.append(host.now + host.offset)
                await until(lambda: not stamps)
                host.advance(0.4)
                await send(writer, rmc(NOW + (second + names_next) * SECOND), bytes_read)
                host.advance(0.6)
            assert host.receiver.state().locked
            assert host.utc() == pytest.approx(NOW + 5 * SECOND, abs=100)


@pytest.mark.parametrize(("precision", "locks"), [(-20, True), (-10, False)])
def test_gpsds_pulses(precision, locks):
    host = Host()
    clock = GpsdClock(host.receiver, Address("127.0.0.1", 0))
    for second in range(5):
        clock.on_message(
            {"class": "TPV", "mode": 3, "time": format_time(NOW + (second - 1) * SECOND)},
            host.now - SECOND // 2,
            0,
        )
        clock_sec, clock_nsec = divmod(host.now + host.offset, SECOND)
        pps = {
            "real_sec": NOW // SECOND + second,
            "real_nsec": 0,
            "clock_sec": clock_sec,
            "clock_nsec": clock_nsec,
        }
        clock.on_message({"class": "PPS", "precision": precision, **pps}, host.now, host.offset)
        host.advance(1)
    assert clock.state().locked == locks
    assert clock.to_utc(host.now + host.offset) == pytest.approx(NOW + 5 * SECOND, abs=100 if locks else 4e8)


async def test_real_gpsd_names_the_second_but_gives_no_lock_without_pulses(data, needs):
    needs("gpsd")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    receiver = Receiver(parse_time("2020-01-01"), 1.0, 5000, read_host=HostClock)
    clock = GpsdClock(receiver, Address("127.0.0.1", port))
    with socket.create_server(("127.0.0.1", 0)) as device:
        line = ["gpsd", "-N", "-n", "-b", "-S", str(port), f"tcp://127.0.0.1:{device.getsockname()[1]}"]
        with subprocess.Popen(line, stderr=subprocess.DEVNULL) as gpsd:
            try:
                device.settimeout(60)
                with (await asyncio.to_thread(device.accept))[0] as feed:
                    async with running(clock):
                        for _, text in seconds_of((data / "gnss" / "ublox-neo-m9n-nmea.log").read_bytes()):
                            feed.sendall(text)
                            await asyncio.sleep(0.3)
                            if (state := clock.state()).error_ns < 4.5e8 and not state.no_fix:
                                break
                        assert format_time(
                            clock.to_utc(receiver.monotonic_ns() + receiver.host_offset())
                        ).startswith("2020-07-11T22:3")
                        assert (state.locked, state.reason) == (False, "no steady PPS pulses have been seen")
                        gpsd.send_signal(signal.SIGKILL)
                        await until(lambda: clock.state().reason.startswith("gpsd at"))
            finally:
                gpsd.kill()

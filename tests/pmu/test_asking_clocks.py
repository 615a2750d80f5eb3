"""What a clock's device or daemon says of itself is read back. The stand-ins answer as the real ones do."""

import contextlib
import math
import struct
import subprocess

import pytest

from c37118.net.address import Address
from pmud.clocks import ptp
from pmud.clocks.gnss import GpsdClock
from pmud.clocks.kernel_pps import KernelPps
from pmud.clocks.system import LockRule, SystemClock
from synchrod import host_clock
from synchrod.times import format_time
from tests.pmu.test_gnss import NOW, SECOND, Host
from tests.pmu.test_steered_clocks import EVE, SLAVE

STA_PLL, STA_NANO = 0x0001, 0x2000


@pytest.mark.parametrize(
    ("fields", "least_error_ns", "locks"),
    [
        ({"status": STA_PLL | STA_NANO, "offset": -20_000_000, "maxerror": 0, "esterror": 0}, 20e6, False),
        ({"status": STA_PLL | STA_NANO, "offset": 390_000_000, "maxerror": 0, "esterror": 0}, 390e6, False),
        ({"maxerror": 0, "esterror": 16_000_000}, 1e6, False),
        ({"status": STA_PLL, "offset": 300, "maxerror": 10, "esterror": 2}, 310e3, False),
        ({"maxerror": 10, "esterror": 2}, 10e3, True),
    ],
    ids=["timesyncd", "timesyncd far off", "phc2sys", "ntpd still slewing", "chrony"],
)
def test_the_kernel_vouches_only_for_a_bound_that_a_daemon_has_stated(
    monkeypatch, fields, least_error_ns, locks
):
    def adjtimex(pointer):
        for name, value in fields.items():
            setattr(pointer._obj, name, value)
        return 0

    monkeypatch.setattr(host_clock, "_adjtimex", adjtimex)
    state = SystemClock(LockRule(26e3)).state()
    assert state.locked == locks
    assert least_error_ns <= state.error_ns < least_error_ns + 0.11e9


def pmc_says(stamps="HARDWARE", more=""):
    return SLAVE.format(ingress=1).replace("SOFTWARE", stamps) + more


SPARE_PORT = (
    "\t\tportIdentity  aa-2\n\t\tportState  PASSIVE\n\t\ttimestamping  HARDWARE\n\t\tinterface  eth1\n"
)
VIRTUAL_CLOCKS = "\t\tportIdentity  aa-1\n\t\tphcIndex  5\n\t\tportIdentity  aa-2\n\t\tphcIndex  1\n"


@pytest.mark.parametrize(
    ("phc", "text", "problem"),
    [
        ("ptp0", pmc_says(), ""),
        ("by-name", pmc_says(more=SPARE_PORT), ""),
        ("ptp1", pmc_says(), 'set [clock] phc = "/dev/ptp0"'),
        ("ptp1", pmc_says(more=SPARE_PORT), 'set [clock] phc = "/dev/ptp0"'),
        ("ptp0", pmc_says(more=VIRTUAL_CLOCKS), 'set [clock] phc = "/dev/ptp5"'),
        ("ptp0", pmc_says("SOFTWARE"), "remove [clock] phc"),
        ("ptp0", pmc_says().replace("eth0", "gone0"), "cannot tell which clock"),
    ],
)
def test_only_the_card_clock_that_ptp4l_steers_is_believed(monkeypatch, tmp_path, phc, text, problem):
    (tmp_path / "by-name").symlink_to("ptp0")
    monkeypatch.setattr(ptp, "phc_index_of", {"eth0": 0, "eth1": 1}.get)
    monkeypatch.setattr(ptp, "phc_reader", lambda path: lambda: 37 * SECOND + 3_000_000)
    monkeypatch.setattr(ptp, "run_program", lambda *line: text)
    clock = ptp.PtpClock("", 0, str(tmp_path / phc), LockRule(26e3), 1.0)
    clock.poll()
    assert problem in clock.state().reason
    assert (clock.state().locked, clock.to_utc(EVE)) == ((False, EVE) if problem else (True, EVE + 3_000_000))
    assert (clock.state().error_ns == math.inf) == bool(problem)


def test_the_request_for_a_cards_clock_is_that_of_the_kernels_headers(needs, tmp_path):
    needs("gcc")
    (tmp_path / "a.c").write_text(
        "#include <stdio.h>\n#include <stddef.h>\n#include <linux/ethtool.h>\n#include <linux/sockios.h>\n"
        'int main(void) { printf("%d %d %zu %zu", SIOCETHTOOL, ETHTOOL_GET_TS_INFO,'
        " offsetof(struct ethtool_ts_info, phc_index), sizeof(struct ethtool_ts_info)); }"
    )
    subprocess.run(["gcc", "a.c", "-o", "a"], cwd=tmp_path, check=True)
    from pmud.clocks import card_clock

    ours = (card_clock._SIOCETHTOOL, card_clock._GET_TS_INFO, 8, card_clock._TS_INFO.size)
    assert tuple(map(int, subprocess.check_output([tmp_path / "a"]).split())) == ours
    assert card_clock.phc_index_of("lo") is None


def test_software_stamps_may_be_off_by_the_whole_path_delay():
    text = pmc_says("SOFTWARE").replace("meanPathDelay              0.0", "meanPathDelay   48000.0")
    assert ptp.PtpClock("", 0, None, LockRule(26e3), 1.0).interpret(text, EVE).error_ns == 48_000 + 1140


@pytest.mark.parametrize("other", [{"precision": -20}, {"precision": -10, "clock_nsec": 900_000}])
def test_a_pulse_that_gpsd_reports_for_two_devices_counts_once(other):
    host = Host()
    clock = GpsdClock(host.receiver, Address("127.0.0.1", 0))
    for second in range(12):
        fix = {"class": "TPV", "mode": 3, "time": format_time(NOW + (second - 1) * SECOND)}
        clock.on_message(fix, host.now - SECOND // 2, 0)
        pulse = {"class": "PPS", "precision": -20, "real_sec": NOW // SECOND + second, "real_nsec": 0}
        pulse["clock_sec"], pulse["clock_nsec"] = divmod(host.now + host.offset, SECOND)
        messages = [pulse | {"device": "/dev/pps0"}, pulse | {"device": "/dev/ttyAMA0"} | other]
        for message in messages[:: 1 if second % 2 else -1]:
            clock.on_message(message, host.now, host.offset)
        host.advance(1)
    assert clock.counters() == {"pulses": 12, "pulses_rejected": 0}
    assert (clock.state().locked, clock.state().reason) == (True, "the PPS pulses have stopped")


def pps_device(folder, name="pps@12.-1", path=""):
    (own := folder / "class" / "pps0").mkdir(parents=True)
    (own / "name").write_text(f"{name}\n")
    (own / "path").write_text(f"{path}\n")
    (folder / "pps0").touch()
    return folder / "pps0"


def only_asserts(_, request, buffer):
    struct.pack_into("I", buffer, 0, 7)
    struct.pack_into("i", buffer, 40, 0x1011)  # the mode of pps-gpio


def test_an_edge_that_the_driver_does_not_capture_is_named(tmp_path):
    path = pps_device(tmp_path)
    with contextlib.closing(KernelPps(path, False, only_asserts, tmp_path / "class")) as device:
        assert device.fetch() is None
    falling = KernelPps(path, True, only_asserts, tmp_path / "class")
    with contextlib.closing(falling), pytest.raises(ValueError, match="remove pps_edge"):
        falling.fetch()


@pytest.mark.parametrize(
    ("name", "path", "words"),
    [("ptp0", "", "network card"), ("ktimer", "", "timer"), ("usbserial0", "/dev/ttyUSB0", "USB")],
)
def test_pulses_that_are_not_a_receivers_own_are_refused(tmp_path, name, path, words):
    with pytest.raises(ValueError, match=words):
        KernelPps(pps_device(tmp_path, name, path), False, only_asserts, tmp_path / "class")

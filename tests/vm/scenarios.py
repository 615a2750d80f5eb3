"""The scenarios. Each runs in the guest, and every frame that it reads is judged afterwards."""

import itertools
import re
from pathlib import Path

from tests.vm import senders
from tests.vm.station import SETTINGS, UNITS, shell

SCENARIOS = {}
KERNEL_PPS = 'kind = "nmea"\nport = "/dev/ttyAMA0"\npps = "/dev/pps0"'
STAMP_DELAY_US = 25  # as pmud probe measures it with SPI at 10 MHz


def scenario(function):
    SCENARIOS[function.__name__.replace("_", "-")] = function
    return function


def _configure_stamps(station, clock, devices, delay_us=STAMP_DELAY_US):
    """Set up the AD7606 to be timed by the kernel's stamps, with the given keys for [clock]."""
    example = Path("config/pmud-iio.toml").read_text()
    shipped_clock = example[example.index("[clock]") : example.index("[[channel]]")]
    delay = "" if delay_us is None else f"stamp_delay_us = {delay_us}\n"
    # A quarter of the rate makes the emulation much quicker.
    station.set_board(convst_hz=3200)
    edits = {shipped_clock: f"{delay}[clock]\n{clock}\n", "sample_rate = 12800": "sample_rate = 3200"}
    station.configure("pmud-iio.toml", ["iio", *devices], edits)


def _start_ptp4l(station):
    drop_in = UNITS / "ptp4l@.service.d/station.conf"
    drop_in.parent.mkdir(exist_ok=True)
    drop_in.write_text(
        "[Service]\nGroup=synchrod\nUMask=0007\nExecStart=\nExecStart=/usr/sbin/ptp4l -i %I -S -2 -s "
        "--logSyncInterval -3 --pi_proportional_const 0.7 --pi_integral_const 0.03\n"
    )
    shell("systemctl daemon-reload")
    station.enter_context(senders.running(senders.Grandmaster().serve))
    station.start("ptp4l@eth1")


@scenario
def ad7606(station):
    station.tve_percent = 0.1
    station.configure("pmud-iio.toml", ["iio", "serial"])
    station.start_pmud().read_locked()


@scenario
def ad7606_kernel_pps(station):
    _configure_stamps(station, KERNEL_PPS, ["serial"])
    station.start_pmud().read_locked()


@scenario
def ad7606_unknown_delay(station):
    station.set_board(spi_khz=2000)
    _configure_stamps(station, KERNEL_PPS, ["serial"], delay_us=None)
    station.start_pmud().read_unlocked(8)
    status = station.page("/status")
    assert "stamp_delay_us" in status, status


@scenario
def ad7606_probed_delay(station):
    station.set_board(spi_khz=2000)
    _configure_stamps(station, f'{KERNEL_PPS}\npps_channel = "voltage7"', ["serial"], delay_us=None)
    probe = f"NUMBA_CACHE_DIR=/var/cache/pmud /opt/synchrod/bin/pmud probe -c {SETTINGS} --seconds 8"
    findings = shell(probe, check=False)
    advice = re.search(r"set\s+stamp_delay_us\s+=\s+([\d.]+)", findings)
    assert advice, findings
    _configure_stamps(station, KERNEL_PPS, ["serial"], delay_us=advice[1])
    station.start_pmud().read_locked()


@scenario
def ads131e08(station):
    station.tve_percent = 0.1
    station.configure("pmud-ads131e08.toml", ["iio", "serial"])
    station.start_pmud().read_locked()


@scenario
def gpsd(station):
    _configure_stamps(station, 'kind = "gpsd"', [])
    station.start("gpsd.socket", "gpsd")
    station.start_pmud().read_locked(within=30)
    assert station.metric("pmud_pulses_rejected_total") == 0


@scenario
def chrony(station):
    _configure_stamps(station, 'kind = "chrony"', [])
    station.start("chrony", "gpsd.socket", "gpsd")
    station.start_pmud().read_locked(within=60)


@scenario
def ptp4l(station):
    _configure_stamps(station, 'kind = "ptp"', ["ptp"])
    _start_ptp4l(station)
    station.start_pmud().read_locked(within=60)


@scenario
def ptp4l_stray_phc(station):
    _configure_stamps(station, 'kind = "ptp"\nphc = "/dev/ptp0"', ["ptp"])
    _start_ptp4l(station)
    stream = station.start_pmud()
    for _ in range(15):
        stream.read_unlocked(2)
        if "remove [clock] phc" in station.log("pmud"):
            break
    else:
        raise AssertionError("the log does not say what to change")
    stream.read_unlocked(5)


@scenario
def timesyncd(station):
    _configure_stamps(station, 'kind = "system"', [])
    Path("/etc/systemd/timesyncd.conf").write_text("[Time]\nNTP=127.0.0.1\nFallbackNTP=\n")
    answered = []
    station.enter_context(senders.running(senders.ntp_server, answered))
    stream = station.start_pmud()
    station.start("systemd-timesyncd")
    # It adjusts the clock once at each start.
    for _ in range(4):
        stream.read_unlocked(2)
        shell("systemctl reset-failed systemd-timesyncd; systemctl restart systemd-timesyncd")
    assert len(answered) >= 4
    assert "NTPSynchronized=yes" in shell("timedatectl show")


@scenario
def sv_vlan(station):
    station.tve_percent = 0.1
    station.configure("pmud-sv.toml", ["sampled-values"])
    station.start("pmud")
    station.enter_context(senders.running(senders.merging_unit, 100))
    station.connect().read_locked()


@scenario
def late_serial(station):
    station.tve_percent = 0.1
    station.configure("pmud-serial.toml", ["serial"])
    station.start("chrony", "gpsd.socket", "gpsd")
    stream = station.start_pmud()
    stream.read_unlocked(2)
    assert not Path("/dev/ttyACM0").exists()
    # The kernel's USB gadget plays the board, so the host's side is the real cdc_acm.
    shell("modprobe --all dummy_hcd g_serial; udevadm settle")
    station.callback(shell, "modprobe --remove g_serial dummy_hcd")
    station.enter_context(senders.running(senders.serial_adc, "/dev/ttyGS0"))
    stream.read_locked(within=60)


@scenario
def late_iio(station):
    _configure_stamps(station, KERNEL_PPS, ["serial"])
    driver = Path("/sys/bus/spi/drivers/ad7606")
    (driver / "unbind").write_text("spi0.0")
    try:
        stream = station.start_pmud()
        stream.read_unlocked(2)
    finally:
        (driver / "bind").write_text("spi0.0")
    stream.read_locked()


@scenario
def reload(station):
    _configure_stamps(station, KERNEL_PPS, ["serial"])
    station.start("pdcd")
    stream = station.start_pmud()
    stream.read_locked()
    concentrated = station.connect(4722, id=100)
    locked_from = len(stream.reports)

    SETTINGS.write_text(SETTINGS.read_text() + '\n[[output]]\nurl = "tcp://127.0.0.1:4713"\n')
    shell("systemctl reload pmud pdcd")
    SETTINGS.write_text("wrong")
    shell("! systemctl reload pmud")
    last_slot = station.connect(4713).read(1)[-1].slot

    for client in (stream, concentrated):
        while not client.reports or client.reports[-1].slot < last_slot:
            client.read(1)
    for reports in (stream.reports[locked_from:], concentrated.reports):
        # Starting a program can cost the driver a scan, which spoils two frames. An overflow spoils more.
        validity = "".join("v" if report.is_valid else "-" for report in reports)
        assert "-" * 6 not in validity, "the sampling was held up during the reload"
        assert all(b.slot == a.slot + 1 for a, b in itertools.pairwise(reports)), "frames were lost"

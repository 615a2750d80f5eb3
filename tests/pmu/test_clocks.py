import math
import re
import subprocess

import numpy as np
import pytest

from pmud.clocks.base import ClockState, time_bits
from pmud.clocks.system import LockRule, SystemClock
from pmud.clocks.timebase import TimeBase
from pmud.sources.base import Mark
from pmud.sources.paced import PacedSource
from pmud.sources.simulator import Simulator, SimulatorSettings
from synchrod.host_clock import HostClock, read_host_clock

SECOND = 10**9
NOW = 1_800_000_000 * SECOND


@pytest.mark.parametrize(
    ("state", "tagging_error", "stat", "quality"),
    [
        (ClockState(True, 0.0), 50, 0x0040, 0),
        (ClockState(True, 60.0), 50, 0x0080, 0),
        (ClockState(True, None), 0, 0x0000, 0),
        (ClockState(True, 0.0), 50_000, 0x2100, 6),
        (ClockState(False, 5e5, NOW - 5 * SECOND), 0, 0x2140, 7),
        (ClockState(False, 5e6, NOW - 50 * SECOND), 0, 0x2190, 8),
        (ClockState(False, 5e9, NOW - 500 * SECOND), 0, 0x21E0, 11),
        (ClockState(), 0, 0x21F0, 15),
    ],
)
def test_time_bits_follow_the_standards_tables(state, tagging_error, stat, quality):
    bits = time_bits(state, np.array([NOW]), np.array([float(tagging_error)]))
    assert (bits[0][0], bits[1][0]) == (stat, quality)


def test_the_system_clock_is_locked_only_within_the_kernels_bound():
    errors = iter([math.inf, 3e6, 5e3, math.inf])
    clock = SystemClock(LockRule(26e3, lambda: NOW), lambda: HostClock(next(errors)))
    states = [clock.state() for _ in range(4)]
    assert [state.locked for state in states] == [False, False, True, False]
    assert [state.error_ns for state in states] == [math.inf, 3e6, 5e3, math.inf]
    assert (states[1].locked_until_ns, states[3].locked_until_ns) == (None, NOW)


def test_the_kernels_state_is_read_as_busybox_reads_it(needs):
    needs("busybox")
    printed = subprocess.run(["busybox", "adjtimex"], capture_output=True, text=True, check=True).stdout
    fields = dict(re.findall(r"(\w+): +(\d+)", printed))
    if int(fields["status"]) & 0x40:
        assert read_host_clock().error_ns == math.inf
    else:
        unstated_ns = 0 if 0 < int(fields["esterror"]) <= int(fields["maxerror"]) else 1e8
        assert read_host_clock().error_ns == pytest.approx(
            int(fields["maxerror"]) * 1000 + unstated_ns, abs=1e8
        )


def test_the_time_base_learns_the_rate_and_its_bound_holds():
    random, true_rate = np.random.default_rng(1), 4800 * (1 + 70e-6)
    timebase = TimeBase(4800, 100e-6)
    for second in range(20):
        jitter = random.uniform(-1e-6, 1e-6)
        assert timebase.add(Mark((second + jitter) * true_rate, NOW + second * SECOND, 1000))
        ahead = second + np.array([0.1, 0.9, 30])
        times = NOW + (ahead * SECOND).astype(np.int64)
        miss_ns = np.abs(timebase.at(times)[0] / true_rate - ahead) * 1e9
        assert (miss_ns <= timebase.at(times)[1]).all()
    assert timebase.rate == pytest.approx(true_rate, rel=1e-6)
    assert timebase.at(times)[1][1] < 3000


class Host:
    now = NOW

    def sleep(self, seconds):
        self.now += round(seconds * SECOND)


def test_pacing_follows_the_clock_and_survives_its_steps():
    host, settings = Host(), SimulatorSettings(kind="simulator", clock_ppm=500)
    source = PacedSource(lambda now, began: Simulator(settings, 50, now, began), lambda: host.now, host.sleep)
    for _ in range(100):
        block = source.read(96)
    assert (block.first, host.now - NOW) == (9504, pytest.approx(9599 / 4802.4 * SECOND, abs=10))
    for step in (3600, -7200):
        host.now += step * SECOND
        before = host.now
        assert source.read(96).first == 0
        assert host.now - before < 0.03 * SECOND

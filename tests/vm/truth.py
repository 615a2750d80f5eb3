"""The signal that every imitated device carries, and the judge of the frames that pmud makes from it.

The mains is 230 V at 50.13 Hz, and phase A peaks at the start of 1970. Because it is off nominal, an error of
whole cycles or whole seconds also turns the phasor. board.c makes the same signal.
"""

import cmath
import math
import struct
import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from tests.support import wire

SECOND = 10**9
MILLIHERTZ = 50_130
VOLTS = 230.0
RATE = 50  # frames/s, and also the nominal frequency
PHASES = ("VA", "VB", "VC")

# STAT bits 6 to 8. The other codes claim no more than the synchronised flag does.
CLAIMED_US = {1: 0.1, 2: 1.0, 3: 10.0}
SYNCHRONISED_US = 26.0
DATA_ERROR = 0xC000
UNSYNCHRONISED = 0x2000


@cache
def _epoch_ns():
    return int(Path("/sys/module/board/parameters/epoch_ns").read_text())


def now_ns():
    """Return true time, which no daemon can step or slew."""
    return time.clock_gettime_ns(time.CLOCK_MONOTONIC_RAW) + _epoch_ns()


def _angle(true_ns, phase):
    turns = true_ns * MILLIHERTZ % (1000 * SECOND) / (1000 * SECOND)
    return math.tau * (turns - phase / 3)


def volts(true_ns, phase):
    """Return the instantaneous voltage of phase 0, 1 or 2."""
    return VOLTS * math.sqrt(2) * math.cos(_angle(true_ns, phase))


@dataclass(frozen=True)
class Report:
    """One data frame beside the truth. Each error is that of the worst phase."""

    slot: int
    stat: int
    tve_percent: float
    time_error_us: float

    @property
    def is_valid(self):
        return not self.stat & DATA_ERROR

    @property
    def is_good(self):
        return self.is_valid and not self.stat & UNSYNCHRONISED

    @property
    def claimed_us(self):
        return CLAIMED_US.get(self.stat >> 6 & 7, SYNCHRONISED_US)


def phase_places(config):
    """Return the places of VA, VB and VC among the phasors of a CFG-2 frame's first PMU."""
    format, count = struct.unpack_from(">HH", config, 38)
    assert format & 3 == 3, "the phasors are not float and polar"
    names = [config[46 + 16 * place :][:16].decode().strip().upper() for place in range(count)]
    return [names.index(name) for name in PHASES]


def compare(frame, places):
    """Return the Report for a data frame."""
    slot = wire.slot_of(frame, RATE)
    soc, fracsec = struct.unpack_from(">II", frame, 6)
    stamp_ns = soc * SECOND + (fracsec & 0xFFFFFF) * 1000
    assert stamp_ns * RATE == slot * SECOND, "a stamp is not on a reporting instant"
    ratios = []
    for phase, place in enumerate(places):
        measured = cmath.rect(*struct.unpack_from(">ff", frame, 16 + 8 * place))
        # At a reporting instant, the nominal cosine is at its peak.
        ratios.append(measured / cmath.rect(VOLTS, _angle(stamp_ns, phase)))
    stat = int.from_bytes(frame[14:16])
    if any(cmath.isnan(ratio) for ratio in ratios):
        return Report(slot, stat, math.inf, math.inf)
    worst_angle = max(abs(cmath.phase(ratio)) for ratio in ratios)
    return Report(
        slot,
        stat,
        tve_percent=100 * max(abs(ratio - 1) for ratio in ratios),
        time_error_us=worst_angle / math.tau / MILLIHERTZ * 1e9,
    )


def judge(reports, tve_percent):
    """Assert that each good frame is within its claimed time error and the TVE, and return a summary."""
    good = [report for report in reports if report.is_good]
    for report in good:
        assert report.time_error_us <= report.claimed_us, f"beyond its {report.claimed_us} us: {report}"
        assert report.tve_percent <= tve_percent, f"beyond a TVE of {tve_percent} %: {report}"
    summary = f"{len(good)} of {len(reports)} frames good"
    if not good:
        return summary
    return (
        f"{summary}, TVE {max(report.tve_percent for report in good):.4f} %, "
        f"time error {max(report.time_error_us for report in good):.2f} us, "
        f"claimed {min(report.claimed_us for report in good):g} us"
    )

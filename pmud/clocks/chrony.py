"""The host's clock, as chrony steers and judges it."""

import math
import time

from c37118.leaps import leap_tonight
from pmud.clocks.polled import PolledClock, Reading, run_program
from pmud.clocks.system import LockRule

_LEAP_STEPS = {"Normal": 0, "Insert second": 1, "Delete second": -1}
_LOCAL_REFERENCE = "7F7F0101"  # chrony's `local` directive: the host follows itself
_MISSED_UPDATES = 3


class ChronyClock(PolledClock):
    def __init__(self, socket: str | None, rule: LockRule, holdover_ppm: float) -> None:
        super().__init__(rule, holdover_ppm)
        self._line = ("chronyc", *(("-h", socket) if socket else ()), "-n", "-c", "tracking")

    def ask(self) -> Reading:
        return read_tracking(run_program(*self._line), time.time_ns())


def read_tracking(text: str, now_ns: int) -> Reading:
    fields = text.strip().split(",")
    if len(fields) < 14:
        raise ValueError(f"chronyc's answer is not understood: {text.strip()[:80]!r}")
    if fields[13] not in _LEAP_STEPS or fields[0].upper() == _LOCAL_REFERENCE:
        return Reading(math.inf, "chrony is not synchronised")
    updated, offset, delay, dispersion, interval = (float(fields[index]) for index in (3, 4, 10, 11, 12))
    # It goes on saying "Normal" long after its source has gone.
    is_stale = now_ns / 1e9 + offset - updated > _MISSED_UPDATES * max(interval, 1.0) + 2
    return Reading(
        (abs(offset) + dispersion + delay / 2) * 1e9,
        "chrony's source has stopped" if is_stale else "",
        leap_tonight(now_ns, _LEAP_STEPS[fields[13]]),
    )

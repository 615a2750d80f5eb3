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
    """The host's clock, with the error bound that `chronyc tracking` gives."""

    def __init__(self, socket: str | None, rule: LockRule, holdover_ppm: float) -> None:
        super().__init__(rule, holdover_ppm)
        socket_option = ("-h", socket) if socket else ()
        self._command = ("chronyc", *socket_option, "-n", "-c", "tracking")

    def ask(self) -> Reading:
        """Run `chronyc tracking`, and return what it says of the host's clock."""
        return read_tracking(run_program(*self._command), time.time_ns())


def read_tracking(text: str, now_ns: int) -> Reading:
    """Return the error bound and leap second in chronyc's CSV answer. Raises ValueError for other text."""
    fields = text.strip().split(",")
    if len(fields) < 14:
        raise ValueError(f"chronyc's answer is not understood: {text.strip()[:80]!r}")
    reference, leap_status = fields[0], fields[13]
    if leap_status not in _LEAP_STEPS or reference.upper() == _LOCAL_REFERENCE:
        return Reading(math.inf, "chrony is not synchronised")
    updated, offset, delay, dispersion, interval = (float(fields[index]) for index in (3, 4, 10, 11, 12))
    # chrony goes on saying "Normal" long after its source has gone.
    is_stale = now_ns / 1e9 + offset - updated > _MISSED_UPDATES * max(interval, 1.0) + 2
    return Reading(
        (abs(offset) + dispersion + delay / 2) * 1e9,
        "chrony's source has stopped" if is_stale else "",
        leap_tonight(now_ns, _LEAP_STEPS[leap_status]),
    )

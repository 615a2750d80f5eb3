"""A simulated receiver that loses its fix now and then."""

import time

from c37118.timing import SECOND
from pmud.clocks.base import Clock, ClockState
from pmud.interval import PeriodicInterval


class InterruptedClock(Clock):
    """A clock that is exact, except during each outage, when its error grows by `holdover_ppm`."""

    def __init__(self, outage: PeriodicInterval, holdover_ppm: float) -> None:
        self._outage = outage
        self._holdover_ppm = holdover_ppm

    def state(self) -> ClockState:
        """Return the state for the host's present time within the hour."""
        now_ns = time.time_ns()
        lost_for = (now_ns % (3600 * SECOND) / 1e9 - self._outage.at) % self._outage.every
        if lost_for >= self._outage.duration:
            return ClockState(True, 0.0)
        error_ns = lost_for * self._holdover_ppm * 1e3
        since_ns = now_ns - round(lost_for * 1e9)
        return ClockState(False, error_ns, since_ns, "the simulated receiver has lost its fix")

"""A clock's state, and the one function that turns it into STAT and time quality bits."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from c37118.status import Stat, TimeQuality

LOCK_LIMIT_NS = 26_000.0  # 1 % TVE at 60 Hz
_DECADES_NS = 10.0 ** np.arange(11)  # the limits of time quality codes 1 to 11
_UNLOCKED_STEPS_NS = np.array([10, 100, 1000]) * 10**9


@dataclass(frozen=True)
class ClockState:
    locked: bool = False
    error_ns: float | None = math.inf  # bound against UTC; None: locked on somebody's word, with no figure
    last_locked_ns: int | None = None  # read when not locked; None: never
    reason: str = ""  # why it is not locked


class Clock(Protocol):
    def state(self) -> ClockState: ...


@dataclass(frozen=True)
class FixedClock:
    """A clock whose state is given: the simulated one, and that of a recording."""

    fixed: ClockState

    def state(self) -> ClockState:
        return self.fixed


def time_bits(
    state: ClockState, times_ns: NDArray[np.int64], tagging_error_ns: NDArray[np.float64]
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """STAT bits 13 and 8-4, and the time quality byte, for reports with these time-base errors."""
    decades = _DECADES_NS.searchsorted(tagging_error_ns + (state.error_ns or 0.0), side="right")
    stat = np.minimum(np.maximum(decades - 1, 1), 7) << 6
    if state.error_ns is None:
        stat[tagging_error_ns == 0] = 0
    lost = tagging_error_ns > (LOCK_LIMIT_NS if state.locked else -1.0)
    quality = np.zeros(len(stat), np.int64)
    if lost.any():
        quality[lost] = np.where(decades < len(_DECADES_NS), decades + 1, TimeQuality.FAILED)[lost]
        stat[lost] |= Stat.SYNC_LOST
    if not state.locked:
        since_ns = times_ns - (-(10**12) if state.last_locked_ns is None else state.last_locked_ns)
        stat |= _UNLOCKED_STEPS_NS.searchsorted(since_ns, side="right") << 4
    return stat, quality

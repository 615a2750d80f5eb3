"""One event while it lasts: the evidence that it gathers second by second, and when it is over.

An event belongs to one kind of signal, such as voltage, and its arrays have a place for each PMU that has
such a signal. A statistic stays high for a whole window after its cause, so a second disturbance can come
while the first event is still open. The second then *supersedes* the first, and what the first has left in
the statistics counts as usual.
"""

from typing import NamedTuple

import numpy as np

from c37118.row import Values
from pdcd.applications.localization import WIDE, Evidence, Verdict
from pdcd.applications.statistics import DEVIATION, WAVELET, hop_for, quantile
from pdcd.model.arrays import Integers, Mask
from pdcd.model.records import Record

#: An excursion lasts until its statistic is below this share of the threshold.
HYSTERESIS = 0.7
_LEAST_HOPS = 2  # above the threshold, before an event is reported
_CALM_TO_END = 2  # s
_OWN_BEGINNING = 3  # s in which whatever follows belongs to an event
_ABRUPT = 2.0  # times its threshold, at which a calm signal begins another event
_OVER_LEFTOVER = 1.5  # times what a superseded event has left, to be in excursion again
_SLOW = 3.0  # a frequency whose deviation is so many times its wavelet energy drifts, and does not swing


class Observation(NamedTuple):
    """One second of all the signals of one kind. Statistics and thresholds are per unit."""

    end: int  # the slot after the second
    rate: int
    statistics: Values  # by statistic, hop and signal
    values: Values  # by slot and signal: the second, and the window before it
    limits: Values  # the thresholds, by statistic and signal
    previous_peaks: Values  # of the second before, by statistic and signal

    @property
    def hop_slots(self) -> Integers:
        """The last slot of each hop."""
        hops = self.statistics.shape[1]
        return self.end - 1 - hop_for(self.rate) * np.arange(hops)[::-1]

    def shares(self, leftover: Values) -> Values:
        """Return the statistics as shares of their thresholds, which an earlier event may have raised."""
        limits = np.maximum(self.limits, _OVER_LEFTOVER * leftover)
        return np.asarray(self.statistics / limits[:, np.newaxis])

    def is_drift(self) -> bool:
        """Return whether most signals drift away. In frequency, that is an event of the whole system."""
        wavelet, deviation = self.statistics[:, -1]
        limits = self.limits[DEVIATION]
        drifting = int(((deviation > limits) & (deviation > _SLOW * wavelet)).sum())
        judged = int(np.count_nonzero(~np.isnan(deviation / limits)))
        return drifting >= 2 and 2 * drifting > judged


class OpenEvent:
    """An event that has begun. Two-dimensional arrays are by statistic and signal."""

    def __init__(self, start: int, leftover: Values) -> None:
        self.start = start  # slot
        self.last = start  # the last slot in excursion
        self.leftover = leftover  # the statistics that a superseded event has left, or 0
        self.is_drift = False
        self.excited = np.zeros(leftover.shape, bool)
        self.verdict: Verdict | None = None
        self.record: Record | None = None  # None until the event has been reported
        self._hops_over = 0
        self._peaks = np.zeros(leftover.shape)
        self._likeness = np.zeros(leftover.shape[1])
        self._healthy = np.zeros(leftover.shape[1], bool)

    @classmethod
    def begin(cls, second: Observation, leftover: Values) -> "OpenEvent | None":
        """Return an event that starts at the first hop over a threshold, or None if there is no such hop."""
        is_over = (second.shares(leftover) > 1).any(axis=(0, 2))
        if not is_over.any():
            return None
        return cls(int(second.hop_slots[is_over.argmax()]), leftover)

    def add(self, second: Observation, is_drift: bool) -> None:
        """Add a second to the evidence."""
        shares = second.shares(self.leftover)
        self._hops_over += int((shares > 1).any(axis=(0, 2)).sum())
        if is_drift:
            self.is_drift = True
        self.excited |= (shares > 1).any(axis=1)
        self._healthy |= ~np.isnan(shares).all(axis=(0, 1))
        self._note_peaks(np.fmax.reduce(second.statistics, axis=1), second.values)
        lasts = ((shares > HYSTERESIS) & self.excited[:, np.newaxis]).any(axis=(0, 2))
        if lasts.any():
            self.last = int(second.hop_slots[np.flatnonzero(lasts)[-1]])

    def _note_peaks(self, peaks: Values, values: Values) -> None:
        """Keep the highest peaks. At a new highest of all, compare each signal's shape with that signal's."""
        statistic = self.telling_statistic
        excited = self.excited[statistic]
        new_peaks = np.where(excited, np.nan_to_num(peaks[statistic]), 0)
        if new_peaks.max() > self._peaks[statistic, excited].max():
            centred = np.nan_to_num(values - quantile(values, 0.5))
            centred -= centred.mean(axis=0)
            shapes = centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
            self._likeness = shapes.T @ shapes[:, new_peaks.argmax()]
        self._peaks = np.fmax(self._peaks, peaks)

    @property
    def is_confirmed(self) -> bool:
        """Whether the event has been over a threshold often enough to be reported."""
        return self._hops_over >= _LEAST_HOPS

    @property
    def telling_statistic(self) -> int:
        """The statistic to localize by. Wavelet energy goes first: it is blind to drift that all share."""
        if self.is_drift and self.excited[DEVIATION].any():
            return DEVIATION
        return WAVELET if self.excited[WAVELET].any() else DEVIATION

    def has_ended(self, second: Observation) -> bool:
        """Return whether the signals have been calm for long enough by the end of this second."""
        return second.end - self.last > _CALM_TO_END * second.rate

    def is_superseded(self, second: Observation, is_drift: bool, window_s: int) -> bool:
        """Return whether another event begins: abruptly at calm signals, or as a drift well after this."""
        age = second.end - self.start
        if self.is_drift or age <= (_OWN_BEGINNING + 1) * second.rate:
            return False
        was_raised = (second.previous_peaks > HYSTERESIS * second.limits).any(axis=0)
        is_calm = ~self.excited.any(axis=0) & ~was_raised
        if (second.statistics[:, -1] > _ABRUPT * second.limits)[:, is_calm].any():
            return True
        is_narrow = self.verdict is not None and self.verdict.scope != WIDE
        return is_drift and is_narrow and age > window_s * second.rate

    def affected(self, limits: Values) -> Mask:
        """Return the signals that this event, or the one that it superseded, has put in excursion."""
        return np.asarray((self.excited | (self.leftover > limits)).any(axis=0))

    def evidence(self, levels: Values) -> Evidence:
        """Return the evidence so far, given the usual levels by statistic and signal."""
        statistic = self.telling_statistic
        peaks = self._peaks[statistic]
        usual = np.fmax(levels[statistic], self.leftover[statistic])
        excesses = np.sqrt(np.maximum(peaks**2 - usual**2, 0))
        return Evidence(self._healthy, np.asarray(self.excited.any(axis=0)), peaks, excesses, self._likeness)

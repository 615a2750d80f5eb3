"""The thresholds of the event detector. A signal is *in excursion* while a statistic is over its threshold.

With `auto`, each signal's threshold is a margin times the 99th percentile of its own last half hour. Events
must be kept out of that history, or one event would hide the next. The first minute has no threshold to
find them by, so `_without_events` cuts out whatever is far above its quietest seconds. Later, each second
waits a while before it is learned, and is dropped if an event begins meanwhile.

`percentile`, `3sd` and `3sd-printed` are the methods of the thesis (Aalam 2023). They learn from all data,
and pool the PMUs into one threshold for each kind of signal. `fixed` learns nothing.
"""

from collections import deque
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from c37118.row import Values
from pdcd.applications.backlog import rekeyed
from pdcd.applications.statistics import DEVIATION, STATISTICS, WAVELET, quantile
from pdcd.model.arrays import Integers, Mask
from pdcd.settings.applications import EventSettings, EventSignal

#: A PMU's label, and which of its signals is meant.
Key = tuple[str, EventSignal]

#: The least that a learned threshold can be, for each statistic: per unit, Hz and Hz/s.
_FLOORS = {"voltage": (5e-5, 3e-4), "frequency": (5e-4, 5e-3), "rocof": (0.01, 0.01)}
#: The most that the deviation's threshold can be while its history is short, unless noise asks for more.
_CEILINGS = {"voltage": 0.01, "frequency": 0.03, "rocof": np.inf}
_SHORT_HISTORY = 120  # s
_HISTORY = 1800  # s
_LAG = 20  # s that a value waits before it is learned, so that an event's slow beginning is not
_WANDERS = 2.0  # a deviation this far above the wavelet energy is slow, and a minute shows little of it
_NEW_NORMAL = 300  # s of excursion, after which the excursion is learned too

# For the first look. By statistic, no quiet value is so many times the lower quartile, or the least value.
_EVIDENT_OVER_QUARTILE = np.array([[3.0], [5.0]])
_EVIDENT_OVER_LEAST = np.array([[4.0], [12.0]])
_CALM = 2.0  # times the least value; an evident event lasts while the values are higher
_FLANK = 3  # s on each side of an event, which are left out too


class Thresholds:
    """Learns the thresholds. Arrays are by statistic and signal; voltages are per unit of each PMU's own."""

    def __init__(self, settings: EventSettings) -> None:
        self._settings = settings
        self._is_auto = settings.threshold == "auto"
        self._keys: Sequence[Key] = ()
        self._history = np.full((_HISTORY, len(STATISTICS), 0), np.nan, np.float32)  # a ring, by second
        self._seconds = 0  # that have been stored
        self._waiting: deque[Values] = deque()
        self._excited_for = np.zeros(0)  # s, by signal
        self.limits = np.empty((len(STATISTICS), 0))  # the learned thresholds; NaN while not known
        self.levels = np.empty((len(STATISTICS), 0))  # the usual values, likewise

    def follow(self, keys: Sequence[Key]) -> None:
        """Change to these signals. Those that stay keep their history and their thresholds."""
        old, self._keys = self._keys, keys
        self._history = rekeyed(self._history, old, keys)
        self.limits = rekeyed(self.limits, old, keys)
        self.levels = rekeyed(self.levels, old, keys)
        self._waiting = deque(rekeyed(second, old, keys) for second in self._waiting)
        self._excited_for = rekeyed(self._excited_for, old, keys, 0)
        self._kinds = np.array([kind for _, kind in keys])
        self._floors = np.array([_FLOORS[kind] for _, kind in keys]).reshape(-1, len(STATISTICS)).T
        self._ceilings = np.array([_CEILINGS[kind] for _, kind in keys])

    def forget(self, signals: Mask) -> None:
        """Drop all that was learned about these signals."""
        self._history[..., signals] = np.nan
        for array in (self.limits, self.levels, *self._waiting):
            array[..., signals] = np.nan

    def begin(self, seconds: Sequence[Values]) -> None:
        """Learn from the first seconds' statistics, which may well hold an event."""
        for statistics in seconds:
            self._store(self._of_second(statistics))
        self._update(least_seconds=1)

    def learn(self, statistics: Values, excited: Mask) -> None:
        """Learn from a further second's statistics. `excited` says which signals are in an event."""
        self._excited_for = np.where(excited, self._excited_for + 1, 0)
        self._waiting.append(self._of_second(statistics))
        is_event = excited & (self._excited_for < _NEW_NORMAL)
        if self._is_auto and is_event.any():
            for second in self._waiting:
                second[:, is_event] = np.nan
        if len(self._waiting) > _LAG:
            self._store(self._waiting.popleft())
            interval = 10 if self._seconds < 600 else 60  # s; a long history changes slowly
            if self._seconds % interval == 0:
                self._update(least_seconds=self._settings.learn_s - self._settings.window_s)

    def in_force(self, bases: Values, with_stand_ins: bool = True) -> Values:
        """Return the thresholds to judge by, with NaN where a signal is not judged by a statistic.

        `bases` has each signal's 1 per unit. A stand-in is a high threshold for a signal that has not
        learned its own yet, so that gross events are seen meanwhile.
        """
        settings = self._settings
        limits = self.limits
        if self._is_auto and with_stand_ins:
            limits = limits.copy()
            limits[DEVIATION] = np.where(np.isnan(limits[DEVIATION]), 3 * self._ceilings, limits[DEVIATION])
        elif settings.threshold == "fixed":
            given = [
                [getattr(fixed, kind) for _, kind in self._keys]
                for fixed in (settings.wavelet, settings.deviation)
            ]
            limits = np.array(given, float) / bases
        is_used = [[name in settings.statistics] for name in STATISTICS]
        return np.where(is_used, limits, np.nan)

    def _of_second(self, statistics: Values) -> Values:
        """Return what is kept of a second: the peak over its hops, or for the thesis the last hop."""
        if self._is_auto:
            return np.asarray(np.fmax.reduce(statistics, axis=1))
        return statistics[:, -1].copy()

    def _store(self, second: Values) -> None:
        self._history[self._seconds % _HISTORY] = second
        self._seconds += 1

    def _update(self, least_seconds: int) -> None:
        """Compute the thresholds anew. A signal gets its first when it has so many seconds of history."""
        history = self._history[: self._seconds]
        counts = np.count_nonzero(~np.isnan(history), axis=0)
        is_ready = (counts >= least_seconds) | (~np.isnan(self.limits) & (counts > 0))
        is_first = (is_ready & np.isnan(self.limits)).any(axis=0)
        if self._is_auto and is_first.any():
            history[:, :, is_first] = _without_events(history[:, :, is_first], self._floors[:, is_first])
            counts = np.count_nonzero(~np.isnan(history), axis=0)
        self.levels = np.where(is_ready, quantile(history, 0.5), self.levels)
        if self._is_auto:
            limits = self._auto_limits(history, counts[DEVIATION])
        elif self._settings.threshold == "percentile":
            limits = self._pooled(quantile(history, 0.99))
        else:
            limits = self._pooled(self._three_deviations(history, counts))
        self.limits = np.where(is_ready, limits, self.limits)

    def _auto_limits(self, history: NDArray[np.float32], seconds_known: Integers) -> Values:
        limits = self._settings.margin * quantile(history, 0.99)
        wanders = self.levels[DEVIATION] > _WANDERS * self.levels[WAVELET]
        limits[DEVIATION] *= np.where(wanders, 1 + 60 / np.maximum(seconds_known, 30), 1)
        ceilings = np.fmax(self._ceilings, 2 * limits[WAVELET])
        ceilings[seconds_known >= _SHORT_HISTORY] = np.inf
        limits[DEVIATION] = np.minimum(limits[DEVIATION], ceilings)
        return np.asarray(np.maximum(limits, self._floors))

    def _three_deviations(self, history: NDArray[np.float32], counts: Integers) -> Values:
        means = np.nansum(history, axis=0, dtype=float) / np.maximum(counts, 1)
        limits = 3 * np.sqrt(np.nansum((history - means) ** 2, axis=0) / np.maximum(counts, 1))
        if self._settings.threshold == "3sd":  # as printed in the thesis, it lacks the mean
            limits += means
        return np.where(counts > 0, limits, np.nan)

    def _pooled(self, limits: Values) -> Values:
        """Replace each threshold by the mean over all signals of its kind, and return the array."""
        for kind in np.unique(self._kinds):
            of_kind = limits[:, self._kinds == kind]
            means = np.nansum(of_kind, axis=1) / np.maximum((~np.isnan(of_kind)).sum(axis=1), 1)
            limits[:, self._kinds == kind] = means[:, np.newaxis]
        return limits


def _without_events(history: NDArray[np.float32], floors: Values) -> Values:
    """Return a history, by second, statistic and signal, with NaN in events. The quietest second stays."""
    least = np.fmin.reduce(history)
    evident = np.minimum(_EVIDENT_OVER_QUARTILE * quantile(history, 0.25), _EVIDENT_OVER_LEAST * least)
    is_event = np.asarray((history > np.maximum(evident, floors)).any(axis=1))
    is_raised = np.asarray((history > np.maximum(_CALM * least, floors / 3)).any(axis=1))
    for second in range(1, len(history)):
        is_event[second] |= is_event[second - 1] & is_raised[second]
    for _ in range(_FLANK):
        padded = np.pad(is_event, ((1, 1), (0, 0)))
        is_event = is_event | padded[2:] | padded[:-2]
    return np.where(is_event[:, np.newaxis] & (history > least), np.nan, history)

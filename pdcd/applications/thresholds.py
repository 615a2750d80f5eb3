"""What counts as an excursion: learned from each signal's past, pooled as the thesis does, or fixed."""

from collections import deque
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from c37118.layout import Values
from pdcd.applications.backlog import rekeyed
from pdcd.applications.statistics import quantile
from pdcd.model.arrays import Mask
from pdcd.settings.applications import EventSettings, Kind

Key = tuple[str, Kind]  # a PMU's label, and which of its signals
STATISTICS = ("wavelet", "deviation")
#: The least that a learned threshold can be, for each statistic: per unit, Hz and Hz/s.
_FLOORS = {"voltage": (5e-5, 3e-4), "frequency": (5e-4, 5e-3), "rocof": (0.01, 0.01)}
#: The most that the deviation's can be until two quiet minutes are known, unless noise asks for more.
_CEILINGS = {"voltage": 0.01, "frequency": 0.03, "rocof": np.inf}
_HISTORY = 1800  # s
_LAG = 20  # s that a value waits before it is learned, so that an event's slow beginning is not
#: In a first look, for each statistic: no quiet value is so many times the lower quartile, or the least.
_EVIDENT, _EVIDENT_OVER_LEAST = np.array([[3.0], [5.0]]), np.array([[4.0], [12.0]])
_CALM = 2.0  # times the least; an evident event reaches as far as the values are higher
_FLANK = 3  # s on each side of such a value
_WANDERS = 2.0  # a deviation this far above the wavelet energy is slow, and a minute shows little of it
_NEW_NORMAL = 300  # s of excursion, after which it is learned too


def _without_events(table: NDArray[np.float32], floors: Values) -> Values:
    """By second, statistic and signal. The quietest second always stays."""
    least = np.fmin.reduce(table)
    evident = np.maximum(np.minimum(_EVIDENT * quantile(table, 0.25), _EVIDENT_OVER_LEAST * least), floors)
    is_event = np.asarray((table > evident).any(axis=1))
    is_raised = np.asarray((table > np.maximum(_CALM * least, floors / 3)).any(axis=1))
    for second in range(1, len(table)):
        is_event[second] |= is_event[second - 1] & is_raised[second]
    for _ in range(_FLANK):
        padded = np.pad(is_event, ((1, 1), (0, 0)))
        is_event = is_event | padded[2:] | padded[:-2]
    return np.where(is_event[:, np.newaxis] & (table > least), np.nan, table)


class Thresholds:
    """Arrays are by statistic and signal. Voltages are per unit of each PMU's own."""

    def __init__(self, settings: EventSettings) -> None:
        self._settings = settings
        self._keys: Sequence[Key] = ()
        self._history = np.full((_HISTORY, 2, 0), np.nan, np.float32)  # a ring, with a value for each second
        self._seconds = 0
        self._waiting: deque[Values] = deque()
        self._excited = np.zeros(0)  # s for which each signal has been in excursion
        self.limits, self.levels = np.empty((2, 2, 0))  # NaN while not known; the levels are the usual values

    def follow(self, keys: Sequence[Key]) -> None:
        self._history, self.limits, self.levels = (
            rekeyed(t, self._keys, keys) for t in (self._history, self.limits, self.levels)
        )
        self._waiting = deque(rekeyed(table, self._keys, keys) for table in self._waiting)
        self._excited, self._keys = rekeyed(self._excited, self._keys, keys, 0), keys
        self._kinds = np.array([kind for _, kind in keys])
        self._floors = np.array([_FLOORS[kind] for _, kind in keys]).reshape(-1, 2).T
        self._ceilings = np.array([_CEILINGS[kind] for _, kind in keys])

    def forget(self, signals: Mask) -> None:
        self._history[..., signals] = np.nan
        for table in (self.limits, self.levels, *self._waiting):
            table[..., signals] = np.nan

    def begin(self, seconds: Sequence[Values]) -> None:
        """Learn from the first seconds' statistics, which may well hold an event."""
        for statistics in seconds:
            self._store(self._of_second(statistics))
        self._update(least=1)

    def learn(self, statistics: Values, excited: Mask) -> None:
        """After each further second."""
        self._excited = (self._excited + 1) * excited
        self._waiting.append(self._of_second(statistics))
        if self._settings.threshold == "auto" and (is_event := excited & (self._excited < _NEW_NORMAL)).any():
            for row in self._waiting:
                row[:, is_event] = np.nan
        if len(self._waiting) > _LAG:
            self._store(self._waiting.popleft())
            if self._seconds % (10 if self._seconds < 600 else 60) == 0:
                self._update(least=self._settings.learn_s - self._settings.window_s)

    def _of_second(self, statistics: Values) -> Values:
        row: Values = (
            np.fmax.reduce(statistics, axis=1)
            if self._settings.threshold == "auto"
            else statistics[:, -1].copy()
        )
        return row

    def _store(self, row: Values) -> None:
        self._history[self._seconds % _HISTORY] = row
        self._seconds += 1

    def _update(self, least: int) -> None:
        """A signal that has no threshold yet gets one when it has so many seconds."""
        history, method = self._history[: self._seconds], self._settings.threshold
        counts = np.count_nonzero(~np.isnan(history), axis=0)
        is_ready = (counts >= least) | (~np.isnan(self.limits) & (counts > 0))
        if method == "auto" and (is_first := (is_ready & np.isnan(self.limits)).any(axis=0)).any():
            history[:, :, is_first] = _without_events(history[:, :, is_first], self._floors[:, is_first])
            counts = np.count_nonzero(~np.isnan(history), axis=0)
        self.levels = np.where(is_ready, quantile(history, 0.5), self.levels)
        if method == "auto":
            limits = self._settings.margin * quantile(history, 0.99)
            limits[1] *= 1 + (self.levels[1] > _WANDERS * self.levels[0]) * 60 / np.maximum(counts[1], 30)
            limits[1] = np.minimum(
                limits[1], np.where(counts[1] < 120, np.fmax(self._ceilings, 2 * limits[0]), np.inf)
            )
            limits = np.maximum(limits, self._floors)
        elif method == "percentile":
            limits = self._pooled(quantile(history, 0.99))
        else:
            means = np.nansum(history, axis=0, dtype=float) / np.maximum(counts, 1)
            spreads = np.sqrt(np.nansum((history - means) ** 2, axis=0) / np.maximum(counts, 1))
            limits = self._pooled(np.where(counts > 0, 3 * spreads + means * (method == "3sd"), np.nan))
        self.limits = np.where(is_ready, limits, self.limits)

    def _pooled(self, own: Values) -> Values:
        """One value for each kind of signal: the mean over the PMUs."""
        for kind in np.unique(self._kinds):
            part = own[:, self._kinds == kind]
            own[:, self._kinds == kind] = (
                np.nansum(part, axis=1) / np.maximum((~np.isnan(part)).sum(axis=1), 1)
            )[:, np.newaxis]
        return own

    def in_force(self, bases: Values, with_stand_ins: bool = True) -> Values:
        """`bases` turn each signal's own unit into per unit. NaN: not judged."""
        settings, limits = self._settings, self.limits
        if settings.threshold == "auto" and with_stand_ins:  # so that gross events are seen meanwhile
            limits = np.array([limits[0], np.where(np.isnan(limits[1]), 3 * self._ceilings, limits[1])])
        if settings.threshold == "fixed":
            given = [
                [getattr(getattr(settings, name), kind) for _, kind in self._keys] for name in STATISTICS
            ]
            limits = np.array(given, float) / bases
        return np.where([[name in settings.statistics] for name in STATISTICS], limits, np.nan)

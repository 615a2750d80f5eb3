"""Fills a missing block from how the other PMUs have moved since, by regression on the last 300 slots.

Four quantities are treated apart: angles, voltage magnitudes, current magnitudes and frequency. When a
PMU's gap begins, a `_Regression` is fitted for each quantity. It says how the PMU's own signals moved when
the other PMUs' main signals moved. In each slot of the gap, the others' changes since the gap began then
give the missing PMU's changes. Neighbours that fall silent or go astray are dropped on the way. Where too
few are left, or they do not explain the PMU, the plain prediction of `fill.py` stands.
"""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from c37118.layout import wrap_angle
from c37118.row import Values
from pdcd.model.arrays import Integers, Mask
from pdcd.model.channels import main_phasor
from pdcd.model.signals import NOWHERE, SignalList

_HISTORY = 300  # slots
_LEAST_HISTORY = 60  # slots
_COMPONENTS = 8  # the principal components of the neighbours' past that the regression uses
_MOST_NEIGHBOURS = 40
_LEAST_NEIGHBOURS = 2
_MOST_MISSING = 0.1  # of a neighbour's past
_FITS_PER_SLOT = 16  # they run on the event loop, and take a few tenths of a millisecond each
_ROUGH = 6.0  # times the neighbours' usual largest kink: a glitch
_ASTRAY = 10.0  # times a neighbour's usual distance from the rest
_UNHEARD_OF = 10.0  # times their usual movement; the regression knows nothing of such a change
_WORST_ANGLE_FIT = 0.003  # rad RMS; beyond it the neighbours are not in step with this PMU


class _Quantity(Enum):
    ANGLE = auto()
    VOLTAGE = auto()
    CURRENT = auto()
    FREQUENCY = auto()


class _Columns(NamedTuple):
    """Where one quantity lies in a row. Both lists are by PMU."""

    targets: list[Integers]  # all of the PMU's columns of this quantity
    sources: Integers  # the one column with which the PMU serves the others, or NOWHERE


class _Regression:
    """For one PMU's columns of one quantity, through one gap. `past` and `own` are by slot and column."""

    def __init__(self, past: Values, own: Values, sources: Integers, quantity: _Quantity) -> None:
        self.sources = sources
        self._past = past
        self._own = own
        self._quantity = quantity
        self._is_angle = quantity is _Quantity.ANGLE
        self._reached = past[-1].copy()  # the neighbours' newest values; angles are unwrapped
        self._weights: Values | None = None
        spreads = np.std(past - np.median(past, axis=1, keepdims=True), axis=0)
        if self._is_angle:
            # Some angle lies near the median by chance, and is no steadier for that.
            self._spreads = np.maximum(spreads, np.median(spreads) if len(spreads) else 0.0) + 1e-6
        else:
            self._spreads = spreads + 1e-6 * np.abs(past[-1])

    def screen(self, now: Values) -> bool:
        """Take the neighbours' values, drop those that are absent or astray, and say if enough are left."""
        self._reached = self._reached + wrap_angle(now - self._reached) if self._is_angle else now
        changes = self._reached - self._past[-1]
        is_kept = ~np.isnan(changes)
        if is_kept.sum() >= _LEAST_NEIGHBOURS:
            strays = np.abs(changes - np.median(changes[is_kept])) / self._spreads
            # In a real disturbance all of them leave their usual range together.
            is_kept &= strays <= _ASTRAY * max(1.0, float(np.median(strays[is_kept])))
        if not is_kept.all():
            self.sources = self.sources[is_kept]
            self._past = self._past[:, is_kept]
            self._reached = self._reached[is_kept]
            self._spreads = self._spreads[is_kept]
            self._weights = None
        return len(self.sources) >= _LEAST_NEIGHBOURS

    @property
    def needs_fit(self) -> bool:
        return self._weights is None

    def changes(self) -> Values:
        """Return each column's change since its last value; NaN where the neighbours do not explain it."""
        if self._weights is None:
            self._weights = self._fit()
        changes = self._reached - self._past[-1]
        if self._is_angle or np.median(np.abs(changes) - self._largest_known_change) <= 0:
            return np.asarray(changes @ self._weights)
        # In a change larger than any in the past, voltage and frequency follow the neighbours' median.
        if self._quantity is _Quantity.VOLTAGE:
            return np.asarray(self._own[-1] * np.median(changes / np.maximum(self._past[-1], 1e-9)))
        if self._quantity is _Quantity.FREQUENCY:
            return np.full(self._own.shape[1], np.median(changes))
        return np.full(self._own.shape[1], np.nan)

    def _fit(self) -> Values:
        """Return the weights, by neighbour and own column, of a principal-component regression."""
        past, own = self._past - self._past.mean(axis=0), self._own - self._own.mean(axis=0)
        self._largest_known_change = _UNHEARD_OF * past.std(axis=0)
        if self._is_angle:  # what all angles do together carries over whole, whether or not the past shows it
            common = past.mean(axis=1, keepdims=True)
            past, own = past - common, own - common
        powers, shapes = np.linalg.eigh(past.T @ past)
        kept = np.flatnonzero(powers > 1e-12 * max(powers[-1], 1e-12))[-_COMPONENTS:]
        weights: Values = shapes[:, kept] / powers[kept] @ (shapes[:, kept].T @ (past.T @ own))
        if self._is_angle:
            misses = np.std(own - past @ weights, axis=0)
            summing_to_one = weights + (1 - weights.sum(axis=0)) / len(weights)
            weights = np.where(misses <= _WORST_ANGLE_FIT, summing_to_one, np.nan)
        return weights


class Neighbours:
    """The recent past of all PMUs, and the regressions of those that are missing now."""

    def __init__(self, signals: SignalList) -> None:
        self._signals = signals
        self._history = np.full((_HISTORY, signals.width), np.nan, np.float32)  # a ring of what was measured
        self._newest = -1  # slot
        #: By PMU and quantity. None: the neighbours cannot help in this gap.
        self._regressions: dict[tuple[int, _Quantity], _Regression | None] = {}
        self._columns = {quantity: _columns_of(signals, quantity) for quantity in _Quantity}

    def take_over(self, earlier: "Neighbours", columns: Integers, earlier_columns: Integers) -> None:
        """Keep the past of the signals that have stayed."""
        self._history[:, columns] = earlier._history[:, earlier_columns]
        self._newest = earlier._newest

    def remember(self, slot: int, values: Values, is_good: Mask) -> None:
        """Keep the good blocks of a row. Call it for each slot, before `improve`."""
        if slot != self._newest + 1:
            is_short_step = 0 < slot - self._newest < _HISTORY
            skipped = np.arange(self._newest + 1, slot) if is_short_step else np.arange(_HISTORY)
            self._history[skipped % _HISTORY] = np.nan
            self._regressions = {}
        if not is_good.all():
            values = np.where(is_good[self._signals.owner], values, np.nan)
        with np.errstate(over="ignore"):
            self._history[slot % _HISTORY] = values
        self._newest = slot
        for pmu, quantity in list(self._regressions):
            if is_good[pmu]:
                del self._regressions[pmu, quantity]

    def improve(self, guess: Values, last: Values, gaps: Integers, is_filled: Mask) -> None:
        """Overwrite the predicted values in `guess` wherever the neighbours can do better."""
        now = self._history[self._newest % _HISTORY]
        fits_left = _FITS_PER_SLOT
        for quantity, columns in self._columns.items():
            for pmu in np.flatnonzero(is_filled).tolist():
                key, targets = (pmu, quantity), columns.targets[pmu]
                is_new = key not in self._regressions
                if is_new and fits_left and len(targets):
                    self._regressions[key] = self._regression(quantity, pmu, int(gaps[pmu]))
                    fits_left -= 1
                regression = self._regressions.get(key)
                if regression is None:
                    continue
                if not regression.screen(now[regression.sources].astype(float)):
                    self._regressions[key] = None
                    continue
                if regression.needs_fit and not is_new:  # it has lost a neighbour
                    if not fits_left:
                        continue
                    fits_left -= 1
                values = last[targets] + regression.changes()
                values = wrap_angle(values) if quantity is _Quantity.ANGLE else np.maximum(values, 0)
                guess[targets] = np.where(np.isnan(values), guess[targets], values)

    def _regression(self, quantity: _Quantity, pmu: int, gap: int) -> _Regression | None:
        """Choose the neighbours and the stretch of the past. None if there is too little of either."""
        columns, is_angle = self._columns[quantity], quantity is _Quantity.ANGLE
        rows = np.arange(self._newest - _HISTORY + 1, self._newest - gap + 1) % _HISTORY
        own = self._history[np.ix_(rows, columns.targets[pmu])].astype(float)
        is_known = np.isfinite(own).all(axis=1)
        if is_known.sum() < _LEAST_HISTORY or not is_known[-1]:
            return None
        rows, own = rows[is_known], own[is_known]
        sources = np.delete(columns.sources, pmu)
        then_and_now = self._history[[rows[-1], self._newest % _HISTORY]]
        sources = sources[(sources != NOWHERE) & np.isfinite(then_and_now[:, sources]).all(axis=0)]
        if len(sources) > _MOST_NEIGHBOURS:
            sources = sources[_nearest(self._history[np.ix_(rows[::-10], sources)], own[::-10, 0], is_angle)]
        past = self._history[np.ix_(rows, sources)].astype(float)
        is_kept = np.isfinite(past).mean(axis=0) >= 1 - _MOST_MISSING
        if is_kept.sum() < _LEAST_NEIGHBOURS:
            return None
        past, own = _continuous(past[:, is_kept], is_angle), _continuous(own, is_angle)
        kinks = np.abs(np.diff(past, 2, axis=0)).max(axis=0)
        if not is_angle:
            kinks /= np.abs(past[-1]) + 1e-9
        is_smooth = kinks <= _ROUGH * np.median(kinks) + 1e-6
        return _Regression(past[:, is_smooth], own, sources[is_kept][is_smooth], quantity)


def _nearest(past: Values, own: Values, is_angle: bool) -> Integers:
    """Return the places of the neighbours that have kept the steadiest distance from the missing PMU."""
    with np.errstate(invalid="ignore", divide="ignore"):
        apart = past - own[:, np.newaxis] if is_angle else past / past[0] - (own / own[0])[:, np.newaxis]
        wander = np.nan_to_num(np.abs(wrap_angle(apart - apart[0]))).sum(axis=0)
    return np.sort(np.argsort(wander)[:_MOST_NEIGHBOURS])


def _continuous(past: Values, is_angle: bool) -> Values:
    """Bridge the few holes in each column and unwrap angles, in place. Return the same array."""
    time = np.arange(len(past))
    for column in np.flatnonzero(~np.isfinite(past).all(axis=0)).tolist():
        known = np.isfinite(past[:, column])
        values = past[known, column]
        past[:, column] = np.interp(time, time[known], np.unwrap(values) if is_angle else values)
    if is_angle:
        past[1:] -= 2 * np.pi * np.rint(np.diff(past, axis=0) / (2 * np.pi)).cumsum(axis=0)
    return past


def _columns_of(signals: SignalList, quantity: _Quantity) -> _Columns:
    """Voltages follow the neighbours' voltages, and currents their currents. All angles follow voltages'."""
    if quantity is _Quantity.FREQUENCY:
        frequencies = np.arange(signals.freq.start, signals.freq.stop)
        return _Columns(list(frequencies[:, np.newaxis]), frequencies)
    is_current = quantity is _Quantity.CURRENT
    targets, sources = [], []
    for pmu, spans in zip(signals.configs, signals.spans, strict=True):
        if quantity is _Quantity.ANGLE:
            start, places = spans.angles.start, list(range(len(pmu.phasors)))
        else:
            start = spans.magnitudes.start
            places = [place for place, phasor in enumerate(pmu.phasors) if phasor.is_current == is_current]
        main = main_phasor(pmu, is_current)
        targets.append(start + np.array(places, np.int64))
        sources.append(NOWHERE if main is None else start + main)
    return _Columns(targets, np.array(sources, np.int64))

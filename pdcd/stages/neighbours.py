"""Fills a missing block from how the other PMUs have moved since, by regression on the last 300 slots."""

from typing import Literal, NamedTuple

import numpy as np

from c37118.layout import Layout, Values, wrap_angle
from pdcd.model.arrays import Integers, Mask
from pdcd.model.channels import main_phasor

_HISTORY = 300  # slots
_LEAST_HISTORY = 60
_COMPONENTS = 8
_MOST_NEIGHBOURS = 40
_LEAST_NEIGHBOURS = 2
_MOST_MISSING = 0.1  # of a neighbour's past
_FITS_PER_SLOT = 16  # they run on the event loop, and take a few tenths of a millisecond each
_ROUGH = 6.0  # times the neighbours' usual largest kink: a glitch
_ASTRAY = 10.0  # times a neighbour's usual distance from the rest
_UNHEARD_OF = 10.0  # times their usual movement; the regression knows nothing of such a change
_WORST_ANGLE_FIT = 0.003  # rad RMS; beyond it they are not in step with this PMU


class _Quantity(NamedTuple):
    targets: list[Integers]  # for each block, its columns of this kind
    sources: Integers  # for each block, the one by which it serves others; -1: none
    kind: Literal["angle", "voltage", "current", "frequency"]

    @property
    def is_angle(self) -> bool:
        return self.kind == "angle"


class _Model:
    """For one block's columns of one kind, through one gap."""

    def __init__(self, past: Values, own: Values, sources: Integers, kind: str) -> None:
        self.sources, self._past, self._own, self._kind = sources, past, own, kind
        self._is_angle = is_angle = kind == "angle"
        self._reached = past[-1].copy()  # unwrapped
        self._weights: Values | None = None
        spreads = np.std(past - np.median(past, axis=1, keepdims=True), axis=0)
        # Some angle lies near the median by chance, and is no steadier for that.
        usual = np.median(spreads) if is_angle and len(spreads) else 0.0
        self._spreads = np.maximum(spreads, usual) + 1e-6 * (1 if is_angle else np.abs(past[-1]))

    def screen(self, now: Values) -> bool:
        """Drops the neighbours that are absent or astray. False: too few agree."""
        self._reached = self._reached + wrap_angle(now - self._reached) if self._is_angle else now
        changes = self._reached - self._past[-1]
        is_kept = ~np.isnan(changes)
        if is_kept.sum() >= _LEAST_NEIGHBOURS:
            strays = np.abs(changes - np.median(changes[is_kept])) / self._spreads
            # In a real disturbance all of them leave their usual range together.
            is_kept &= strays <= _ASTRAY * max(1.0, float(np.median(strays[is_kept])))
        if not is_kept.all():
            self.sources, self._past, self._weights = self.sources[is_kept], self._past[:, is_kept], None
            self._reached, self._spreads = self._reached[is_kept], self._spreads[is_kept]
        return len(self.sources) >= _LEAST_NEIGHBOURS

    @property
    def needs_fit(self) -> bool:
        return self._weights is None

    def changes(self) -> Values:
        """Of each column since its last value; NaN where the neighbours do not explain it."""
        if self._weights is None:
            self._weights = self._fit()
        changes = self._reached - self._past[-1]
        if self._is_angle or np.median(np.abs(changes) - self._usual) <= 0:
            return np.asarray(changes @ self._weights)
        if self._kind == "voltage":
            return np.asarray(self._own[-1] * np.median(changes / np.maximum(self._past[-1], 1e-9)))
        return np.full(self._own.shape[1], np.median(changes) if self._kind == "frequency" else np.nan)

    def _fit(self) -> Values:
        past, own = self._past - self._past.mean(axis=0), self._own - self._own.mean(axis=0)
        self._usual = _UNHEARD_OF * past.std(axis=0)
        if self._is_angle:  # what all angles do together carries over whole, whether or not the past shows it
            common = past.mean(axis=1, keepdims=True)
            past, own = past - common, own - common
        powers, shapes = np.linalg.eigh(past.T @ past)
        kept = np.flatnonzero(powers > 1e-12 * max(powers[-1], 1e-12))[-_COMPONENTS:]
        weights: Values = shapes[:, kept] / powers[kept] @ (shapes[:, kept].T @ (past.T @ own))
        if self._is_angle:
            misses = np.std(own - past @ weights, axis=0)
            weights = np.where(
                misses <= _WORST_ANGLE_FIT, weights + (1 - weights.sum(axis=0)) / len(weights), np.nan
            )
        return weights


class Neighbours:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._history = np.full((_HISTORY, layout.width), np.nan, np.float32)  # a ring of what was measured
        self._newest = -1
        self._models: dict[tuple[int, int], _Model | None] = {}  # by block and quantity
        self._quantities = [_phasors(layout, 2, None), _phasors(layout, 1, False), _phasors(layout, 1, True)]
        freq = np.arange(layout.freq.start, layout.freq.stop)
        self._quantities.append(_Quantity(list(freq[:, np.newaxis]), freq, "frequency"))

    def inherit(self, old: "Neighbours", columns: Integers, old_columns: Integers) -> None:
        self._history[:, columns], self._newest = old._history[:, old_columns], old._newest

    def remember(self, slot: int, values: Values, is_good: Mask) -> None:
        """Each slot, before `improve`."""
        if slot != self._newest + 1:
            skipped = (
                np.arange(self._newest + 1, slot)
                if 0 < slot - self._newest < _HISTORY
                else np.arange(_HISTORY)
            )
            self._history[skipped % _HISTORY], self._models = np.nan, {}
        with np.errstate(over="ignore"):
            self._history[slot % _HISTORY] = (
                values if is_good.all() else np.where(is_good[self._layout.owner], values, np.nan)
            )
        self._newest = slot
        if self._models:
            self._models = {key: model for key, model in self._models.items() if not is_good[key[0]]}

    def improve(self, guess: Values, last: Values, gaps: Integers, filled: Mask) -> None:
        """Overwrite the predicted values wherever the neighbours can do better."""
        now, fits = self._history[self._newest % _HISTORY], _FITS_PER_SLOT
        for number, quantity in enumerate(self._quantities):
            for block in np.flatnonzero(filled).tolist():
                key, targets = (block, number), quantity.targets[block]
                is_new = key not in self._models
                if is_new and fits and len(targets):
                    self._models[key], fits = self._model(quantity, block, int(gaps[block])), fits - 1
                model = self._models.get(key)
                if model and not model.screen(now[model.sources].astype(float)):
                    model = self._models[key] = None
                is_refit = model is not None and model.needs_fit and not is_new
                if model and (fits or not is_refit):
                    fits -= is_refit
                    values = last[targets] + model.changes()
                    values = wrap_angle(values) if quantity.is_angle else np.maximum(values, 0)
                    guess[targets] = np.where(np.isnan(values), guess[targets], values)

    def _model(self, quantity: _Quantity, block: int, gap: int) -> _Model | None:
        rows = np.arange(self._newest - _HISTORY + 1, self._newest - gap + 1) % _HISTORY
        own = self._history[np.ix_(rows, quantity.targets[block])].astype(float)
        is_known = np.isfinite(own).all(axis=1)
        if is_known.sum() < _LEAST_HISTORY or not is_known[-1]:
            return None
        rows, own = rows[is_known], own[is_known]
        sources = np.delete(quantity.sources, block)
        sources = sources[
            (sources >= 0)
            & np.isfinite(self._history[[rows[-1], self._newest % _HISTORY]][:, sources]).all(axis=0)
        ]
        if len(sources) > _MOST_NEIGHBOURS:
            sources = sources[
                _nearest(self._history[np.ix_(rows[::-10], sources)], own[::-10, 0], quantity.is_angle)
            ]
        past = self._history[np.ix_(rows, sources)].astype(float)
        is_kept = np.isfinite(past).mean(axis=0) >= 1 - _MOST_MISSING
        if is_kept.sum() < _LEAST_NEIGHBOURS:
            return None
        past, own = _continuous(past[:, is_kept], quantity.is_angle), _continuous(own, quantity.is_angle)
        kinks = np.abs(np.diff(past, 2, axis=0)).max(axis=0) / (
            1 if quantity.is_angle else np.abs(past[-1]) + 1e-9
        )
        is_smooth = kinks <= _ROUGH * np.median(kinks) + 1e-6
        return _Model(past[:, is_smooth], own, sources[is_kept][is_smooth], quantity.kind)


def _nearest(past: Values, own: Values, is_angle: bool) -> Integers:
    """Those that have kept the steadiest distance from this one."""
    with np.errstate(invalid="ignore", divide="ignore"):
        apart = past - own[:, np.newaxis] if is_angle else past / past[0] - (own / own[0])[:, np.newaxis]
        wander = np.nan_to_num(np.abs(wrap_angle(apart - apart[0]))).sum(axis=0)
    return np.sort(np.argsort(wander)[:_MOST_NEIGHBOURS])


def _continuous(table: Values, is_angle: bool) -> Values:
    """With its few holes bridged, and angles unwrapped."""
    time = np.arange(len(table))
    for column in np.flatnonzero(~np.isfinite(table).all(axis=0)).tolist():
        known = np.isfinite(table[:, column])
        values = table[known, column]
        table[:, column] = np.interp(time, time[known], np.unwrap(values) if is_angle else values)
    if is_angle:
        table[1:] -= 2 * np.pi * np.rint(np.diff(table, axis=0) / (2 * np.pi)).cumsum(axis=0)
    return table


def _phasors(layout: Layout, section: int, is_current: bool | None) -> _Quantity:
    """Magnitudes follow those of their own kind. Every angle follows the voltages' angles."""
    targets, sources = [], []
    for pmu, spans in zip(layout.pmus, layout.spans, strict=True):
        own = [place for place, phasor in enumerate(pmu.phasors) if is_current in (None, phasor.is_current)]
        main = main_phasor(pmu, bool(is_current))
        targets.append(spans[section].start + np.array(own, np.int64))
        sources.append(-1 if main is None else spans[section].start + main)
    return _Quantity(
        targets,
        np.array(sources, np.int64),
        "angle" if section == 2 else "current" if is_current else "voltage",
    )

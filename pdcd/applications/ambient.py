"""Each column's usual spectrum. Noise keeps even a well-damped mode going, and so makes it look undamped."""

from collections.abc import Sequence

import numpy as np

from c37118.layout import Values
from pdcd.applications.backlog import rekeyed

_MEMORY = 180  # windows
_LEAST_KNOWN = 3  # windows
_STANDS_OUT = 25.0  # times the geometric mean of the power; noise reaches that once in a million windows


class Ambient:
    def __init__(self, bins: int, weight: float) -> None:
        """`weight` is the share of a window that is new."""
        self._weight, self._names = weight, list[str]()
        self._logs, self._windows = np.zeros((bins, 0)), np.zeros(0)

    def follow(self, names: Sequence[str]) -> None:
        self._logs, self._windows = (rekeyed(t, self._names, names, 0) for t in (self._logs, self._windows))
        self._names, self._places = list(names), {name: place for place, name in enumerate(names)}

    def learn(self, names: Sequence[str], powers: Values) -> None:
        own = [self._places[name] for name in names]
        self._windows[own] = np.minimum(self._windows[own] + self._weight, _MEMORY)
        self._logs[:, own] += (
            (np.log(powers + 1e-300) - self._logs[:, own]) * self._weight / self._windows[own]
        )

    def excesses(self, names: Sequence[str], powers: Values) -> Values:
        """Over 1 where a power stands out; NaN while too little is known. Few windows widen the margin."""
        own = [self._places[name] for name in names]
        known = np.where(self._windows[own] < _LEAST_KNOWN, np.nan, self._windows[own])
        return np.asarray(powers / (_STANDS_OUT * np.exp(self._logs[:, own] + 2 / known) + 1e-12))

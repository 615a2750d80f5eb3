"""Each signal's usual spectrum.

The loads' noise keeps even a well-damped mode going, and a fit of such ambient data reads as undamped. An
oscillation is therefore news only if its power stands out from what is usual at that frequency.
"""

from collections.abc import Sequence

import numpy as np

from c37118.row import Values
from pdcd.applications.backlog import rekeyed

_MEMORY = 180  # windows
_LEAST_KNOWN = 3  # windows
_STANDS_OUT = 25.0  # times the geometric mean of the power; noise reaches that once in a million windows


class Ambient:
    """The running geometric mean of each signal's power. Arrays are by frequency bin and signal."""

    def __init__(self, bins: int, weight: float) -> None:
        """`weight` is the share of a window that does not overlap the window before."""
        self._weight = weight
        self._places: dict[str, int] = {}
        self._mean_logs = np.zeros((bins, 0))
        self._windows = np.zeros(0)  # by signal: how many whole windows its mean rests on

    def follow(self, names: Sequence[str]) -> None:
        """Change to these signals. Those that stay keep their spectra."""
        old = list(self._places)
        self._mean_logs = rekeyed(self._mean_logs, old, names, 0)
        self._windows = rekeyed(self._windows, old, names, 0)
        self._places = {name: place for place, name in enumerate(names)}

    def learn(self, names: Sequence[str], powers: Values) -> None:
        """Add one window's spectra of these signals to their means."""
        places = [self._places[name] for name in names]
        self._windows[places] = np.minimum(self._windows[places] + self._weight, _MEMORY)
        surprises = np.log(powers + 1e-300) - self._mean_logs[:, places]
        self._mean_logs[:, places] += surprises * self._weight / self._windows[places]

    def excesses(self, names: Sequence[str], powers: Values) -> Values:
        """Return each power as a share of the power that would stand out, or NaN if too little is known."""
        places = [self._places[name] for name in names]
        windows = np.where(self._windows[places] < _LEAST_KNOWN, np.nan, self._windows[places])
        usual = np.exp(self._mean_logs[:, places] + 2 / windows)  # few windows widen the margin
        return np.asarray(powers / (_STANDS_OUT * usual + 1e-12))

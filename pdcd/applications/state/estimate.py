"""What every estimator gives."""

from typing import NamedTuple

import numpy as np

from pdcd.model.arrays import Complexes, Mask


class Estimate(NamedTuple):
    """The state at one instant, and how far it can be trusted."""

    voltages: Complexes  # by node; NaN where it is unobservable
    chi_square: float = 0.0
    degrees: int = 0  # of freedom
    removed: tuple[int, ...] = ()  # measurements that are bad, or cannot be told from a bad one
    is_suspect: bool = False  # the measurements still contradict the model
    doubtful: Mask | None = None  # nodes that rest on old, weak or contradicted data; None if there are none

    @staticmethod
    def nothing(size: int) -> "Estimate":
        """Return an estimate in which all of so many nodes are unobservable."""
        return Estimate(np.full(size, np.nan, complex))

    def doubting(self, nodes: Mask | bool) -> "Estimate":
        """Return the estimate with these observed nodes doubtful too. True means all, and False none."""
        doubtful = nodes & ~np.isnan(self.voltages)
        if self.doubtful is not None:
            doubtful |= self.doubtful
        return self._replace(doubtful=doubtful if doubtful.any() else None)

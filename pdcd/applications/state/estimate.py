"""What every estimator gives."""

from typing import NamedTuple

import numpy as np

from pdcd.model.arrays import Complexes, Mask


class Estimate(NamedTuple):
    voltages: Complexes  # by node; NaN where it is unobservable
    chi_square: float = 0.0
    degrees: int = 0
    removed: tuple[int, ...] = ()  # measurements that are bad, or cannot be told from a bad one
    is_suspect: bool = False  # the measurements still contradict the model
    doubtful: Mask | None = None  # nodes that rest on old, weak or contradicted data

    @staticmethod
    def nothing(size: int) -> "Estimate":
        return Estimate(np.full(size, np.nan, complex))

    def doubting(self, nodes: Mask | bool) -> "Estimate":
        nodes = (nodes if self.doubtful is None else nodes | self.doubtful) & ~np.isnan(self.voltages)
        return self._replace(doubtful=nodes if nodes.any() else None)

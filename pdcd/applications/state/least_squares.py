"""Sparse least squares, real or complex, factorised once; and what a set of rows cannot see."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from c37118.layout import Values
from pdcd.applications.state.network import Matrix
from pdcd.model.arrays import Integers, Mask

Numbers = NDArray[Any]
_PROBES = 48
_NULL = 1e-13  # a squared singular value, with rows of length 1
_CRITICAL = 1e-14


def _factorised(gain: Matrix) -> Any:
    return splu(gain.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


def _lengths(rows: Matrix) -> Values:
    return np.asarray(np.maximum(np.sqrt((abs(rows) ** 2).sum(axis=1)), 1e-300))


class LeastSquares:
    """Residuals, and the columns that it is asked about, are in units of each row's sigma."""

    def __init__(self, rows: Matrix, sigmas: Values) -> None:
        self.weights = (1 / sigmas).astype(rows.dtype)
        self.rows = (sparse.diags_array(self.weights) @ rows).tocsr()
        self._adjoint = self.rows.conj().T.tocsr()
        self._solve = _factorised(self._adjoint @ self.rows).solve
        self.degrees: int = (rows.shape[0] - rows.shape[1]) * (2 if rows.dtype.kind == "c" else 1)

    def fit(self, measured: Numbers) -> tuple[Numbers, Numbers, float]:
        """The unknowns, the residuals, and the sum of their squares."""
        scaled = measured * self.weights
        unknowns = self._solve(self._adjoint @ scaled)
        scaled -= self.rows @ unknowns
        return unknowns, scaled, float(np.vdot(scaled, scaled).real)

    def strengths(self, errors: Numbers) -> Values:
        """For each column of errors, what it adds to the sum of squares."""
        return np.asarray((np.abs(self._left_over(errors)) ** 2).sum(axis=0))

    def _left_over(self, errors: Numbers) -> Numbers:
        errors = errors.astype(self.rows.dtype)
        return np.asarray(errors - self.rows @ self._solve(self._adjoint @ errors))

    def _probes(self) -> Numbers:
        return np.random.default_rng(0).choice([-1.0, 1.0], (self.rows.shape[0], _PROBES))

    @cached_property
    def redundancies(self) -> Values:
        """The strength of each single row's error, to about a fifth: what is left of random errors."""
        return np.asarray((np.abs(self._left_over(self._probes())) ** 2).mean(axis=1))

    def variances(self) -> Values:
        """Of the unknowns, likewise."""
        return np.asarray((np.abs(self._solve(self._adjoint @ self._probes())) ** 2).mean(axis=1))


def critical(rows: Matrix) -> Mask:
    """The rows whose errors leave no residual."""
    return LeastSquares(rows, _lengths(rows)).redundancies < _CRITICAL


def undetermined(rows: Matrix) -> Mask:
    """The columns that some null vector touches, by inverse iteration."""
    even = sparse.diags_array(1 / _lengths(rows)) @ rows
    solve = _factorised(even.conj().T @ even + _NULL * sparse.eye_array(rows.shape[1])).solve
    vectors = np.random.default_rng(0).normal(size=(rows.shape[1], 3)).astype(rows.dtype)
    for _ in range(4):
        vectors = _NULL * solve(vectors)
    return np.asarray(np.abs(vectors).max(axis=1) > 1e-6)


def islands(rows: Matrix) -> Integers:
    """A label for each column, shared by those that rows tie together."""
    pattern = (rows != 0).astype(float)
    return connected_components(pattern.T @ pattern, directed=False)[1].astype(np.int64)


def within(rows: Matrix, columns: Mask) -> Mask:
    """The rows that touch some of these columns and no others."""
    return np.asarray((abs(rows) @ ~columns == 0) & (abs(rows) @ columns > 0))


def observable(rows: Matrix, anchors: Integers) -> tuple[Mask, Mask]:
    """The nodes that phasors fix, and the rows that do it. The anchors are rows that are voltages.

    Currents alone fix a level only through the lines' charging, which is far too weak to count.
    """
    used = np.ones(rows.shape[0], bool)
    while True:
        labels = islands(rows[used])
        nodes = np.isin(labels, labels[rows[anchors].indices])
        # Only injections can leave some undetermined.
        if nodes.any() and np.diff(rows[used].indptr).max() > 2:
            nodes &= ~undetermined(rows[used])
        if ((kept := used & within(rows, nodes)) == used).all():
            return nodes, used
        used = kept

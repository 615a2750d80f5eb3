"""Sparse least squares, real or complex, factorised once; and what a set of rows cannot see.

A row is a measurement and a column is an unknown. The exact covariances of the residuals and the unknowns
would take a solve for each row. They are estimated instead from a few dozen *probes*: random errors of one
sigma in every row, from a fixed seed, so that a result never varies from run to run.
"""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from c37118.row import Values
from pdcd.applications.state.network import Matrix
from pdcd.model.arrays import Integers, Mask

Numbers = NDArray[Any]
_PROBES = 48
_NULL = 1e-13  # a squared singular value, with rows of length 1
_CRITICAL = 1e-14  # a redundancy that is only rounding


def _factorised(gain: Matrix) -> Any:
    return splu(gain.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


def _lengths(rows: Matrix) -> Values:
    return np.asarray(np.maximum(np.sqrt((abs(rows) ** 2).sum(axis=1)), 1e-300))


class LeastSquares:
    """Solves one set of weighted rows for any readings. Residuals and errors are in each row's sigmas."""

    def __init__(self, rows: Matrix, sigmas: Values) -> None:
        self._weights = (1 / sigmas).astype(rows.dtype)
        self._rows = (sparse.diags_array(self._weights) @ rows).tocsr()
        self._adjoint = self._rows.conj().T.tocsr()
        self._solve = _factorised(self._adjoint @ self._rows).solve
        measurements, unknowns = rows.shape
        parts = 2 if rows.dtype.kind == "c" else 1
        self.degrees: int = parts * (measurements - unknowns)

    def fit(self, measured: Numbers) -> tuple[Numbers, Numbers, float]:
        """Return the unknowns, the residuals, and the sum of their squares."""
        scaled = measured * self._weights
        unknowns = self._solve(self._adjoint @ scaled)
        scaled -= self._rows @ unknowns
        return unknowns, scaled, float(np.vdot(scaled, scaled).real)

    def strengths(self, errors: Numbers) -> Values:
        """Return what each column of errors would add to the sum of squares."""
        return np.asarray((np.abs(self._left_over(errors)) ** 2).sum(axis=0))

    def _left_over(self, errors: Numbers) -> Numbers:
        """Return the residuals that each column of errors would leave."""
        errors = errors.astype(self._rows.dtype)
        return np.asarray(errors - self._rows @ self._solve(self._adjoint @ errors))

    def _probes(self) -> Numbers:
        return np.random.default_rng(0).choice([-1.0, 1.0], (self._rows.shape[0], _PROBES))

    @cached_property
    def redundancies(self) -> Values:
        """The share of each row's error that stays in the sum of squares, to within about a fifth."""
        return np.asarray((np.abs(self._left_over(self._probes())) ** 2).mean(axis=1))

    def variances(self) -> Values:
        """Return the variance of each unknown, to within about a fifth."""
        return np.asarray((np.abs(self._solve(self._adjoint @ self._probes())) ** 2).mean(axis=1))


def critical(rows: Matrix) -> Mask:
    """Return the rows whose errors leave no residual."""
    return LeastSquares(rows, _lengths(rows)).redundancies < _CRITICAL


def undetermined(rows: Matrix) -> Mask:
    """Return the columns that the rows do not fix: those that a null vector touches.

    Inverse iteration shrinks everything in some random vectors but their part in the null space.
    """
    unit_rows = sparse.diags_array(1 / _lengths(rows)) @ rows
    solve = _factorised(unit_rows.conj().T @ unit_rows + _NULL * sparse.eye_array(rows.shape[1])).solve
    vectors = np.random.default_rng(0).normal(size=(rows.shape[1], 3)).astype(rows.dtype)
    for _ in range(4):
        vectors = _NULL * solve(vectors)
    return np.asarray(np.abs(vectors).max(axis=1) > 1e-6)


def islands(rows: Matrix) -> Integers:
    """Return a label for each column, which the columns share that rows tie together."""
    pattern = (rows != 0).astype(float)
    _, labels = connected_components(pattern.T @ pattern, directed=False)
    return labels.astype(np.int64)


def entries_per_row(rows: Matrix) -> Integers:
    """Return how many columns each row touches."""
    return np.asarray(np.diff(rows.indptr))


def within(rows: Matrix, columns: Mask) -> Mask:
    """Return the rows that touch some of these columns and no others."""
    return np.asarray((abs(rows) @ ~columns == 0) & (abs(rows) @ columns > 0))


def observable(rows: Matrix, anchors: Integers) -> tuple[Mask, Mask]:
    """Return the nodes that rows of phasors fix, and the rows that do it. `anchors` are the voltages' rows.

    Currents alone fix a level only through the lines' charging, which is far too weak to count.
    """
    used = np.ones(rows.shape[0], bool)
    while True:
        labels = islands(rows[used])
        nodes = np.isin(labels, labels[rows[anchors].indices])
        # Only an injection ties more than two nodes, and only such a row can leave some undetermined.
        if nodes.any() and entries_per_row(rows[used]).max() > 2:
            nodes &= ~undetermined(rows[used])
        kept = used & within(rows, nodes)
        if (kept == used).all():
            return nodes, used
        used = kept

"""Classical weighted least squares on a snapshot of real measurements.

Powers and magnitudes are not linear in the voltages, so the state is found by Gauss-Newton iteration from a
flat start. The unknowns are each node's angle and magnitude. Without a measured voltage angle, one node is
the *reference*, and keeps the angle that it starts with.

Each round finds what the remaining measurements observe, iterates to the solution, and tests it. If the
test fails, or the iteration diverges, the likeliest culprits are removed and another round begins.
"""

from typing import NamedTuple

import numpy as np

from c37118.row import Values
from pdcd.applications.state.bad_data import Limits, culprits, is_beyond_chance
from pdcd.applications.state.estimate import Estimate
from pdcd.applications.state.least_squares import (
    LeastSquares,
    critical,
    entries_per_row,
    islands,
    undetermined,
    within,
)
from pdcd.applications.state.measurements import Measurements, stepped
from pdcd.applications.state.network import Matrix, Network
from pdcd.model.arrays import Complexes, Integers, Mask

_MOST_ITERATIONS = 20
_MOST_FAULTS = 30  # that are removed, one in each round
_CONVERGED = 1e-6  # the largest step, per unit or rad
_MOST_DIVERGENCES = 4
_MOST_LOST = 0.25  # of the redundancy, to several faults
_LOWEST_VOLTAGE = 0.2  # per unit; a lower reading is a dead bus or a broken meter
_HIGHEST_VOLTAGE = 2.0
_WEAK = 0.03  # per unit of sigma, beyond which an estimate says little


class _Diverged(ValueError):
    pass


class Solution(NamedTuple):
    """An estimate from a snapshot, with what the hybrid estimator needs to build on it."""

    estimate: Estimate
    reference: int | None  # the node whose angle was fixed
    rows: Matrix  # the Jacobian in sigmas, by all angles and magnitudes: the root of the inverse covariance
    critical: Integers  # the measurements whose errors cannot be seen


class Extent(NamedTuple):
    """The nodes that some measurements observe, and the measurements that do it."""

    nodes: Mask
    used: Mask
    reference: int | None

    @property
    def columns(self) -> Integers:
        """The Jacobian's columns of the unknowns: those of the nodes, but for the reference's angle."""
        columns = np.flatnonzero(np.tile(self.nodes, 2))
        return np.asarray(columns[columns != self.reference])


def observed(measurements: Measurements, used: Mask) -> Extent:
    """Return what these measurements observe.

    An island needs a measured voltage magnitude. Without measured angles, islands have no common angle, so
    only the largest counts.
    """
    network = measurements.network
    touched = abs(measurements.phasors) + abs(measurements.own_voltages)
    # A current into an open branch says nothing of a voltage.
    used = used & (network.is_voltage(measurements.places) | (entries_per_row(measurements.phasors) > 1))
    is_magnitude = measurements.is_voltage_magnitude
    is_angle = measurements.is_voltage_angle
    # At the flat start itself no current flows, and some derivatives are 0 by accident.
    nudges = 0.01 * np.random.default_rng(0).normal(size=(network.size, 2)) @ [1, 1j]
    jacobian = measurements.jacobian(network.flat_start * (1 + nudges))
    while (used & is_magnitude).any():
        labels = islands(touched[used])
        measured_islands = labels[measurements.places[used & is_magnitude]]
        if (used & is_angle).any():
            nodes = np.isin(labels, measured_islands)
            reference = None
        else:
            sizes = np.bincount(labels)[measured_islands]
            nodes = labels == measured_islands[sizes.argmax()]
            reference = _reference(network, touched[used], nodes)
        columns = Extent(nodes, used, reference).columns
        is_undetermined = undetermined(jacobian[used & within(touched, nodes)][:, columns])
        nodes[columns[is_undetermined] % network.size] = False
        kept = used & within(touched, nodes)
        if (kept == used).all():
            return Extent(nodes, used, reference)
        used = kept
    return Extent(np.zeros(network.size, bool), np.zeros_like(used), None)


def _reference(network: Network, touched: Matrix, nodes: Mask) -> int:
    """Return a slack node that several measurements touch, or else the node that most of them touch."""
    for node in network.sources:
        if nodes[node] and touched[:, [node]].nnz > 1:
            return node
    return int(((touched != 0).sum(axis=0) * nodes).argmax())


def solve(measurements: Measurements, values: Values, sigmas: Values, limits: Limits) -> Solution:
    """Return the state that fits a snapshot, without its bad data, or raise ValueError.

    A value that is NaN is left out.
    """
    try:
        return _solve(measurements, values, sigmas, limits)
    except RuntimeError:  # from the factorisation
        raise ValueError("its equations are singular") from None


def _solve(measurements: Measurements, values: Values, sigmas: Values, limits: Limits) -> Solution:
    network = measurements.network
    reads_dead = measurements.is_voltage_magnitude & (values < _LOWEST_VOLTAGE)
    is_absurd = reads_dead | (measurements.is_voltage_magnitude & (values > _HIGHEST_VOLTAGE))
    is_given = ~np.isnan(values) & ~is_absurd
    blamed: list[int] = []
    divergences = 0
    for faults in range(_MOST_FAULTS + 1):
        is_last_round = faults == _MOST_FAULTS
        extent = observed(measurements, is_given)
        if not extent.nodes.any():
            raise ValueError("it observes no bus; there must be a voltage, and powers in pairs")
        used = np.flatnonzero(extent.used)
        remaining = measurements.only(used)
        try:
            voltages = _converged(remaining, values[used], sigmas[used], extent)
        except _Diverged:  # a gross enough value shows at the flat start too
            divergences += 1
            bad = _culprits_at_start(remaining, values[used], sigmas[used], extent, limits)
            if not bad or is_last_round or divergences > _MOST_DIVERGENCES:
                raise
        else:
            jacobian = remaining.jacobian(voltages)
            fit = LeastSquares(jacobian[:, extent.columns], sigmas[used])
            _, residuals, chi_square = fit.fit(remaining.residuals(values[used], voltages))
            if is_last_round or not limits.fails(chi_square, fit.degrees):
                break
            bad = culprits(fit, residuals, limits.residual)
            if not bad:
                break
        blamed += used[bad].tolist()
        is_given[blamed] = False

    is_suspect = (
        is_last_round
        or _has_lost_too_much(faults, len(blamed), fit.degrees, limits.fails(chi_square, fit.degrees))
        or is_beyond_chance(chi_square, fit.degrees)
    )
    removed = (*np.flatnonzero(is_absurd).tolist(), *blamed)
    estimate = Estimate(
        np.where(extent.nodes, voltages, np.nan), chi_square, fit.degrees, removed, is_suspect
    )
    variances = np.bincount(extent.columns % network.size, fit.variances(), network.size)
    may_be_dead = np.isin(np.arange(network.size), measurements.places[reads_dead])
    return Solution(
        estimate.doubting(may_be_dead | (variances > _WEAK**2)),
        extent.reference,
        jacobian.multiply(1 / sigmas[used, np.newaxis]).tocsr(),
        used[critical(jacobian[:, extent.columns])],
    )


def _has_lost_too_much(faults: int, rows_lost: int, degrees_left: int, still_fails: bool) -> bool:
    """A mistake in a whole column, such as its sign, also goes away if enough rows are removed."""
    if rows_lost > degrees_left:
        return True
    return faults > 1 and (still_fails or rows_lost > _MOST_LOST * (rows_lost + degrees_left))


def _culprits_at_start(
    measurements: Measurements, values: Values, sigmas: Values, extent: Extent, limits: Limits
) -> list[int]:
    network = measurements.network
    start = network.flat_start * (1 + 1e-3j * np.cos(np.arange(network.size)))  # so that currents flow
    fit = LeastSquares(measurements.jacobian(start)[:, extent.columns], sigmas)
    _, residuals, _ = fit.fit(measurements.residuals(values, start))
    return culprits(fit, residuals, limits.residual)


def _converged(measurements: Measurements, values: Values, sigmas: Values, extent: Extent) -> Complexes:
    """Return the voltages at which Gauss-Newton iteration comes to rest, or raise _Diverged."""
    voltages = measurements.network.flat_start
    columns = extent.columns
    if extent.reference is None:  # start at the first measured angle
        first_angle = measurements.is_voltage_angle.argmax()
        voltages = voltages * np.exp(1j * measurements.residuals(values, voltages)[first_angle])
    for iteration in range(_MOST_ITERATIONS):
        jacobian = measurements.jacobian(voltages)[:, columns]
        misses = measurements.residuals(values, voltages)
        if iteration == 0 and measurements.is_polar_current.any():  # they have no direction at a flat start
            others = ~measurements.is_polar_current
            if undetermined(jacobian[others]).any():
                raise ValueError("it needs current magnitudes to be observable, and those leave two answers")
            step, _, _ = LeastSquares(jacobian[others], sigmas[others]).fit(misses[others])
        else:
            try:
                step, _, _ = LeastSquares(jacobian, sigmas).fit(misses)
            except RuntimeError:  # singular
                break
        largest = np.abs(step).max()
        voltages = stepped(voltages, columns, step / max(1.0, largest))
        if largest < _CONVERGED and iteration > 0:
            return voltages
    raise _Diverged(f"the estimate has not converged in {_MOST_ITERATIONS} iterations; check units and signs")

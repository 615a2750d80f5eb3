"""Classical weighted least squares on a snapshot of real measurements."""

from typing import NamedTuple

import numpy as np

from c37118.layout import Values
from pdcd.applications.state.bad_data import Limits, culprits, is_beyond_chance
from pdcd.applications.state.estimate import Estimate
from pdcd.applications.state.least_squares import LeastSquares, critical, islands, undetermined, within
from pdcd.applications.state.measurements import Measurements, Part, stepped
from pdcd.applications.state.network import Matrix
from pdcd.model.arrays import Complexes, Integers, Mask

_MOST_ITERATIONS = 20
_MOST_ROUNDS = 30
_CONVERGED = 1e-6
_MOST_DIVERGENCES = 4
_MOST_LOST = 0.25  # of the redundancy, to several faults
_LIVE = (0.2, 2.0)  # per unit; a voltage outside this is a dead bus or a broken meter
_WEAK = 0.03  # per unit of sigma, beyond which an estimate says little


class _Diverged(ValueError):
    pass


class Solution(NamedTuple):
    estimate: Estimate
    reference: int | None  # the node whose angle was fixed
    rows: Matrix  # the Jacobian in sigmas, by all angles and magnitudes: the root of the inverse covariance
    critical: Integers


class Extent(NamedTuple):
    nodes: Mask
    used: Mask
    reference: int | None

    @property
    def columns(self) -> Integers:
        """Of the Jacobian."""
        columns = np.flatnonzero(np.tile(self.nodes, 2))
        return np.asarray(columns[columns != self.reference])


def observed(measurements: Measurements, used: Mask) -> Extent:
    """The largest island that has a voltage magnitude; others would have no common angle."""
    network, random = measurements.network, np.random.default_rng(0)
    touched = abs(measurements.phasors) + abs(measurements.own_voltages)
    used = used & ((measurements.places < network.size) | (np.diff(measurements.phasors.indptr) > 1))
    is_level = measurements.is_level
    is_angle = (measurements.parts == Part.ANGLE) & (measurements.places < network.size)
    anywhere = network.flat_start * (1 + 0.01 * random.normal(size=(network.size, 2)) @ [1, 1j])
    jacobian = measurements.jacobian(anywhere)
    while (used & is_level).any():
        labels = islands(touched[used])
        levelled = labels[measurements.places[used & is_level]]
        if (used & is_angle).any():
            nodes, reference = np.isin(labels, levelled), None
        else:
            nodes = labels == levelled[np.bincount(labels)[levelled].argmax()]
            usual = [node for node in network.sources if nodes[node] and touched[used][:, [node]].nnz > 1]
            reference = usual[0] if usual else int(((touched[used] != 0).sum(axis=0) * nodes).argmax())
        columns = Extent(nodes, used, reference).columns
        nodes[columns[undetermined(jacobian[used & within(touched, nodes)][:, columns])] % network.size] = (
            False
        )
        if ((kept := used & within(touched, nodes)) == used).all():
            return Extent(nodes, used, reference)
        used = kept
    return Extent(np.zeros(network.size, bool), used & False, None)


def solve(measurements: Measurements, values: Values, sigmas: Values, limits: Limits) -> Solution:
    """A value that is NaN is left out. Raises ValueError."""
    try:
        return _solve(measurements, values, sigmas, limits)
    except RuntimeError:  # from the factorisation
        raise ValueError("its equations are singular") from None


def _solve(measurements: Measurements, values: Values, sigmas: Values, limits: Limits) -> Solution:
    network, divergences = measurements.network, 0
    is_absurd = measurements.is_level & ((values < _LIVE[0]) | (values > _LIVE[1]))
    is_given, removed = ~np.isnan(values) & ~is_absurd, np.flatnonzero(is_absurd).tolist()
    for rounds_left in range(_MOST_ROUNDS, -1, -1):
        extent = observed(measurements, is_given)
        if not extent.nodes.any():
            raise ValueError("it observes no bus; there must be a voltage, and powers in pairs")
        used = np.flatnonzero(extent.used)
        own = measurements.only(used)
        try:
            voltages = _converged(own, values[used], sigmas[used], extent)
        except _Diverged:  # a gross enough value shows at the flat start too
            divergences, bad = (
                divergences + 1,
                _worst_at_start(own, values[used], sigmas[used], extent, limits),
            )
            if not (bad and rounds_left) or divergences > _MOST_DIVERGENCES:
                raise
            removed += used[bad].tolist()
            is_given[removed] = False
            continue
        jacobian = own.jacobian(voltages)
        fit = LeastSquares(jacobian[:, extent.columns], sigmas[used])
        _, residuals, chi_square = fit.fit(own.residuals(values[used], voltages))
        is_failing = rounds_left and limits.fails(chi_square, fit.degrees)
        if not (is_failing and (bad := culprits(fit, residuals, limits.residual))):
            break
        removed += used[bad].tolist()
        is_given[removed] = False
    # A mistake in a whole column, such as its sign, also goes away if enough rows do.
    faults, lost = _MOST_ROUNDS - rounds_left, len(removed) - is_absurd.sum()
    is_unchecked = lost > fit.degrees or (
        faults > 1 and (lost > _MOST_LOST * (lost + fit.degrees) or limits.fails(chi_square, fit.degrees))
    )
    is_suspect = bool(not rounds_left or is_unchecked or is_beyond_chance(chi_square, fit.degrees))
    variances = np.bincount(extent.columns % network.size, fit.variances(), network.size)
    is_dead = np.isin(np.arange(network.size), measurements.places[is_absurd & (values < _LIVE[0])])
    estimate = Estimate(
        np.where(extent.nodes, voltages, np.nan), chi_square, fit.degrees, tuple(removed), is_suspect
    )
    return Solution(
        estimate.doubting(is_dead | (variances > _WEAK**2)),
        extent.reference,
        jacobian.multiply(1 / sigmas[used, np.newaxis]).tocsr(),
        used[critical(jacobian[:, extent.columns])],
    )


def _worst_at_start(
    measurements: Measurements, values: Values, sigmas: Values, extent: Extent, limits: Limits
) -> list[int]:
    start = measurements.network.flat_start * (1 + 1e-3j * np.cos(np.arange(measurements.network.size)))
    fit = LeastSquares(measurements.jacobian(start)[:, extent.columns], sigmas)
    return culprits(fit, fit.fit(measurements.residuals(values, start))[1], limits.residual)


def _converged(measurements: Measurements, values: Values, sigmas: Values, extent: Extent) -> Complexes:
    voltages, columns = measurements.network.flat_start, extent.columns
    if extent.reference is None:
        first = np.flatnonzero((measurements.parts == Part.ANGLE) & ~measurements.is_polar_current)[0]
        voltages = voltages * np.exp(1j * measurements.residuals(values, voltages)[first])
    for iteration in range(_MOST_ITERATIONS):
        jacobian, misses = (
            measurements.jacobian(voltages)[:, columns],
            measurements.residuals(values, voltages),
        )
        if not iteration and measurements.is_polar_current.any():  # they have no direction at a flat start
            plain = ~measurements.is_polar_current
            if undetermined(jacobian[plain]).any():
                raise ValueError("it needs current magnitudes to be observable, and those leave two answers")
            step = LeastSquares(jacobian[plain], sigmas[plain]).fit(misses[plain])[0]
        else:
            try:
                step = LeastSquares(jacobian, sigmas).fit(misses)[0]
            except RuntimeError:  # singular
                break
        largest = np.abs(step).max()
        voltages = stepped(voltages, columns, step / max(1.0, largest))
        if largest < _CONVERGED and iteration:
            return voltages
    raise _Diverged(f"the estimate has not converged in {_MOST_ITERATIONS} iterations; check units and signs")

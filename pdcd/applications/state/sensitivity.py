"""How much of the measurements' uncertainty reaches the voltages (Barchi 2015), and the best set.

Give every measurement the same relative error, and linearise WLS at the power flow. The errors of the
voltages are then proportional to that error, and the factor is the *sensitivity* of the set.

A *minimal* set has as many measurements as there are unknowns: one voltage magnitude, and a pair for each
further node. A pair is P with Q, or a magnitude with its angle. The search starts from the flows along a
random tree, and swaps one pair at a time for the best that can take its place.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from c37118.row import Values
from pdcd.applications.state.least_squares import undetermined
from pdcd.applications.state.measurements import Measurements, Part
from pdcd.applications.state.network import Network
from pdcd.model.arrays import Complexes, Integers
from synchrod.text import listing

_MOST_JUDGED = 1500  # nodes; the matrices are dense
_MOST_SEARCHED = 150
_LEAST_READING = 1e-6  # a reading of 0 would have no error
_LEAST_GAIN = 1e-6  # of the cost, for a swap to be made


class Sensitivity(NamedTuple):
    """The voltages' error for a relative error of 1 in each measurement."""

    average: float  # RMS over the nodes; the thesis's S_A
    worst: float  # the thesis's S_M
    worst_node: int


class _Linearised:
    """The estimation problem at an operating point. The unknowns are scaled to per unit of voltage."""

    def __init__(self, network: Network, voltages: Complexes, most_nodes: int) -> None:
        if network.size > most_nodes:
            raise ValueError(f"this takes at most {most_nodes:,} buses")
        self._voltages = voltages
        self._size = network.size
        columns = np.flatnonzero(np.tile(network.is_fed, 2))
        self.columns = columns[columns != _reference(network)]  # of the Jacobian: the unknowns
        self._scales = np.concatenate([np.abs(voltages), np.ones(network.size)])[self.columns]

    def rows(self, measurements: Measurements, sigmas: Values | None = None) -> Values:
        """Return the dense Jacobian in sigmas. By default a sigma is the reading, or 1 rad for an angle."""
        if sigmas is None:
            readings = np.maximum(np.abs(measurements.values(self._voltages)), _LEAST_READING)
            sigmas = np.where(measurements.parts == Part.ANGLE, 1, readings)
        jacobian = measurements.jacobian(self._voltages)[:, self.columns].toarray()
        return np.asarray(jacobian / sigmas[:, np.newaxis] / self._scales)

    def by_node(self, variances: Values) -> Values:
        """Return the sum of each node's two variances, given those of the unknowns along the last axis."""
        full = np.zeros((*variances.shape[:-1], 2 * self._size))
        full[..., self.columns] = variances
        return full[..., : self._size] + full[..., self._size :]


def _reference(network: Network) -> int:
    return next(iter(network.sources))


def _inverted(square: Values) -> Values:
    return np.asarray(np.linalg.inv(square), float)


def _variances(inverse: Values) -> Values:
    """Return the unknowns' variances, given the inverse of a square Jacobian in sigmas."""
    return np.asarray((inverse**2).sum(axis=1))


def sensitivity(measurements: Measurements, voltages: Complexes, sigmas: Values | None = None) -> Sensitivity:
    """Return a set's sensitivity at these voltages or, with `sigmas`, the voltages' errors themselves.

    Raises ValueError if the set leaves a bus unobservable.
    """
    network = measurements.network
    problem = _Linearised(network, voltages, _MOST_JUDGED)
    is_undetermined = undetermined(measurements.jacobian(voltages)[:, problem.columns])
    if is_undetermined.any():
        nodes = problem.columns[is_undetermined] % network.size
        buses = network.buses_where(np.isin(np.arange(network.size), nodes))
        raise ValueError(
            f"its {len(measurements)} measurements for {len(problem.columns)} states leave these buses "
            f"unobservable: {listing(buses)}"
        )
    square = np.asarray(np.linalg.qr(problem.rows(measurements, sigmas), mode="r"))
    variances = problem.by_node(_variances(_inverted(square)))
    return Sensitivity(
        average=float(np.sqrt(variances.sum() / network.is_fed.sum())),
        worst=float(np.sqrt(variances.max())),
        worst_node=int(variances.argmax()),
    )


class _Candidates(NamedTuple):
    """All that the search may choose. Each row of `singles` and `pairs` has numbers in `measurements`."""

    measurements: Measurements
    singles: Integers  # the voltage magnitudes
    pairs: Integers


def _candidates(network: Network, voltages: Complexes) -> _Candidates:
    fed = np.array([node for node in sorted(network.numbers) if network.is_fed[node]])
    first_nodes, _ = network.ends
    is_live = network.closed.all(axis=0) & network.is_fed[first_nodes]
    branches = network.first_branch_place + np.flatnonzero(is_live)
    loaded_branches = branches[np.abs(network.rows[branches] @ voltages) > _LEAST_READING]
    powers = np.concatenate([branches, network.size + fed])
    phasors = np.concatenate([fed[fed != _reference(network)], loaded_branches])
    parts = [Part.P, Part.Q] * len(powers) + [Part.MAGNITUDE, Part.ANGLE] * len(phasors)
    paired = len(parts)
    parts += [Part.MAGNITUDE] * len(fed)
    places = np.concatenate([np.repeat(powers, 2), np.repeat(phasors, 2), fed])
    return _Candidates(
        Measurements(network, np.array(parts), places),
        singles=np.arange(paired, len(places))[:, np.newaxis],
        pairs=np.arange(paired).reshape(-1, 2),
    )


def best_set(
    network: Network,
    voltages: Complexes,
    worst: bool = False,
    restarts: int = 10,
    seed: int = 0,
    on_restart: Callable[[int], None] = lambda _: None,
) -> Measurements:
    """Return the least sensitive minimal set that the search finds: on average, or at the `worst` node."""
    problem = _Linearised(network, voltages, _MOST_SEARCHED)
    candidates = _candidates(network, voltages)
    rows = problem.rows(candidates.measurements)
    random = np.random.default_rng(seed)

    def cost_of(variances: Values) -> Values:
        by_node = problem.by_node(variances)
        return np.asarray(by_node.max(axis=-1) if worst else by_node.sum(axis=-1))

    results = []
    for _ in range(restarts):
        chosen = _random_start(network, candidates, random)
        if len(chosen) != len(problem.columns):
            raise ValueError("the search needs a network in one piece")
        cost = _descend(rows, chosen, candidates, cost_of)
        results.append((cost, sorted(chosen.tolist())))
        on_restart(1)
    _, best = min(results)
    return candidates.measurements.only(np.array(best))


def _random_start(network: Network, candidates: _Candidates, random: np.random.Generator) -> Integers:
    """Return a random voltage magnitude, and then P and Q of each branch of a random spanning tree."""
    flows = {}  # by the nodes at a branch's ends
    for pair in candidates.pairs:
        place = int(candidates.measurements.places[pair[0]])
        if place >= network.first_branch_place and candidates.measurements.parts[pair[0]] == Part.P:
            flows[frozenset(network.ends[:, network.branch_of(place)].tolist())] = pair
    lengths = network.adjacency.copy()
    lengths.data = 1 + random.random(lengths.nnz)
    tree = map(frozenset, zip(*minimum_spanning_tree(lengths).nonzero(), strict=True))
    return np.concatenate(
        [random.choice(candidates.singles), *(flows[ends] for ends in tree if ends in flows)]
    )


def _descend(
    rows: Values, chosen: Integers, candidates: _Candidates, cost_of: Callable[[Values], Values]
) -> float:
    """Improve `chosen` in place until no swap helps, and return its cost."""
    # The positions in `chosen` that are swapped together, and what may stand there.
    seats = [([0], candidates.singles)]
    seats += [([first, first + 1], candidates.pairs) for first in range(1, len(chosen), 2)]
    inverse = _inverted(rows[chosen])
    cost = float(cost_of(_variances(inverse)))
    is_improving = True
    while is_improving:
        is_improving = False
        for seat, offers in seats:
            sound_offers, variances = _variances_after_swaps(rows, inverse, seat, offers)
            costs = cost_of(variances)
            to_beat = cost * (1 - _LEAST_GAIN)
            if not (len(costs) and costs.min() < to_beat):
                continue
            swapped = chosen.copy()
            swapped[seat] = sound_offers[costs.argmin()]
            exact_inverse = _inverted(rows[swapped])  # rounding may have flattered the update
            exact_cost = float(cost_of(_variances(exact_inverse)))
            if exact_cost < to_beat:
                chosen[:] = swapped
                inverse = exact_inverse
                cost = exact_cost
                is_improving = True
    return cost


def _variances_after_swaps(
    rows: Values, inverse: Values, seat: list[int], offers: Integers
) -> tuple[Integers, Values]:
    """Return the offers that keep the set observable, and the unknowns' variances with each in the seat.

    A swap changes one or two rows of the Jacobian, so Woodbury's identity gives the new inverse cheaply.
    """
    offered = (rows @ inverse)[offers]  # each offer's rows, as combinations of the chosen rows
    pivots = offered[:, :, seat]
    is_sound = np.abs(np.linalg.det(pivots)) > 1e-6 * np.linalg.norm(offered, axis=2).prod(axis=1)
    # The new inverse is `inverse - shares @ changes`.
    changes = offered[is_sound] - np.eye(len(inverse))[seat]
    shares = inverse[:, seat] @ np.linalg.inv(pivots[is_sound])
    overlaps = shares @ (changes @ changes.mT) - 2 * (changes @ inverse.T).mT
    return offers[is_sound], _variances(inverse) + (shares * overlaps).sum(axis=2)

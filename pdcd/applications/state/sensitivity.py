"""How much of the measurements' relative uncertainty reaches the voltages (Barchi 2015), and the best set."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from c37118.layout import Values
from pdcd.applications.state.least_squares import undetermined
from pdcd.applications.state.measurements import Measurements, Part
from pdcd.applications.state.network import Network
from pdcd.model.arrays import Complexes, Integers
from synchrod.text import listing

MOST_NODES, MOST_SEARCHED = 1500, 150
_LEAST_READING = 1e-6  # a reading of 0 would have no error


class Sensitivity(NamedTuple):
    average: float  # S_A
    worst: float  # S_M
    worst_node: int


class _Problem:
    """Rows are in units of each reading. A node's error is the sum of the squares of its two columns."""

    def __init__(self, network: Network, voltages: Complexes, most: int) -> None:
        if network.size > most:
            raise ValueError(f"this takes at most {most:,} buses")
        self.voltages, self._size = voltages, network.size
        columns = np.flatnonzero(np.tile(network.is_fed, 2))
        self.columns, self.count = columns[columns != next(iter(network.sources))], int(network.is_fed.sum())
        self._scales = np.concatenate([np.abs(voltages), np.ones(network.size)])[self.columns]

    def rows(self, measurements: Measurements, sigmas: Values | None = None) -> Values:
        if sigmas is None:
            readings = np.maximum(np.abs(measurements.values(self.voltages)), _LEAST_READING)
            sigmas = np.where(measurements.parts == Part.ANGLE, 1, readings)
        jacobian = measurements.jacobian(self.voltages)[:, self.columns].toarray()
        return np.asarray(jacobian / sigmas[:, np.newaxis] / self._scales)

    def by_node(self, variances: Values) -> Values:
        """Along the last axis."""
        full = np.zeros((*variances.shape[:-1], 2 * self._size))
        full[..., self.columns] = variances
        return full[..., : self._size] + full[..., self._size :]


def sensitivity(measurements: Measurements, voltages: Complexes, sigmas: Values | None = None) -> Sensitivity:
    """With `sigmas`, the errors themselves. Raises ValueError if the set leaves a bus unobservable."""
    network = measurements.network
    problem = _Problem(network, voltages, MOST_NODES)
    blind = problem.columns[undetermined(measurements.jacobian(voltages)[:, problem.columns])] % network.size
    if len(blind):
        buses = network.buses_where(np.isin(np.arange(network.size), blind))
        raise ValueError(
            f"its {len(measurements)} measurements for {len(problem.columns)} states leave these buses "
            f"unobservable: {listing(buses)}"
        )
    root = np.linalg.inv(np.linalg.qr(problem.rows(measurements, sigmas), mode="r"))
    errors = problem.by_node((root**2).sum(axis=1))
    return Sensitivity(
        float(np.sqrt(errors.sum() / problem.count)), float(np.sqrt(errors.max())), int(errors.argmax())
    )


def _candidates(network: Network, voltages: Complexes) -> tuple[Measurements, Integers, Integers]:
    """All measurements, and by their numbers those that may stand alone, and the pairs."""
    size, fed = network.size, np.array([node for node in sorted(network.numbers) if network.is_fed[node]])
    lines = 2 * size + np.flatnonzero(network.closed.all(axis=0) & network.is_fed[network.ends[0]])
    loaded = lines[np.abs(network.rows[lines] @ voltages) > _LEAST_READING]
    powers = np.concatenate([lines, size + fed])
    phasors = np.concatenate([fed[fed != next(iter(network.sources))], loaded])
    parts = [
        *[Part.P, Part.Q] * len(powers),
        *[Part.SIZE, Part.ANGLE] * len(phasors),
        *[Part.SIZE] * len(fed),
    ]
    places = np.concatenate([np.repeat(powers, 2), np.repeat(phasors, 2), fed])
    paired = len(places) - len(fed)
    everything = Measurements(network, np.array(parts), places)
    return everything, np.arange(paired, len(places))[:, np.newaxis], np.arange(paired).reshape(-1, 2)


def best_set(
    network: Network,
    voltages: Complexes,
    worst: bool = False,
    restarts: int = 10,
    seed: int = 0,
    on_restart: Callable[[int], None] = lambda _: None,
) -> Measurements:
    """One voltage and N - 1 pairs. From a random tree of flows, each in turn is swapped for the best."""
    problem = _Problem(network, voltages, MOST_SEARCHED)
    everything, singles, pairs = _candidates(network, voltages)
    rows, random, results = problem.rows(everything), np.random.default_rng(seed), []
    flows = {
        tuple(sorted(network.ends[:, network.branch_of(place)].tolist())): pair
        for pair, place in zip(pairs, everything.places[pairs[:, 0]].tolist(), strict=True)
        if place >= 2 * network.size and everything.parts[pair[0]] == Part.P
    }
    for _ in range(restarts):
        lengths = network.adjacency.copy()
        lengths.data = 1 + random.random(lengths.nnz)
        links = (tuple(sorted(link)) for link in zip(*minimum_spanning_tree(lengths).nonzero(), strict=True))
        chosen = np.concatenate([random.choice(singles), *(flows[link] for link in links if link in flows)])
        if len(chosen) != len(problem.columns):
            raise ValueError("the search needs a network in one piece")
        results.append((_descend(problem, rows, chosen, singles, pairs, worst), sorted(chosen.tolist())))
        on_restart(1)
    return everything.only(np.array(min(results)[1]))


def _descend(
    problem: _Problem, rows: Values, chosen: Integers, singles: Integers, pairs: Integers, worst: bool
) -> float:
    """Changes `chosen`, and returns its cost. A swap updates the inverse with rank 1 or 2."""

    def costs(variances: Values) -> Values:
        return np.asarray((np.max if worst else np.sum)(problem.by_node(variances), axis=-1))

    slots = [([0], singles), *(([first, first + 1], pairs) for first in range(1, len(chosen), 2))]
    is_improving, cost = True, np.inf
    inverse = np.linalg.inv(rows[chosen])
    while is_improving:
        is_improving = False
        for slot, offers in slots:
            variances = (inverse**2).sum(axis=1)
            cost, changes = float(costs(variances)), (rows @ inverse)[offers]
            pivots = changes[:, :, slot]
            is_sound = np.abs(np.linalg.det(pivots)) > 1e-6 * np.linalg.norm(changes, axis=2).prod(axis=1)
            changes = changes[is_sound] - np.eye(len(chosen))[slot]
            shares = inverse[:, slot] @ np.linalg.inv(pivots[is_sound])
            overlaps = shares @ (changes @ changes.mT) - 2 * (changes @ inverse.T).mT
            offered = costs(variances + (shares * overlaps).sum(axis=2))
            if len(offered) and offered.min() < cost * (1 - 1e-6):
                tried = chosen.copy()
                tried[slot] = offers[is_sound][offered.argmin()]
                exact = np.linalg.inv(rows[tried])
                if costs((exact**2).sum(axis=1)) < cost * (1 - 1e-6):  # rounding may have flattered it
                    chosen[:], inverse, is_improving = tried, exact, True
    return cost

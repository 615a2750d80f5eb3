"""Where to put PMUs: the fewest that observe everything, or on a feeder the most useful first."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from pdcd.applications.state.feeder import Feeder
from pdcd.applications.state.linear import SIGMA_PER_TVE
from pdcd.applications.state.network import Network

_PATIENCE = 120  # s


class Placement(NamedTuple):
    buses: list[int]
    is_proven: bool  # that no fewer will do


def fewest_pmus(network: Network) -> Placement:
    """Each measures its bus's voltage and all its branches' currents. Zero injections are not used."""
    nodes = sorted(network.numbers)
    reach = ((network.adjacency + sparse.eye_array(network.size)) > 0).astype(float)[nodes][:, nodes]
    ones = np.ones(len(nodes))
    found = milp(
        ones,
        constraints=LinearConstraint(reach, 1),
        integrality=ones.astype(int),
        bounds=Bounds(0, 1),
        options={"time_limit": _PATIENCE, "mip_rel_gap": 0},
    )
    if found.x is None:
        raise ValueError(f"no placement was found in {_PATIENCE} s")
    return Placement(
        sorted(network.numbers[nodes[k]] for k in np.flatnonzero(found.x > 0.5)), found.status == 0
    )


def greedy_order(
    network: Network, load_sigma: float, tve: float, count: int | None = None
) -> tuple[list[int], list[float]]:
    """Buses for voltage PMUs, and the predicted RMS error of all voltages with none, one, two... of them."""
    feeder = Feeder(network)
    covariance, free = (
        feeder.covariance(load_sigma),
        [n for n in feeder.others.tolist() if n in network.numbers],
    )
    noises = 2 * np.abs(SIGMA_PER_TVE * tve * feeder.unloaded) ** 2
    buses, traces = list[int](), [covariance.trace().real]
    for _ in range(min(count or len(free), len(free))):
        doubts = covariance.diagonal().real + noises
        node = free.pop(int((np.linalg.norm(covariance, axis=0)[free] ** 2 / doubts[free]).argmax()))
        covariance -= np.outer(covariance[:, node], covariance[node]) / doubts[node]
        buses.append(network.numbers[node])
        traces.append(covariance.trace().real)
    return buses, np.sqrt(np.maximum(traces, 0) / network.is_fed.sum()).tolist()

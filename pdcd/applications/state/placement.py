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
    """The buses that get a PMU."""

    buses: list[int]
    is_proven: bool  # that no fewer will do


def fewest_pmus(network: Network) -> Placement:
    """Return the fewest PMUs such that every bus has one, or is next to a bus that has one.

    Each PMU measures its bus's voltage and all its branches' currents. Zero injections are not used.
    """
    nodes = sorted(network.numbers)
    reach = ((network.adjacency + sparse.eye_array(network.size)) > 0).astype(float)[nodes][:, nodes]
    result = milp(
        np.ones(len(nodes)),
        constraints=LinearConstraint(reach, 1),
        integrality=np.ones(len(nodes), int),
        bounds=Bounds(0, 1),
        options={"time_limit": _PATIENCE, "mip_rel_gap": 0},
    )
    if result.x is None:
        raise ValueError(f"no placement was found in {_PATIENCE} s")
    buses = sorted(network.numbers[nodes[chosen]] for chosen in np.flatnonzero(result.x > 0.5))
    return Placement(buses, is_proven=result.status == 0)


def greedy_order(
    network: Network, load_sigma: float, tve: float, count: int | None = None
) -> tuple[list[int], list[float]]:
    """Return buses for voltage PMUs, and the predicted RMS error of all voltages with 0, 1, 2... of them.

    Each next PMU goes where it takes most off the Bayesian estimator's total variance.
    """
    feeder = Feeder(network)
    covariance = feeder.covariance(load_sigma)
    noise_variances = 2 * np.abs(SIGMA_PER_TVE * tve * feeder.unloaded) ** 2
    free_nodes = [node for node in feeder.others.tolist() if node in network.numbers]
    buses = []
    total_variances = [covariance.trace().real]
    for _ in range(min(count or len(free_nodes), len(free_nodes))):
        reading_variances = covariance.diagonal().real + noise_variances
        gains = np.linalg.norm(covariance, axis=0)[free_nodes] ** 2 / reading_variances[free_nodes]
        node = free_nodes.pop(int(gains.argmax()))
        covariance -= np.outer(covariance[:, node], covariance[node]) / reading_variances[node]
        buses.append(network.numbers[node])
        total_variances.append(covariance.trace().real)
    return buses, np.sqrt(np.maximum(total_variances, 0) / network.is_fed.sum()).tolist()

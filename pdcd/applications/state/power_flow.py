"""Newton's power flow, for an operating point. Generators have no reactive limits."""

import numpy as np
from scipy.sparse.linalg import splu

from pdcd.applications.state.measurements import Measurements, Part, stepped
from pdcd.applications.state.network import Network
from pdcd.model.arrays import Complexes

_MOST_ITERATIONS = 40
_CONVERGED = 1e-10  # the largest step, per unit or rad


def power_flow(network: Network, injections: Complexes | None = None) -> Complexes:
    """Return each node's voltage, or 0 where nothing feeds it. Raises ValueError.

    `injections` take the place of the network's own generation and demand.
    """
    if not network.sources:
        raise ValueError("it has no slack bus, so it has no power flow")
    if injections is None:
        injections = network.injections
    # P is given, and the angle sought, at all but the slack nodes. So are Q and the magnitude at loads.
    p_nodes = np.setdiff1d(np.flatnonzero(network.is_fed), list(network.sources))
    q_nodes = p_nodes[np.isnan(network.held[p_nodes])]
    parts = np.repeat([Part.P, Part.Q], [len(p_nodes), len(q_nodes)])
    powers = Measurements(network, parts, network.size + np.concatenate([p_nodes, q_nodes]))
    wanted = np.concatenate([injections.real[p_nodes], injections.imag[q_nodes]])
    columns = np.concatenate([p_nodes, network.size + q_nodes])

    voltages = network.flat_start * np.nan_to_num(network.held, nan=1.0)
    for node, angle in network.sources.items():
        voltages[node] = network.held[node] * np.exp(1j * angle)
    for _ in range(_MOST_ITERATIONS):
        jacobian = powers.jacobian(voltages)[:, columns].tocsc()
        try:
            step = splu(jacobian).solve(wanted - powers.values(voltages))
        except RuntimeError:  # singular
            break
        largest = np.abs(step).max(initial=0)
        voltages = stepped(voltages, columns, step / max(1.0, largest))
        if largest < _CONVERGED:
            return np.asarray(voltages * network.is_fed)
    raise ValueError("its power flow does not converge")

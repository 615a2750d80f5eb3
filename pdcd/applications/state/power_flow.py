"""Newton's power flow, for an operating point. Generators have no reactive limits."""

import numpy as np
from scipy.sparse.linalg import splu

from pdcd.applications.state.measurements import Measurements, Part, stepped
from pdcd.applications.state.network import Network
from pdcd.model.arrays import Complexes


def power_flow(network: Network, injections: Complexes | None = None) -> Complexes:
    """0 where nothing feeds a node. Raises ValueError."""
    if not network.sources:
        raise ValueError("it has no slack bus, so it has no power flow")
    injections = network.generation - network.demand if injections is None else injections
    turning = np.setdiff1d(np.flatnonzero(network.is_fed), list(network.sources))
    free = turning[np.isnan(network.held[turning])]
    parts = np.repeat([Part.P, Part.Q], [len(turning), len(free)])
    balance = Measurements(network, parts, network.size + np.concatenate([turning, free]))
    wanted = np.concatenate([injections.real[turning], injections.imag[free]])
    columns = np.concatenate([turning, network.size + free])
    voltages = network.flat_start * np.nan_to_num(network.held, nan=1.0)
    for node, angle in network.sources.items():
        voltages[node] = network.held[node] * np.exp(1j * angle)
    for _ in range(40):
        try:
            step = splu(balance.jacobian(voltages)[:, columns].tocsc()).solve(
                wanted - balance.values(voltages)
            )
        except RuntimeError:  # singular
            break
        largest = np.abs(step).max(initial=0)
        voltages = stepped(voltages, columns, step / max(1.0, largest))
        if largest < 1e-10:
            return np.asarray(voltages * network.is_fed)
    raise ValueError("its power flow does not converge")

"""A frame of the linear estimator, beside power-grid-model's faster method: `python -m benchmarks.state`.

Both get every voltage phasor and each branch's current at its first end, with 0.2 % of noise.
"""

import itertools
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from pdcd.applications.state.bad_data import Limits
from pdcd.applications.state.linear import SIGMA_PER_TVE, Channels, LinearEstimator
from pdcd.applications.state.network import Network
from pdcd.applications.state.networks import load_network
from pdcd.applications.state.power_flow import power_flow
from pdcd.model.arrays import Complexes
from synchrod.extras import import_extra

SIGMA = 0.002  # of each part of a phasor, as a share
FLOOR = 0.01  # per unit; a smaller phasor has the noise of one this size
FRAMES = 100  # in a round
ROUNDS = 9
Estimator = Callable[[Complexes], Any]


def peer_input(library: Any, network: Network, phasors: Complexes) -> dict[str, Any]:
    """Return the network and the sensors as power-grid-model's tables, in volts, amperes and ohms."""
    nodes = range(network.size)
    branch_count = len(network.branches)
    volts = network.base_kv * 1e3
    watts = network.base_mva * 1e6
    ids = itertools.count()

    def table(kind: str, length: int, **columns: Any) -> Any:
        rows = library.initialize_array("input", kind, length)
        for name, values in ({"id": [next(ids) for _ in range(length)]} | columns).items():
            rows[name] = values
        return rows

    # Back from each branch's admittances to its ratio, series impedance and shunt.
    (first_own, _), (second_mutual, second_own) = network.admittances
    first_nodes, second_nodes = network.ends
    ratios = np.sqrt(np.abs(second_own / first_own))
    series = -second_mutual * ratios * np.exp(1j * network.shifts)
    base_ohms = volts[second_nodes] ** 2 / watts
    impedances = base_ohms / series
    shunts = 2 * (second_own - series) / base_ohms
    bus_shunts = network.shunts * watts / volts**2

    currents = phasors[network.size :]
    base_amperes = network.bases[network.first_branch_place + np.arange(branch_count)]
    current_sigmas = SIGMA * np.maximum(abs(currents), FLOOR)

    data = {"node": table("node", len(nodes), u_rated=volts)}
    data["generic_branch"] = table(
        "generic_branch", branch_count, from_node=first_nodes, to_node=second_nodes, from_status=1,
        to_status=1, r1=impedances.real, x1=impedances.imag, g1=shunts.real, b1=shunts.imag, k=ratios,
        theta=network.shifts,
    )  # fmt: skip
    data["source"] = table("source", 1, node=next(iter(network.sources)), status=1, u_ref=1.0)
    data["sym_load"] = table(
        "sym_load", len(nodes), node=nodes, status=1, type=0, p_specified=0, q_specified=0
    )
    data["shunt"] = table("shunt", len(nodes), node=nodes, status=1, g1=bus_shunts.real, b1=bus_shunts.imag)
    data["sym_voltage_sensor"] = table(
        "sym_voltage_sensor", len(nodes), measured_object=nodes, u_sigma=SIGMA * volts, u_measured=volts,
        u_angle_measured=0,
    )  # fmt: skip
    data["sym_current_sensor"] = table(
        "sym_current_sensor", branch_count, measured_object=data["generic_branch"]["id"],
        measured_terminal_type=0, angle_measurement_type=1, i_measured=abs(currents) * base_amperes,
        i_angle_measured=np.angle(currents), i_sigma=current_sigmas * base_amperes,
        i_angle_sigma=np.minimum(current_sigmas / (abs(currents) + 1e-12), 1),
    )  # fmt: skip
    return data


def peer(network: Network, phasors: Complexes) -> Estimator:
    """Return power-grid-model's estimator. A frame updates only voltage sensors, and asks for nodes."""
    library = import_extra("power_grid_model", "test")
    data = peer_input(library, network, phasors)
    model = library.PowerGridModel(data)
    update = library.initialize_array("update", "sym_voltage_sensor", network.size)
    update["id"] = data["sym_voltage_sensor"]["id"]
    volts = network.base_kv * 1e3

    def estimate(frame: Complexes) -> Any:
        voltages = frame[: network.size]
        update["u_measured"] = abs(voltages) * volts
        update["u_angle_measured"] = np.angle(voltages)
        model.update(update_data={"sym_voltage_sensor": update})
        options = {"calculation_method": "iterative_linear", "output_component_types": ["node"]}
        return model.calculate_state_estimation(error_tolerance=1e-6, max_iterations=100, **options)["node"]

    return estimate


def mean_ms(estimate: Estimator, frames: Complexes) -> float:
    """Return the time that an estimator takes for a frame, in milliseconds."""
    started = time.perf_counter()
    for frame in frames:
        estimate(frame)
    return (time.perf_counter() - started) / len(frames) * 1e3


def compare(name: str, target: float) -> bool:
    """Print both estimators' times and errors, and return whether ours is `target` times faster."""
    network = load_network(name)
    truth = power_flow(network)
    first_ends = network.first_branch_place + np.arange(len(network.branches))
    places = np.concatenate([np.arange(network.size), first_ends])
    exact = network.rows[places] @ truth
    noise = np.random.default_rng(0).normal(0, SIGMA, (ROUNDS, FRAMES, len(places), 2)) @ [1, 1j]
    rounds = exact + np.maximum(abs(exact), FLOOR) * noise
    first_frame = rounds[0, 0]

    tves = np.full(len(places), SIGMA / SIGMA_PER_TVE)
    channels = Channels(places, tves, np.full(len(places), FLOOR), network.node_at[places])
    ours = LinearEstimator(network, channels, Limits()).estimate
    theirs = peer(network, first_frame)
    their_nodes = theirs(first_frame)
    our_error = rms(ours(first_frame).voltages - truth)
    their_error = rms(their_nodes["u_pu"] * np.exp(1j * their_nodes["u_angle"]) - truth)

    our_ms, their_ms = np.array([(mean_ms(ours, frames), mean_ms(theirs, frames)) for frames in rounds]).T
    ratio = float(np.median(their_ms / our_ms))
    print(
        f"{name}, {len(places)} phasors: {np.median(our_ms):.3f} ms against {np.median(their_ms):.2f} ms, "
        f"{ratio:.1f} times faster (target: {target:g}); RMS errors {our_error:.5f} and {their_error:.5f}"
    )
    return ratio >= target and max(our_error, their_error) < 0.002


def rms(errors: Complexes) -> float:
    """Return the root of the mean of the squared magnitudes."""
    return float(np.sqrt(np.mean(abs(errors) ** 2)))


if __name__ == "__main__":
    sys.exit(not all([compare("case118", 5), compare("case1354pegase", 20)]))

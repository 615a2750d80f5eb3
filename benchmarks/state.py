"""A frame of the linear estimator, beside power-grid-model's faster method: `python -m benchmarks.state`.

Both get every voltage phasor and each branch's current at its first end, with 0.2 % of noise.
"""

import statistics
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

SIGMA, FLOOR, FRAMES, ROUNDS = 0.002, 0.01, 100, 9
Estimator = Callable[[Complexes], Any]


def peer(network: Network, phasors: Complexes) -> Estimator:
    """Its model is built once. A frame updates only the voltage sensors, and asks only for the nodes."""
    library, size, count = import_extra("power_grid_model", "test"), network.size, len(network.branches)
    volts, (y, watts), ids = (
        network.base_kv * 1e3,
        (network.admittances, network.base_mva * 1e6),
        iter(range(10**9)),
    )

    def table(kind: str, length: int, **columns: Any) -> Any:
        rows = library.initialize_array("input", kind, length)
        for name, values in ({"id": [next(ids) for _ in range(length)]} | columns).items():
            rows[name] = values
        return rows

    ratios = np.sqrt(np.abs(y[1, 1] / y[0, 0]))
    series = -y[1, 0] * ratios * np.exp(1j * network.shifts)
    ohms, first = volts[network.ends[1]] ** 2 / watts, 2 * size + np.arange(count)
    z, shunt, amperes = ohms / series, 2 * (y[1, 1] - series) / ohms, phasors[size:] * network.bases[first]
    siemens, doubts = network.shunts * watts / volts**2, SIGMA * np.maximum(abs(phasors[size:]), FLOOR)
    data = {"node": table("node", size, u_rated=volts)}
    data["generic_branch"] = table(
        "generic_branch", count, from_node=network.ends[0], to_node=network.ends[1], from_status=1,
        to_status=1, r1=z.real, x1=z.imag, g1=shunt.real, b1=shunt.imag, k=ratios, theta=network.shifts,
    )  # fmt: skip
    data["source"] = table("source", 1, node=next(iter(network.sources)), status=1, u_ref=1.0)
    data["sym_load"] = table(
        "sym_load", size, node=range(size), status=1, type=0, p_specified=0, q_specified=0
    )
    data["shunt"] = table("shunt", size, node=range(size), status=1, g1=siemens.real, b1=siemens.imag)
    data["sym_voltage_sensor"] = table(
        "sym_voltage_sensor",
        size,
        measured_object=range(size),
        u_sigma=SIGMA * volts,
        u_measured=volts,
        u_angle_measured=0,
    )
    data["sym_current_sensor"] = table(
        "sym_current_sensor", count, measured_object=data["generic_branch"]["id"], measured_terminal_type=0,
        angle_measurement_type=1, i_measured=abs(amperes), i_angle_measured=np.angle(amperes),
        i_sigma=doubts * network.bases[first],
        i_angle_sigma=np.minimum(doubts / (abs(phasors[size:]) + 1e-12), 1),
    )  # fmt: skip
    model, update = (
        library.PowerGridModel(data),
        library.initialize_array("update", "sym_voltage_sensor", size),
    )
    update["id"] = data["sym_voltage_sensor"]["id"]

    def estimate(frame: Complexes) -> Any:
        update["u_measured"], update["u_angle_measured"] = abs(frame[:size]) * volts, np.angle(frame[:size])
        model.update(update_data={"sym_voltage_sensor": update})
        options = {"calculation_method": "iterative_linear", "output_component_types": ["node"]}
        return model.calculate_state_estimation(error_tolerance=1e-6, max_iterations=100, **options)["node"]

    return estimate


def mean_ms(estimate: Estimator, frames: Complexes) -> float:
    started = time.perf_counter()
    for frame in frames:
        estimate(frame)
    return (time.perf_counter() - started) / len(frames) * 1e3


def compare(name: str, target: float) -> bool:
    network, random = load_network(name), np.random.default_rng(0)
    truth = power_flow(network)
    places = np.concatenate([np.arange(network.size), 2 * network.size + np.arange(len(network.branches))])
    exact, ones = network.rows[places] @ truth, np.ones(len(places))
    frames = exact + np.maximum(abs(exact), FLOOR) * (
        random.normal(0, SIGMA, (ROUNDS, FRAMES, len(places), 2)) @ [1, 1j]
    )
    channels = Channels(places, ones * SIGMA / SIGMA_PER_TVE, ones * FLOOR, network.at[places])
    ours, theirs = LinearEstimator(network, channels, Limits()).estimate, peer(network, frames[0, 0])
    nodes = theirs(frames[0, 0])
    found = (ours(frames[0, 0]).voltages, nodes["u_pu"] * np.exp(1j * nodes["u_angle"]))
    errors = [float(np.sqrt(np.mean(abs(voltages - truth) ** 2))) for voltages in found]
    rounds = [(mean_ms(ours, own), mean_ms(theirs, own)) for own in frames]
    (our_ms, their_ms), ratio = np.median(rounds, axis=0), statistics.median(b / a for a, b in rounds)
    print(
        f"{name}, {len(places)} phasors: {our_ms:.3f} ms against {their_ms:.2f} ms, {ratio:.1f} times faster "
        f"(target: {target:g}); RMS errors {errors[0]:.5f} and {errors[1]:.5f}"
    )
    return ratio >= target and max(errors) < 0.002


if __name__ == "__main__":
    sys.exit(not all([compare("case118", 5), compare("case1354pegase", 20)]))

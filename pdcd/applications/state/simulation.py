"""Simulated PMUs on a network whose loads move.

Each load swings as a sine with a phase of its own, and all repeat after a minute. The power flow is solved
at a few instants of that minute, and a spline gives the voltages in between. All phasors also turn slowly,
because the grid is a little off its nominal frequency, and each has its own noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from c37118 import Component, Config, PhasorChannel, PmuConfig
from c37118.data_codec import DataCodec
from c37118.row import Values
from c37118.timing import slot_time
from pdcd.applications.state.linear import SIGMA_PER_TVE
from pdcd.applications.state.measurements import Measurements, Part
from pdcd.applications.state.network import Network
from pdcd.applications.state.power_flow import power_flow
from pdcd.applications.state.scada import write_snapshot
from pdcd.model.arrays import Complexes, Mask
from synchrod.output import open_output

DEFAULT_KV = 100.0  # for a network that gives no voltage levels
_CYCLE = 60  # s after which the loads repeat
_KNOTS = 12  # power flows that are solved for a cycle
_OFF_NOMINAL = 0.02  # Hz
_SPOILED = 1.1  # times the true voltage
_SCADA_VOLTAGE_SIGMA = 0.004  # per unit
_SCADA_POWER_SHARE = 0.02  # the sigma of a power, as a share of the current


class Fault(NamedTuple):
    """A time in which the PMU at a bus misbehaves."""

    bus: int
    start: float  # s from the first frame
    end: float


@dataclass(frozen=True)
class Scenario:
    """Where the PMUs are, and what happens to them. Their IDs count from 1, in the order of `buses`."""

    buses: Sequence[int]
    rate: int
    swing: float  # of each load, as a share
    tve: float  # as a share
    spoiled: Sequence[Fault] = ()  # the PMU's voltage reads too high
    lost: Sequence[Fault] = ()  # the PMU sends nothing


class Simulation:
    """Makes the frames of each PMU, which measures its bus's voltage and all its branches' currents."""

    def __init__(self, network: Network, scenario: Scenario) -> None:
        self.network = network
        self.scenario = scenario
        self._random = np.random.default_rng(0)
        self._course = self._solve_cycle()
        self._places = [[network.node(bus), *network.branch_places(bus)] for bus in scenario.buses]
        self.codecs = [DataCodec(self._config(id, bus)) for id, bus in enumerate(scenario.buses, 1)]
        self._all_places = np.concatenate(self._places)
        self._rows = network.rows[self._all_places]

    def _solve_cycle(self) -> CubicSpline:
        network = self.network
        phases = self._random.uniform(0, 2 * np.pi, network.size)
        times = np.linspace(0, _CYCLE, _KNOTS + 1)
        swings = self.scenario.swing * np.sin(2 * np.pi * times[:-1, np.newaxis] / _CYCLE + phases)
        flows = [power_flow(network, network.generation - demand) for demand in network.demand * (1 + swings)]
        return CubicSpline(times, [*flows, flows[0]], bc_type="periodic")

    def _config(self, id: int, bus: int) -> Config:
        phasors = [PhasorChannel("V", False, Component.POSITIVE)]
        for place in self.network.branch_places(bus):
            phasors.append(PhasorChannel(f"I {self.network.branch_name(place)}", True, Component.POSITIVE))
        pmu = PmuConfig(id, f"BUS {bus}", phasors, nominal=self.network.nominal)
        return Config(id, self.scenario.rate, [pmu])

    def voltages(self, slots: Sequence[int]) -> Complexes:
        """Return the true voltages by slot and node, without the turning of all angles together."""
        return np.asarray(self._course(np.array(slots) % (_CYCLE * self.scenario.rate) / self.scenario.rate))

    def frames(self, slots: Sequence[int], first_slot: int) -> list[Sequence[bytes | None]]:
        """Return the data frames by PMU and slot; a lost frame is None. Faults count from `first_slot`."""
        scenario = self.scenario
        seconds = (np.array(slots) - first_slot) / scenario.rate
        times_ns = [slot_time(slot, scenario.rate) for slot in slots]
        zeros = np.zeros(len(slots))  # for STAT and ROCOF
        freq = np.full(len(slots), self.network.nominal + _OFF_NOMINAL)
        frames_by_pmu: list[Sequence[bytes | None]] = []
        for bus, codec, phasors in zip(scenario.buses, self.codecs, self._readings(slots), strict=True):
            phasors[_during(scenario.spoiled, bus, seconds), 0] *= _SPOILED
            rows = np.column_stack([zeros, abs(phasors), np.angle(phasors), freq, zeros])
            frames = codec.encode_rows(times_ns, [0] * len(slots), rows)
            is_lost = _during(scenario.lost, bus, seconds)
            frames_by_pmu.append(
                [None if lost else frame for lost, frame in zip(is_lost, frames, strict=True)]
            )
        return frames_by_pmu

    def _readings(self, slots: Sequence[int]) -> list[Complexes]:
        """Return each PMU's noisy phasors in V and A, by slot and channel. The voltage comes first."""
        rate = self.scenario.rate
        turns = np.array(slots) % round(rate / _OFF_NOMINAL) * _OFF_NOMINAL / rate
        phasors = (self._rows @ self.voltages(slots).T).T * self.network.bases[self._all_places]
        noise = self._random.normal(0, SIGMA_PER_TVE * self.scenario.tve, (*phasors.shape, 2)) @ [1, 1j]
        phasors *= (1 + noise) * np.exp(2j * np.pi * turns)[:, np.newaxis]
        ends = np.cumsum([len(places) for places in self._places])
        return np.split(phasors, ends[:-1], axis=1)

    def write_scada(self, path: Path, slot: int) -> None:
        """Write a noisy snapshot of every voltage, and of each branch's power at its first end at a bus."""
        network = self.network
        nodes = [node for node in sorted(network.numbers) if network.is_fed[node]]
        first_is_bus, second_is_bus = np.isin(network.ends, nodes)
        flows = network.first_branch_place + np.flatnonzero([first_is_bus, second_is_bus & ~first_is_bus])
        parts = np.repeat([Part.MAGNITUDE, Part.P, Part.Q], [len(nodes), len(flows), len(flows)])
        measurements = Measurements(network, parts, np.concatenate([nodes, flows, flows]))
        (voltages,) = self.voltages([slot])
        power_sigmas = _SCADA_POWER_SHARE * np.abs(measurements.phasors @ voltages) + 1e-5
        sigmas = np.where(parts == Part.MAGNITUDE, _SCADA_VOLTAGE_SIGMA, power_sigmas)
        noisy = self._random.normal(measurements.values(voltages), sigmas)
        with open_output(path) as file:
            write_snapshot(file, measurements, noisy, sigmas, slot_time(slot, self.scenario.rate))


def _during(faults: Sequence[Fault], bus: int, seconds: Values) -> Mask:
    """Return at which of these times one of the faults is at the bus."""
    is_faulty = np.zeros(len(seconds), bool)
    for fault in faults:
        if fault.bus == bus:
            is_faulty |= (seconds >= fault.start) & (seconds < fault.end)
    return is_faulty

"""`pdcd simulate`: PMUs on a network whose loads move, each as a C37.118 stream of its own."""

import asyncio
import json
import logging
import time
from collections.abc import Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from c37118 import Component, Config, PhasorChannel, PmuConfig, Server
from c37118.data_codec import DataCodec
from c37118.timing import SECOND, slot_time
from pdcd.applications.state.linear import SIGMA_PER_TVE
from pdcd.applications.state.measurements import Measurements, Part
from pdcd.applications.state.network import Network
from pdcd.applications.state.power_flow import power_flow
from pdcd.applications.state.scada import write_snapshot
from pdcd.model.arrays import Complexes
from synchrod import __version__
from synchrod.output import open_output

log = logging.getLogger("pdcd")

DEFAULT_KV = 100.0  # for a network that gives no voltage levels
_CYCLE, _KNOTS = 60, 12  # s in which the loads go round, and the power flows that are solved for it
_OFF_NOMINAL = 0.02  # Hz
_SPOILED = 1.1
_SCADA_PERIOD = 5  # s
_BATCH = 10  # frames that are encoded at a time


class Fault(NamedTuple):
    bus: int
    start: float  # s from the first frame
    end: float


@dataclass(frozen=True)
class Scenario:
    buses: Sequence[int]
    rate: int
    swing: float  # of each load, as a share
    tve: float
    spoiled: Sequence[Fault] = ()
    lost: Sequence[Fault] = ()


class Simulation:
    def __init__(self, network: Network, scenario: Scenario) -> None:
        self.network, self.scenario, self._random = network, scenario, np.random.default_rng(0)
        phases, times = self._random.uniform(0, 2 * np.pi, network.size), np.linspace(0, _CYCLE, _KNOTS + 1)
        loads = network.demand * (
            1 + scenario.swing * np.sin(2 * np.pi * times[:-1, np.newaxis] / _CYCLE + phases)
        )
        flows = [power_flow(network, network.generation - own) for own in loads]
        self._course = CubicSpline(times, [*flows, flows[0]], bc_type="periodic")
        self._places = [[network.node(bus), *network.branch_places(bus)] for bus in scenario.buses]
        self.codecs = [DataCodec(self._config(id, places)) for id, places in enumerate(self._places, 1)]
        self._everything = np.concatenate(self._places)
        self._rows = network.rows[self._everything]

    def _config(self, id: int, places: Sequence[int]) -> Config:
        names = ["V", *(f"I {self.network.branches[self.network.branch_of(place)]}" for place in places[1:])]
        phasors = [PhasorChannel(name, name != "V", Component.POSITIVE) for name in names]
        pmu = PmuConfig(id, f"BUS {self.scenario.buses[id - 1]}", phasors, nominal=self.network.nominal)
        return Config(id, self.scenario.rate, [pmu])

    def voltages(self, slots: Sequence[int]) -> Complexes:
        """By slot and node, without the turning of all angles together."""
        return np.asarray(self._course(np.array(slots) % (_CYCLE * self.scenario.rate) / self.scenario.rate))

    def frames(self, slots: Sequence[int], first: int) -> list[Sequence[bytes | None]]:
        """By PMU and slot."""
        network, scenario = self.network, self.scenario
        turns = np.array(slots) % round(scenario.rate / _OFF_NOMINAL) * _OFF_NOMINAL / scenario.rate
        phasors = (self._rows @ self.voltages(slots).T).T * network.bases[self._everything]
        noise = self._random.normal(0, SIGMA_PER_TVE * scenario.tve, (*phasors.shape, 2)) @ [1, 1j]
        phasors *= (1 + noise) * np.exp(2j * np.pi * turns)[:, np.newaxis]
        seconds, times = (
            (np.array(slots) - first) / scenario.rate,
            [slot_time(slot, scenario.rate) for slot in slots],
        )
        parts = np.split(phasors, np.cumsum(list(map(len, self._places)))[:-1], axis=1)
        ones, found = np.ones(len(slots)), list[Sequence[bytes | None]]()
        for bus, codec, own in zip(scenario.buses, self.codecs, parts, strict=True):
            is_spoiled, is_lost = (
                np.any(
                    [ones < 0, *((seconds >= f.start) & (seconds < f.end) for f in faults if f.bus == bus)],
                    axis=0,
                )
                for faults in (scenario.spoiled, scenario.lost)
            )
            own[is_spoiled, 0] *= _SPOILED
            values = np.column_stack(
                [0 * ones, abs(own), np.angle(own), ones * (network.nominal + _OFF_NOMINAL), 0 * ones]
            )
            frames = codec.encode_rows(times, [0] * len(slots), values)
            found.append([None if lost else frame for lost, frame in zip(is_lost, frames, strict=True)])
        return found

    def write_scada(self, path: Path, slot: int) -> None:
        """Every voltage, and each branch's power at its first end."""
        network = self.network
        nodes = [node for node in sorted(network.numbers) if network.is_fed[node]]
        is_first, is_second = np.isin(network.ends, nodes)
        lines = 2 * network.size + np.flatnonzero([is_first, is_second & ~is_first])
        parts = np.repeat([Part.SIZE, Part.P, Part.Q], [len(nodes), len(lines), len(lines)])
        measurements = Measurements(network, parts, np.concatenate([nodes, lines, lines]))
        (voltages,) = self.voltages([slot])
        values = measurements.values(voltages)
        sigmas = np.where(parts == Part.SIZE, 0.004, 0.02 * np.abs(measurements.phasors @ voltages) + 1e-5)
        with open_output(path) as file:
            noisy = self._random.normal(values, sigmas)
            write_snapshot(file, measurements, noisy, sigmas, slot_time(slot, self.scenario.rate))

    def settings_text(self, source: str, urls: Sequence[str], scada: Path | None) -> str:
        network, first_id = self.network, 1000 * (len(urls) // 1000 + 1)
        lines = ["# For the PMUs of `pdcd simulate`.", "input = ["]
        lines += [*(f'  {{ url = "{url}", id = {id} }},' for id, url in enumerate(urls, 1)), "]", ""]
        lines += ["[pdc]", f"rate = {self.scenario.rate}", "", "[http]", 'listen = "127.0.0.1:9420"', ""]
        lines += ["[[output]]", 'url = "tcp://127.0.0.1:4722"', "id = 100", "virtual = true", ""]
        lines += [
            "[state]",
            f"network = {json.dumps(source, ensure_ascii=False)}",
            f"default_kv = {DEFAULT_KV:g}",
        ]
        if len(network.nodes) <= 1000 and first_id + max(network.nodes) < 0xFFFF:
            lines.append(f"virtual_id = {first_id}")
        if scada:
            lines += ['method = "hybrid"', f"scada = {json.dumps(str(scada.resolve()), ensure_ascii=False)}"]
        lines += [f"tve_percent = {100 * self.scenario.tve or 1:g}", "phasor = ["]
        for id, (bus, places) in enumerate(zip(self.scenario.buses, self._places, strict=True), 1):
            lines.append(f'  {{ channel = "{id}.V", bus = {bus} }},')
            for name in (network.branches[network.branch_of(place)] for place in places[1:]):
                lines.append(f'  {{ channel = "{id}.I {name}", bus = {bus}, branch = "{name}" }},')
        return "\n".join([*lines, "]", ""])


async def serve(
    simulation: Simulation,
    source: str,
    port: int,
    settings: Path | None,
    scada: Path | None,
    seconds: float | None,
) -> None:
    rate, header = simulation.scenario.rate, f"synchrod {__version__} pdcd; a simulation, not live data"
    async with AsyncExitStack() as stack:
        servers = [
            await stack.enter_async_context(
                Server(f"tcp://127.0.0.1:{port and port + n}", codec.config, header=header)
            )
            for n, codec in enumerate(simulation.codecs)
        ]
        if settings:
            with open_output(settings) as file:
                file.write(simulation.settings_text(source, [server.url for server in servers], scada))
        advice = f"; now start: pdcd run -c {settings}" * bool(settings)
        log.info("serving %d PMU(s), from ID 1 on %s%s", len(servers), servers[0].url, advice)
        first = time.time_ns() * rate // SECOND + 1
        for start in range(first, first + round(rate * (1e9 if seconds is None else seconds)), _BATCH):
            if scada and (start - first) % (_SCADA_PERIOD * rate) < _BATCH:
                simulation.write_scada(scada, start)
            slots = range(start, start + _BATCH)
            for slot, *frames in zip(slots, *simulation.frames(slots, first), strict=True):
                await asyncio.sleep(max(0, slot_time(slot, rate) - time.time_ns()) / 1e9)
                for server, frame in zip(servers, frames, strict=True):
                    if frame:
                        server.publish(frame)

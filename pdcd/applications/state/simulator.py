"""`pdcd simulate`: serves each simulated PMU as a C37.118 stream, and writes settings for a pdcd."""

import asyncio
import json
import logging
import time
from collections.abc import Sequence
from contextlib import AsyncExitStack
from pathlib import Path

from c37118 import Server
from c37118.timing import SECOND, slot_time
from pdcd.applications.state.simulation import DEFAULT_KV, Simulation
from synchrod import __version__
from synchrod.output import open_output

log = logging.getLogger("pdcd")

_SCADA_PERIOD = 5  # s
_BATCH = 10  # frames that are encoded at a time
_FOR_EVER = 1e9  # s
_MOST_VIRTUAL = 1000  # buses, for the settings to send them out as virtual PMUs


async def serve(
    simulation: Simulation,
    source: str,
    port: int,
    settings: Path | None,
    scada: Path | None,
    seconds: float | None,
) -> None:
    """Serve the PMUs on loopback, from `port` upwards or with 0 on any free ports, for so many seconds.

    `source` is the network's name in the settings file that is written to `settings`.
    """
    header = f"synchrod {__version__} pdcd; a simulation, not live data"
    async with AsyncExitStack() as stack:
        servers = []
        for number, codec in enumerate(simulation.codecs):
            url = f"tcp://127.0.0.1:{port + number if port else 0}"
            servers.append(await stack.enter_async_context(Server(url, codec.config, header=header)))
        advice = ""
        if settings:
            with open_output(settings) as file:
                file.write(settings_text(simulation, source, [server.url for server in servers], scada))
            advice = f"; now start: pdcd run -c {settings}"
        log.info("serving %d PMU(s), from ID 1 on %s%s", len(servers), servers[0].url, advice)
        await _publish(simulation, servers, scada, _FOR_EVER if seconds is None else seconds)


async def _publish(
    simulation: Simulation, servers: Sequence[Server], scada: Path | None, seconds: float
) -> None:
    """Send each frame at its time by the host's clock."""
    rate = simulation.scenario.rate
    first_slot = time.time_ns() * rate // SECOND + 1
    for start in range(first_slot, first_slot + round(rate * seconds), _BATCH):
        if scada and (start - first_slot) % (_SCADA_PERIOD * rate) < _BATCH:
            simulation.write_scada(scada, start)
        slots = range(start, start + _BATCH)
        for slot, *frames in zip(slots, *simulation.frames(slots, first_slot), strict=True):
            await asyncio.sleep(max(0, slot_time(slot, rate) - time.time_ns()) / 1e9)
            for server, frame in zip(servers, frames, strict=True):
                if frame:
                    server.publish(frame)


def settings_text(simulation: Simulation, source: str, urls: Sequence[str], scada: Path | None) -> str:
    """Return a settings file for a pdcd that estimates the state from the PMUs at these URLs."""
    network, scenario = simulation.network, simulation.scenario
    lines = ["# For the PMUs of `pdcd simulate`.", "input = ["]
    lines += [f'  {{ url = "{url}", id = {id} }},' for id, url in enumerate(urls, 1)]
    lines += ["]", ""]
    lines += ["[pdc]", f"rate = {scenario.rate}", ""]
    lines += ["[http]", 'listen = "127.0.0.1:9420"', ""]
    lines += ["[[output]]", 'url = "tcp://127.0.0.1:4722"', "id = 100", "virtual = true", ""]
    lines += ["[state]", f"network = {_quoted(source)}", f"default_kv = {DEFAULT_KV:g}"]
    virtual_id = 1000 * (len(urls) // 1000 + 1)  # the first thousand above the PMUs' IDs
    if len(network.nodes) <= _MOST_VIRTUAL and virtual_id + max(network.nodes) < 0xFFFF:
        lines.append(f"virtual_id = {virtual_id}")
    if scada:
        lines += ['method = "hybrid"', f"scada = {_quoted(str(scada.resolve()))}"]
    lines += [f"tve_percent = {100 * scenario.tve or 1:g}", "phasor = ["]
    for id, bus in enumerate(scenario.buses, 1):
        lines.append(f'  {{ channel = "{id}.V", bus = {bus} }},')
        for name in map(network.branch_name, network.branch_places(bus)):
            lines.append(f'  {{ channel = "{id}.I {name}", bus = {bus}, branch = "{name}" }},')
    return "\n".join([*lines, "]", ""])


def _quoted(text: str) -> str:
    """A JSON string is also a TOML string."""
    return json.dumps(text, ensure_ascii=False)

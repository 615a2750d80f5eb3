"""`pdcd demo`: two pmud processes with some faults, and a concentrator, all on loopback."""

import asyncio
import contextlib
import re
import socket
import sys
import tempfile
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

from c37118 import Client, FrameReader, FrameType
from c37118.envelope import type_of
from c37118.net.address import LOOPBACK
from pdcd.commands.demo_view import show
from pdcd.daemon import Daemon
from pdcd.protocols.registry import SettingsFile
from synchrod.errors import Failure

STREAM_ID = 100
_START_TIMEOUT = 180.0  # s; the first start compiles the estimator
_LOSS_CYCLE = 600  # frames
_LOST = {*range(25, 29), *range(115, 140)}  # a gap that is filled, and one too long for that

_PMU_SETTINGS = """
[pmu]
id = {id}
station = "{station}"
[source]
kind = "simulator"
frequency = 50.02
rms = {rms}
current_rms = 410.0
phase = {phase}
snr_db = 80
seed = {id}
clock_ppm = {ppm}
[source.modulation]
frequency = 0.8
angle = {swing}
magnitude = 0.002
during = {{ duration = 20, every = 30 }}
[clock]
kind = "simulated"
{clock}
{faults}
[[output]]
url = "tcp://127.0.0.1:0"
"""
_OUTAGE = "outage = { at = 22, duration = 5, every = 30 }"
_SAG = "[[source.step]]\nat = 12\nmagnitude = -0.06\n[[source.step]]\nat = 120\nmagnitude = 0.064"
_SWAPPED_CURRENTS = "".join(
    f'[[channel]]\ninput = "{wire}"\nname = "{name}"\nphase = "{name[1]}"\n'
    for wire, name in {"VA": "VA", "VB": "VB", "VC": "VC", "IA": "IA", "IC": "IB", "IB": "IC"}.items()
)
_PMUS = (
    {"id": 1, "station": "NORTH", "rms": 132_790.0, "phase": 12.0, "ppm": 20, "swing": 0.6}
    | {"clock": _OUTAGE, "faults": ""},
    {"id": 2, "station": "SOUTH", "rms": 131_150.0, "phase": 0.0, "ppm": -35, "swing": 2.0}
    | {"clock": "", "faults": f"{_SAG}\n{_SWAPPED_CURRENTS}"},
)
# Ends pmud when its standard input closes, so that it cannot outlive a demo that was killed.
_LAUNCHER = (
    "import os, signal, threading; from runpy import run_module; "
    "watch = lambda: (os.read(0, 1), os.kill(os.getpid(), signal.SIGTERM)); "
    "threading.Thread(target=watch, daemon=True).start(); "
    "run_module('pmud', run_name='__main__')"
)


async def run_demo(seconds: float | None) -> None:
    """Run for so many seconds, or until cancelled."""
    print(
        "Starting two PMUs (the first time, compiling the estimator takes a few seconds)...", file=sys.stderr
    )
    async with AsyncExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="synchrod-demo-")))
        ports = [await stack.enter_async_context(_pmud(folder, pmu)) for pmu in _PMUS]
        ports[1] = await stack.enter_async_context(_lossy_link(ports[1]))
        settings = SettingsFile.model_validate(
            {
                "pdc": {"rate": 50, "wait_ms": 200},
                "fill": {"method": "predict", "max_gap": 5},
                "input": [
                    {"url": f"tcp://{LOOPBACK}:{port}", "id": pmu["id"], "name": pmu["station"]}
                    for pmu, port in zip(_PMUS, ports, strict=True)
                ],
                "output": [{"url": f"tcp://{LOOPBACK}:{_if_free(4722)}", "id": STREAM_ID}],
                "events": {"window_s": 2, "learn_s": 30, "signals": ["frequency"]},
                "modes": {"window_s": 4, "step_s": 2, "order": 2, "min_amplitude": 0.002},
                "pair": [{"name": "NORTH to SOUTH", "between": ["1", "2"]}],
                "flow": [{"name": "NORTH feeder", "voltage": "1", "current": "1"}],
                "limit": [{"name": "low voltage", "signal": "*.VA.mag", "below": 126_000, "for_s": 1}],
                "http": {"listen": f"{LOOPBACK}:{_if_free(9420)}"},
            }
        )
        daemon = Daemon(settings)
        await stack.enter_async_context(daemon.running())
        url = daemon.concentrator.outputs[0].adapter.address
        print(f"For openPDC: IEEE C37.118.2-2011 over TCP at {url}, ID {STREAM_ID}")
        print(f"The live page: http://{daemon.http.address}/ (also /metrics and /status)")
        print("On purpose, SOUTH is miswired, its link drops frames, and its voltage sags for a while.")
        print("Twice a minute, the grid swings and NORTH loses GPS.")
        print("Ctrl-C ends the demo.", flush=True)
        client = await stack.enter_async_context(Client(url, STREAM_ID))
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await show(client)


def _if_free(port: int) -> int:
    """Return the port if it is free, and else 0, which stands for any."""
    try:
        socket.create_server((LOOPBACK, port)).close()
    except OSError:
        return 0
    return port


@asynccontextmanager
async def _pmud(folder: Path, pmu: dict[str, object]) -> AsyncIterator[int]:
    """Run one pmud, and yield the port that it says it serves on."""
    path = folder / f"pmud-{pmu['id']}.toml"
    path.write_text(_PMU_SETTINGS.format(**pmu))
    pipe = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(
        sys.executable,
        "-P",
        "-c",
        _LAUNCHER,
        "run",
        "-c",
        path,
        stdin=pipe,
        stderr=pipe,
        start_new_session=True,
    )
    try:
        assert process.stderr is not None
        line, serving = b"", None
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_START_TIMEOUT):
                async for line in process.stderr:
                    if serving := re.search(rb"serving ID \d+ on tcp://\S+:(\d+)", line):
                        break
        if serving is None:
            raise Failure(f"pmud did not start: {line.decode(errors='replace').strip()}")
        yield int(serving[1])
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.terminate()
        await process.wait()


@asynccontextmanager
async def _lossy_link(port: int) -> AsyncIterator[int]:
    """Run a relay to that port which loses data frames, and yield the relay's own port."""

    async def copy(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        frames, count = FrameReader(), 0
        with contextlib.closing(writer), contextlib.suppress(ConnectionError):
            while data := await reader.read(65536):
                for frame in frames.feed(data):
                    if type_of(frame) == FrameType.DATA:
                        count += 1
                        if count % _LOSS_CYCLE in _LOST:
                            continue
                    writer.write(frame)
                await writer.drain()

    async def relay(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(OSError, asyncio.CancelledError):
            upstream_reader, upstream_writer = await asyncio.open_connection(LOOPBACK, port)
            await asyncio.gather(copy(reader, upstream_writer), copy(upstream_reader, writer))

    with contextlib.closing(await asyncio.start_server(relay, LOOPBACK, 0)) as server:
        yield server.sockets[0].getsockname()[1]

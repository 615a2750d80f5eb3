"""pdcd under a fleet of PMUs, beside a bare C reader of the same load. Needs a C compiler and two cores.

`python -m benchmarks.fleet [cost|supervision|latency|scaling|page|largest]...`; by default, all of them.
"""

import json
import math
import os
import resource
import socket
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlencode

from benchmarks.daemons import children, cpu_seconds, daemon, peak_megabytes

RATE = 60
MODIFIED = 0x0200  # STAT of a corrected block, and of a filled one
MOST_PER_OUTPUT = 300  # so that each has a CFG-2 too


class Result(NamedTuple):
    us_per_frame: float
    share_of_core: float
    lost: int
    median_ms: float
    p99_ms: float
    megabytes: float


class Load:
    def __init__(self, process: "subprocess.Popen[str]") -> None:
        assert process.stdin is not None
        assert process.stdout is not None
        self._orders, self._answers = process.stdin, process.stdout
        self.port = int(self._answers.readline())

    def measure(
        self, pid: int, pmus: int, seconds: int, clients: int, ports: list[int], stat: int = 0
    ) -> Result:
        os.sched_setaffinity(pid, core := {max(os.sched_getaffinity(0))})
        time.sleep(3 + pmus / 400)  # for every link to come up
        for child in children(pid):
            os.sched_setaffinity(child, core)
        print(seconds, stat, clients, *ports, file=self._orders, flush=True)
        self._answers.readline()
        before = cpu_seconds(pid)
        self._answers.readline()
        used, megabytes = cpu_seconds(pid) - before, peak_megabytes(pid)
        found, frames = json.loads(self._answers.readline()), pmus * seconds * RATE
        lost = frames * clients - found["good"] if ports else frames - found["sent"]
        return Result(
            used / frames * 1e6, used / seconds, lost, found["median_ms"], found["p99_ms"], megabytes
        )


class Rig:
    def __init__(self, folder: Path) -> None:
        self._program = folder / "fleet"
        subprocess.run(["cc", "-O2", "-o", self._program, Path(__file__).with_suffix(".c")], check=True)

    @contextmanager
    def _load(self) -> Iterator[Load]:
        pipe = subprocess.PIPE
        with subprocess.Popen([self._program, "pmus"], stdin=pipe, stdout=pipe, text=True) as process:
            try:
                os.sched_setaffinity(process.pid, {min(os.sched_getaffinity(0))})
                yield Load(process)
            finally:
                process.kill()

    def bare_reader(self, pmus: int, seconds: int) -> Result:
        with (
            self._load() as load,
            subprocess.Popen([self._program, "read", str(pmus), str(load.port)]) as reader,
        ):
            try:
                return load.measure(reader.pid, pmus, seconds, 0, [])
            finally:
                reader.kill()

    def pdcd(
        self,
        pmus: int,
        seconds: int,
        outputs: int = 4,
        clients: int = 1,
        fill: str = "predict",
        more: str = "",
        tree: Path | None = None,
    ) -> Result:
        outputs = max(outputs, math.ceil(pmus / MOST_PER_OUTPUT))
        with self._load() as load:
            settings = f'[pdc]\nrate = {RATE}\n[fill]\nmethod = "{fill}"\n'
            settings += "".join(f"[[input]]\nurl = {load.port}\nid = {id}\n" for id in range(1, pmus + 1))
            for id in range(1, outputs + 1):
                settings += f"[[output]]\nurl = 0\nid = {id}\npmus = {list(range(id, pmus + 1, outputs))}\n"
            stat = MODIFIED if "[[correction]]" in more else 0
            with daemon("pdcd", settings + more, tree) as running:
                return load.measure(running.pid, pmus, seconds, clients, running.ports, stat)


def show(name: str, result: Result) -> None:
    line = f"{name:34} {result.us_per_frame:6.2f} µs/frame {result.share_of_core:6.1%} of a core"
    line += f" {result.lost:6} lost"
    delays = f"  last in to out: median {result.median_ms:.2f}, p99 {result.p99_ms:.2f} ms" * bool(
        result.p99_ms
    )
    print(f"{line} {result.megabytes:4.0f} MB{delays}", flush=True)


def cost(rig: Rig) -> bool:
    """The yardstick runs before and after, since a shared machine's speed drifts."""
    before, ours, after = rig.bare_reader(1000, 15), rig.pdcd(1000, 60), rig.bare_reader(1000, 15)
    show("C reader, 1000 PMUs, before", before)
    show("pdcd, 1000 PMUs, 4 outputs, 60 s", ours)
    show("C reader, 1000 PMUs, after", after)
    ratio = 2 * ours.us_per_frame / (before.us_per_frame + after.us_per_frame)
    print(f"ratio {ratio:.2f}; targets: at most 2, nothing lost, 300 MB")
    return ratio <= 2 and not ours.lost and ours.megabytes <= 300


def supervision(rig: Rig) -> bool:
    """Runs with and without take turns, and each pair gives a ratio.

    On a core that is nearly full, any two runs would take the same. So a slow machine gets half the fleet.
    """
    plain = '[checks]\nignore = "*"\n'
    pmus = 1000 if rig.pdcd(1000, 5, more=plain).share_of_core < 0.75 else 500
    supervised = '[[limit]]\nname = "frequency"\nsignal = "*.freq"\nbelow = 59.5\nabove = 60.5\n'
    supervised += "".join(
        f'[[correction]]\nchannel = "{id}.V1"\ngain = 1.01\nangle_deg = 0.5\n' for id in range(1, pmus + 1)
    )
    ratios, lost = [], 0
    for _ in range(5):
        show(f"pdcd, {pmus} PMUs, no checks", without := rig.pdcd(pmus, 12, fill="none", more=plain))
        show("with checks, corrections, a limit", result := rig.pdcd(pmus, 12, fill="none", more=supervised))
        ratios.append(result.us_per_frame / without.us_per_frame)
        lost += result.lost
    print(f"ratios {' '.join(f'{ratio:.2f}' for ratio in ratios)}; target: a median of at most 1.1")
    return statistics.median(ratios) <= 1.1 and not lost


def latency(rig: Rig) -> bool:
    show("pdcd, 100 PMUs, 1 output, 30 s", result := rig.pdcd(100, 30, outputs=1))
    print("target: p99 at most 2 ms")
    return result.p99_ms <= 2


def scaling(rig: Rig) -> bool:
    """Linear or better: what is added by each further input, or consumer, does not grow."""
    inputs = [rig.pdcd(pmus, 8) for pmus in (100, 300, 1000)]
    consumers = [rig.pdcd(100, 8, outputs=1, clients=clients) for clients in (1, 30, 100)]
    for pmus, result in zip((100, 300, 1000), inputs, strict=True):
        show(f"pdcd, {pmus} PMUs, 4 outputs", result)
    for clients, result in zip((1, 30, 100), consumers, strict=True):
        show(f"pdcd, 100 PMUs, {clients} consumers", result)
    few, some, many = (result.share_of_core for result in consumers)
    return inputs[2].us_per_frame <= inputs[0].us_per_frame and (many - few) / 99 <= 1.5 * (some - few) / 29


def page(rig: Rig) -> bool:
    """Three viewers ask as the page does."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    plain, stop = rig.pdcd(1000, 20, more=(table := f"[http]\nlisten = {port}\n")), threading.Event()

    def view(answers: list[int]) -> None:
        query = ""
        while not stop.wait(0.4):
            with suppress(OSError), closing(HTTPConnection("127.0.0.1", port)) as link:
                link.request("GET", f"/page/traces?{query}")
                traces = json.load(link.getresponse())["traces"]
                link.request("GET", "/page/summary")
                keys = [pmu["key"] for own in json.load(link.getresponse())["inputs"] for pmu in own["pmus"]]
                pairs = ((("pmu", key), ("after", traces.get(key, {}).get("count", 0))) for key in keys[:6])
                query = urlencode([part for pair in pairs for part in pair])
                answers.append(len(traces))

    answers: list[int] = []
    with ThreadPoolExecutor(3) as viewers:
        for _ in range(3):
            viewers.submit(view, answers)
        try:
            watched = rig.pdcd(1000, 20, more=table)
        finally:
            stop.set()
    show("pdcd, 1000 PMUs", plain)
    show("the same with three viewers", watched)
    print("aim: nothing lost, and the median delay at most a quarter longer")
    return answers.count(6) > 50 and not watched.lost and watched.median_ms <= 1.25 * plain.median_ms


def largest(rig: Rig) -> bool:
    """Holds: nothing is lost, and the outputs keep up."""
    held = 0
    for pmus in range(1500, 4001, 500):
        show(f"pdcd, {pmus} PMUs", result := rig.pdcd(pmus, 10))
        if result.lost or result.p99_ms > 200 or result.share_of_core > 0.97:
            break
        held = pmus
    print(f"one core held {held} PMUs; aim: 2000")
    return held >= 2000


def main() -> int:
    parts = {part.__name__: part for part in (cost, supervision, latency, scaling, page, largest)}
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with tempfile.TemporaryDirectory() as folder:
        rig = Rig(Path(folder))
        return int(not all([parts[name](rig) for name in sys.argv[1:] or parts]))  # noqa: C419 - run them all


if __name__ == "__main__":
    sys.exit(main())

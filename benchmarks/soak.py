"""pdcd under loss, delay, restarts and reloads, with every frame accounted for.

`python -m benchmarks.soak [SECONDS]`; the default is ten minutes.
"""

import asyncio
import json
import os
import random
import signal
import statistics
import sys
import time
import urllib.request
from collections import Counter, deque
from contextlib import AsyncExitStack
from typing import Any

from benchmarks.daemons import Running, daemon, resident_megabytes
from c37118 import Client, Config, DataFrame, Phasor, PhasorChannel, PmuConfig, PmuData, Server

PMUS, RATE = 40, 50
INTERVAL = 10**9 // RATE  # ns
LOSS, STALL, RESTART = 0.01, 1 / (30 * RATE), 1 / (120 * RATE)  # chances, for each frame
RELOAD_INTERVAL = 10  # s
CALM = 8  # s without faults at each end, in which the counters stand still and can be read
NOT_MEASURED = 0xF200  # STAT bits
MOST_GROWTH = 2.0  # MB


def magnitude(id: int, slot: int) -> float:
    """Exact in a float, and names the frame."""
    return id * 100_000 + slot % 100_000


class Pmu:
    def __init__(self, id: int) -> None:
        self.id, self.url = id, "tcp://127.0.0.1:0"
        self.counts: Counter[str] = Counter()
        self._random = random.Random(id)
        self._stack = AsyncExitStack()
        self._server: Server | None = None
        self._waiting: deque[int] = deque()
        self._resume = 0  # the slot at which a stall or an outage ends

    async def start(self) -> None:
        config = Config(self.id, RATE, [PmuConfig(self.id, f"PMU {self.id}", [PhasorChannel("V")])])
        self._server = await self._stack.enter_async_context(Server(self.url, config))
        self.url = self._server.url

    async def stop(self) -> None:
        self._server = None
        await self._stack.aclose()

    async def report(self, slot: int, has_faults: bool) -> None:
        self._waiting.append(slot)
        if slot < self._resume:
            return
        if self._server is None:
            self.counts["lost"] += len(self._waiting)
            self._waiting.clear()
            await self.start()
        while self._waiting:
            self._send(self._waiting.popleft(), has_faults and self._random.random() < LOSS)
        if has_faults and self._random.random() < STALL:
            self.counts["stalls"] += 1
            self._resume = slot + self._random.randrange(2, RATE)
        elif has_faults and self._random.random() < RESTART:
            self.counts["restarts"] += 1
            self._resume = slot + self._random.randrange(1, RATE)
            await self.stop()

    def _send(self, slot: int, is_lost: bool) -> None:
        assert self._server is not None
        before = self._server.sent
        if not is_lost:
            block = PmuData([Phasor(magnitude(self.id, slot), 0.0)], 50.0)
            self._server.publish(DataFrame(self.id, slot * INTERVAL, [block]))
        self.counts["delivered" if self._server.sent > before else "lost"] += 1


def settings(pmus: list[Pmu], version: int) -> str:
    """Odd versions have one more input and output; every fifth is broken."""
    text = f'[pdc]\nrate = {RATE}\n[fill]\nmethod = "interpolate"\n[http]\nlisten = 0\n'
    text += f"[[output]]\nurl = 0\nid = 1\npmus = {list(range(1, PMUS + 1))}\n"
    text += "".join(f'[[input]]\nurl = "{pmu.url}"\nid = {pmu.id}\n' for pmu in pmus[: PMUS + version % 2])
    text += '[[output]]\nurl = "tcp://127.0.0.2:0"\nid = 2\nrate = 10\n' * (version % 2)
    return text + "[[input]\n" * (version % 5 == 4)


class Soak:
    def __init__(self, pmus: list[Pmu], running: Running, seconds: int) -> None:
        self._pmus, self._running = pmus, running
        begin = time.time_ns() // INTERVAL
        self._faults = range(begin + CALM * RATE, begin + (CALM + seconds) * RATE)
        self._judged = range(self._faults.start - 2 * RATE, self._faults.stop + (CALM - 2) * RATE)
        self._seen: Counter[str] = Counter()
        self._megabytes: list[float] = []

    async def _until(self, slot: int) -> None:
        await asyncio.sleep(max(0, slot * INTERVAL - time.time_ns()) / 1e9)

    async def _play(self) -> None:
        for slot in range(time.time_ns() // INTERVAL, self._faults.stop + CALM * RATE):
            await self._until(slot)
            for pmu in self._pmus:
                await pmu.report(slot, slot in self._faults)

    async def _reload(self) -> None:
        for version, slot in enumerate(self._faults[:: RELOAD_INTERVAL * RATE], 1):
            await self._until(slot)
            self._megabytes.append(resident_megabytes(self._running.pid))
            self._running.settings.write_text(settings(self._pmus, version))
            os.kill(self._running.pid, signal.SIGHUP)

    async def _consume(self) -> None:
        await self._until(self._judged.start - RATE)
        due = self._judged.start
        async with Client(f"tcp://127.0.0.1:{self._running.port}", 1) as client:
            async for frame in client:
                if (slot := frame.time_ns // INTERVAL) >= self._judged.stop:
                    return
                if slot < self._judged.start and due == self._judged.start:
                    continue
                self._seen.update({"slots": 1, "out of order": slot != due})
                due = slot + 1
                for id, block in enumerate(frame.pmus, 1):
                    if not block.stat & NOT_MEASURED:
                        self._seen["measured" if block.phasors[0][0] == magnitude(id, slot) else "wrong"] += 1

    async def _counters(self, slot: int) -> Counter[str]:
        def fetch() -> Any:
            with urllib.request.urlopen(f"http://127.0.0.1:{self._running.http_port}/status") as answer:
                return json.load(answer)

        await self._until(slot)
        status = await asyncio.to_thread(fetch)
        found = Counter({key: status[key] for key in ("reloads", "reloads_failed")})
        for entry, pmu in zip(status["inputs"][:PMUS], self._pmus, strict=False):
            found.update({key: entry[key] for key in ("received", "late", "missing", "filled")} | pmu.counts)
        return found

    async def run(self) -> bool:
        end = self._faults.stop + (CALM + 1) * RATE
        readings = asyncio.gather(*map(self._counters, (self._judged.start, self._judged.stop, end)))
        await asyncio.gather(self._play(), self._reload(), self._consume())
        before, after, final = await readings
        after.subtract(before)
        seen, sent, tenth = self._seen, PMUS * len(self._judged), max(1, len(self._megabytes) // 10)
        early, late = map(statistics.median, (self._megabytes[tenth : 2 * tenth], self._megabytes[-tenth:]))
        names = ("stalls", "restarts", "reloads", "reloads_failed", "filled")
        print(f"{PMUS} PMUs at {RATE} frames/s:", ", ".join(f"{after[name]} {name}" for name in names))
        checks = {
            f"{seen['slots']} of {len(self._judged)} slots, {seen['out of order']} out of order": (
                seen["slots"] == len(self._judged) and not seen["out of order"]
            ),
            f"{seen['wrong']} wrong values marked good": not seen["wrong"],
            f"sent {sent} = in time {seen['measured']} + late {after['late']} + lost {after['lost']}": (
                sent == seen["measured"] + after["late"] + after["lost"]
            ),
            f"missing {after['missing']} = late + lost": after["missing"] == after["late"] + after["lost"],
            f"received {final['received']} = delivered {final['delivered']}": (
                final["received"] == final["delivered"]
            ),
            f"memory {early:.1f} MB, then {late:.1f} MB": late - early <= MOST_GROWTH,
        }
        for text, holds in checks.items():
            print("ok  " if holds else "FAIL", text)
        return all(checks.values())


async def main(seconds: int) -> int:
    pmus = [Pmu(id) for id in range(1, PMUS + 2)]
    async with AsyncExitStack() as stack:
        for pmu in pmus:
            await pmu.start()
            stack.push_async_callback(pmu.stop)
        running = stack.enter_context(daemon("pdcd", settings(pmus, 0)))
        return int(not await Soak(pmus, running, seconds).run())


if __name__ == "__main__":
    sys.exit(asyncio.run(main(int(sys.argv[1]) if sys.argv[1:] else 600)))

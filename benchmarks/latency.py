"""From a frame's time stamp to a consumer, through pmud alone and through both daemons."""

import asyncio
import sys
import time

import numpy as np

from benchmarks.daemons import daemon
from c37118 import Client

FRAMES, WARM_UP = 3000, 50
WINDOW_MS, TARGET_MS = 20.0, 30.0
PMU = '[pmu]\nid = {}\n[source]\nfrequency = 50.25\nclock_ppm = 50\n[clock]\nkind = "simulated"\n'
OUTPUT = '[[output]]\nurl = "tcp://127.0.0.1:0"\n'


async def delays_ms(port: int) -> list[float]:
    delays: list[float] = []
    async with Client(f"tcp://127.0.0.1:{port}", 1) as client:
        while len(delays) < WARM_UP + FRAMES:
            frame = await anext(client)
            delays.append((time.time_ns() - frame.time_ns) / 1e6)
    return delays[WARM_UP:]


async def measure(*ports: int) -> list[list[float]]:
    return await asyncio.gather(*map(delays_ms, ports))


def main() -> int:
    with daemon("pmud", PMU.format(1) + OUTPUT) as first, daemon("pmud", PMU.format(2) + OUTPUT) as second:
        inputs = [
            f'[[input]]\nurl = "127.0.0.1:{pmu.port}"\nid = {n}\n' for n, pmu in enumerate((first, second), 1)
        ]
        with daemon("pdcd", "".join(inputs) + OUTPUT) as pdc:
            direct, through = asyncio.run(measure(first.port, pdc.port))
    print(f"ms from time stamp to consumer: estimator p, 50 frames/s, {FRAMES} frames")
    print("path                median     p99     max  p99/window")
    for name, delays in (("pmud", direct), ("two pmud and pdcd", through)):
        median, high, most = np.percentile(delays, [50, 99, 100])
        print(f"{name:18}  {median:6.2f}  {high:6.2f}  {most:6.2f}  {high / WINDOW_MS:10.2f}")
    print(f"target: p99 at most {TARGET_MS:g} ms through both")
    return int(np.percentile(through, 99) > TARGET_MS)


if __name__ == "__main__":
    sys.exit(main())

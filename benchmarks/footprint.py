"""What a live pmud costs, with six channels at 12.8 kS/s, and how soon it streams after a restart."""

import asyncio
import base64
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy as np

from benchmarks.daemons import cpu_seconds, daemon, peak_megabytes
from c37118 import Client, Stat

SECONDS, RATE, CHANNELS = 20, 12_800, 6
MOST_CPU, MOST_MEGABYTES, LONGEST_START = 0.05, 250, 3.0
OUTPUT = '[[output]]\nurl = "tcp://127.0.0.1:0"\n'
SIMULATOR = f"[source]\nsample_rate = {RATE}\nfrequency = 50.25\npps = true\n"
SIMULATOR += '[clock]\nkind = "simulated"\npps_channel = "PPS"\n'
OPENPMU = (
    f'[source]\nkind = "openpmu"\nurl = "udp://127.0.0.1:{{}}"\nchannels = {CHANNELS}\ntime_error_us = 1\n'
)


@contextmanager
def openpmu_sender(port: int) -> Iterator[None]:
    stop = threading.Event()

    def send() -> None:
        number = int(time.time() * 100)
        with socket.socket(type=socket.SOCK_DGRAM) as udp:
            while not stop.wait(max(0.0, (number + 1) / 100 - time.time())):
                angles = 2 * np.pi * 50.25 * (number % 400 * 128 + np.arange(128)) / RATE
                text = time.strftime(
                    "<OpenPMU><Date>%Y-%m-%d</Date><Time>%H:%M:%S", time.gmtime(number // 100)
                )
                text += f".{number % 100:02}0</Time><Frame>{number % 100}</Frame><Fs>{RATE}</Fs><n>128</n>"
                text += f"<bits>16</bits><Channels>{CHANNELS}</Channels>"
                for n in range(CHANNELS):
                    payload = base64.b64encode(
                        (2e4 * np.cos(angles - n * 2.094)).astype(">i2").tobytes()
                    ).decode()
                    text += f"<Channel_{n}><Range>275</Range><Payload>{payload}</Payload></Channel_{n}>"
                udp.sendto(f"{text}</OpenPMU>".encode(), ("127.0.0.1", port))
                number += 1

    sender = threading.Thread(target=send)
    sender.start()
    try:
        yield
    finally:
        stop.set()
        sender.join()


async def watch(pid: int, port: int, started: float) -> tuple[float, float, float]:
    """Seconds to the first valid frame, then the share of a core and the peak memory while streaming."""
    async with Client(f"tcp://127.0.0.1:{port}", 1) as client:
        while (await anext(client)).pmus[0].stat & Stat.VALIDITY:
            pass
        first, before = time.monotonic(), cpu_seconds(pid)
        for _ in range(50 * SECONDS):
            await anext(client)
        return first - started, (cpu_seconds(pid) - before) / (time.monotonic() - first), peak_megabytes(pid)


def main() -> int:
    with socket.socket(type=socket.SOCK_DGRAM) as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    with daemon("pmud", SIMULATOR + OUTPUT):  # the first start ever compiles; a restart does not
        pass
    print(f"{CHANNELS} channels at {RATE} samples/s, estimator p, 50 frames/s, one client, {SECONDS} s")
    print("source                  first frame (s)  share of a core  peak memory (MB)")
    missed = False
    for name, settings, sender in (
        ("OpenPMU datagrams", OPENPMU.format(port), openpmu_sender(port)),
        ("simulator, PPS channel", SIMULATOR, nullcontext()),
    ):
        started = time.monotonic()
        with sender, daemon("pmud", settings + OUTPUT) as pmud:
            start, share, megabytes = asyncio.run(watch(pmud.pid, pmud.port, started))
        print(f"{name:22}  {start:15.2f}  {share:15.1%}  {megabytes:16.0f}")
        missed |= start > LONGEST_START or share > MOST_CPU or megabytes > MOST_MEGABYTES
    print(f"{'target':22}  {LONGEST_START:15.2f}  {MOST_CPU:15.1%}  {MOST_MEGABYTES:16}")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())

"""Run inside a network namespace: plays a capture over a veth pair into pmud, and prints its frames."""

import json
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import dpkt

from tests.support import wire
from tests.support.processes import Daemons


def play(frames, stop):
    """Over and over, with smpCnt 0 at the top of the host's second, as a merging unit would."""
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as raw:
        raw.bind(("unit", 0))
        sent = int(time.time() * 4800)
        while not stop.wait(0.001):
            due = int(time.time() * 4800)
            for number in range(sent, due):
                raw.send(frames[number % 4800])
                # The same stream on VLAN 2.
                raw.send(frames[number % 4800][:14] + b"\x80\x02" + frames[0][16:])
            sent = max(sent, due)


def main(capture, folder):
    for step in ("set lo up", "add name unit type veth peer name bus", "set unit up", "set bus up"):
        subprocess.run(["ip", "link", *step.split()], check=True)
    with open(capture, "rb") as file:
        frames = [data for _, data in dpkt.pcap.Reader(file)][4520:9320]
    stop = threading.Event()
    with Daemons(Path(folder)) as daemons:
        pmud = daemons.pmud(7, 'kind = "sv"\ninterface = "bus"\nvlan = 1', "nominal = 60", clock="")
        with wire.Consumer(pmud.port, 7) as consumer:
            consumer.start()
            before = consumer.take(5)
            threading.Thread(target=play, args=(frames, stop)).start()
            try:
                good, deadline = [], time.monotonic() + 60
                while len(good) < 120 and time.monotonic() < deadline:
                    good += [raw for raw in consumer.take(1) if not raw[14] & 0xE0]
            finally:
                stop.set()
            print(
                json.dumps(
                    {
                        "before": [raw.hex() for raw in before],
                        "good": [raw.hex() for raw in good],
                        "status": pmud.status(),
                    }
                )
            )


if __name__ == "__main__":
    main(*sys.argv[1:])

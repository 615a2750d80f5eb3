"""Frames of three-phase PMUs on one grid, written from closed forms, with a fault put in on request."""

import cmath
import math
import random
import struct

from tests.support import wire

NAMES = ("VA", "VB", "VC", "IA", "IB", "IC")


def cfg2(id, names=NAMES, rate=50, nominal=50):
    block = f"SUB {id}".encode().ljust(16) + struct.pack(">5H", id, 15, len(names), 0, 0)
    block += b"".join(name.encode().ljust(16) for name in names)
    block += b"".join(struct.pack(">I", name.startswith("I") << 24) for name in names)
    block += struct.pack(">HH", nominal == 50, 0)
    return wire.frame(0x31, id, struct.pack(">IH", 1_000_000, 1) + block + struct.pack(">h", rate))


def healthy(id, seconds, deviation=0.03):
    """VA to IC, and the frequency. The grid is off nominal, and swings a little at 0.7 Hz."""
    noise = random.Random(f"{id} {seconds}")
    swing = 0.002 * (id % 5)  # rad
    angle = 0.1 * id + math.tau * deviation * seconds + swing * math.sin(math.tau * 0.7 * seconds)
    freq = 50 + deviation + swing * 0.7 * math.cos(math.tau * 0.7 * seconds)
    phasors = [
        cmath.rect(size * noise.gauss(1, 1e-4), angle - lag - math.tau * phase / 3)
        for size, lag in ((80_000, 0), (400, 0.3))
        for phase in range(3)
    ]
    return phasors, freq


def data(id, slot, phasors, freq, rate=50, angle_of=cmath.phase, stat=0):
    return wire.data(id, slot, [(abs(each), angle_of(each)) for each in phasors], freq, stat, rate)


def swapped(phasors, freq):
    va, vb, vc, *currents = phasors
    return [va, vc, vb, *currents], freq

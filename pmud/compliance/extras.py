"""Conditions from the field that the standard leaves out. They have no limits."""

import cmath
import math
from collections.abc import Callable

import numpy as np

from pmud.compliance.plan import USABLE_BAND
from pmud.compliance.rig import Setup
from pmud.compliance.signals import Signal, Tone, steady
from pmud.compliance.sweeps import Point, Sweep
from pmud.estimators.base import Floats

_EN_50160 = {2: 0.02, 3: 0.05, 4: 0.01, 5: 0.06, 6: 0.005, 7: 0.05}  # the most that it allows of each order
_SECONDS = 2.0
_DEVIATION = 1.0  # Hz; at nominal, a filter's fixed nulls would hide the error


def extra_tests(setup: Setup) -> list[Sweep]:
    """Return the tests of distortion, decaying DC, unbalance (with three phases) and sampling jitter."""
    tests = [_distortion(setup), _decaying_dc(setup)]
    if setup.phases == 3:
        tests.append(_unbalance())
    return [*tests, _jitter()]


def _distortion(setup: Setup) -> Sweep:
    points = []
    for deviation in (-3, -2, -1, -0.5, 0, 0.5, 1, 2):
        hertz = setup.nominal + deviation
        tones = tuple(
            Tone(size, order * hertz, order, angle=order)
            for order, size in _EN_50160.items()
            if order * hertz <= USABLE_BAND * setup.sample_rate
        )
        points.append(Point(hertz, Signal(steady(deviation), tones), _SECONDS))
    signal = "Orders 2 to 7 together, at 2, 5, 1, 6, 0.5 and 5 %."
    return Sweep("EN 50160 distortion", "Frequency, Hz", "{:g} Hz", points, signal=signal)


def _decaying_dc(setup: Setup) -> Sweep:
    def offset(onset: float, constant: float) -> Callable[[Floats], Floats]:
        return lambda time: math.sqrt(2) / 2 * np.exp(-np.abs(time - onset) / constant) * (time >= onset)

    cycle = 1 / setup.nominal
    points = [
        Point(
            constant_ms,
            Signal(steady(angle=angle), offset=offset(-2 * cycle, constant_ms / 1000), has_step=True),
            1.0,
        )
        for constant_ms in (20, 40, 60, 100, 150, 200)
        for angle in (0, math.pi / 3, 2 * math.pi / 3)
    ]
    signal = "An offset of half the peak, judged from two cycles after it sets in."
    return Sweep("Decaying DC", "Time constant, ms", "{:g} ms", points, signal=signal)


def _unbalance() -> Sweep:
    points = [
        Point(
            100 * size,
            Signal(steady(_DEVIATION), factors=(1, cmath.rect(size, math.radians(5)), 1)),
            _SECONDS,
        )
        for size in (0, 0.2, 0.5, 0.8, 0.9, 1.1, 1.2)
    ]
    signal = f"Phase B is scaled and turned by 5°, at {_DEVIATION:g} Hz above nominal."
    return Sweep("Unbalance", "Phase B, % of nominal", "{:g} %", points, signal=signal)


def _jitter() -> Sweep:
    points = [Point(us, Signal(steady(_DEVIATION), jitter=us / 1e6), _SECONDS) for us in (0.01, 0.1, 0.3, 1)]
    signal = "Each sample's instant is off at random, alike on all phases."
    return Sweep("Sampling jitter", "Jitter, µs RMS", "{:g} µs", points, signal=signal)

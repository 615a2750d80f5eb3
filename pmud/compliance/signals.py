"""Test signals in closed form. Time is in seconds from a UTC second, and the nominal magnitude is 1."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pmud.estimators.base import Complexes, Floats


class Truth(NamedTuple):
    """What a perfect PMU would report at each instant: the RMS phasor, the frequency, and ROCOF in Hz/s."""

    phasor: Complexes
    deviation: Floats | float = 0.0  # Hz from nominal
    rocof: Floats | float = 0.0


class Tone(NamedTuple):
    """A harmonic or an interfering tone. Its size is RMS, and its angle is in radians at time 0."""

    size: float
    hertz: float
    order: int = 1  # times 120° from phase to phase
    angle: float = 0.0


@dataclass(frozen=True)
class Signal:
    """A fundamental with a known truth, and the disturbances that an estimator should ignore."""

    truth: Callable[[Floats], Truth]
    tones: tuple[Tone, ...] = ()
    offset: Callable[[Floats], Floats] | None = None  # added to phase A, and half of it taken from B and C
    factors: tuple[complex, complex, complex] = (1, 1, 1)  # unbalance, on each phase's fundamental
    jitter: float = 0.0  # s RMS, of each sample's instant
    has_step: bool = False  # only then may ride-through hold a report


def steady(deviation: float = 0.0, size: float = 1.0, angle: float = 0.3) -> Callable[[Floats], Truth]:
    """Return a constant signal, `deviation` Hz from nominal, with `angle` radians at time 0."""
    return lambda time: Truth(size * np.exp(1j * (2 * np.pi * deviation * time + angle)), deviation)


def modulated(hertz: float, size_depth: float, angle_depth: float) -> Callable[[Floats], Truth]:
    """Return a signal whose magnitude swings by a share, and whose angle by radians, at `hertz`."""

    def truth(time: Floats) -> Truth:
        turn = 2 * np.pi * hertz * time
        cosine = np.cos(turn)
        return Truth(
            np.asarray((1 + size_depth * cosine) * np.exp(-1j * angle_depth * cosine)),
            angle_depth * hertz * np.sin(turn),
            2 * np.pi * angle_depth * hertz**2 * cosine,
        )

    return truth


def ramp(rocof: float, lasts: float) -> Callable[[Floats], Truth]:
    """Return a ramp that passes nominal at time 0, and holds its frequency beyond `lasts` s each way."""

    def truth(time: Floats) -> Truth:
        held = np.clip(time, -lasts, lasts)
        angle = np.pi * rocof * held * (2 * time - held)
        return Truth(np.exp(1j * angle), rocof * held, np.where(np.abs(time) < lasts, rocof, 0.0))

    return truth


def step(moment: float, after: complex) -> Callable[[Floats], Truth]:
    """Return a signal whose phasor jumps from 1 to `after` at `moment`."""
    return lambda time: Truth(np.where(time >= moment, complex(after), 1 + 0j))

"""Finds where a PPS pulse on an ADC channel rises through half its height, to a fraction of a sample.

The samples are searched in chunks of 0.1 s, with a margin on each side. A rise counts as an edge if it is
well above the noise, and at least half as large as the recent edges. Its low level is measured before it, and
its high level after it has settled. A polynomial through the eight nearest samples gives the crossing of the
level halfway between.

Each edge comes with an error bound, taken from its own shape. The bound grows with noise, with a top that
sags or is cut short, and above all with sharpness: an edge that falls wholly between two samples is known
only to half a sample. Whether an edge is a true pulse is decided later, by `PulseTracker`.
"""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmud.clocks.marks import Pulse

Floats = NDArray[np.float64]

_CHUNK = 0.1  # s searched at a time, counted in sample numbers so that block sizes do not matter
_MARGIN = 0.02  # s on each side of a chunk; an edge and the levels around it must fit in
_ABOVE_NOISE = 8.0
_CHUNKS_REMEMBERED = 35
_CHUNKS_FOR_LEVELS = 20
_MOST_PER_CHUNK = 3
_LEVEL_SAMPLES = 8


class LineLevels(NamedTuple):
    """The PPS line over the last two seconds. All is NaN until that much has been seen."""

    low: float
    high: float
    duty: float  # the share of the time for which the line was high


class Edge(NamedTuple):
    """One rising edge. Places and errors are in samples."""

    place: float  # of the half-height point
    error: float
    rings: bool  # this edge, or an earlier one on the same input, overshoots and swings back


class EdgeFinder:
    """Finds the rising edges on one channel. How the samples are cut into blocks changes no result."""

    def __init__(self, sample_rate: float, rail: float = math.inf) -> None:
        """`rail` is the value at which the input clips."""
        self._rail = rail
        # The lowest, mean and highest value of each recent chunk.
        self._levels: deque[tuple[float, float, float]] = deque(maxlen=_CHUNKS_FOR_LEVELS)
        self._sample_ns = 1e9 / sample_rate
        self._chunk = max(round(_CHUNK * sample_rate), 64)
        self._margin = max(round(_MARGIN * sample_rate), 96)
        self._reach = max(round(0.0005 * sample_rate), 2)  # half the stretch over which a rise is measured
        self._strongest: deque[float] = deque([0.0, 0.0], maxlen=_CHUNKS_REMEMBERED)
        self._rings = False  # a property of the input, though not every edge's samples show it
        self._first = 0
        self._samples: Floats = np.empty(0)

    def levels(self) -> LineLevels:
        """Return the line's recent lowest and highest value, and its duty cycle."""
        if len(self._levels) < _CHUNKS_FOR_LEVELS:
            return LineLevels(math.nan, math.nan, math.nan)
        lows, means, highs = zip(*self._levels, strict=True)
        low, high = min(lows), max(highs)
        duty = (sum(means) / len(means) - low) / (high - low) if high > low else math.nan
        return LineLevels(low, high, duty)

    def feed(self, first: int, samples: Floats, afresh: bool = False) -> list[Pulse]:
        """Take samples numbered from `first`, and return the edges in the chunks that they complete."""
        if afresh or first != self._first + len(self._samples):
            self._first = first
            self._samples = np.empty(0)
        self._samples = np.concatenate([self._samples, np.where(np.isfinite(samples), samples, np.nan)])
        pulses = []
        length = self._chunk + 2 * self._margin
        while len(self._samples) >= length:
            for place, error in self._edges(self._samples[:length]):
                pulses.append(Pulse(self._first + place, error * self._sample_ns, self._first + length))
            self._first += self._chunk
            self._samples = self._samples[self._chunk :]
        return sorted(pulses)

    def _edges(self, samples: Floats) -> Iterator[tuple[float, float]]:
        """Yield the place and the error, in samples, of each edge in one chunk with its margins."""
        reach, margin = self._reach, self._margin
        core = samples[margin:-margin]
        self._levels.append((float(core.min()), float(core.mean()), float(core.max())))
        rise = np.zeros(len(samples))
        rise[reach:-reach] = np.nan_to_num(samples[2 * reach :] - samples[: -2 * reach], posinf=0, neginf=0)
        self._strongest.append(float(rise[margin:-margin].max()))
        # The second strongest rise sets the threshold, so that one spike cannot hide the pulses.
        # Ringing stays below half of an edge.
        least = sorted(self._strongest)[-2] / 2
        if self._strongest[-1] <= least:
            return
        least = max(least, rise.max() / 2, _ABOVE_NOISE * 1.5 * float(np.median(np.abs(rise))))
        inner = margin // 2
        for _ in range(_MOST_PER_CHUNK):
            peak = inner + int(rise[inner:-inner].argmax())
            if rise[peak] <= least:
                return
            rise[max(0, peak - 8 * reach) : peak + 8 * reach] = 0
            edge = locate_edge(samples, peak, reach, self._rings, self._rail)
            if edge and margin <= edge.place < len(samples) - margin:
                self._rings = edge.rings
                yield edge.place, edge.error


def locate_edge(samples: Floats, near: int, reach: int, rings: bool, rail: float) -> Edge | None:
    """Return the edge within `reach` samples of `near`, or None if no whole edge can be measured there.

    `rings` says that the input is already known to ring. `rail` is the value at which it clips.
    """
    around = samples[max(0, near - 4 * reach) : near + 4 * reach + 1]
    steps = np.diff(samples[near - reach : near + reach + 1])
    if not np.isfinite(around).all() or steps.max() <= 0:
        return None
    steepest = near - reach + int(steps.argmax())
    width = float(np.ptp(around) / steps.max())  # samples that the edge would take at its steepest
    settle = math.ceil(2.5 * width) + 6
    span = max(_LEVEL_SAMPLES, math.ceil(2 * width))
    if steepest - settle - span < 0 or steepest + settle + span + 1 > len(samples):
        return None
    # Twice as much is taken after the edge, to see a fall that would already disturb the top.
    stretch = samples[steepest - settle - span : steepest + 2 * settle + span + 2]
    if not np.isfinite(stretch).all():
        return None
    base, noise = float(stretch[:span].mean()), float(stretch[:span].std())
    top, top_error, is_flat = _top(stretch[span + settle :] - base, width, settle, span, noise)
    if top <= 0:
        return None
    level = (stretch - base) / top - 0.5
    crossings = np.flatnonzero((level[:-1] < 0) & (level[1:] >= 0))
    if not len(crossings):
        return None
    below = int(crossings[np.abs(crossings - span - settle).argmin()])
    if not 4 <= below < len(level) - 5:
        return None
    step = level[below + 1] - level[below]
    level_error = (3 * noise + top_error / 2) / top / step
    place = _interpolated_zero(level, below)
    # An edge is known only as well as it is smooth. One that falls between two samples has a kink of 1.
    roughness = float(np.abs(np.diff(level[below - 2 : below + 4], 2)).max()) ** 2
    ripple = level[below + 1 : below + 9] - 0.5
    least = 0.01 + 4 * noise / top
    if ripple.max() > 0.02 + least and ripple[ripple.argmax() :].min() < -least:
        rings = True
    if rings:
        roughness /= 4  # ringing shows a steep anti-alias filter, behind which interpolation is sound
    asymmetry = _balance_point(level, place, settle) - place
    if is_flat and abs(asymmetry) <= 0.25 * roughness:
        place += asymmetry  # exact for a symmetric edge, even one with corners
    elif stretch.max() >= rail:  # its true height is unknown
        level_error += 8 * abs(asymmetry)
    return Edge(steepest - settle - span + place, 0.5 * roughness + level_error, rings)


def _top(after: Floats, width: float, settle: int, span: int, noise: float) -> tuple[float, float, bool]:
    """Return the pulse's height at its edge, the error of that height, and whether the top is flat."""
    highest = float(after.max())
    risen = int((after > 0.9 * highest).argmax())
    fallen = risen + int(np.append(after[risen:] < 0.5 * highest, True).argmax())
    if fallen < 2:  # no pulse at all
        return 0.0, 0.0, False
    if fallen < len(after):  # a short pulse: the third quarter is past the ringing, and before the fall
        plateau = after[fallen // 2 : max(fallen // 2 + 2, min(3 * fallen // 4, fallen - round(2 * width)))]
        unreached = highest * (max(0.0, 3 - fallen / width) + 0.2 * max(0.0, 1 - fallen / width / 6))
        overshoot = (highest - plateau.mean()) * min(1.0, 4 * width / fallen)
        return float(plateau.mean()), float(np.ptp(plateau) + overshoot + unreached), False
    places = np.arange(settle + 2, settle + span + 2)
    tail = after[places]
    slope, start = np.polyfit(places, tail, 1)
    fall, scatter = -slope * span, float(np.std(tail - slope * places))
    if fall > 6 * max(noise, scatter):  # AC coupling lets it sag
        return float(start), 0.2 * fall * (settle + span) / span, False
    return float(tail.mean()), abs(fall), True


def _interpolated_zero(level: Floats, below: int) -> float:
    """Return the place where `level` crosses zero, between the sample `below` and the next."""
    nodes = np.arange(-3, 5)
    grid = np.linspace(0, 1, 65)
    curve = np.polyval(np.polyfit(nodes, level[below + nodes], len(nodes) - 1), grid)
    return below + float(np.interp(0, np.maximum.accumulate(curve), grid))


def _balance_point(level: Floats, guess: float, settle: int) -> float:
    """Return the place where the areas before and after cancel, under a window that fades out ringing."""
    for _ in range(4):
        distance = np.abs(np.arange(len(level)) - guess) / settle
        guess -= float(level @ np.cos(np.pi / 2 * np.clip(2 * distance - 1, 0, 1)) ** 2)
    return guess

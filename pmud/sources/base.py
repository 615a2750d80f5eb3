"""What a source hands to the pipeline."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from pmud.clocks.base import ClockState
from pmud.clocks.marks import Mark as Mark
from pmud.clocks.marks import Pulse as Pulse

LARGEST_SKEW = 0.002  # s; the estimators correct it by a short extrapolation
FAINT = 0.002  # RMS as a share of the span, below which an input has no signal
RAIL = 1e-4  # share of the span within which a value counts as at its end
MAX_CHANNELS = 512
CRYSTAL_TOLERANCE = 2e-4  # of an ADC's own clock
READ_TIMEOUT = 0.02  # s after which a device's `read` returns with nothing


class SourceError(Exception):
    """The device cannot deliver. It is closed, and opened again a little later."""


@dataclass(frozen=True)
class Channel:
    name: str
    is_current: bool = False
    skew: float = 0.0  # s by which it is sampled after its sample's instant
    span: tuple[float, float] | None = None  # the lowest and highest value of its input
    clips: bool = False  # a value at an end of the span means that the signal went beyond it
    role: Literal["phasor", "analog", "digital"] = "phasor"
    turn: float = 0.0  # rad added to its phasor's angle
    threshold: float = 0.5  # above which a digital is on


@dataclass(frozen=True)
class Group:
    """Three channels that are phases A, B and C. The name prefixes their sequence components."""

    name: str
    phases: tuple[int, int, int]


@dataclass(frozen=True)
class SourceInfo:
    sample_rate: float  # as the device claims it
    channels: tuple[Channel, ...]
    groups: tuple[Group, ...] = ()  # the first gives the frequency
    rate_tolerance: float = 0.0  # how far the true rate may be off, as a ratio; 0: it is exact
    has_own_time: bool = False  # its marks are UTC by its own clock, and not by the host's
    has_pulses: bool = False  # its blocks carry PPS edges, which then give the time


class Block(NamedTuple):
    """Consecutive samples; none at all when the device had nothing yet.

    `first` runs on from block to block, and a jump forwards is a gap of that many samples.
    After a gap of unknown length, or to number anew, set `afresh`.
    """

    first: int
    samples: NDArray[np.float64]  # channels by time; NaN is a missing value
    marks: Sequence[Mark] = ()
    pulses: Sequence[Pulse] = ()
    state: ClockState | None = None  # of the source's own clock
    afresh: bool = False

    @classmethod
    def nothing(cls, channels: int) -> "Block":
        return cls(0, np.empty((channels, 0)))


class Source(Protocol):
    info: SourceInfo

    def read(self, wanted: int) -> Block | None:
        """Wait for the next samples, or return None at the end. `wanted` would complete the next report."""

    def close(self) -> None: ...

"""What a source hands to the pipeline."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

MAX_CHANNELS = 512


@dataclass(frozen=True)
class Channel:
    name: str
    is_current: bool = False
    skew: float = 0.0  # s by which it is sampled after its sample's instant
    span: tuple[float, float] | None = None  # the lowest and highest value of its input
    clips: bool = False  # a value at an end of the span means that the signal went beyond it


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


class Mark(NamedTuple):
    """The time of one point in the stream of samples."""

    sample: float  # may lie between samples
    time_ns: int
    error_ns: float = 0.0


class Block(NamedTuple):
    """Consecutive samples in primary units.

    `first` runs on from block to block. A jump forwards is a gap of that many samples; a jump
    backwards means that the source started afresh. Where marks fall must not depend on how the
    samples are cut into blocks.
    """

    first: int
    samples: NDArray[np.float64]  # channels by time; NaN is a missing value
    marks: Sequence[Mark] = ()


class Source(Protocol):
    info: SourceInfo

    def read(self, wanted: int) -> Block | None:
        """Wait for the next samples, or return None at the end. `wanted` completes the next report."""

    def close(self) -> None: ...

"""An opened waveform file."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pmud.clocks.base import ClockState
from pmud.sources.base import Channel, Group

Samples = NDArray[np.float64]  # channels by time, in primary units; NaN is a missing value

VALUES_PER_PIECE = 1 << 18


@dataclass(frozen=True)
class Recording:
    """Evenly spaced samples of several channels, and what the file says of their time."""

    paths: tuple[Path, ...]
    sample_rate: float
    channels: tuple[Channel, ...]
    length: int  # samples
    pieces: Callable[[], Iterator[Samples]]  # each call reads the file again from its start
    start_ns: int | None = None  # of the first sample, if the file says
    clock: ClockState = field(default_factory=ClockState)  # what the file claims for that time
    nominal: int | None = None
    groups: tuple[Group, ...] = ()
    zone: str = ""  # a zone other than UTC that the file's dates are in; its start is then unknown

"""What a source hands to the pipeline. `pmud.plugin` makes these types public."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from pmud.clocks.base import ClockState
from pmud.clocks.marks import Mark as Mark
from pmud.clocks.marks import Pulse as Pulse
from pmud.sources.unknowns import Unknown

LARGEST_SKEW = 0.002  # s; the estimators correct it by a short extrapolation
FAINT = 0.002  # RMS as a share of the span, below which an input has no signal
RAIL = 1e-4  # share of the span within which a value counts as at its end
MAX_CHANNELS = 512
CRYSTAL_TOLERANCE = 2e-4  # of an ADC's own clock
READ_TIMEOUT = 0.02  # s after which a device's `read` returns with nothing


class SourceError(Exception):
    """Raised by a source whose device cannot deliver samples.

    pmud closes the source, sends absent frames, and opens the source again every second. The operator reads
    the message after the words "the source is down:".
    """


@dataclass(frozen=True)
class Channel:
    """One input of a source, which is one row of `Block.samples`.

    A source gives the name, and what it knows of `is_current`, `skew`, `span` and `clips`. pmud sets `role`,
    `turn` and `threshold` from the `[[channel]]` settings, whatever the source has put there.
    """

    name: str
    is_current: bool = False  # otherwise it is a voltage
    skew: float = 0.0  # s by which this channel is sampled later than the sample's time; at most 2 ms
    span: tuple[float, float] | None = None  # the lowest and highest value that the input can give
    clips: bool = False  # a value at an end of the span means that the signal went beyond it
    role: Literal["phasor", "analog", "digital"] = "phasor"  # what is reported of it
    turn: float = 0.0  # rad added to its phasor's angle
    threshold: float = 0.5  # the value above which a digital channel is on


@dataclass(frozen=True)
class Group:
    """Three channels that are phases A, B and C. Their sequence components are named after the group.

    A source's own groups apply only when the settings have no `[[channel]]` entries.
    """

    name: str  # "V" gives V1, V2 and V0
    phases: tuple[int, int, int]  # indices into `SourceInfo.channels`


@dataclass(frozen=True)
class SourceInfo:
    """What a source delivers. An open device may know its channels' spans and skews better than a preview."""

    sample_rate: float  # samples/s on each channel, as the device claims it
    channels: tuple[Channel, ...]  # in the order of the rows of `Block.samples`
    groups: tuple[Group, ...] = ()  # the first group's positive sequence gives the frequency
    rate_tolerance: float = 0.0  # how far the true rate may be off, as a ratio; 0: it is exact
    has_own_time: bool = False  # its marks are UTC by its own clock, and not by the host's
    has_pulses: bool = False  # its blocks carry PPS edges, which then give the time


@dataclass(frozen=True)
class Setup:
    """What an open device has said of itself, for the log and for `pmud probe`."""

    facts: tuple[str, ...] = ()  # such as the range in use
    doubts: tuple[str, ...] = ()  # each says what may be wrong, and what to change
    untimed: str = ""  # why its marks are too coarse for lock, if the settings can mend that
    unknowns: tuple[Unknown, ...] = ()
    against_losses: str = ""  # what to do if it loses samples


class Block(NamedTuple):
    """Consecutive samples of all channels, with what is known of their time.

    Samples are numbered, and the numbers run on from block to block. If `first` jumps forwards, exactly that
    many samples were lost. After a gap of unknown length, or to start the numbers again, set `afresh`: pmud
    then forgets all earlier samples, marks and pulses.

    A block with no samples means that the device had nothing yet. Its other fields are ignored.
    """

    first: int  # the number of the first sample
    samples: NDArray[np.float64]  # channels by time; NaN is a missing value
    marks: Sequence[Mark] = ()  # in the order of their samples
    pulses: Sequence[Pulse] = ()  # used only with `SourceInfo.has_pulses`
    state: ClockState | None = None  # used only with `SourceInfo.has_own_time`; None: as before
    afresh: bool = False  # these samples do not follow on from the last block

    @classmethod
    def nothing(cls, channels: int) -> "Block":
        """Return a block with this many channels and no samples."""
        return cls(0, np.empty((channels, 0)))


class Source(Protocol):
    """An open device or recording. pmud calls `read` in a loop, in a thread apart from the event loop.

    A device may have two further attributes. `hint` is a text that says why no samples are coming. `counts`
    is a `collections.Counter` of skipped packets, under the keys "duplicate", "malformed" and "foreign"; pmud
    adds it to the metrics and clears it after each read.
    """

    info: SourceInfo

    def read(self, wanted: int) -> Block | None:
        """Return the next samples, or None if the source has ended.

        `wanted` samples would complete the next report; a block may have more or fewer. A device should
        return within about 20 ms, with `Block.nothing` if need be. If a device raises or ends, it is closed
        and opened again.
        """

    def close(self) -> None:
        """Release the device. This is also called after `read` has raised."""

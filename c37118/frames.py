"""Decoded frames, as frozen values. Times are nanoseconds since 1970, UTC."""

import cmath
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from c37118.config import Config


class FrameType(IntEnum):
    """The kind of a frame, as bits 6-4 of its second byte give it."""

    DATA = 0
    HEADER = 1
    CFG1 = 2
    CFG2 = 3
    COMMAND = 4
    CFG3 = 5


class Command(IntEnum):
    """The codes that the standard defines for the CMD field of a command frame."""

    DATA_OFF = 1
    DATA_ON = 2
    SEND_HEADER = 3
    SEND_CFG1 = 4
    SEND_CFG2 = 5
    SEND_CFG3 = 6
    EXTENDED = 8


class Phasor(NamedTuple):
    """A phasor in polar form. `complex(phasor)` gives the rectangular form."""

    magnitude: float  # RMS, V or A
    angle: float  # rad

    def __complex__(self) -> complex:
        return cmath.rect(self.magnitude, self.angle)


@dataclass(frozen=True, slots=True)
class PmuData:
    """One block's values, scaled. NaN is an absent value."""

    phasors: Sequence[Phasor]
    freq: float  # Hz: the frequency itself, in every format
    rocof: float = 0.0  # Hz/s
    stat: int = 0
    analogs: Sequence[float] = ()
    digitals: Sequence[int] = ()


@dataclass(frozen=True, slots=True)
class DataFrame:
    """The values of one instant, with a block for each PMU in the order of the configuration."""

    id: int
    time_ns: int
    pmus: Sequence[PmuData]
    quality: int = 0  # the time quality byte


@dataclass(frozen=True, slots=True)
class ConfigFrame:
    """A CFG-1, CFG-2 or whole CFG-3. Its stream ID is `config.id`."""

    config: Config
    type: FrameType = FrameType.CFG2
    time_ns: int = 0
    quality: int = 0  # the time quality byte


@dataclass(frozen=True, slots=True)
class HeaderFrame:
    """Free text in which a source describes itself to people."""

    id: int
    text: str
    time_ns: int = 0
    quality: int = 0  # the time quality byte


@dataclass(frozen=True, slots=True)
class CommandFrame:
    """A command from a receiver to the source of stream `id`."""

    id: int
    command: int  # a Command, or a user code
    extension: bytes = b""
    time_ns: int = 0
    quality: int = 0  # the time quality byte


Frame = DataFrame | ConfigFrame | HeaderFrame | CommandFrame

"""Decoded frames, as frozen values. Times are nanoseconds since 1970, UTC."""

import cmath
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from c37118.config import Config


class FrameType(IntEnum):
    DATA = 0
    HEADER = 1
    CFG1 = 2
    CFG2 = 3
    COMMAND = 4
    CFG3 = 5


class Command(IntEnum):
    DATA_OFF = 1
    DATA_ON = 2
    SEND_HEADER = 3
    SEND_CFG1 = 4
    SEND_CFG2 = 5
    SEND_CFG3 = 6
    EXTENDED = 8


class Phasor(NamedTuple):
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
    id: int
    time_ns: int
    pmus: Sequence[PmuData]
    quality: int = 0


@dataclass(frozen=True, slots=True)
class ConfigFrame:
    config: Config
    type: FrameType = FrameType.CFG2
    time_ns: int = 0
    quality: int = 0


@dataclass(frozen=True, slots=True)
class HeaderFrame:
    id: int
    text: str
    time_ns: int = 0
    quality: int = 0


@dataclass(frozen=True, slots=True)
class CommandFrame:
    id: int
    command: int  # a Command, or a user code
    extension: bytes = b""
    time_ns: int = 0
    quality: int = 0


Frame = DataFrame | ConfigFrame | HeaderFrame | CommandFrame

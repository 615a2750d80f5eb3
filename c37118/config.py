"""What a stream carries: the content of CFG-1, CFG-2 and CFG-3 frames."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum, IntFlag


class Format(IntFlag):
    """How a block's values are written. With no flag set: integers, rectangular."""

    POLAR = 1
    FLOAT_PHASORS = 2
    FLOAT_ANALOGS = 4
    FLOAT_FREQ = 8
    FLOAT_POLAR = 15


class Component(IntEnum):
    """What a phasor stands for. Only CFG-3 carries it."""

    ZERO = 0
    POSITIVE = 1
    NEGATIVE = 2
    UNKNOWN = 3  # reserved on the wire, which has no code for "not known"
    A = 4
    B = 5
    C = 6


@dataclass(frozen=True, slots=True)
class PhasorChannel:
    """The name and scale of one voltage or current phasor."""

    name: str
    is_current: bool = False
    component: Component = Component.UNKNOWN
    scale: float = 1.0  # V or A per unit on the wire
    angle_offset: float = 0.0  # rad, subtracted from the angle on the wire
    modifications: int = 0  # CFG-3 flag word
    user: int = 0  # CFG-3 user byte


@dataclass(frozen=True, slots=True)
class AnalogChannel:
    """The name and scale of one analog value.

    Value = scale * wire value + offset, as CFG-3 gives them.
    CFG-2's `kind` and `user_scale` are never applied.
    """

    name: str
    scale: float = 1.0
    offset: float = 0.0
    kind: int = 0  # 0 point on wave, 1 RMS, 2 peak, 65-255 user
    user_scale: int = 1


@dataclass(frozen=True, slots=True)
class DigitalWord:
    """The names and masks of 16 status inputs."""

    names: Sequence[str] = ()  # bit 0 first; padded to 16
    normal: int = 0  # the value of the word when every input is in its normal state
    in_use: int = 0xFFFF  # a mask of the bits that mean something

    def __post_init__(self) -> None:
        padding = [""] * (16 - len(self.names))
        object.__setattr__(self, "names", (*self.names, *padding))


@dataclass(frozen=True, slots=True)
class PmuConfig:
    """One block of a stream. The fields from `global_id` on are only in CFG-3."""

    id: int
    station: str
    phasors: Sequence[PhasorChannel] = ()
    analogs: Sequence[AnalogChannel] = ()
    digitals: Sequence[DigitalWord] = ()
    nominal: int = 50  # Hz
    format: Format = Format.FLOAT_POLAR
    change_count: int = 0  # CFGCNT
    global_id: bytes = bytes(16)
    latitude: float = math.inf  # degrees north; infinity means unknown, here and in the next two
    longitude: float = math.inf  # degrees east
    elevation: float = math.inf  # m
    service_class: str = ""  # "P", "M", or empty when unknown
    window_us: int = 0
    group_delay_us: int = 0

    def __post_init__(self) -> None:
        for field in ("phasors", "analogs", "digitals"):
            object.__setattr__(self, field, tuple(getattr(self, field)))

    @property
    def block_size(self) -> int:
        """The number of bytes that this block takes in a data frame."""
        phasor_size = 8 if self.format & Format.FLOAT_PHASORS else 4
        freq_size = 4 if self.format & Format.FLOAT_FREQ else 2  # FREQ and DFREQ each
        analog_size = 4 if self.format & Format.FLOAT_ANALOGS else 2
        words = 1 + len(self.digitals)  # STAT and the digital words
        return 2 * words + len(self.phasors) * phasor_size + 2 * freq_size + len(self.analogs) * analog_size


@dataclass(frozen=True, slots=True)
class Config:
    """A stream: its ID, its rate, and its blocks in order."""

    id: int
    rate: int  # frames per second; negative: seconds per frame
    pmus: Sequence[PmuConfig]
    time_base: int = 1_000_000  # counts of FRACSEC in a second

    def __post_init__(self) -> None:
        object.__setattr__(self, "pmus", tuple(self.pmus))

    @property
    def data_frame_size(self) -> int:
        """The number of bytes in a data frame, with its envelope and checksum."""
        return 16 + sum(pmu.block_size for pmu in self.pmus)

"""The keys that every `[[input]]` and `[[output]]` takes, whatever its protocol."""

from abc import abstractmethod
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, PlainValidator, TypeAdapter, ValidationError, model_validator

from c37118 import Config
from pdcd.settings.sections import Wait
from synchrod.settings import AnyCase, LocalPath, Rate, Section, StreamId, Text

DeviceId = Annotated[int, Field(ge=0, le=65535)]  # 0 and 65535 are reserved, but devices use them
Name = Annotated[Text, Field(min_length=1, max_length=100)]

_BOOLEAN = TypeAdapter(bool)
_DEVICE_IDS = TypeAdapter(tuple[DeviceId, ...])
_SHAPING_KEYS = (
    "pmus",
    "pmu",
    "virtual",
    "channels",
    "wait_ms",
    "rate",
    "downsample",
    "fill",
    "format",
    "voltage_range",
    "current_range",
)


def _all_or_some_pmus(value: object) -> bool | tuple[int, ...]:
    """A list names PMUs. Anything else is read as true or false, which 1 and 0 may stand for."""
    try:
        if isinstance(value, list | tuple):
            return _DEVICE_IDS.validate_python(value)
        return _BOOLEAN.validate_python(value)
    except ValidationError:
        raise ValueError("should be true, false, or a list of PMU IDs such as [7, 9]") from None


class InputSettings(Section):
    """One `[[input]]`. A protocol's subclass adds the keys that say where the source is."""

    id: DeviceId = 1
    name: Name | None = None
    timeout_s: Annotated[float, Field(ge=0.1, le=3600)] = 5.0
    config_file: LocalPath | None = None
    freq_is_deviation: Annotated[bool | tuple[int, ...], PlainValidator(_all_or_some_pmus)] = False
    time_offset_s: Annotated[float, Field(gt=-(2**32), lt=2**32)] = 0.0

    @property
    @abstractmethod
    def addresses(self) -> tuple[str, ...]:
        """Where the source is, as the operator sees it: one address for each redundant path."""

    @property
    def senders(self) -> tuple[str, ...] | None:
        """The hosts that may send to it. They tell apart the inputs that share an address."""
        return None

    @property
    def label(self) -> str:
        """Its name in the log, the status, the metrics and the archive."""
        if self.name:
            return self.name
        if self.senders:
            return f"{self.addresses[0]} from {', '.join(self.senders)}"
        return self.addresses[0]

    def authorities(self) -> bytes:
        """Return the certificates that its link trusts. When they change, a reload opens the link anew."""
        return b""

    def link_notes(self) -> list[str]:
        """Return what `pdcd check` should say of its link, in a few words each."""
        return []


class PmuChanges(Section):
    """One `[[output.pmu]]`: how an output changes one of its PMUs."""

    id: DeviceId
    input: Name | None = None
    new_id: StreamId | None = None
    station: Name | None = None
    channels: tuple[Text, ...] | None = None
    names: dict[str, Name] = Field(default_factory=dict)


class OutputSettings(Section):
    """One `[[output]]`: what its stream carries. A protocol's subclass adds where the stream goes."""

    #: True if its protocol sends C37.118 frames, through a `FrameAdapter`. Only then can it `forward`.
    sends_frames: ClassVar[bool] = False

    id: StreamId = 1
    pmus: Annotated[tuple[DeviceId, ...], Field(min_length=1)] | None = None
    pmu: tuple[PmuChanges, ...] = ()
    channels: tuple[Text, ...] | None = None
    wait_ms: Wait | None = None
    rate: Rate | None = None
    downsample: Annotated[Literal["pick", "filter"], AnyCase] = "pick"
    format: Annotated[
        Literal["float-polar", "float-rectangular", "integer-polar", "integer-rectangular"], AnyCase
    ] = "float-polar"
    voltage_range: Annotated[float, Field(ge=1, le=5e6)] | None = None
    current_range: Annotated[float, Field(ge=1, le=5e6)] | None = None
    fill: bool = True
    change_notice_s: Annotated[float, Field(ge=0, le=600)] = 2.0
    forward: Text | None = None
    virtual: bool = False

    @property
    @abstractmethod
    def address(self) -> str:
        """Where the stream goes, as the operator sees it."""

    def link_notes(self) -> list[str]:
        """Return what `pdcd check` should say of its link, in a few words each."""
        return []

    def check_size(self, config: Config) -> None:
        """Raise EncodeError if its protocol cannot carry so large a stream."""

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        if self.forward and not self.sends_frames:
            raise ValueError("forward passes C37.118 frames on, and this output does not send frames")
        if self.forward and (given := [key for key in _SHAPING_KEYS if key in self.model_fields_set]):
            raise ValueError(f"forward passes frames on as they are, so it takes no {given[0]}")
        if self.format.startswith("integer") and not (self.voltage_range and self.current_range):
            raise ValueError("integers need voltage_range and current_range: the largest RMS values to carry")
        return self

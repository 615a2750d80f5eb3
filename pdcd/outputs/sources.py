"""The inputs, real and virtual, as the outputs see them."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from c37118 import Config
from pdcd.alignment.input_timing import InputTiming
from pdcd.model.pmu import InputDescription, Pmu, pmus_of


class AnyInput(Protocol):
    """A real or a virtual input. As text, it is its name for messages."""

    timing: InputTiming

    @property
    def description(self) -> InputDescription:
        """What its frames mean now."""


class Source(NamedTuple):
    """An input that has given its configuration, as it was when the outputs were planned."""

    input: AnyInput
    config: Config
    pmus: Sequence[Pmu]

    @property
    def is_virtual(self) -> bool:
        """Whether the applications compute it."""
        return self.input.timing.is_derived


def sources_of(inputs: Sequence[AnyInput], rate: int) -> list[Source]:
    """Return the inputs that have a configuration, with their PMUs labelled across all of them."""
    descriptions = [each.description for each in inputs]
    return [
        Source(each, description.config, pmus)
        for each, description, pmus in zip(inputs, descriptions, pmus_of(descriptions, rate), strict=True)
        if description.config
    ]

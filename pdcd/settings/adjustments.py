"""The tables `[[correction]]` and `[[computed]]`. docs/corrections.md explains them."""

from collections import Counter
from collections.abc import Collection
from itertools import pairwise
from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from synchrod.settings import Section, Text
from synchrod.times import END_OF_SOC_NS, parse_time

_MOST_CORRECTIONS = 20_000
_MOST_COMPUTED = 10_000
_MOST_TERMS = 100  # of a sum
_OPERATIONS = ("positive", "negative", "zero", "sum")


def _check_channel(text: str) -> str:
    label, _, name = (part.strip() for part in text.partition("."))
    if not (label[:1].isdecimal() and name):
        raise ValueError('should be a PMU\'s ID and the name of a phasor, such as "7.VA"')
    return f"{label}.{name}"


def _label(channel: str) -> str:
    return channel.partition(".")[0]


Channel = Annotated[Text, Field(max_length=255), AfterValidator(_check_channel)]
Phases = Annotated[tuple[Channel, ...], Field(min_length=3, max_length=3)]
#: Nanoseconds since 1970. The file has a date or a time, with or without quotes; no zone means UTC.
Moment = Annotated[int, BeforeValidator(lambda value: parse_time(str(value)))]


class CorrectionSettings(Section):
    """One `[[correction]]`: a phasor becomes `source`, times `gain`, turned by `angle_deg`."""

    channel: Channel
    source: Channel | None = None
    gain: Annotated[float, Field(ge=-1e6, le=1e6)] = 1.0
    angle_deg: Annotated[float, Field(ge=-360, le=360)] = 0.0
    since: Moment = 0
    until: Moment = END_OF_SOC_NS  # not included

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.gain == 0:
            raise ValueError("a gain of 0 would send 0 as a measurement; leave the channel out of the output")
        if self.until <= self.since:
            raise ValueError("until must be after since")
        if self.source and _label(self.source) != _label(self.channel):
            raise ValueError("source must be a phasor of the same PMU")
        return self


class ComputedSettings(Section):
    """One `[[computed]]`: a new phasor, which is a sequence component of three phases, or a sum."""

    channel: Channel
    positive: Phases | None = None
    negative: Phases | None = None
    zero: Phases | None = None
    sum: Annotated[tuple[Channel, ...], Field(min_length=1, max_length=_MOST_TERMS)] | None = None

    @property
    def operation(self) -> str:
        """The one key, from `positive` to `sum`, that is given."""
        return next(key for key in _OPERATIONS if getattr(self, key))

    @property
    def parts(self) -> tuple[str, ...]:
        """The phasors that it is computed from."""
        parts: tuple[str, ...] = getattr(self, self.operation)
        return parts

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len([key for key in _OPERATIONS if getattr(self, key)]) != 1:
            raise ValueError("give exactly one of positive, negative, zero and sum")
        if len(set(self.parts)) < len(self.parts):
            raise ValueError(f"{self.operation} lists a phasor twice")
        return self


class Adjustments(Section):
    """The part of the settings that changes what the PMUs have measured."""

    correction: Annotated[tuple[CorrectionSettings, ...], Field(max_length=_MOST_CORRECTIONS)] = ()
    computed: Annotated[tuple[ComputedSettings, ...], Field(max_length=_MOST_COMPUTED)] = ()

    def pmus_behind(self, labels: Collection[str]) -> set[str]:
        """Return the labels of the PMUs that have a part of these PMUs' computed phasors."""
        entries = [entry for entry in self.computed if _label(entry.channel) in labels]
        return {_label(part) for entry in entries for part in entry.parts}

    @property
    def joins_pmus(self) -> bool:
        """Whether some computed phasor has a part in another PMU."""
        return any(_label(part) != _label(entry.channel) for entry in self.computed for part in entry.parts)

    @model_validator(mode="after")
    def _check_overlaps(self) -> Self:
        ordered = sorted(self.correction, key=lambda entry: (entry.channel.casefold(), entry.since))
        for earlier, later in pairwise(ordered):
            if earlier.channel.casefold() == later.channel.casefold() and later.since < earlier.until:
                raise ValueError(
                    f'two of [[correction]] apply to "{later.channel}" at the same time; '
                    "put both changes into one, or part them with since and until"
                )
        return self

    @model_validator(mode="after")
    def _check_computed_names(self) -> Self:
        computed = Counter(entry.channel.casefold() for entry in self.computed)
        for entry in self.computed:
            if computed[entry.channel.casefold()] > 1:
                raise ValueError(f'two of [[computed]] have the channel "{entry.channel}"')
        used = [part for entry in self.computed for part in entry.parts]
        used += [name for entry in self.correction for name in (entry.channel, entry.source) if name]
        for name in used:
            if name.casefold() in computed:
                raise ValueError(
                    f'"{name}" is computed, so it cannot be corrected or be a part; name its parts instead'
                )
        return self

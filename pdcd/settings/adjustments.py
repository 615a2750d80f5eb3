"""The tables `[[correction]]` and `[[computed]]`. docs/corrections.md explains them."""

from collections.abc import Collection, Iterable, Sequence
from itertools import pairwise
from typing import Annotated, Self, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from synchrod.settings import Section, Text
from synchrod.times import END_OF_SOC_NS, parse_time

_MOST_CORRECTIONS = 20_000
_MOST_COMPUTED = 10_000
_MOST_TERMS = 100  # of a sum
_OPERATIONS = ("positive", "negative", "zero", "sum")


def _check_channel(text: str) -> str:
    label, _, name = (part.strip() for part in text.partition("."))
    if not (label.isdecimal() and len(label) <= 5 and name):
        raise ValueError('should be a PMU\'s ID and the name of a phasor, such as "7.VA"')
    return f"{int(label)}.{name}"


def id_of(channel: str) -> int:
    """Return the ID of the PMU of a phasor such as "7.VA"."""
    return int(channel.partition(".")[0])


Channel = Annotated[Text, Field(max_length=255), AfterValidator(_check_channel)]
Phases = Annotated[tuple[Channel, ...], Field(min_length=3, max_length=3)]
#: Nanoseconds since 1970. The file has a date or a time, with or without quotes; no zone means UTC.
Moment = Annotated[int, BeforeValidator(lambda value: parse_time(str(value)))]


class CorrectionSettings(Section):
    """One `[[correction]]`: a phasor becomes `source`, times `gain`, turned by `angle_deg`."""

    channel: Channel
    station: Text | None = None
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
        if self.source and id_of(self.source) != id_of(self.channel):
            raise ValueError("source must be a phasor of the same PMU")
        return self


class ComputedSettings(Section):
    """One `[[computed]]`: a new phasor, which is a sequence component of three phases, or a sum."""

    channel: Channel
    station: Text | None = None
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


_Entry = TypeVar("_Entry", CorrectionSettings, ComputedSettings)


def _by_phasor(entries: Sequence[_Entry]) -> Iterable[list[_Entry]]:
    """Group the entries that may be for one phasor. An entry with no station may be for any."""
    at_any_station = {entry.channel.casefold() for entry in entries if not entry.station}
    groups: dict[tuple[str, str], list[_Entry]] = {}
    for entry in entries:
        channel = entry.channel.casefold()
        station = "" if channel in at_any_station else (entry.station or "").casefold()
        groups.setdefault((channel, station), []).append(entry)
    return groups.values()


class Adjustments(Section):
    """The part of the settings that changes what the PMUs have measured."""

    correction: Annotated[tuple[CorrectionSettings, ...], Field(max_length=_MOST_CORRECTIONS)] = ()
    computed: Annotated[tuple[ComputedSettings, ...], Field(max_length=_MOST_COMPUTED)] = ()

    def pmus_behind(self, ids: Collection[int]) -> set[int]:
        """Return the IDs of the other PMUs that have a part of these PMUs' computed phasors."""
        entries = [entry for entry in self.computed if id_of(entry.channel) in ids]
        return {
            id_of(part) for entry in entries for part in entry.parts if id_of(part) != id_of(entry.channel)
        }

    @property
    def joins_pmus(self) -> bool:
        """Whether some computed phasor has a part in another PMU."""
        return any(id_of(part) != id_of(entry.channel) for entry in self.computed for part in entry.parts)

    @model_validator(mode="after")
    def _check_overlaps(self) -> Self:
        for entries in _by_phasor(self.correction):
            for earlier, later in pairwise(sorted(entries, key=lambda entry: entry.since)):
                if later.since < earlier.until:
                    raise ValueError(
                        f'two of [[correction]] apply to "{later.channel}" at the same time; '
                        "put both changes into one, or part them with since and until"
                    )
        return self

    @model_validator(mode="after")
    def _check_computed_names(self) -> Self:
        for entries in _by_phasor(self.computed):
            if len(entries) > 1:
                raise ValueError(f'two of [[computed]] have the channel "{entries[0].channel}"')
        computed = {entry.channel.casefold() for entry in self.computed}
        used = [part for entry in self.computed for part in entry.parts]
        used += [name for entry in self.correction for name in (entry.channel, entry.source) if name]
        for name in used:
            if name.casefold() in computed:
                raise ValueError(
                    f'"{name}" is computed, so it cannot be corrected or be a part; name its parts instead'
                )
        return self

"""Which of a source's channels are measured, under what names and with what corrections."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from pmud.clocks.edges import EdgeFinder
from pmud.sources.base import LARGEST_SKEW, MAX_CHANNELS, RAIL, Block, Channel, Group, Source, SourceInfo
from pmud.sources.unknowns import Unknown
from synchrod.errors import UsageError
from synchrod.settings import AnyCase, Section, Text
from synchrod.text import listing, nearest

log = logging.getLogger("pmud")

INVERTED_PULSE = "the PPS line is active for most of the second; if it is inverted, the wrong edge is timed"
_ROLES = ("phasor", "analog", "digital")
Name = Annotated[Text, Field(min_length=1, max_length=60)]


def _not_zero(value: float) -> float:
    if value == 0:
        raise ValueError("should not be 0")
    return value


class ChannelSettings(Section):
    """One [[channel]] table: an input of the source, with its name, kind and calibration."""

    input: Text
    name: Name | None = None
    kind: Annotated[Literal["voltage", "current", "analog", "digital"], AnyCase] | None = None
    phase: Annotated[Literal["a", "b", "c"], AnyCase] | None = None
    group: Name | None = None
    ratio: Annotated[float, AfterValidator(_not_zero)] = 1.0
    gain: Annotated[float, Field(ge=0.5, le=2)] = 1.0
    angle: Annotated[float, Field(ge=-180, le=180)] = 0.0
    skew_us: float = 0.0
    delay_us: float = 0.0
    offset: float = 0.0
    threshold: float = 0.5

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if self.kind in ("analog", "digital") and (self.phase or self.angle or self.skew_us or self.delay_us):
            raise ValueError(f"{self.kind} channels have no phase, angle, skew or delay")
        return self


@dataclass(frozen=True)
class PulseInput:
    """The channel that carries the PPS, and which of its edges begins the second."""

    channel: str | None  # None: the source marks the pulses itself, if at all
    falling: bool = False
    delay: float = 0.0  # s by which the edge reaches the converter after the second


def _squeezed(name: str) -> str:
    return "".join(name.casefold().split())


def find_channel(channels: Sequence[Channel], wanted: str) -> int:
    """Return a channel's index, or raise ValueError.

    `wanted` is tried as the exact name, then without regard to case and spaces, and then as a number from 1.
    """
    names = [channel.name for channel in channels]
    if wanted in names:
        return names.index(wanted)
    alike = [index for index, name in enumerate(names) if _squeezed(name) == _squeezed(wanted)]
    if len(alike) == 1:
        return alike[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    raise ValueError(
        f'there is no channel "{wanted}"; the nearest is "{nearest(wanted, names)}" (of {listing(names)})'
    )


class Wiring:
    """A source's channels as the pipeline sees them. Raises ValueError when the settings do not fit."""

    def __init__(
        self, given: SourceInfo, entries: Sequence[ChannelSettings], pulses: PulseInput | None = None
    ) -> None:
        self.pulse_row = find_channel(given.channels, pulses.channel) if pulses and pulses.channel else None
        entries = sorted(
            entries or self._default_entries(given), key=lambda entry: _ROLES.index(_role(entry))
        )
        if len(entries) > MAX_CHANNELS:
            raise ValueError(f"at most {MAX_CHANNELS} channels can be measured at once; select some")
        self.rows = [find_channel(given.channels, entry.input) for entry in entries]
        channels = [
            _corrected(given.channels[row], entry) for row, entry in zip(self.rows, entries, strict=True)
        ]
        names = [channel.name for channel in channels]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ValueError(f'channel "{repeated[0]}" is listed twice')
        if not channels or channels[0].role != "phasor":
            raise ValueError("there is no voltage or current channel to measure")
        self.scales = np.array([[entry.ratio * entry.gain] for entry in entries])
        self.offsets = np.array([[entry.offset] for entry in entries])
        has_pulses = given.has_pulses or self.pulse_row is not None
        self.info = replace(
            given, channels=tuple(channels), groups=_groups(entries, channels), has_pulses=has_pulses
        )

    def _default_entries(self, given: SourceInfo) -> list[ChannelSettings]:
        """Return an entry for each of the source's channels but the PPS, with the source's own groups."""
        places = {
            row: (g.name, phase) for g in given.groups for row, phase in zip(g.phases, "abc", strict=True)
        }
        entries = []
        for row, channel in enumerate(given.channels):
            if row != self.pulse_row:
                group, phase = places.get(row, (None, None))
                entries.append(ChannelSettings.model_construct(input=channel.name, group=group, phase=phase))
        return entries


def _role(entry: ChannelSettings) -> Literal["phasor", "analog", "digital"]:
    if entry.kind == "analog" or entry.kind == "digital":
        return entry.kind
    return "phasor"


def _corrected(given: Channel, entry: ChannelSettings) -> Channel:
    skew = given.skew + (entry.skew_us - entry.delay_us) / 1e6
    if abs(skew) > LARGEST_SKEW:
        raise ValueError(
            f'channel "{entry.input}": skew and delay come to {skew * 1000:g} ms; the limit is 2 ms'
        )
    ends = [end * entry.ratio * entry.gain + entry.offset for end in given.span or ()]
    return Channel(
        name=entry.name or given.name,
        is_current=entry.kind == "current" if entry.kind else given.is_current,
        skew=skew,
        span=(min(ends), max(ends)) if ends else None,
        clips=given.clips and entry.kind != "digital",
        role=_role(entry),
        turn=math.radians(entry.angle),
        threshold=entry.threshold,
    )


def _groups(entries: Sequence[ChannelSettings], channels: Sequence[Channel]) -> tuple[Group, ...]:
    """Return the groups that have all three phases. Raises ValueError for one that cannot be right."""
    members: dict[str, dict[str, int]] = {}
    for index, (entry, channel) in enumerate(zip(entries, channels, strict=True)):
        if entry.phase:
            name = entry.group or ("I" if channel.is_current else "V")
            if members.setdefault(name, {}).setdefault(entry.phase, index) != index:
                raise ValueError(f'group "{name}" has phase {entry.phase.upper()} twice; name another group')
    groups = [Group(name, (has["a"], has["b"], has["c"])) for name, has in members.items() if len(has) == 3]
    for group in groups:
        if len({channels[index].is_current for index in group.phases}) > 1:
            raise ValueError(f'the phases of "{group.name}" mix voltages and currents')
    return tuple(groups)


class Wired:
    """A source whose blocks have the chosen channels, scaled, and the pulses found on its PPS channel."""

    def __init__(
        self, source: Source, entries: Sequence[ChannelSettings], pulses: PulseInput | None = None
    ) -> None:
        self._source = source
        self._entries = entries
        self._pulses = pulses
        self._polarity = -1 if pulses and pulses.falling else 1
        self._has_warned = False
        self._preview = source.info
        self.pulse_line = np.empty(0)  # the newest block's samples of the PPS channel, with the pulse upwards
        self._wire()

    @property
    def has_own_skews(self) -> bool:
        """Whether the entries give all the skews, which then stand in place of the device's.

        Skews are relative, so the phasor that the others are counted from may leave its own out.
        """
        given = [entry for entry in self._phasor_entries if "skew_us" in entry.model_fields_set]
        return bool(given) and len(given) >= len(self._phasor_entries) - 1

    @property
    def _phasor_entries(self) -> list[ChannelSettings]:
        return [entry for entry in self._entries if _role(entry) == "phasor"]

    def unsettled(self, unknowns: Sequence[Unknown]) -> list[Unknown]:
        """Return the unknowns of a device that the [[channel]] entries do not settle, or that they add."""
        phasors = self._phasor_entries
        has_angles = bool(phasors) and all(entry.angle for entry in phasors)  # AC coupling is never 0°
        settled = {"skew_us": self.has_own_skews, "angle": has_angles}
        left = [unknown for unknown in unknowns if not settled[unknown.key]]
        largest_us = max((abs(entry.skew_us) for entry in phasors), default=0.0)
        pairs = zip(self._given.channels, self._preview.channels, strict=True)
        if largest_us and not self.has_own_skews and any(real.skew != shown.skew for real, shown in pairs):
            advice = (
                "only some channels have skew_us, which adds to the device's own; give it to all, or to none"
            )
            left.append(Unknown("skew_us", 1000 * largest_us, advice))
        return left

    def _wire(self) -> None:
        """Work out the wiring for the source's channels, whose spans and skews change when a device opens."""
        pulses = self._pulses
        given = self._given = self._source.info
        channels, shown = list(given.channels), self._preview.channels
        if self.has_own_skews:
            channels = [replace(real, skew=own.skew) for real, own in zip(channels, shown, strict=True)]
        for entry in self._entries:
            if entry.kind == "analog":  # an idle transducer rests at the end of a unipolar range
                row = find_channel(channels, entry.input)
                channels[row] = replace(channels[row], clips=shown[row].clips)
        given = replace(given, channels=tuple(channels))
        self._wiring = Wiring(given, self._entries, pulses)
        self.info = self._wiring.info
        line = Channel("") if self._wiring.pulse_row is None else given.channels[self._wiring.pulse_row]
        ends = (
            [self._polarity * end for end in line.span] if line.span and line.clips else [-math.inf, math.inf]
        )
        self.edges = EdgeFinder(given.sample_rate, max(ends) * (1 - RAIL))
        self._pulse_shift = (line.skew - (pulses.delay if pulses else 0.0)) * given.sample_rate

    @property
    def pulse_looks_inverted(self) -> bool:
        """Whether the PPS line is active for over 60 % of the time, which a true pulse seldom is."""
        return self.edges.levels().duty > 0.6

    def read(self, wanted: int) -> Block | None:
        """Return the source's next block as it is wired, or None at the end. An empty block is unchanged."""
        block = self._source.read(wanted)
        if block is None or block.samples.shape[1] == 0:
            return block
        if block.afresh and self._source.info != self._given:
            try:
                self._wire()
            except ValueError as error:
                raise UsageError(f"the settings do not fit the source: {error}") from None
        wiring = self._wiring
        pulses = block.pulses
        if wiring.pulse_row is not None:
            self.pulse_line = self._polarity * block.samples[wiring.pulse_row]
            pulses = self.edges.feed(block.first, self.pulse_line, block.afresh)
            if pulses and not self._has_warned and self.pulse_looks_inverted:
                self._has_warned = True
                log.warning("%s", INVERTED_PULSE)
        return block._replace(
            samples=block.samples[wiring.rows] * wiring.scales + wiring.offsets,
            pulses=[pulse._replace(sample=pulse.sample + self._pulse_shift) for pulse in pulses],
        )

    def close(self) -> None:
        """Close the source behind the wiring."""
        self._source.close()

"""Which of a source's channels are measured, under what names and with what ratios."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from pydantic import AfterValidator, Field

from pmud.sources.base import MAX_CHANNELS, Block, Channel, Group, Source, SourceInfo
from synchrod.settings import AnyCase, Section, Text
from synchrod.text import nearest


def _not_zero(value: float) -> float:
    if value == 0:
        raise ValueError("should not be 0")
    return value


class ChannelSettings(Section):
    input: Text
    name: Annotated[Text, Field(min_length=1, max_length=60)] | None = None
    kind: Annotated[Literal["voltage", "current"], AnyCase] | None = None
    phase: Annotated[Literal["a", "b", "c"], AnyCase] | None = None
    group: Annotated[Text, Field(min_length=1, max_length=60)] | None = None
    ratio: Annotated[float, AfterValidator(_not_zero)] = 1.0


def find_channel(channels: Sequence[Channel], wanted: str) -> int:
    """By its exact name, else without regard to case and spaces, else by its number from 1."""
    names = [channel.name for channel in channels]
    if wanted in names:
        return names.index(wanted)
    squeezed = ["".join(name.casefold().split()) for name in (*names, wanted)]
    if squeezed.count(squeezed[-1]) == 2:
        return squeezed.index(squeezed[-1])
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    listed = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
    raise ValueError(
        f'there is no channel "{wanted}"; the nearest is "{nearest(wanted, names)}" (of {listed})'
    )


def wire(info: SourceInfo, wiring: Sequence[ChannelSettings]) -> tuple[SourceInfo, list[int]]:
    """The channels as the pipeline sees them, and where each comes from. No wiring: all, as they are."""
    if len(wiring or info.channels) > MAX_CHANNELS:
        raise ValueError(f"at most {MAX_CHANNELS} channels can be measured at once; select some")
    if not wiring:
        return info, list(range(len(info.channels)))
    rows = [find_channel(info.channels, entry.input) for entry in wiring]
    channels = []
    for entry, row in zip(wiring, rows, strict=True):
        given = info.channels[row]
        is_current = entry.kind == "current" if entry.kind else given.is_current
        span = given.span and (min(ends := [end * entry.ratio for end in given.span]), max(ends))
        channels.append(replace(given, name=entry.name or given.name, is_current=is_current, span=span))
    names = [channel.name for channel in channels]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f'channel "{repeated[0]}" is listed twice')
    return replace(info, channels=tuple(channels), groups=_groups(wiring, channels)), rows


def _groups(wiring: Sequence[ChannelSettings], channels: Sequence[Channel]) -> tuple[Group, ...]:
    members: dict[str, dict[str, int]] = {}
    for index, (entry, channel) in enumerate(zip(wiring, channels, strict=True)):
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
    """A source seen through its wiring. Raises ValueError when the two do not fit."""

    def __init__(self, source: Source, wiring: Sequence[ChannelSettings]) -> None:
        self.info, self._rows = wire(source.info, wiring)
        self._ratios = np.array([entry.ratio for entry in wiring])[:, np.newaxis]
        self._source = source

    def read(self, wanted: int) -> Block | None:
        block = self._source.read(wanted)
        if block is None or not len(self._ratios):
            return block
        return block._replace(samples=block.samples[self._rows] * self._ratios)

    def close(self) -> None:
        self._source.close()

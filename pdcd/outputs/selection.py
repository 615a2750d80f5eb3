"""What an output carries: its PMUs and channels, found by identity and never by position."""

import math
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from c37118 import Format, PmuConfig, Stat
from c37118.layout import Layout, Values
from pdcd.model.channels import ChannelIdentity, channel_identities, channel_names
from pdcd.outputs.merger import Described, Merger
from pdcd.settings import OutputSettings, PmuChanges

_FORMATS = {
    "float-polar": Format.FLOAT_POLAR,
    "float-rectangular": Format.FLOAT_POLAR & ~Format.POLAR,
    "integer-polar": Format.POLAR | Format.FLOAT_ANALOGS,  # CFG-2 has no agreed scale for integer analogs
    "integer-rectangular": Format.FLOAT_ANALOGS,
}


class Origin(NamedTuple):
    """Where an output's block comes from."""

    input: Hashable
    id: int
    repeat: int  # among that input's blocks of this ID
    channels: tuple[
        tuple[ChannelIdentity, ...], ...
    ]  # phasors, analogs and digital words, by their identities


def _blocks(entry: Described) -> Iterator[tuple[int, int, PmuConfig]]:
    """Each block's place, which one of its ID it is, and its configuration."""
    seen: Counter[int] = Counter()
    for place, pmu in enumerate(entry.config.pmus):
        yield place, seen[pmu.id], pmu
        seen[pmu.id] += 1


def chosen_inputs(settings: OutputSettings, inputs: Sequence[Described]) -> list[Described]:
    if settings.pmus is None:
        return list(inputs)
    wanted = set(settings.pmus)
    streams = wanted - {pmu.id for entry in inputs for pmu in entry.config.pmus}
    return [e for e in inputs if e.config.id in streams or any(pmu.id in wanted for pmu in e.config.pmus)]


@dataclass(frozen=True)
class Selection:
    pmus: tuple[PmuConfig, ...] = ()
    origins: tuple[Origin, ...] = ()
    analog_names: tuple[str, ...] = ()  # at their sources


def select(
    settings: OutputSettings, inputs: Sequence[Described], labels: dict[Hashable, str]
) -> tuple[Selection, str]:
    """The selection, and what is wrong with it. An input's ID stands for all its blocks."""
    everything = [(entry, repeat, pmu) for entry in inputs for _, repeat, pmu in _blocks(entry)]
    by_block: dict[int, list[int]] = {}
    by_stream: dict[int, list[int]] = {}
    for number, (entry, _, pmu) in enumerate(everything):
        by_block.setdefault(pmu.id, []).append(number)
        by_stream.setdefault(entry.config.id, []).append(number)
    found = by_stream | by_block
    numbers = (
        dict.fromkeys(n for id in settings.pmus for n in found.get(id, ()))
        if settings.pmus
        else range(len(everything))
    )
    changes = {(entry.id, entry.input): entry for entry in settings.pmu}
    pmus, origins, problems, used = [], [], [], set()
    analogs: list[str] = []
    applied: set[tuple[int, str | None]] = set()
    for entry, repeat, pmu in (everything[number] for number in numbers):
        own = changes.get((pmu.id, labels[entry.key])) or changes.get((pmu.id, None)) or PmuChanges(id=pmu.id)
        names = channel_names(pmu)
        wanted = settings.channels if own.channels is None else own.channels
        kept = tuple(
            tuple(kind if wanted is None else dict.fromkeys(n for n in wanted if n in kind)) for kind in names
        )
        everything_named = {name for kind in names for name in kind}
        used |= everything_named
        if lacking := [name for name in (*(own.channels or ()), *own.names) if name not in everything_named]:
            problems.append(f'PMU {pmu.id} has no channel "{lacking[0]}"')
        places = [[kind.index(n) for n in some] for kind, some in zip(names, kept, strict=True)]
        pmus.append(_shaped(pmu, places, own, settings))
        analogs += kept[1]
        channels = (
            tuple(kind[n] for n in some) for kind, some in zip(channel_identities(pmu), places, strict=True)
        )
        origins.append(Origin(entry.identity or entry.key, pmu.id, repeat, tuple(channels)))
        applied |= {(pmu.id, labels[entry.key]), (pmu.id, None)}
    for id, label in (key for key in changes if key not in applied):
        where = f' from the input "{label}"' if label else ""
        problems.append(f"[[output.pmu]] changes nothing: this output has no PMU with block ID {id}{where}")
    if unknown := [str(id) for id in settings.pmus or () if id not in found]:
        problems.append(f"no input has described PMU {', '.join(unknown[:20])} yet, so it is left out")
    if pmus and (nowhere := [name for name in settings.channels or () if name not in used]):
        problems.append(f'no PMU has a channel "{nowhere[0]}"')
    if shared := [str(id) for id, count in Counter(pmu.id for pmu in pmus).items() if count > 1]:
        problems.append(
            f"several PMUs share ID {', '.join(shared[:20])}, which clients may confuse; see new_id"
        )
    return Selection(tuple(pmus), tuple(origins), tuple(analogs)), "; ".join(problems[:3])


def _shaped(pmu: PmuConfig, kept: list[list[int]], own: PmuChanges, settings: OutputSettings) -> PmuConfig:
    """With every scale of the input applied, so that no client has to."""
    format = _FORMATS[settings.format]
    phasor_names, analog_names, _ = channel_names(pmu)

    def scale(is_current: bool) -> float:
        if format & Format.FLOAT_PHASORS:
            return 1.0
        largest = (settings.current_range if is_current else settings.voltage_range) or 0
        return math.ceil(largest / (65535 if format & Format.POLAR else 32767) * 1e5) / 1e5

    phasors = [
        replace(
            phasor,
            name=own.names.get(phasor_names[n], phasor.name),
            scale=scale(phasor.is_current),
            angle_offset=0.0,
        )
        for n in kept[0]
        for phasor in [pmu.phasors[n]]
    ]
    analogs = [
        replace(
            pmu.analogs[n], name=own.names.get(analog_names[n], pmu.analogs[n].name), scale=1.0, offset=0.0
        )
        for n in kept[1]
    ]
    return replace(
        pmu,
        id=own.new_id or pmu.id,
        station=own.station or pmu.station,
        format=format,
        phasors=phasors,
        analogs=analogs,
        digitals=[pmu.digitals[n] for n in kept[2]],
    )


class Binding:
    """Takes a selection's values from a merger's row, also when that no longer has them all."""

    def __init__(self, selection: Selection, layout: Layout, merger: Merger) -> None:
        blocks = {
            (entry.identity or entry.key, pmu.id, repeat): merger.first_block[entry.key] + place
            for entry in merger.inputs
            for place, repeat, pmu in _blocks(entry)
        }
        columns = np.full(layout.width, -1, np.intp)
        for origin, spans in zip(selection.origins, layout.spans, strict=True):
            if (block := blocks.get(origin[:3])) is None:
                continue
            names = [
                {n: i for i, n in enumerate(kind)} for kind in channel_identities(merger.layout.pmus[block])
            ]
            places = [[kind.get(n) for n in some] for kind, some in zip(names, origin.channels, strict=True)]
            sections: tuple[Sequence[int | None], ...] = (
                [0],
                places[0],
                places[0],
                [0],
                [0],
                places[1],
                places[2],
            )
            for own, theirs, found in zip(spans, merger.layout.spans[block], sections, strict=True):
                columns[own] = [-1 if place is None else theirs.start + place for place in found]
        self._layout = layout
        self._columns = None if np.array_equal(columns, np.arange(merger.layout.width)) else columns
        self._gone = np.flatnonzero(columns < 0)
        self._gone_values = layout.absent()[self._gone]
        self._flawed = np.unique(layout.owner[self._gone])

    def take(self, row: Values) -> Values:
        if self._columns is None:
            return row
        values = row.take(self._columns) if len(row) else np.empty(len(self._columns))
        if len(self._gone):
            values[self._gone] = self._gone_values
            stat = values[self._flawed].astype(np.int64)
            values[self._flawed] = np.where(stat & Stat.VALIDITY, stat, stat | Stat.ERROR)
        return values

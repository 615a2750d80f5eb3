"""The names of channels and columns, and the shape of a block in JSON, for every table that pdcd writes."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

from c37118 import Component, Config, PmuConfig
from synchrod.tables.cells import number_or_null
from synchrod.text import unique_names

_POSITIVE_NAME = re.compile(r"(?i)pos|.*[.: _]pos|[vi](\+|p|\s*\+?seq)")


def channel_names(pmu: PmuConfig) -> tuple[list[str], list[str], list[str]]:
    """Of its phasors, analogs and digital words."""
    return (
        unique_names((phasor.name for phasor in pmu.phasors), "phasor"),
        unique_names((analog.name for analog in pmu.analogs), "analog"),
        [f"digital{number}" for number in range(1, len(pmu.digitals) + 1)],
    )


def channel_identities(pmu: PmuConfig) -> list[list[Hashable]]:
    """Channels that share a name are told apart by their order, but only while they stay as many."""
    found: list[list[Hashable]] = []
    kinds: tuple[list[Hashable], ...] = (
        [(phasor.name, phasor.is_current) for phasor in pmu.phasors],
        [analog.name for analog in pmu.analogs],
        [word.names for word in pmu.digitals],
    )
    for names in kinds:
        totals, orders = Counter(names), {name: itertools.count() for name in names}
        found.append([(name, next(orders[name]), totals[name]) for name in names])
    return found


def main_phasor(pmu: PmuConfig, is_current: bool = False) -> int | None:
    """The first positive sequence of that kind, or else the first of that kind."""
    return next(iter(main_phasors(pmu, is_current)), None)


def main_phasors(pmu: PmuConfig, is_current: bool = False) -> list[int]:
    """The first positive sequence of that kind, or else the first three of that kind."""
    own = {place: phasor for place, phasor in enumerate(pmu.phasors) if phasor.is_current == is_current}
    names = {phasor.name.upper() for phasor in own.values()}
    for place, phasor in own.items():
        # CFG-2 tells no components. V1 is a phase too, unless V0 is there and V3 is not.
        is_numbered = phasor.name[-1:] == "1" and {
            f"{phasor.name[:-1].upper()}{n}" for n in "03"
        } & names == {f"{phasor.name[:-1].upper()}0"}
        if phasor.component == Component.POSITIVE or is_numbered or _POSITIVE_NAME.fullmatch(phasor.name):
            return [place]
    return list(own)[:3]


def column_names(pmu: PmuConfig) -> list[str]:
    phasors, analogs, digitals = channel_names(pmu)
    parts = [f"{name}.{part}" for name in phasors for part in ("mag", "ang")]
    return ["stat", *parts, "freq", "rocof", *(f"{name}.value" for name in analogs), *digitals]


def column_places(spans: Sequence[slice]) -> list[int]:
    """Where those columns are in a row of values, given the block's spans."""
    stat, magnitudes, angles, *rest = (range(span.start, span.stop) for span in spans)
    phasors = [place for pair in zip(magnitudes, angles, strict=True) for place in pair]
    return [*stat, *phasors, *(place for section in rest for place in section)]


def block_record(pmu: PmuConfig, sections: Iterable[Sequence[float]]) -> dict[str, Any]:
    """From its values in the sections of a layout."""
    stat, magnitudes, angles, freq, rocof, analogs, digitals = sections
    return {
        "id": pmu.id,
        "station": pmu.station,
        "stat": int(stat[0]),
        "phasors": [
            {
                "name": channel.name,
                "mag": number_or_null(magnitude),
                "ang": number_or_null(math.degrees(angle)),
            }
            for channel, magnitude, angle in zip(pmu.phasors, magnitudes, angles, strict=True)
        ],
        "freq": number_or_null(freq[0]),
        "rocof": number_or_null(rocof[0]),
        "analogs": [number_or_null(value) for value in analogs],
        "digitals": [None if math.isnan(word) else int(word) for word in digitals],
    }


class Member(NamedTuple):
    """One PMU of a recording."""

    label: str  # its ID, and `_2` if another has that too
    config: PmuConfig
    rate: int  # its own, as on the wire
    #: Of its phasors, analogs and digital words, where they are not those of `config` as it stands.
    identities: Sequence[Sequence[Hashable]] = ()


def members_of(inputs: Iterable[tuple[int, Config | None]], rate: int) -> list[Member]:
    """From each input's ID and configuration. One that has none yet keeps its label from the others."""
    blocks = [
        (pmu.id if pmu else id, pmu, own) for id, own in inputs for pmu in (own.pmus if own else [None])
    ]
    labels = unique_names(str(id) for id, _, _ in blocks)
    return [
        Member(label, pmu, own.rate or rate)
        for label, (_, pmu, own) in zip(labels, blocks, strict=True)
        if pmu and own
    ]

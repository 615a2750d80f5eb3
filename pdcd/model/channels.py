"""A PMU's channels: what each measures, what it is called, and how it is recognised after a change."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from enum import Enum, auto
from typing import Generic, NamedTuple, TypeVar

from c37118 import Component, PmuConfig
from synchrod.text import unique_names

_POSITIVE_NAME = re.compile(r"(?i)pos|.*[.: _]pos|[vi](\+|p|\s*\+?seq)")

_T = TypeVar("_T")


class Kind(Enum):
    """What a signal measures."""

    STAT = auto()
    MAGNITUDE = auto()  # of a phasor
    ANGLE = auto()  # of a phasor
    FREQUENCY = auto()
    ROCOF = auto()
    ANALOG = auto()
    ANALOG_ANGLE = auto()  # an analog in degrees that wraps, such as the angle across a pair
    ANALOG_COUNT = auto()  # an analog that counts, such as a pair's slips
    DIGITAL = auto()


#: C37.118 has no field that says that an analog wraps or counts. The virtual PMU of a pdcd says so with
#: these endings, which are read here only, as a configuration comes in.
_ANALOG_KINDS = {".angle": Kind.ANALOG_ANGLE, ".slips": Kind.ANALOG_COUNT}


class Channels(NamedTuple, Generic[_T]):
    """Something about each channel of a PMU, such as its name."""

    phasors: Sequence[_T]
    analogs: Sequence[_T]
    digitals: Sequence[_T]  # one for each word of 16 bits


class ChannelIdentity(NamedTuple):
    """A channel as its source describes it. This stays the same when channels are reordered or renamed.

    Channels that share a description are told apart by their order, but only while they stay as many.
    """

    kind: Kind  # MAGNITUDE for a phasor
    description: Hashable
    order: int
    total: int


def channel_names(pmu: PmuConfig) -> Channels[str]:
    """Return the names that the PMU's channels have in tables. Empty and repeated names are made unique."""
    return Channels(
        unique_names((phasor.name for phasor in pmu.phasors), "phasor"),
        unique_names((analog.name for analog in pmu.analogs), "analog"),
        [f"digital{number}" for number in range(1, len(pmu.digitals) + 1)],
    )


def channel_identities(pmu: PmuConfig) -> Channels[ChannelIdentity]:
    """Return the identities of the channels of a configuration that a source has given."""
    return Channels(
        _numbered([(Kind.MAGNITUDE, (phasor.name, phasor.is_current)) for phasor in pmu.phasors]),
        _numbered([(_analog_kind(analog.name), analog.name) for analog in pmu.analogs]),
        _numbered([(Kind.DIGITAL, word.names) for word in pmu.digitals]),
    )


def _analog_kind(name: str) -> Kind:
    return next((kind for ending, kind in _ANALOG_KINDS.items() if name.endswith(ending)), Kind.ANALOG)


def _numbered(channels: Sequence[tuple[Kind, Hashable]]) -> tuple[ChannelIdentity, ...]:
    descriptions = [description for _, description in channels]
    if len(set(descriptions)) == len(descriptions):
        return tuple([ChannelIdentity(kind, description, 0, 1) for kind, description in channels])
    totals = Counter(descriptions)
    seen: Counter[Hashable] = Counter()
    identities = []
    for kind, description in channels:
        identities.append(ChannelIdentity(kind, description, seen[description], totals[description]))
        seen[description] += 1
    return tuple(identities)


def main_phasor(pmu: PmuConfig, is_current: bool = False) -> int | None:
    """Return the place of the PMU's positive-sequence voltage (or current), else of its first, or None."""
    return next(iter(main_phasors(pmu, is_current)), None)


def main_phasors(pmu: PmuConfig, is_current: bool = False) -> list[int]:
    """Return the place of the PMU's positive-sequence voltage (or current), or else of its first three."""
    candidates = {
        place: phasor for place, phasor in enumerate(pmu.phasors) if phasor.is_current == is_current
    }
    names = {phasor.name.upper() for phasor in candidates.values()}
    for place, phasor in candidates.items():
        # Only CFG-3 says which component a phasor is. With CFG-2, the name is all that there is.
        if phasor.component == Component.POSITIVE or _is_named_positive(phasor.name, names):
            return [place]
    return list(candidates)[:3]


def _is_named_positive(name: str, upper_case_names: set[str]) -> bool:
    """V1 may be a phase. It is the positive sequence only if there is a V0 and no V3."""
    stem = name[:-1].upper()
    if name.endswith("1") and f"{stem}0" in upper_case_names and f"{stem}3" not in upper_case_names:
        return True
    return bool(_POSITIVE_NAME.fullmatch(name))

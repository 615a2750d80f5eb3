"""Which of a PMU's phasors belong together as three phases, or as sequence components.

CFG-3 says so. With CFG-2 the names must: the members of a set differ in one letter or word, as in "VALPM",
"VBLPM" and "VCLPM". A guess can be wrong, since "V1", "V2" and "V3" may be three buses. So the checks name
only patterns that such channels would not show.
"""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from c37118 import Component, PhasorChannel

_PHASES = ("ABC", "RST", "RYB", "UVW", "123")
#: Each way to name three phases, and then the voltages between them.
_PHASE_WORDS = (*_PHASES, *((a + b, b + c, c + a) for a, b, c in map(list, _PHASES)))
_SEQUENCE_WORDS = (("1", "2", "0"), ("+", "-", "0"), ("POS", "NEG", "ZERO"), ("POS", "NEG", "ZER"))


class PhaseSet(NamedTuple):
    """Places in a PMU: of A, B and C; or of the positive, the negative and perhaps the zero sequence."""

    places: tuple[int, ...]
    is_sequences: bool


@lru_cache(maxsize=256)  # a fleet has few kinds of device
def phase_sets(phasors: tuple[PhasorChannel, ...]) -> list[PhaseSet]:
    """Return the sets among a PMU's phasors. No phasor is in two."""
    found = []
    taken: set[int] = set()
    for is_current in (False, True):
        own = {place: phasor for place, phasor in enumerate(phasors) if phasor.is_current == is_current}
        unknown = {
            each.name.upper(): place for place, each in own.items() if each.component == Component.UNKNOWN
        }
        for candidate in (*_by_components(own), *_by_names(unknown, is_current)):
            if taken.isdisjoint(candidate.places):
                taken.update(candidate.places)
                found.append(candidate)
    return found


def _by_components(phasors: dict[int, PhasorChannel]) -> Iterator[PhaseSet]:
    """The first phase A goes with the first phase B, and so on, if there are equally many of each."""

    def places(*components: Component) -> list[list[int]]:
        return [[place for place, each in phasors.items() if each.component == own] for own in components]

    phases = places(Component.A, Component.B, Component.C)
    if len(set(map(len, phases))) == 1:
        yield from (PhaseSet(own, is_sequences=False) for own in zip(*phases, strict=True))
    positive, negative, zero = places(Component.POSITIVE, Component.NEGATIVE, Component.ZERO)
    if len(positive) == len(negative):
        sequences = [positive, negative, zero] if len(zero) == len(positive) else [positive, negative]
        yield from (PhaseSet(own, is_sequences=True) for own in zip(*sequences, strict=True))


def _by_names(places: dict[str, int], is_current: bool) -> Iterator[PhaseSet]:
    for words in _PHASE_WORDS:
        for *phases, zeroth, fourth in _siblings(places, [*words, "0", "4"]):
            is_mere_numbering = words == "123" and (zeroth, fourth) != (None, None)
            if None not in phases and not is_mere_numbering:
                yield PhaseSet(_known(phases), is_sequences=False)
    for sequence_words in _SEQUENCE_WORDS:
        for positive, negative, zero, third in _siblings(places, [*sequence_words, "3"]):
            may_be_feeders = is_current and sequence_words[0] == "1" and zero is None  # I1 and I2
            if negative is not None and third is None and not may_be_feeders:
                yield PhaseSet(_known([positive, negative, zero]), is_sequences=True)


def _siblings(places: dict[str, int], words: Sequence[str]) -> Iterator[list[int | None]]:
    """For each place in a name where the first word stands: the phasor that has each word there."""
    for name in places:
        for match in re.finditer(re.escape(words[0]), name):
            yield [places.get(name[: match.start()] + word + name[match.end() :]) for word in words]


def _known(places: Sequence[int | None]) -> tuple[int, ...]:
    return tuple(place for place in places if place is not None)

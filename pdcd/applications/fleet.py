"""The PMUs that the applications see, and their channels by name."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from c37118.layout import Layout, Values
from c37118.timing import slot_time
from pdcd.model.arrays import Complexes, Integers
from pdcd.model.channels import channel_names, main_phasor
from pdcd.model.outgoing import FLAWS, column_names, column_places
from pdcd.model.pmu import Pmu
from pdcd.model.records import Record
from synchrod.text import nearest
from synchrod.times import format_time

#: Is told of each thing that an application finds.
Notify = Callable[[Record], None]


class Unknown(ValueError):
    """A setting names something that is not there, or not yet."""


class Rows(NamedTuple):
    slots: Integers  # rising
    values: Values  # NaN in every block that is filled, absent, invalid or unsynchronised
    delay: float = 0.0  # s since their time; 0 in a recording


class Fleet:
    def __init__(self, members: Sequence[Pmu], rate: int, substations: Mapping[str, Sequence[str]]) -> None:
        self.members, self.rate = tuple(members), rate
        self.layout = Layout([member.config for member in members])
        self.shift_ns = 0  # from the slots' time, which runs straight through leap seconds, to UTC
        self._places = {member.label: place for place, member in enumerate(members)}
        given = {label: name for name, labels in substations.items() for label in labels}
        #: Of each PMU; empty where it is not known.
        self.substations = [
            given.get(m.label) or ("" if given else _substation_in(m.config.station)) for m in members
        ]

    def time_text(self, slot: int) -> str:
        return format_time(slot_time(slot, self.rate) + self.shift_ns)

    def trusted(self, slots: Integers, values: Values, delay: float = 0.0) -> Rows:
        is_bad = values[:, self.layout.stat].astype(np.int64) & FLAWS != 0
        return Rows(slots, np.where(is_bad[:, self.layout.owner] | np.isinf(values), np.nan, values), delay)

    def pmu(self, reference: str) -> int:
        label = reference.partition(".")[0].strip()
        if label not in self._places:
            raise Unknown(f'there is no PMU "{label}"')
        return self._places[label]

    def phasor(self, reference: str, is_current: bool = False) -> int:
        """Its number among all the phasors."""
        number, name = self.pmu(reference), reference.partition(".")[2].strip()
        pmu, kind = self.members[number].config, "current" if is_current else "voltage"
        place = (
            _find(name, channel_names(pmu)[0], f"PMU {self.members[number].label}")
            if name
            else main_phasor(pmu, is_current)
        )
        if place is None or pmu.phasors[place].is_current != is_current:
            raise Unknown(f'"{reference}" is no {kind}' if name else f"PMU {reference} has no {kind}")
        return int(self.layout.spans[number][1].start - self.layout.magnitude.start + place)

    def phasors(self, values: Values, numbers: Integers) -> Complexes:
        sizes, angles = (
            values[:, section.start + numbers] for section in (self.layout.magnitude, self.layout.angle)
        )
        found: Complexes = sizes * np.exp(1j * angles)
        return found

    def column(self, name: str) -> tuple[str, int]:
        """A table column's full name, and its place in a row. With one PMU, the ID may be left out."""
        columns = {
            f"{member.label}.{own}": place
            for member, spans in zip(self.members, self.layout.spans, strict=True)
            if len(self.members) == 1 or name.startswith(f"{member.label}.")
            for own, place in zip(column_names(member.config), column_places(spans), strict=True)
        }
        if len(self.members) == 1 and not name.startswith(f"{self.members[0].label}."):
            name = f"{self.members[0].label}.{name}"
        if not columns:
            raise Unknown(
                f'there is no column "{name}"; a name starts with its PMU, as in {self.members[0].label}.freq'
            )
        found = list(columns)[_find(name, list(columns), "the recording")]
        return found, columns[found]


def _find(name: str, names: Sequence[str], owner: str) -> int:
    folded = [each.casefold() for each in names]
    if name in names or name.casefold() in folded:
        return names.index(name) if name in names else folded.index(name.casefold())
    raise Unknown(
        f'{owner} has no "{name}"' + (f'; the nearest is "{nearest(name, names)}"' if names else "")
    )


def _substation_in(station: str) -> str:
    """Only a name that says so, such as "Sub:2:Ln:3" or "Substation North, line 4"."""
    found = re.match(r"(?i)sub(?:station)?[\s:_.-]+([^\s:_.,/-]+)[\s:_.,/-]+\S", station)
    return f"Sub {found[1]}" if found else ""

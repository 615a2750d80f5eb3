"""The PMUs that a table's columns make up. Raises ValueError."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from c37118 import AnalogChannel, Component, DigitalWord, PhasorChannel, PmuConfig
from pdcd.formats.tables.columns import Column
from synchrod.text import unique_names

_CURRENT = re.compile(r"(?i)\bcurr|\bamp|(?<![a-z])i[abcnp+]?(?![a-z])|^i[a-z]?\d|^i[a-z]?p")
_NAMED_KINDS = {"mag": 0, "ang": 0, "value": 1, "digital": 2}  # to phasors, analogs and digital words


class TablePmu(NamedTuple):
    label: str
    config: PmuConfig
    places: dict[Column, int]  # within their sections of the block


def gather(columns: Sequence[Column]) -> list[TablePmu]:
    """Those with no IDs are numbered from 1."""
    by_label: dict[str, list[Column]] = {}
    for column in columns:
        by_label.setdefault(column.pmu, []).append(column)
    ids = [_id_of(label) for label in by_label]
    are_ids = None not in ids
    labels = unique_names(by_label if are_ids else map(str, range(1, len(ids) + 1)))
    found = []
    for number, (label, (title, own)) in enumerate(zip(labels, by_label.items(), strict=True)):
        _check_unique(own)
        names = [
            list(dict.fromkeys(c.channel for c in own if _NAMED_KINDS.get(c.kind) == kind))
            for kind in range(3)
        ]
        units = {column.channel: column.unit for column in own if column.kind == "mag"}
        id = (ids[number] or 0) if are_ids else number + 1
        config = PmuConfig(
            id,
            f"PMU {id}" if are_ids or not title else title,
            [_phasor(name, units.get(name, "")) for name in names[0]],
            list(map(AnalogChannel, names[1])),
            [DigitalWord()] * len(names[2]),
        )
        places = {
            c: names[_NAMED_KINDS[c.kind]].index(c.channel) if c.kind in _NAMED_KINDS else 0 for c in own
        }
        found.append(TablePmu(label, config, places))
    return found


def _id_of(label: str) -> int | None:
    digits = re.fullmatch(r"(\d{1,5})(_\d+)?", label)
    return int(digits[1]) if digits and int(digits[1]) <= 0xFFFF else None


def _check_unique(columns: Sequence[Column]) -> None:
    seen: dict[tuple[str, str], int] = {}
    for column in columns:
        if (first := seen.setdefault((column.kind, column.channel), column.index)) != column.index:
            raise ValueError(
                f"columns {first + 1} and {column.index + 1} hold one quantity; name their PMUs, as in 7.freq"
            )


def _phasor(name: str, unit: str) -> PhasorChannel:
    """A table seldom says, so only the plainest names are taken for the positive sequence."""
    is_plain = re.fullmatch(r"(?i)pos|[vi](\+|p|\.pos)?|voltage|current", name)
    is_current = unit == "A" if unit in ("A", "V") else bool(_CURRENT.search(name))
    return PhasorChannel(name, is_current, Component.POSITIVE if is_plain else Component.UNKNOWN)

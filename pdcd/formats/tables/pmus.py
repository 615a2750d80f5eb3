"""The PMUs that a text table's columns make up. Raises ValueError."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from c37118 import AnalogChannel, Component, DigitalWord, PhasorChannel, PmuConfig
from c37118.row import BlockSpans
from pdcd.formats.tables.columns import PHASOR_KINDS, Column
from pdcd.model.channels import Channels, Kind
from synchrod.text import unique_names

_CURRENT_NAME = re.compile(r"(?i)\bcurr|\bamp|(?<![a-z])i[abcnp+]?(?![a-z])|^i[a-z]?\d|^i[a-z]?p")
# A table seldom says what a phasor is, so only the plainest names are taken for the positive sequence.
_POSITIVE_NAME = re.compile(r"(?i)pos|[vi](\+|p|\.pos)?|voltage|current")
_LABEL_WITH_ID = re.compile(r"(?P<id>\d{1,5})(_\d+)?")


class TablePmu(NamedTuple):
    """A PMU as far as the headings tell. Its rate and nominal frequency show only in the values."""

    label: str
    config: PmuConfig
    columns: Sequence[Column]
    channels: Channels[str]  # as `Column.channel` names them

    def target_of(self, column: Column, spans: BlockSpans) -> int:
        """Return where a column of the text goes in a row, given where this PMU's block lies."""
        span, names = {
            Kind.STAT: (spans.stat, None),
            Kind.MAGNITUDE: (spans.magnitudes, self.channels.phasors),
            Kind.ANGLE: (spans.angles, self.channels.phasors),
            Kind.FREQUENCY: (spans.freq, None),
            Kind.ROCOF: (spans.rocof, None),
            Kind.ANALOG: (spans.analogs, self.channels.analogs),
            Kind.DIGITAL: (spans.digitals, self.channels.digitals),
        }[column.kind]
        return int(span.start if names is None else span.start + names.index(column.channel))


def gather_pmus(columns: Sequence[Column]) -> list[TablePmu]:
    """Return the PMUs in the order of their first columns. Unless all have IDs, they are numbered from 1."""
    by_title: dict[str, list[Column]] = {}
    for column in columns:
        by_title.setdefault(column.pmu, []).append(column)
    ids = [id for id in map(_id_in, by_title) if id is not None]
    if len(ids) == len(by_title):
        labels = unique_names(by_title)
        stations = [f"PMU {id}" for id in ids]
    else:
        ids = list(range(1, len(by_title) + 1))
        labels = [str(id) for id in ids]
        stations = [title or f"PMU {id}" for title, id in zip(by_title, ids, strict=True)]
    return list(map(_make_pmu, labels, ids, stations, by_title.values()))


def _id_in(title: str) -> int | None:
    """Return the ID code in a label such as "7" or "7_2", or None if it is no such label."""
    parts = _LABEL_WITH_ID.fullmatch(title)
    return int(parts["id"]) if parts and int(parts["id"]) <= 0xFFFF else None


def _make_pmu(label: str, id: int, station: str, columns: Sequence[Column]) -> TablePmu:
    _check_unique(columns)

    def names_of(*kinds: Kind) -> list[str]:
        return list(dict.fromkeys(column.channel for column in columns if column.kind in kinds))

    channels = Channels(names_of(*PHASOR_KINDS), names_of(Kind.ANALOG), names_of(Kind.DIGITAL))
    units = {column.channel: column.unit for column in columns if column.kind is Kind.MAGNITUDE}
    config = PmuConfig(
        id,
        station,
        [_phasor(name, units.get(name, "")) for name in channels.phasors],
        [AnalogChannel(name) for name in channels.analogs],
        [DigitalWord() for _ in channels.digitals],
    )
    return TablePmu(label, config, columns, channels)


def _check_unique(columns: Sequence[Column]) -> None:
    first_indices: dict[tuple[Kind, str], int] = {}
    for column in columns:
        first = first_indices.setdefault((column.kind, column.channel), column.index)
        if first != column.index:
            raise ValueError(
                f"columns {first + 1} and {column.index + 1} hold one quantity; name their PMUs, as in 7.freq"
            )


def _phasor(name: str, unit: str) -> PhasorChannel:
    is_current = unit == "A" if unit in ("A", "V") else bool(_CURRENT_NAME.search(name))
    component = Component.POSITIVE if _POSITIVE_NAME.fullmatch(name) else Component.UNKNOWN
    return PhasorChannel(name, is_current, component)

"""Each column's heading, from the rows above a text table's values. Raises ValueError.

There may be up to three such rows: the PMUs' labels, the names, and the units. Only the names must be there.
A unit may also stand in brackets within a name.
"""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple


class Unit(NamedTuple):
    """How a column's numbers become values in one of pdcd's units."""

    name: str  # of pdcd's unit; empty if the table does not say
    factor: float


DEGREES = Unit("rad", math.pi / 180)

#: The units of values, by their spellings in lower case.
UNITS = {
    **dict.fromkeys(("v", "volt", "volts", "vrms"), Unit("V", 1.0)),
    **dict.fromkeys(("kv", "kvrms"), Unit("V", 1e3)),
    **dict.fromkeys(("a", "amp", "amps", "ampere", "amperes", "arms"), Unit("A", 1.0)),
    "ka": Unit("A", 1e3),
    **dict.fromkeys(("pu", "p.u."), Unit("pu", 1.0)),
    **dict.fromkeys(("deg", "degs", "degree", "degrees", "°"), DEGREES),
    **dict.fromkeys(("rad", "rads", "radian", "radians"), Unit("rad", 1.0)),
    **dict.fromkeys(("hz", "hertz"), Unit("Hz", 1.0)),
    "mhz": Unit("Hz", 1e-3),
    **dict.fromkeys(("hz/s", "hz/sec"), Unit("Hz/s", 1.0)),
}
_ANY_UNIT = (*UNITS, "s", "sec", "secs", "seconds", "ms", "us", "µs", "ns", "utc", "-", "--")
_IN_BRACKETS = re.compile(r" *[(\[] *(?P<text>[^()\[\]]*?) *[)\]]")


class Heading(NamedTuple):
    """What stands above one column. Each part may be empty."""

    label: str  # of its PMU, from a row of its own
    name: str
    unit: str  # as the table spells it


def read_headings(head: Sequence[Sequence[str]], width: int) -> list[Heading]:
    """Return the headings of `width` columns, from the rows above the values."""
    rows = [[*cells[:width], *[""] * (width - len(cells))] for cells in head]
    units = [""] * width
    if len(rows) > 1 and _is_row_of_units(rows[-1]):
        units = [cell.strip("()[]-") for cell in rows.pop()]
    if not rows:
        raise ValueError("it has no row of names above its values")
    named = [_split_unit(cell.lstrip("# ")) for cell in rows.pop()]
    labels = [""] * width
    if rows and _is_row_of_labels(rows[-1], [name for name, _ in named]):
        labels = _spread_labels(rows[-1])
    return [
        Heading(label, name, unit or unit_in_name)
        for label, (name, unit_in_name), unit in zip(labels, named, units, strict=True)
    ]


def _is_row_of_units(row: Sequence[str]) -> bool:
    """Return whether more than half of the filled cells are units."""
    filled = [cell for cell in row if cell]
    units = [cell for cell in filled if cell.strip("()[]").lower() in _ANY_UNIT]
    return 2 * len(units) > len(filled)


def _split_unit(text: str) -> tuple[str, str]:
    """Return a name without the unit that it has in brackets, and that unit."""
    for brackets in _IN_BRACKETS.finditer(text):
        if brackets.start() > 0 and brackets["text"].lower() in _ANY_UNIT:
            return text[: brackets.start()] + text[brackets.end() :], brackets["text"]
    return text, ""


def _is_row_of_labels(row: Sequence[str], names: Sequence[str]) -> bool:
    """A row above the names holds the PMUs if it is full, or if names repeat. Otherwise it is a title."""
    given_names = [name for name in names if name]
    names_repeat = len(set(given_names)) < len(given_names)
    after_time = row[1:]
    return any(after_time) and (names_repeat or all(after_time))


def _spread_labels(row: Sequence[str]) -> list[str]:
    """Return the labels with merged cells undone. The first cell, above the time, does not spread."""
    labels = list(row)
    for place in range(2, len(labels)):
        labels[place] = labels[place] or labels[place - 1]
    return labels

"""What each column of a recording's table holds, from the rows above it. Raises ValueError.

A name is understood only where it can mean one thing; the others are left out, and the caller says so.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from synchrod.text import spaced

# Kinds of column, in the order of a block's sections.
KINDS = ("stat", "mag", "ang", "freq", "rocof", "value", "digital")
_UNITS = {
    **dict.fromkeys(("v", "volt", "volts", "vrms"), ("V", 1.0)),
    **dict.fromkeys(("kv", "kvrms"), ("V", 1e3)),
    **dict.fromkeys(("a", "amp", "amps", "ampere", "amperes", "arms"), ("A", 1.0)),
    "ka": ("A", 1e3),
    **dict.fromkeys(("pu", "p.u."), ("pu", 1.0)),
    **dict.fromkeys(("deg", "degs", "degree", "degrees", "°"), ("rad", math.pi / 180)),
    **dict.fromkeys(("rad", "rads", "radian", "radians"), ("rad", 1.0)),
    **dict.fromkeys(("hz", "hertz"), ("Hz", 1.0)),
    "mhz": ("Hz", 1e-3),
    **dict.fromkeys(("hz/s", "hz/sec"), ("Hz/s", 1.0)),
}
_ANY_UNIT = (*_UNITS, "s", "sec", "secs", "seconds", "ms", "us", "µs", "ns", "utc", "-", "--")
_FITTING_UNITS = {"mag": ("V", "A", "pu"), "ang": ("rad",), "freq": ("Hz",), "rocof": ("Hz/s",)}
_OURS = re.compile(r"(?:(\d+(?:_\d+)?)\.)?(?:(stat|freq|rocof|digital)(\d*)|(.+)\.(mag|ang|value))", re.I)
_AFTER = r"(?:(?P<stem>.*?)[ .:/-]+)?"  # a word of its own, or the whole name
_JOINED = r"(?P<stem>.*(?:current|voltage|volt|\b[vi][abcpn+]?\d*))"
_SPELLINGS = [
    (kind, re.compile(pattern, re.I))
    for kind, pattern in (
        ("rocof", _AFTER + r"(?:rocof|d ?f ?/? ?dt|d ?freq|df|rate of change of frequency)"),
        ("freq", _AFTER + r"(?:frequency|freq|fq)"),
        ("freq", r"(?:(?P<stem>.*):)?f"),
        ("stat", _AFTER + r"(?:status(?: flags)?|stat|flags|sf)"),
        ("stat", r"(?P<stem>.*):s"),
        ("digital", _AFTER + r"digitals?(?P<more> ?\d+)?"),
        ("mag", _AFTER + r"(?:magnitude|mag|amplitude|rms)"),
        ("ang", _AFTER + r"(?:phase angle|angle|ang|phase)"),
        ("mag", _JOINED + r"mag(?:nitude)?"),
        ("ang", _JOINED + r"ang(?:le)?"),
    )
]
# These count only in pairs: VA alone may be phase A's voltage, or volt-amperes.
_SHORT_SPELLINGS = [
    (kind, re.compile(pattern, re.I))
    for kind, pattern in (
        ("mag", r"(?P<stem>(?:.*[ .:/-])?[vi][abcp012]?)m"),
        ("ang", r"(?P<stem>(?:.*[ .:/-])?[vi][abcp012]?)a"),
        ("mag", r"(?P<stem>.*-p)m(?P<more>\d+)"),
        ("ang", r"(?P<stem>.*-p)a(?P<more>\d+)"),
        ("mag", r"(?P<stem>.*:[vi])"),
        ("ang", r"(?P<stem>.*:[vi])h"),
    )
]
_RECTANGULAR = re.compile(_AFTER + r"(?:re|real)", re.I)


class Heading(NamedTuple):
    label: str  # of its PMU, from a row of its own
    name: str
    unit: str


@dataclass(frozen=True)
class Column:
    index: int
    pmu: str  # its label in the table
    kind: str
    channel: str = ""
    unit: str = ""  # of `factor`'s result
    factor: float = 1.0


def _split_unit(text: str) -> tuple[str, str]:
    for part in re.finditer(r" *[(\[] *([^()\[\]]*?) *[)\]]", text):
        if part.start() and part[1].lower() in _ANY_UNIT:
            return text[: part.start()] + text[part.end() :], part[1]
    return text, ""


def headings(head: Sequence[Sequence[str]], width: int) -> list[Heading]:
    rows = [[*cells[:width], *[""] * (width - len(cells))] for cells in head]
    units = [""] * width
    if len(rows) > 1 and 2 * sum(cell.strip("()[]").lower() in _ANY_UNIT for cell in rows[-1]) > sum(
        map(bool, rows[-1])
    ):
        units = [cell.strip("()[]-") for cell in rows.pop()]
    if not rows:
        raise ValueError("it has no row of names above its values")
    names = [_split_unit(cell.lstrip("# ")) for cell in rows.pop()]
    is_ambiguous = len({name for name, _ in names if name}) < sum(bool(name) for name, _ in names)
    labels = [""] * width
    # A row above the names holds the PMUs if it is needed or full; otherwise it is a title.
    if rows and (is_ambiguous or all(rows[-1][1:])) and any(rows[-1][1:]):
        for place, cell in enumerate(rows[-1]):
            labels[place] = cell or (labels[place - 1] if place > 1 else "")  # merged cells
    return [
        Heading(label, name, unit or own)
        for label, (name, own), unit in zip(labels, names, units, strict=True)
    ]


def read_columns(titles: Mapping[int, Heading]) -> list[Column]:
    """Those that are understood, each with its PMU."""
    has_ids = not any(title.name.lower() in ("stat", "freq") for title in titles.values())
    certain, loose, short = [], [], []
    for index, (label, name, _) in titles.items():
        words = spaced(name)
        if _RECTANGULAR.fullmatch(words):
            raise ValueError(
                f'column {index + 1}, "{name}", is a real part; phasors must be magnitudes and angles'
            )
        if (ours := _OURS.fullmatch(name)) and (ours[1] or not ours[2] or label):
            channel = name.rpartition(".")[0] if ours[4] and not has_ids else ours[4] or ours[3]
            certain.append(
                Column(
                    index, ours[1] if has_ids and ours[1] else label, (ours[2] or ours[5]).lower(), channel
                )
            )
        elif found := _spelled(index, label, words, _SPELLINGS):
            loose.append(found)
        elif found := _spelled(index, label, words, _SHORT_SPELLINGS):
            short.append(found)
    halves = {(column.pmu, column.channel.casefold(), column.kind) for column in short}
    loose += [c for c in short if {(c.pmu, c.channel.casefold(), kind) for kind in ("mag", "ang")} <= halves]
    columns = sorted(certain + _with_pmus(loose, titles), key=lambda column: column.index)
    return [_with_unit(column, titles[column.index]) for column in columns]


def _spelled(
    index: int, label: str, name: str, spellings: Sequence[tuple[str, re.Pattern[str]]]
) -> Column | None:
    """All that stands before the quantity is its channel, for now."""
    for kind, pattern in spellings:
        if match := pattern.fullmatch(name):
            more = match.groupdict().get("more") or ""
            return Column(
                index,
                label,
                kind,
                (match["stem"] or "").strip() + (f"\0{more}" if kind == "digital" else more),
            )
    return None


def _with_pmus(columns: Sequence[Column], titles: Mapping[int, Heading]) -> list[Column]:
    """With no row of labels, the words before each frequency name the PMUs, and the rest go by those."""
    owners = {c.channel for c in columns if c.kind == "freq" and not c.pmu}
    if not owners:
        stems = [c.channel for c in columns if c.kind in ("mag", "ang")]
        owners = {
            c.channel
            for c in columns
            if c.kind in ("stat", "rocof") and any(s.startswith(f"{c.channel} ") for s in stems)
        }
    found = []
    for column in columns:
        stem, _, number = column.channel.partition("\0")
        owner = (
            ""
            if column.pmu
            else max(
                (o for o in owners if re.match(rf"{re.escape(o)}($|[ .:/-])", stem, re.I)),
                key=len,
                default=None,
            )
        )
        if owner is None and len(owners) > 1:
            raise ValueError(
                f'column {column.index + 1}, "{titles[column.index].name}", '
                "does not begin with the name of a PMU"
            )
        rest = stem[len(owner or "") :].strip(" .:/-")
        pmu = column.pmu or (min(owners, default="") if owner is None else owner)
        if column.kind in ("mag", "ang"):
            found.append(replace(column, pmu=pmu, channel=rest or "V"))
        elif rest.lower() in ("", "pmu"):  # "Breaker Status" is no STAT
            found.append(replace(column, pmu=pmu, channel=number))
    return found


def _with_unit(column: Column, title: Heading) -> Column:
    if column.kind not in _FITTING_UNITS:
        return column
    measure, factor = _UNITS.get(title.unit.lower(), ("", math.pi / 180 if column.kind == "ang" else 1.0))
    if title.unit and measure not in _FITTING_UNITS[column.kind]:
        raise ValueError(
            f'column {column.index + 1}, "{title.name}", is in "{title.unit}", '
            "which is no unit of such a column"
        )
    return replace(column, unit=measure, factor=factor)

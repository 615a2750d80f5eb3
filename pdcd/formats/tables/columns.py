"""What each column of a text table holds, judged by its heading. Raises ValueError.

A name is understood only where it can mean one thing; the others are left out, and the caller says so.
Three sets of spellings are tried in turn:

1. This project's own, such as "7.VA.mag". They say the PMU, the channel and the kind.
2. Words, such as "North Bus 1 Voltage Magnitude". The last word says the kind, and what stands before it is
   the *stem*. The stems of the frequencies ("North") name the PMUs, and the rest of a stem is the channel.
3. Short forms, such as "VM" and "VA". They count only in pairs, and their stems are read as those of words.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from pdcd.formats.tables.headings import DEGREES, UNITS, Heading, Unit
from pdcd.model.channels import Kind
from synchrod.text import spaced

PHASOR_KINDS = (Kind.MAGNITUDE, Kind.ANGLE)

_FITTING_UNITS = {
    Kind.MAGNITUDE: ("V", "A", "pu"),
    Kind.ANGLE: ("rad",),
    Kind.FREQUENCY: ("Hz",),
    Kind.ROCOF: ("Hz/s",),
}
_OUR_WORDS = {
    "stat": Kind.STAT,
    "mag": Kind.MAGNITUDE,
    "ang": Kind.ANGLE,
    "freq": Kind.FREQUENCY,
    "rocof": Kind.ROCOF,
    "value": Kind.ANALOG,
    "digital": Kind.DIGITAL,
}
_OUR_NAME = re.compile(
    r"(?:(?P<pmu>\d+(?:_\d+)?)\.)?"
    r"(?:(?P<word>stat|freq|rocof|digital)(?P<number>\d*)|(?P<channel>.+)\.(?P<ending>mag|ang|value))",
    re.I,
)
_STEM = r"(?:(?P<stem>.*?)[ .:/-]+)?"  # what follows is a word of its own, or the whole name
_JOINED_STEM = r"(?P<stem>.*(?:current|voltage|volt|\b[vi][abcpn+]?\d*))"
_WORDS = [
    (kind, re.compile(pattern, re.I))
    for kind, pattern in (
        (Kind.ROCOF, _STEM + r"(?:rocof|d ?f ?/? ?dt|d ?freq|df|rate of change of frequency)"),
        (Kind.FREQUENCY, _STEM + r"(?:frequency|freq|fq)"),
        (Kind.FREQUENCY, r"(?:(?P<stem>.*):)?f"),
        (Kind.STAT, _STEM + r"(?:status(?: flags)?|stat|flags|sf)"),
        (Kind.STAT, r"(?P<stem>.*):s"),
        (Kind.DIGITAL, _STEM + r"digitals?(?P<number> ?\d+)?"),
        (Kind.MAGNITUDE, _STEM + r"(?:magnitude|mag|amplitude|rms)"),
        (Kind.ANGLE, _STEM + r"(?:phase angle|angle|ang|phase)"),
        (Kind.MAGNITUDE, _JOINED_STEM + r"mag(?:nitude)?"),
        (Kind.ANGLE, _JOINED_STEM + r"ang(?:le)?"),
    )
]
# These count only in pairs: VA alone may be phase A's voltage, or volt-amperes.
_SHORT_FORMS = [
    (kind, re.compile(pattern, re.I))
    for kind, pattern in (
        (Kind.MAGNITUDE, r"(?P<stem>(?:.*[ .:/-])?[vi][abcp012]?)m"),
        (Kind.ANGLE, r"(?P<stem>(?:.*[ .:/-])?[vi][abcp012]?)a"),
        (Kind.MAGNITUDE, r"(?P<stem>.*-p)m(?P<number>\d+)"),
        (Kind.ANGLE, r"(?P<stem>.*-p)a(?P<number>\d+)"),
        (Kind.MAGNITUDE, r"(?P<stem>.*:[vi])"),
        (Kind.ANGLE, r"(?P<stem>.*:[vi])h"),
    )
]
_REAL_PART = re.compile(_STEM + r"(?:re|real)", re.I)


@dataclass(frozen=True)
class Column:
    """A column of the text that is understood."""

    index: int  # in the text, from 0
    pmu: str  # its label in the text
    kind: Kind
    channel: str = ""
    unit: str = ""  # pdcd's unit, if the text says one
    factor: float = 1.0  # from the text's unit to pdcd's


class _Spelled(NamedTuple):
    """A column whose kind is known, but whose stem is not yet split into PMU and channel."""

    place: int  # its index in the text
    label: str  # of its PMU, if a row of labels gives it
    kind: Kind
    stem: str
    word_number: str = ""  # of a digital word


def read_columns(headings: Mapping[int, Heading]) -> list[Column]:
    """Return the columns that are understood, in their order. `headings` are by index."""
    # Beside a bare "stat" or "freq", the 13 of "13.8kV.mag" is part of the channel's name.
    has_ids = not any(heading.name.lower() in ("stat", "freq") for heading in headings.values())
    ours, in_words, short_forms = [], [], []
    for index, heading in headings.items():
        if _REAL_PART.fullmatch(spaced(heading.name)):
            raise ValueError(
                f"{_mention(index, heading)} is a real part; phasors must be magnitudes and angles"
            )
        if column := _read_our_name(index, heading, has_ids):
            ours.append(column)
        elif spelled := _read_spelling(index, heading, _WORDS):
            in_words.append(spelled)
        elif spelled := _read_spelling(index, heading, _SHORT_FORMS):
            short_forms.append(spelled)
    columns = ours + _split_stems(in_words + _only_pairs(short_forms), headings)
    columns.sort(key=lambda column: column.index)
    return [_with_unit(column, headings[column.index]) for column in columns]


def _mention(index: int, heading: Heading) -> str:
    return f'column {index + 1}, "{heading.name}",'


def _read_our_name(index: int, heading: Heading, has_ids: bool) -> Column | None:
    parts = _OUR_NAME.fullmatch(heading.name)
    if parts is None:
        return None
    if parts["word"] and not parts["pmu"] and not heading.label:
        return None  # a bare "freq" is read among the words, where it takes part in naming the PMUs
    if parts["word"]:
        channel = parts["number"]
    elif has_ids:
        channel = parts["channel"]
    else:
        channel = heading.name[: parts.end("channel")]
    pmu = parts["pmu"] if has_ids and parts["pmu"] else heading.label
    given_word = parts["word"] or parts["ending"]
    kind = next(kind for word, kind in _OUR_WORDS.items() if re.fullmatch(word, given_word, re.I))
    return Column(index, pmu, kind, channel)


def _read_spelling(
    index: int, heading: Heading, spellings: Sequence[tuple[Kind, re.Pattern[str]]]
) -> _Spelled | None:
    name = spaced(heading.name)
    for kind, pattern in spellings:
        if parts := pattern.fullmatch(name):
            stem = (parts["stem"] or "").strip()
            number = parts.groupdict().get("number") or ""
            if kind is Kind.DIGITAL:
                return _Spelled(index, heading.label, kind, stem, number)
            return _Spelled(index, heading.label, kind, stem + number)
    return None


def _only_pairs(halves: Sequence[_Spelled]) -> list[_Spelled]:
    """Return the magnitudes that have their angle, and the angles that have their magnitude."""
    there = {(half.label, half.stem.casefold(), half.kind) for half in halves}
    return [
        half
        for half in halves
        if all((half.label, half.stem.casefold(), kind) in there for kind in PHASOR_KINDS)
    ]


def _split_stems(columns: Sequence[_Spelled], headings: Mapping[int, Heading]) -> list[Column]:
    """Give each column its PMU and channel, and leave out those that turn out to be something else."""
    pmu_names = _pmu_names(columns)
    found = []
    for column in columns:
        pmu, rest = column.label, column.stem
        if not column.label:
            matches = [name for name in pmu_names if re.match(rf"{re.escape(name)}($|[ .:/-])", rest, re.I)]
            if matches:
                pmu = max(matches, key=len)
                rest = rest[len(pmu) :]
            elif len(pmu_names) > 1:
                mention = _mention(column.place, headings[column.place])
                raise ValueError(f"{mention} does not begin with the name of a PMU")
            else:
                pmu = next(iter(pmu_names), "")
        rest = rest.strip(" .:/-")
        if column.kind in PHASOR_KINDS:
            found.append(Column(column.place, pmu, column.kind, rest or "V"))
        elif rest.lower() in ("", "pmu"):  # "Breaker Status" is no STAT
            found.append(Column(column.place, pmu, column.kind, column.word_number))
    return found


def _pmu_names(columns: Sequence[_Spelled]) -> set[str]:
    """Return the stems of the frequencies; or else those of STAT and ROCOF that begin a phasor's stem."""
    names = {column.stem for column in columns if column.kind is Kind.FREQUENCY and not column.label}
    if names:
        return names
    phasor_stems = [column.stem for column in columns if column.kind in PHASOR_KINDS]
    candidates = {column.stem for column in columns if column.kind in (Kind.STAT, Kind.ROCOF)}
    return {name for name in candidates if any(stem.startswith(f"{name} ") for stem in phasor_stems)}


def _with_unit(column: Column, heading: Heading) -> Column:
    if column.kind not in _FITTING_UNITS:
        return column
    unstated = Unit("", DEGREES.factor if column.kind is Kind.ANGLE else 1.0)
    unit = UNITS.get(heading.unit.lower(), unstated)
    if heading.unit and unit.name not in _FITTING_UNITS[column.kind]:
        raise ValueError(
            f'{_mention(column.index, heading)} is in "{heading.unit}", which is no unit of such a column'
        )
    return replace(column, unit=unit.name, factor=unit.factor)

"""Where a table states that its times are not UTC.

A zone's name is never turned into an offset: CST and IST each name several zones, and the hour in which
summer time ends comes twice. The readers need to know only that a zone is stated, so that they can refuse
to take its times for UTC.
"""

import re
from collections.abc import Iterable, Sequence

from synchrod.tables.delimited import Table
from synchrod.tables.numbers import is_number
from synchrod.tables.rows import cell_at
from synchrod.text import spaced

Heading = tuple[str, str, str]  # a column's label from a row above the names, its name, and its unit

_ABBREVIATION = r"[cew]et|[ce]est|mes?z|msk|[ecmp][sd]t|[bijk]st|(?:hk|sg|br)t|wib|(?:a[ecw]|nz|sa)[sd]t"
_OTHER_ABBREVIATION = r"(?!TEST|LAST|FAST|HOST|POST|EAST)[A-Z]{1,2}[SD]T|[ECMP]T"  # only in capitals
_PLACE = r"(?:africa|america|asia|atlantic|australia|canada|europe|pacific)/[\w /]+"
_WORD = r"local|lokal|ortszeit|eastern|central|mountain|pacific"
_OFFSET_BUT_ZERO = r"(?i:\b(?:utc|gmt) ?|(?<![^ (\[]))[-+\u2212] ?(?!0+(?::00)?\b(?![:.]))\d[\d:.]*"
#: Any zone but UTC: an abbreviation, a name such as Europe/Berlin, a word, or an offset that is not 0.
ZONE = re.compile(rf"\b(?:{_OTHER_ABBREVIATION}|(?i:{_ABBREVIATION}|{_PLACE}|{_WORD}))\b|{_OFFSET_BUT_ZERO}")

_CERTAIN_ZONE = re.compile(rf"(?i){_ABBREVIATION}|{_PLACE}|(?:utc|gmt) ?[-+]\d[\d:]*|[-+]\d\d:\d\d")
_UTC = re.compile(r"(?i)((etc/)?utc|gmt|z)?[-+0:.]*")
_SAYS_UTC = re.compile(r"(?i)\b(utc|gmt)\b")
_ZONE_NAME = re.compile(r"(?i)time ?zone|tz|(utc|gmt) ?offset")
_DOUBTFUL_NAME = re.compile(r"(?i)time ?offset")  # may also be the time since a trigger
_ZONE_TITLE = re.compile(r"(?i)\b(?:time ?zone|tz|(?:utc|gmt) ?offset|times (?:are|in))\b[ :=]*(.+)")


def is_utc(zone: str) -> bool:
    """Return whether a cell that holds a zone is empty, names UTC, or gives an offset of 0."""
    return bool(_UTC.fullmatch(zone))


def is_zone(cell: str) -> bool:
    """Return whether the whole cell is a zone, UTC included, and could be nothing else."""
    return bool(_CERTAIN_ZONE.fullmatch(cell) or _SAYS_UTC.fullmatch(cell))


def is_zone_column(table: Table, column: int, name: str) -> bool:
    """Return whether a column is named like `timezone` or `utc_offset`, and holds no measured numbers."""
    cells = [cell_at(row, column) for _, row in table.sample]
    if _ZONE_NAME.fullmatch(spaced(name)):
        return len(set(cells[:2])) == 1 or not is_number(cells[0])
    return bool(_DOUBTFUL_NAME.fullmatch(spaced(name))) and len(set(cells)) == 1


def says_utc(heading: Heading) -> bool:
    """Return whether the heading names UTC and no other zone."""
    return bool(_SAYS_UTC.search(spaced(" ".join(heading)))) and not zone_in_headings([heading])


def zone_in_headings(headings: Iterable[Heading]) -> str:
    """Return the first zone other than UTC in these columns' names and units, or an empty text."""
    for _, name, unit in headings:
        if match := ZONE.search(spaced(f"{name} {unit}")):
            return match[0]
    return ""


def zone_in_head(table: Table, time_column: int) -> str:
    """Return a zone other than UTC that the head states outside the headings, or an empty text."""
    remarks = []
    for cells in table.head:
        filled = [cell for cell in cells if cell]
        title = _ZONE_TITLE.search(" ".join(filled))
        if title and (len(filled) <= 2 or table.delimiter == " "):  # as in "Time zone: CET"
            remarks.append(title[1])
    # The names may stand above a row that is not known as units. Between spaces, they may be out of line.
    for cells in table.head[-2:]:
        above = " ".join(cells) if table.delimiter == " " else cell_at(cells, time_column)
        if "time" in above.lower() and "utc" not in above.lower():
            remarks.append(spaced(above))
    match = ZONE.search(" ".join(remarks))
    return match[0] if match else ""


def find_zone_columns(table: Table, headings: Sequence[Heading], time_column: int) -> list[int]:
    """Return the columns that hold each row's zone: by their name, or by a zone right after the time."""
    columns = []
    for column, (_, name, _) in enumerate(headings):
        if column == time_column:
            continue
        follows_time = column == time_column + 1 and is_zone(cell_at(table.first_cells, column))
        if follows_time or is_zone_column(table, column, name):
            columns.append(column)
    return columns

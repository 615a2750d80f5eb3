"""Numbers as instruments and spreadsheets spell them. Raises ValueError with the cause."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?:[,.' \u00a0\u202f\u2019]\d{3})+(?:[.,]\d+)?")
_ABSENT = frozenset(
    {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "inf", "-inf", "+inf", "∞", "-∞"}
)


def plain(cell: str) -> str:
    """Return the cell with wide digits, a typographic minus and the negatives `(5)` and `5-` made usual."""
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    if text.endswith((")", "-")):
        return re.sub(r"^\(([\d.,]+)\)$|^([\d.,]+)-$", r"-\1\2", text)
    return text


def is_number(cell: str) -> bool:
    """Return whether the cell is a number, with either decimal mark and with or without grouped thousands."""
    text = plain(cell)
    return bool(_NUMBER.fullmatch(text) or _GROUPED.fullmatch(text))


def is_absent(cell: str) -> bool:
    """Return whether the cell is empty or says that it has no value, as `NaN` and `#N/A` do."""
    return cell.lower() in _ABSENT


def read_number(cell: str, decimal: str, line: int) -> float:
    """Return the cell's number under that decimal mark, or NaN if it is absent. Errors name `line`."""
    text = plain(cell)
    if is_absent(text):
        return math.nan
    whole, mark, fraction = text.partition(decimal)
    if _GROUPED.fullmatch(whole):
        whole = re.sub(r"[^\d+-]", "", whole)
    text = whole + mark + fraction
    other_mark = "," if decimal == "." else "."
    if other_mark in text or not _NUMBER.fullmatch(text):
        raise ValueError(f"line {line}: {cell[:40]!r} is not a number with the decimal mark {decimal!r}")
    return float(text.replace(",", "."))


def find_decimal_mark(cells: Iterable[str]) -> str:
    """Return the decimal mark that most of the numbers among these cells use."""
    numbers = [plain(cell) for cell in cells if is_number(cell)]
    votes = Counter[str]()
    for number in numbers:
        marks = re.findall(r"[.,]", number)
        # One kind of mark before exactly three digits may group thousands, so such a number has no vote.
        if marks and (len(set(marks)) == 2 or not _GROUPED.fullmatch(number)):
            votes[marks[-1]] += 1
    if votes:
        return max(votes, key=lambda mark: votes[mark])
    for number in numbers:
        if "," in number:
            raise ValueError(
                f"the comma in {number!r} may be a decimal mark or group thousands; save it without grouping"
            )
    return "."

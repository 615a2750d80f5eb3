"""Text from files, users and devices."""

import codecs
import difflib
import re
from collections.abc import Iterable, Sequence

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def unicode_encoding(head: bytes) -> str | None:
    """Return the Unicode encoding of a file that starts with these bytes, or None for a code page."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # UTF-16 with no mark: in Latin text, every other byte is 0.
    for encoding, high_bytes in (("utf-16-le", head[1:64:2]), ("utf-16-be", head[0:64:2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return None
    return "utf-8"


def guess_code_page(head: bytes) -> str:
    """Return "cp1251" if these bytes look like Cyrillic text, else "cp1252"."""
    # Cyrillic words are whole runs of high bytes; Western accents stand alone.
    in_runs = sum(map(len, re.findall(rb"[\xc0-\xff]{2,}", head)))
    return "cp1251" if 2 * in_runs > len(re.findall(rb"[\x80-\xff]", head)) else "cp1252"


def check_encoding(name: str) -> str:
    """Return Python's own name for a text encoding. Raises ValueError if there is no such encoding."""
    try:
        b"a ".decode(name, "replace")
    except LookupError:
        raise ValueError(f"{name!r} is not an encoding like cp1252 or gbk") from None
    return codecs.lookup(name).name


def printable(text: str) -> str:
    """Return the text with control characters escaped, so that it cannot steer a terminal or forge a log."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


def nearest(word: str, choices: Iterable[str]) -> str:
    """Return the choice that is spelled most like the word, in any letter case."""
    return max(
        choices, key=lambda choice: difflib.SequenceMatcher(None, word.lower(), choice.lower()).ratio()
    )


def spaced(heading: str) -> str:
    """Return a heading such as "local_time" or "LocalTime" with spaces between its words."""
    return re.sub(r"_|(?<=[a-z])(?=[A-Z])", " ", heading)


def listing(items: Sequence[object], most: int = 30) -> str:
    """Return the first `most` items with commas between them, or "none" if there are no items."""
    text = ", ".join(map(str, items[:most]))
    if len(items) > most:
        text += ", ..."
    return text or "none"


def unique_names(names: Iterable[str], blank: str = "ch") -> list[str]:
    """Return the names with each blank one numbered, and `_2`, `_3`, ... after each repeat."""
    wanted = [name or f"{blank}{number}" for number, name in enumerate(names, 1)]
    taken = set(wanted)
    repeats = dict.fromkeys(wanted, 0)
    result = []
    for name in wanted:
        repeats[name] += 1
        if repeats[name] > 1:
            while f"{name}_{repeats[name]}" in taken:
                repeats[name] += 1
            name = f"{name}_{repeats[name]}"
            taken.add(name)
        result.append(name)
    return result


def describe_duration(seconds: float) -> str:
    """Return a length of time in the unit that suits it, such as "4.8 days"."""
    size = abs(seconds)
    for unit, length in (("years", 31_557_600), ("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if size >= 2 * length:
            return f"{size / length:.1f} {unit}"
    for unit, length_s in (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6)):
        if size >= length_s:
            return f"{size / length_s:.3g} {unit}"
    return f"{size * 1e9:.0f} ns"

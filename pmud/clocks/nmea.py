"""Reads time and fix from a receiver's NMEA 0183 sentences. No I/O."""

import re
from datetime import UTC, datetime
from functools import reduce
from operator import xor
from typing import NamedTuple

from c37118.timing import SECOND
from synchrod.times import fraction_ns, to_ns

_LONGEST = 400  # bytes; the standard says 82, and receivers do not care
_SENTENCE = re.compile(rb"\$([A-Z]{5},[^$*\r\n]{0,%d})\*([0-9A-Fa-f]{2})" % _LONGEST)
_NO_FIX_MODES = "NEMS"  # none, estimated, manual, simulated


class Report(NamedTuple):
    has_fix: bool | None  # None: this sentence does not say
    time_ns: int | None = None  # a 60th second counts as the first of the next day
    is_leap_second: bool = False


class NmeaReader:
    def __init__(self) -> None:
        self.bad_checksums = 0
        self._rest = b""

    def feed(self, data: bytes) -> list[Report]:
        """Sentences are found anywhere: amid binary noise, run together, with any line end."""
        text, end, reports = self._rest + data, 0, []
        for match in _SENTENCE.finditer(text):
            end = match.end()
            if reduce(xor, match[1]) != int(match[2], 16):
                self.bad_checksums += 1
            elif report := _read_sentence(match[1].decode("latin-1").split(",")):
                reports.append(report)
        self._rest = text[max(end, len(text) - _LONGEST - 10) :]
        return reports


def _read_sentence(fields: list[str]) -> Report | None:
    kind, count = fields[0][2:], len(fields)
    fields = fields + [""] * 13
    if fields[0].startswith("P"):  # a maker's own sentence
        return None
    if kind == "RMC" and count >= 10:
        date = re.fullmatch(r"(\d\d)(\d\d)(\d\d)", fields[9])
        year = str(int(date[3]) + (1900 if int(date[3]) >= 80 else 2000)) if date else ""
        has_fix = fields[2] == "A" and not (fields[12] and fields[12] in _NO_FIX_MODES)
        return _timed(has_fix, fields[1], year, date[2], date[1]) if date else Report(has_fix)
    if kind == "ZDA":
        return _timed(None, fields[1], fields[4], fields[3], fields[2])
    # Timing receivers say "manual" (7) while they hold a surveyed position.
    if kind == "GGA" and fields[6] != "7":
        return Report(fields[6] in ("1", "2", "3", "4", "5"))
    if kind == "GLL" and fields[6] in ("A", "V"):
        return Report(fields[6] == "A" and not (fields[7] and fields[7] in _NO_FIX_MODES))
    if kind == "GNS":
        return Report(any(mode not in _NO_FIX_MODES for mode in fields[6]))
    return None


def _timed(has_fix: bool | None, clock: str, year: str, month: str, day: str) -> Report:
    parts = re.fullmatch(r"(\d\d)(\d\d)([0-5]\d|60)(?:\.(\d*))?", clock)
    try:
        if parts is None or not 1980 <= int(year) <= 2100:
            return Report(has_fix)
        minute = datetime(int(year), int(month), int(day), int(parts[1]), int(parts[2]), tzinfo=UTC)
    except (ValueError, OverflowError):
        return Report(has_fix)
    is_leap_second = parts[3] == "60"
    if is_leap_second and (minute.hour, minute.minute) != (23, 59):
        return Report(has_fix)
    return Report(
        has_fix, to_ns(minute) + int(parts[3]) * SECOND + fraction_ns(parts[4] or "0"), is_leap_second
    )

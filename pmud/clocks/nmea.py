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
    """What one sentence or message of a receiver says about its fix and the time."""

    has_fix: bool | None  # None: this sentence does not say
    time_ns: int | None = None  # a 60th second counts as the first of the next day
    is_leap_second: bool = False


class NmeaReader:
    """Finds sentences in a stream of bytes, and counts those with a wrong checksum."""

    def __init__(self) -> None:
        self.bad_checksums = 0
        self._rest = b""

    def feed(self, data: bytes) -> list[Report]:
        """Return a report for each sentence about time or fix that these bytes complete.

        Sentences are found anywhere: amid binary noise, run together, and with any line end.
        """
        text = self._rest + data
        end = 0
        reports = []
        for match in _SENTENCE.finditer(text):
            end = match.end()
            if reduce(xor, match[1]) != int(match[2], 16):
                self.bad_checksums += 1
            elif report := _read_sentence(match[1].decode("latin-1").split(",")):
                reports.append(report)
        self._rest = text[max(end, len(text) - _LONGEST - 10) :]
        return reports


def _read_sentence(fields: list[str]) -> Report | None:
    address = fields[0]  # two letters for the talker, and three for the kind of sentence
    if address.startswith("P"):  # a maker's own sentence
        return None
    kind = address[2:]
    padded = fields + [""] * 13  # older receivers leave out the last fields
    if kind == "RMC" and len(fields) >= 10:
        return _read_rmc(clock=padded[1], status=padded[2], date=padded[9], mode=padded[12])
    if kind == "ZDA":
        clock, day, month, year = padded[1:5]
        return _timed(None, clock, year, month, day)
    if kind == "GGA":
        quality = padded[6]
        if quality == "7":  # timing receivers say "manual" while they hold a surveyed position
            return None
        return Report(quality in ("1", "2", "3", "4", "5"))
    if kind == "GLL":
        status, mode = padded[6:8]
        return Report(_has_fix(status, mode)) if status in ("A", "V") else None
    if kind == "GNS":
        modes = padded[6]  # a letter for each satellite system
        return Report(any(mode not in _NO_FIX_MODES for mode in modes))
    return None


def _has_fix(status: str, mode: str) -> bool:
    return status == "A" and not (mode and mode in _NO_FIX_MODES)


def _read_rmc(clock: str, status: str, date: str, mode: str) -> Report:
    has_fix = _has_fix(status, mode)
    parts = re.fullmatch(r"(\d\d)(\d\d)(\d\d)", date)
    if parts is None:
        return Report(has_fix)
    day, month, year = parts.groups()
    century = 1900 if int(year) >= 80 else 2000
    return _timed(has_fix, clock, str(century + int(year)), month, day)


def _timed(has_fix: bool | None, clock: str, year: str, month: str, day: str) -> Report:
    """Return a report with this time of day (hhmmss.ss) and date, or with no time if they are invalid."""
    parts = re.fullmatch(r"(\d\d)(\d\d)([0-5]\d|60)(?:\.(\d*))?", clock)
    if parts is None:
        return Report(has_fix)
    hours, minutes, seconds, fraction = parts.groups()
    try:
        if not 1980 <= int(year) <= 2100:
            return Report(has_fix)
        minute = datetime(int(year), int(month), int(day), int(hours), int(minutes), tzinfo=UTC)
    except (ValueError, OverflowError):
        return Report(has_fix)
    is_leap_second = seconds == "60"
    if is_leap_second and (minute.hour, minute.minute) != (23, 59):
        return Report(has_fix)
    return Report(
        has_fix, to_ns(minute) + int(seconds) * SECOND + fraction_ns(fraction or "0"), is_leap_second
    )

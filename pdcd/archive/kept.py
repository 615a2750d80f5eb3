"""The times that retention spares, listed in a text file beside the segments.

Each line has a start and an end, in whole seconds of the PMUs' time. The file is the only memory of them, so
they outlast a restart, and an operator releases data by deleting its line. The applications add to the file,
and retention reads it.
"""

import logging
import os
import threading
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from c37118.timing import SECOND
from synchrod.times import END_OF_SOC_NS, format_time, parse_time

log = logging.getLogger("pdcd")

FILE_NAME = "kept.txt"
_HEADING = "# Retention spares the segments with these times. Delete a line to release its data.\n"
_MOST_PERIODS = 2000  # beyond that, the earliest are released
_PAUSE = 1.0  # s between two writes
_LAST_SECOND = END_OF_SOC_NS // SECOND - 1


class Period(NamedTuple):
    """Some seconds of the PMUs' time."""

    start: int  # SOC
    end: int  # SOC, not included


def joined(periods: Iterable[Period]) -> list[Period]:
    """Return the periods in order, with those that touch or overlap made one."""
    result: list[Period] = []
    for period in sorted(periods):
        if result and period.start <= result[-1].end:
            result[-1] = Period(result[-1].start, max(result[-1].end, period.end))
        else:
            result.append(period)
    return result


def overlaps(periods: Sequence[Period], first: int, last: int) -> bool:
    """Return whether joined periods have any second from `first` to `last`, which is included."""
    place = bisect_left(periods, first + 1, key=lambda period: period.end)
    return place < len(periods) and periods[place].start <= last


def read_periods(folder: Path) -> list[Period]:
    """Return an archive's kept periods, joined. A line that is no period is ignored. Raises OSError."""
    try:
        text = (folder / FILE_NAME).read_text(encoding="utf-8-sig", errors="replace")
    except FileNotFoundError:
        return []
    return joined(filter(None, map(_parse_line, text.splitlines())))


# The same lines are read and written again and again, by threads that share the stream's interpreter.
@lru_cache(maxsize=2 * _MOST_PERIODS)
def _parse_line(line: str) -> Period | None:
    try:
        start, end = (parse_time(word) for word in line.partition("#")[0].split())
    except ValueError:
        return None
    return Period(start // SECOND, -(-end // SECOND)) if start < end else None


@lru_cache(maxsize=2 * _MOST_PERIODS)
def _format_line(period: Period) -> str:
    start, end = (format_time(min(max(second, 0), _LAST_SECOND) * SECOND) for second in period)
    return f"{start} {end}\n".replace(".000000", "")


def add_periods(folder: Path, periods: Iterable[Period]) -> None:
    """Add periods to an archive's list. The file is replaced in one step. Raises OSError."""
    old = read_periods(folder)
    new = joined([*old, *periods])[-_MOST_PERIODS:]
    if new == old:
        return
    partial = folder / f"{FILE_NAME}.new"
    with partial.open("w", encoding="utf-8") as file:
        file.write(_HEADING + "".join(map(_format_line, new)))
        file.flush()
        os.fsync(file.fileno())
    partial.replace(folder / FILE_NAME)


class KeptWriter:
    """Adds periods to one archive's list from a thread of its own, and tries again after a failure."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.problem = ""  # of the last write
        self._waiting: set[Period] = set()
        self._lock = threading.Lock()
        self._has_work = threading.Event()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._keep_writing, name="kept", daemon=True)
        self._thread.start()

    def add(self, *periods: Period) -> None:
        """Have the periods written soon. This never waits for the disk."""
        with self._lock:
            self._waiting.update(periods)
            if len(self._waiting) > 2 * _MOST_PERIODS:
                self._waiting = set(joined(self._waiting)[-_MOST_PERIODS:])
        self._has_work.set()

    def _keep_writing(self) -> None:
        while not self._closing.is_set():
            self._has_work.wait()
            self._has_work.clear()
            self._write()
            self._closing.wait(_PAUSE)
        self._write()

    def _write(self) -> None:
        with self._lock:
            periods, self._waiting = self._waiting, set()
        if not periods:
            return
        try:
            add_periods(self.folder, periods)
            self.problem = ""
        except OSError as error:
            problem = f"cannot write {self.folder / FILE_NAME}: {error.strerror}"
            if problem != self.problem:
                log.error("archive: %s", problem)
            self.problem = problem
            self.add(*periods)

    def close(self) -> None:
        """Have the thread write what waits, and end."""
        self._closing.set()
        self._has_work.set()

    @property
    def is_running(self) -> bool:
        """Whether the thread has not ended yet."""
        return self._thread.is_alive()

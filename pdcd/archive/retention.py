"""Decides which segments to delete, and deletes them.

The quota needs no clock. Age does, and any clock can be wrong. So three clocks are asked for a segment's age:

- The host: its time, less the time at which the file was last written.
- The PMUs: the stamps in the newest segment, less the stamps in this segment.
- The uptime: how long this process has known the segment as closed. That is never too much, and cannot step.

A segment is deleted when two of them say that it is too old. In a long run, the host and the uptime are
enough, whatever the PMUs stamp. After a restart it takes the host and the PMUs.

A segment that is due to go is spared if it has data of a finding (`kept.py`). Spared segments count towards
the quota, and have a bound of their own, beyond which the oldest of them go after all.
"""

import contextlib
import itertools
import logging
import os
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from pdcd.archive.kept import Period, overlaps, read_periods
from pdcd.archive.segments import Catalogue, Span, own_segments
from pdcd.settings import ArchiveSettings

log = logging.getLogger("pdcd")

_DAY = 86_400  # s
_STEP_PROBATION = _DAY  # s for which a forward step of the host's clock is not believed
_LEADING_SHARE = 0.75  # of the frames of a segment's commonest clock; a clock with fewer is outvoted
_MOST_CLOCKS = 16  # that are compared; a PMU that stamps at random seems to be thousands
_OVERLAP = 3600  # s by which a segment's stamps may be later than the newest, as after a backlog


class _Segment(NamedTuple):
    path: Path
    status: os.stat_result


class Retention:
    """Applies `max_age_days` and `max_size_gb` to one folder. Both clocks are in seconds."""

    def __init__(
        self, host_clock: Callable[[], float] = time.time, uptime: Callable[[], float] = time.monotonic
    ) -> None:
        self.kept_bytes = 0  # in the segments that the last round has spared for findings
        self._host_clock = host_clock
        self._uptime = uptime
        # The uptime of each recent reading, and the host's clock less that uptime. The offsets rise.
        self._host_offsets: deque[tuple[float, float]] = deque()
        self._closed_since: dict[Path, float] = {}  # uptime
        self._stamps: dict[Path, list[int]] = {}  # of closed segments
        self._spans: dict[Path, list[Span]] = {}  # of the segments that the last round has spared

    def apply(self, settings: ArchiveSettings) -> tuple[int, int]:
        """Delete the segments that are too old or beyond the quota, but never the newest.

        Return the bytes that are kept and the number of segments that were deleted.
        """
        segments = []
        for _, path in own_segments(settings.path):
            with contextlib.suppress(FileNotFoundError):
                segments.append(_Segment(path, path.stat()))
        too_old = self._too_old(segments, settings.max_age_days)
        total = sum(status.st_size for _, status in segments)
        periods = [] if settings.keep_findings_s is None else read_periods(settings.path)
        spared: deque[_Segment] = deque()
        deleted = kept_bytes = 0
        for segment in segments[:-1]:
            is_beyond_quota = settings.max_size_gb and total > settings.max_size_gb * 1e9
            if segment.path not in too_old and not is_beyond_quota:
                continue
            doomed = []
            if self._has_kept_data(segment.path, periods):
                spared.append(segment)
                kept_bytes += segment.status.st_size
            else:
                doomed.append(segment)
            while kept_bytes > settings.most_kept_gb * 1e9:
                oldest = spared.popleft()
                log.warning(
                    "archive: %s has data of a finding, but goes: keep_findings_gb is full", oldest.path
                )
                kept_bytes -= oldest.status.st_size
                doomed.append(oldest)
            for path, status in doomed:
                path.unlink(missing_ok=True)
                total -= status.st_size
                deleted += 1
        self._spans = {path: self._spans[path] for path, _ in spared}
        self.kept_bytes = kept_bytes
        return total, deleted

    def _has_kept_data(self, path: Path, periods: Sequence[Period]) -> bool:
        if not periods:
            return False
        if path not in self._spans:
            self._spans[path] = _read_spans(path)
        return any(overlaps(periods, span.first, span.last) for span in self._spans[path])

    def _too_old(self, segments: Sequence[_Segment], max_age_days: float | None) -> set[Path]:
        uptime = self._uptime()
        host_time = self._believed_host_time(uptime)
        closed = [path for path, _ in segments[:-1]]
        self._closed_since = {path: self._closed_since.get(path, uptime) for path in closed}
        self._stamps = {path: self._stamps[path] for path in closed if path in self._stamps}
        if not max_age_days:
            return set()

        def beyond_limit(ages: Iterable[float]) -> set[Path]:
            return {path for path, age in zip(closed, ages, strict=True) if age > max_age_days * _DAY}

        by_uptime = beyond_limit(uptime - self._closed_since[path] for path in closed)
        by_host = beyond_limit(_filled([_age_of_file(status, host_time) for _, status in segments[:-1]]))
        if by_host == by_uptime:  # the PMUs could change nothing, so no file needs to be read
            return by_host
        by_pmus = beyond_limit(_filled(self._ages_by_stamps(closed, segments[-1].path)))
        return (by_host & by_uptime) | (by_host & by_pmus) | (by_uptime & by_pmus)

    def _believed_host_time(self, uptime: float) -> float:
        """Return the host's time without its recent forward steps, which PMUs on this host may follow."""
        offset = self._host_clock() - uptime
        offsets = self._host_offsets
        while offsets and offsets[-1][1] >= offset:
            offsets.pop()
        offsets.append((uptime, offset))
        while uptime - offsets[0][0] > _STEP_PROBATION:
            offsets.popleft()
        _, least_offset = offsets[0]
        return uptime + least_offset

    def _ages_by_stamps(self, closed: Sequence[Path], newest: Path) -> list[float | None]:
        """Return each segment's age by the PMUs. Where they are evenly split, the least age counts."""
        present = _leading_stamps(newest)
        ages: list[float | None] = []
        for path in closed:
            if not self._stamps.get(path):
                self._stamps[path] = _leading_stamps(path)
            differences = (now - then for now, then in itertools.product(present, self._stamps[path]))
            ages.append(min((age for age in differences if age > -_OVERLAP), default=None))
        return ages


def _age_of_file(status: os.stat_result, host_time: float) -> float | None:
    return host_time - status.st_mtime if status.st_mtime <= host_time else None


def _filled(ages: Sequence[float | None]) -> list[float]:
    """Give a segment with no age, or with a date in the future, the age of the segment after it."""
    filled = []
    following = 0.0
    for age in reversed(ages):
        if age is not None:
            following = age
        filled.append(following)
    return filled[::-1]


def _read_spans(path: Path) -> list[Span]:
    try:
        with path.open("rb") as file:
            return Catalogue().read(file).spans
    except (OSError, ValueError):  # a file that cannot be read must not stop the deleting of others
        return []


def _leading_stamps(path: Path) -> list[int]:
    """Return the last SOC of the clock with the most frames in a segment, and of any with nearly as many."""
    spans = _read_spans(path)
    most = max((span.frames for span in spans), default=0)
    commonest = sorted(spans, key=lambda span: span.frames, reverse=True)[:_MOST_CLOCKS]
    return [span.last for span in commonest if span.frames >= _LEADING_SHARE * most]

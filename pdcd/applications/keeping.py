"""Has the archive keep the data around each finding."""

import asyncio
import math
import time
from collections.abc import Hashable

from c37118.timing import SECOND
from pdcd.archive.kept import KeptWriter, Period
from pdcd.model.records import Record
from pdcd.settings import ArchiveSettings
from synchrod.times import parse_time

#: Of a longer finding, only so many seconds and its end are kept. A relay may hold its trigger for ever.
_LONGEST = 600
_IDENTITY = ("type", "start", "name", "signal", "channel")  # the keys that tell open findings apart
_CLOSING_PATIENCE = 2.0  # s


class Keeper:
    """Turns findings into periods for the archive's list. Without `keep_findings_s`, it is idle."""

    def __init__(self) -> None:
        self._writer: KeptWriter | None = None
        self._margin_s = 0.0
        self._starts: dict[Hashable, int] = {}  # SOC, of the open findings that are not too long yet
        self._now = 0  # SOC of the newest slot

    def follow(self, settings: ArchiveSettings | None) -> None:
        """Take new settings of the archive."""
        folder = None
        if settings and settings.keep_findings_s is not None:
            folder = settings.path
            self._margin_s = settings.keep_findings_s
        if self._writer and self._writer.folder != folder:
            self._writer.close()
            self._writer = None
        if folder and not self._writer:
            self._writer = KeptWriter(folder)

    def add(self, finding: Record) -> None:
        """Keep the data around a finding, as far as its times are known."""
        if not self._writer:
            return
        identity = tuple(finding.get(key) for key in _IDENTITY)
        start = parse_time(finding["start"]) // SECOND
        if finding.get("end"):
            self._starts.pop(identity, None)
            end = parse_time(finding["end"]) // SECOND
            self._writer.add(self._around(start, min(end, start + _LONGEST)), self._around(end, end))
        else:
            self._writer.add(self._around(start, start))
            if "end" in finding:
                self._starts[identity] = start

    def advance(self, time_ns: int) -> None:
        """Hear the newest slot's time, and keep the data of the open findings up to there."""
        now = time_ns // SECOND
        if self._writer and self._starts and now != self._now:
            self._now = now
            self._starts = {key: start for key, start in self._starts.items() if 0 <= now - start <= _LONGEST}
            if self._starts:
                self._writer.add(self._around(min(self._starts.values()), now))

    def _around(self, first: int, last: int) -> Period:
        margin = math.ceil(self._margin_s)
        return Period(first - margin, last + 1 + margin)

    @property
    def problem(self) -> str:
        """Why the data of findings may not be kept, or nothing."""
        return self._writer.problem if self._writer else ""

    async def close(self) -> None:
        """Wait a moment for the last periods to be written."""
        if self._writer:
            self._writer.close()
            deadline = time.monotonic() + _CLOSING_PATIENCE
            while self._writer.is_running and time.monotonic() < deadline:
                await asyncio.sleep(0.01)

"""Writes findings to the log of pdcd, within a bound: a fleet can pass a limit a thousand times at once."""

import asyncio
import logging
from collections import Counter

from pdcd.applications.findings import LASTING_TYPES
from pdcd.applications.wording import describe_notice
from pdcd.model.records import Record

log = logging.getLogger("pdcd")

_MOST_LOGGED = 30  # in one period, for limits and for triggers each
_PERIOD = 10.0  # s


class FindingLog:
    """Logs each finding, and only counts the limits and triggers that are beyond the bound."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()  # in this period, by type
        self._timer: asyncio.TimerHandle | None = None

    def add(self, finding: Record) -> None:
        """Log a finding: as a warning if it starts, and as information if it is revised or ends."""
        if finding["type"] in LASTING_TYPES:
            if self._timer is None:
                self._timer = asyncio.get_running_loop().call_later(_PERIOD, self.end_period)
            self._counts[finding["type"]] += 1
            if self._counts[finding["type"]] > _MOST_LOGGED:
                return
        is_calm = finding["state"] in ("revised", "ended") or finding.get("unobservable") == []
        log.log(logging.INFO if is_calm else logging.WARNING, "%s", describe_notice(finding))

    def end_period(self) -> None:
        """Say how many findings were left out, and start counting again."""
        for type, count in self._counts.items():
            if count > _MOST_LOGGED:
                log.warning(
                    "%d more starts and ends of %ss are not in this log; /status lists those that are open",
                    count - _MOST_LOGGED,
                    type,
                )
        self._counts.clear()
        if self._timer:
            self._timer.cancel()
            self._timer = None

"""The findings as /status shows them: the newest notices, and the open alarms.

The open limits and triggers are kept here, in the daemon, and not only in the applications' process. So
they stay in /status and in the metrics while that process is down, and the next process takes them over.
"""

import math
import time
from collections import Counter, deque
from collections.abc import Iterator

from pdcd.applications.findings import LASTING_TYPES, Key, Reading, key_of
from pdcd.applications.wording import describe_finding
from pdcd.model.records import Record
from synchrod.metrics import Status
from synchrod.times import format_time

_NOTICES_KEPT = 50
_ALARMS_LISTED = 20
_READINGS_LAST = 3.0  # s after the process's last report
_SLIP_SHOWN = 300.0  # s for which a slip, which has no end, is among the alarms


class Board:
    """Takes every finding, and gives the findings' part of /status."""

    def __init__(self) -> None:
        self._notices: deque[Record] = deque(maxlen=_NOTICES_KEPT)  # the newest first
        self._open: dict[Key, Record] = {}  # the oldest first
        self._started: Counter[str] = Counter()  # by type
        self._readings: dict[Key, Reading] = {}
        self._heard_at = -math.inf  # monotonic time of the last report or start
        self._swings: dict[str, tuple[float, Record]] = {}  # by pair: its newest finding, and when it came

    def add(self, finding: Record) -> None:
        """Bring the notices and the open alarms up to date."""
        self._notices.appendleft({key: value for key, value in finding.items() if key != "shape"})
        if finding["type"] == "out-of-step":
            self._swings[finding["pair"]] = (time.monotonic(), finding)
        elif finding["type"] in LASTING_TYPES:
            key = key_of(finding)
            self._readings.pop(key, None)
            if finding["state"] == "started":
                self._open[key] = finding
                self._started[finding["type"]] += 1
                self._heard_at = time.monotonic()
            else:
                self._open.pop(key, None)

    def take_readings(self, readings: dict[Key, Reading]) -> None:
        """Take the process's newest word on the open limits and triggers."""
        self._readings = readings
        self._heard_at = time.monotonic()

    def interrupt(self) -> list[Record]:
        """Hear that the process has ended, and return the findings that the next process takes over."""
        self._heard_at = -math.inf
        for notice in self._notices:
            if notice["type"] not in LASTING_TYPES and "end" in notice and notice["end"] is None:
                notice["state"] = "interrupted"
        return [self._with_worst(key) for key in self._open]

    def unfinished(self) -> list[Record]:
        """Return an ending for each open limit and trigger, at the last time that is known of it."""
        return [
            finding | {"state": "ended", "end": finding.get("worst_time", finding["start"]), "cleared": False}
            for finding in map(self._with_worst, self._open)
        ]

    def _with_worst(self, key: Key) -> Record:
        reading = self._readings.get(key)
        if reading is None or reading.worst is None:
            return self._open[key]
        return self._open[key] | {"worst": reading.worst, "worst_time": format_time(reading.worst_ns)}

    def status(self, report: Status) -> Status:
        """Return the keys that it adds to the process's newest report."""
        is_heard = time.monotonic() - self._heard_at < _READINGS_LAST
        by_type: dict[str, list[Record]] = {type: [] for type in LASTING_TYPES}
        for key in self._open:
            reading = self._readings.get(key, Reading(has_data=True))
            entry: Record = self._with_worst(key) | {"open": True, "has_data": is_heard and reading.has_data}
            if entry["type"] == "limit":
                entry["value"] = reading.value if is_heard else None
            by_type[entry["type"]].append(entry)
        limits, triggers = by_type["limit"], by_type["trigger"]
        events = (report.get("events") or {}).get("active", [])
        alarms = [*self._grid_alarms(report), *reversed(limits), *events, *reversed(triggers)]
        return {
            "limits": report.get("limits", {}) | self._section("limit", limits),
            "triggers": self._section("trigger", triggers),
            "alarm_count": len(alarms),
            "alarms": [_brief(alarm) for alarm in alarms[:_ALARMS_LISTED]],
            "notices": [notice | {"text": describe_finding(notice)} for notice in self._notices],
        }

    def _section(self, type: str, entries: list[Record]) -> Status:
        return {"started": self._started[type], "open_count": len(entries), "open": entries}

    def _grid_alarms(self, report: Status) -> Iterator[Record]:
        """Yield the recent slips, the warnings that stand, and the oscillation."""
        warned = {pair["name"] for pair in report.get("pairs", ()) if pair["warning"]}
        for pair, (heard_at, finding) in self._swings.items():
            is_recent_slip = finding["state"] == "slip" and time.monotonic() - heard_at < _SLIP_SHOWN
            if is_recent_slip or pair in warned:
                yield finding
        if oscillation := (report.get("modes") or {}).get("alarm"):
            yield oscillation


def _brief(alarm: Record) -> Record:
    return {
        "type": alarm["type"],
        "start": alarm["start"],
        "text": describe_finding(alarm),
        "has_data": alarm.get("has_data", True),
    }

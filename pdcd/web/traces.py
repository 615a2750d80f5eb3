"""The recent values of the few PMUs that are being looked at on the page.

Each such PMU has a trace, which taps the feed of an output that carries the PMU. So the page shows what
the outputs send, filled values included, and costs no decoding of its own.
"""

import base64
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pdcd.model.adapters import OutputAdapter
from pdcd.model.channels import channel_names, main_phasor
from pdcd.model.pmu import Pmu
from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable
from pdcd.outputs.feed import Feed
from pdcd.outputs.sources import AnyInput, Source
from pdcd.settings import Settings
from synchrod.metrics import Status
from synchrod.tables.cells import number_or_null

_MOST_SHOWN = 6  # PMUs on one page
_MOST_KEPT = 24  # traces, for all viewers together
_SECONDS = 30  # that a trace holds
_MOST_PHASORS = 24  # in the phasor diagram
_POINT = ("seconds", "stat", "magnitude", "angle", "freq")  # in the order that the page's script reads


def pmu_key(input_name: str, input_id: int, block: int) -> str:
    """Return the name by which the page asks for a PMU."""
    return f"{input_id}.{block}@{input_name}"


class _Place(NamedTuple):
    pmu: Pmu
    stride: int  # slots from one of its frames to the next


class _Trace(OutputAdapter):
    """One PMU's ring of points, of its main voltage and its frequency; and its newest phasors."""

    def __init__(self, rate: int) -> None:
        self._ring = np.zeros((_SECONDS * rate, len(_POINT)))
        self._count = 0  # of all the points that it has taken
        self._feed: Feed | None = None
        self._stride = 1
        self._number: int | None = None  # of its PMU in the feed's tables
        self._newest: PhasorTable | None = None

    def tap(self, place: _Place | None, feeds: Sequence[Feed]) -> None:
        """Take the PMU from the first of these feeds that has it, or from none."""
        if self._feed:
            self._feed.remove_tap(self)
        self._feed = self._newest = None
        if place is None:
            return
        self._identity = place.pmu.identity
        self._stride = place.stride
        self._feed = next(
            (feed for feed in feeds if feed.signals.number_of(self._identity) is not None), None
        )
        if self._feed:
            self._feed.add_tap(self)

    def configure(self, signals: SignalList) -> None:
        self._number = signals.number_of(self._identity)
        self._newest = None
        if self._number is not None:
            self._spans = signals.spans[self._number]
            self._voltage = main_phasor(signals.pmus[self._number].config)

    def send(self, table: PhasorTable) -> None:
        slot = int(table.slots[0])
        if self._number is None or slot % self._stride:
            return
        row, spans = table.values[0], self._spans
        magnitude = angle = math.nan
        if self._voltage is not None:
            magnitude = row[spans.magnitudes.start + self._voltage]
            angle = row[spans.angles.start + self._voltage]
        point = (slot / table.signals.rate, row[spans.stat.start], magnitude, angle, row[spans.freq.start])
        self._ring[self._count % len(self._ring)] = point
        self._count += 1
        self._newest = table

    def status(self) -> Status:
        return {
            "stride": self._stride,
            "count": self._count,
            "carried": self._feed is not None,
            "phasors": self._newest_phasors(),
        }

    def points_after(self, count: int) -> Status:
        """Return the points that a viewer with so many lacks. One who has too many knew an earlier trace."""
        first = max(count if count <= self._count else 0, self._count - len(self._ring), 0)
        points = self._ring[np.arange(first, self._count) % len(self._ring)].astype("<f8")
        return {"first": first, "rows": base64.b64encode(points.tobytes()).decode()}

    def _newest_phasors(self) -> list[Status]:
        if self._newest is None or self._number is None:
            return []
        config, row = self._newest.signals.pmus[self._number].config, self._newest.values[0]
        magnitudes, angles = row[self._spans.magnitudes].tolist(), row[self._spans.angles].tolist()
        phasors = zip(channel_names(config).phasors, config.phasors, magnitudes, angles, strict=True)
        return [
            {
                "name": name,
                "current": phasor.is_current,
                "mag": number_or_null(size),
                "ang": number_or_null(angle),
            }
            for name, phasor, size, angle in phasors
        ][:_MOST_PHASORS]


class LiveTraces:
    """Keeps the PMUs that were asked for last. Until then it keeps the first, so the page opens full."""

    virtual_inputs: Sequence[AnyInput] = ()

    def __init__(self) -> None:
        self._traces: dict[str, _Trace] = {}  # by key; the one that was asked for last is last
        self._places: dict[str, _Place] = {}  # by key
        self._feeds: Sequence[Feed] = ()
        self._rate = 0
        self._is_asked = False

    def plan(self, settings: Settings, sources: Sequence[Source], output_feeds: Sequence[Feed]) -> list[Feed]:
        """Tap the outputs' feeds. Of several that have a PMU, the one that waits longest misses least."""
        self._feeds = sorted(output_feeds, key=lambda feed: -feed.window.wait)
        self._places = {}
        for source in sources if settings.http else ():
            described = source.input.description
            for block, pmu in enumerate(source.pmus):
                key = pmu_key(described.name, described.id, block)
                self._places[key] = _Place(pmu, source.input.timing.stride)
        keys = list(self._traces) if self._is_asked else list(self._places)[:_MOST_SHOWN]
        if settings.pdc.rate != self._rate:
            self._rate = settings.pdc.rate
            self._keep([])
        self._keep(keys)
        for key, trace in self._traces.items():
            trace.tap(self._places.get(key), self._feeds)
        return []

    def read(self, counts: dict[str, int]) -> Status:
        """For each PMU's key and the points that the viewer has, return the points that are new."""
        self._is_asked = True
        asked = [key for key in counts if key in self._places][:_MOST_SHOWN]
        new = [key for key in asked if key not in self._traces]
        others = [key for key in self._traces if key not in asked]
        self._keep([*others, *asked][-_MOST_KEPT:])
        for key in new:
            self._traces[key].tap(self._places[key], self._feeds)
        return {
            key: self._traces[key].status() | self._traces[key].points_after(counts[key]) for key in asked
        }

    def _keep(self, keys: Sequence[str]) -> None:
        """Have a trace for each of these keys, and no others."""
        for key, trace in self._traces.items():
            if key not in keys:
                trace.tap(None, ())
        self._traces = {key: self._traces.get(key) or _Trace(self._rate) for key in keys}

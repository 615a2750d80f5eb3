"""The recent values of the few PMUs that are being looked at, taken from the outputs' rows."""

import base64
import math
from collections.abc import Iterator, Sequence

import numpy as np

from c37118 import PmuConfig
from c37118.layout import Values
from pdcd.inputs.input import Input
from pdcd.model.channels import channel_names, main_phasor
from pdcd.outputs.aligned import AlignedOutput
from pdcd.outputs.merger import Merger
from synchrod.metrics import Status
from synchrod.tables.cells import number_or_null

MOST_SHOWN = 6  # on one page
_MOST_KEPT = 24
_SECONDS = 30
_MOST_PHASORS = 24


def pmu_key(name: str, id: int, block: int) -> str:
    return f"{id}.{block}@{name}"


class _Trace:
    """A ring of rows: time in seconds, STAT, the main voltage's magnitude and angle, and frequency."""

    def __init__(self, rate: int) -> None:
        self.ring, self.count = np.zeros((_SECONDS * rate, 5)), 0
        self.pmu: PmuConfig | None = None  # None: no aligned output carries it
        self.stride = 1  # a slower PMU has a row only in every so-manieth slot
        self.newest = np.empty(0)  # its STAT, frequency, magnitudes and angles

    def bind(self, merger: Merger, block: int) -> None:
        pmu, spans = merger.layout.pmus[block], merger.layout.spans[block]
        self.pmu, self._voltage, self.newest = pmu, main_phasor(pmu), np.empty(0)
        self._columns = np.r_[spans[0], spans[3], spans[1], spans[2]]

    def add(self, seconds: float, row: Values) -> None:
        own = self.newest = row[self._columns]
        voltage = (math.nan,) * 2 if self._voltage is None else own[2 + self._voltage :: len(own) // 2 - 1]
        self.ring[self.count % len(self.ring)] = seconds, own[0], *voltage, own[1]
        self.count += 1

    def since(self, count: int) -> Status:
        first = max(count if count <= self.count else 0, self.count - len(self.ring), 0)
        rows = self.ring[np.arange(first, self.count) % len(self.ring)].astype("<f8")
        found = {
            "first": first,
            "stride": self.stride,
            "count": self.count,
            "rows": base64.b64encode(rows.tobytes()).decode(),
        }
        return found | {"carried": self.pmu is not None, "phasors": list(self._phasors())[:_MOST_PHASORS]}

    def _phasors(self) -> Iterator[Status]:
        if self.pmu and len(self.newest):
            sizes, angles = self.newest[2:].reshape(2, -1).tolist()
            for name, phasor, size, angle in zip(
                channel_names(self.pmu)[0], self.pmu.phasors, sizes, angles, strict=True
            ):
                yield {
                    "name": name,
                    "current": phasor.is_current,
                    "mag": number_or_null(size),
                    "ang": number_or_null(angle),
                }


class LiveTraces:
    """It keeps those that were asked for last, and until then the first, so that a page opens with a past."""

    def __init__(self) -> None:
        self._traces: dict[str, _Trace] = {}
        self._places: dict[str, tuple[Input, int]] = {}
        self._taps: dict[AlignedOutput, list[_Trace]] = {}
        self._outputs: Sequence[AlignedOutput] = ()
        self._rate, self._is_asked = 0, False

    def follow(self, inputs: Sequence[Input], outputs: Sequence[AlignedOutput], rate: int) -> None:
        self._places = {
            pmu_key(source.settings.label, source.settings.id, block): (source, block)
            for source in inputs
            for block in range(len(source.config.pmus) if source.config else 0)
        }
        keys = list(self._traces) if self._is_asked else list(self._places)[:MOST_SHOWN]
        old, self._rate = self._traces if rate == self._rate else {}, rate
        self._traces = {key: old.get(key) or _Trace(rate) for key in keys}
        self._outputs = sorted(outputs, key=lambda output: -output.window.wait)
        self._tap()

    def _tap(self) -> None:
        self._taps = {}
        for key, trace in self._traces.items():
            trace.pmu, (source, block) = None, self._places.get(key, (None, 0))
            for output in self._outputs:
                merger = output.merger
                if merger and source and source in merger.first_block and output.server.config:
                    trace.stride = source.timing.stride
                    trace.bind(merger, merger.first_block[source] + block)
                    self._taps.setdefault(output, []).append(trace)
                    break

    def take(self, output: AlignedOutput, slot: int, row: Values) -> None:
        for trace in self._taps.get(output, ()):
            if slot % trace.stride == 0:
                trace.add(slot / self._rate, row)

    def read(self, counts: dict[str, int]) -> Status:
        """For each PMU, its rows after so many."""
        known, self._is_asked = [key for key in counts if key in self._places][:MOST_SHOWN], True
        is_new = any(key not in self._traces for key in known)
        for key in known:
            self._traces[key] = self._traces.pop(key) if key in self._traces else _Trace(self._rate)
        if is_new:
            self._traces = dict(list(self._traces.items())[-_MOST_KEPT:])
            self._tap()
        return {key: self._traces[key].since(counts[key]) for key in known}

"""`pdcd completeness`: each PMU's availability and gaps."""

import heapq
import json
from collections.abc import Iterator
from typing import Any, TextIO

import numpy as np

from c37118.timing import stride_of
from pdcd.model.arrays import Integers
from pdcd.model.historian import Historian
from pdcd.model.outgoing import FLAWS
from pdcd.model.pmu import Pmu
from pdcd.model.table import PhasorTable
from synchrod.tables.cells import aligned
from synchrod.text import describe_duration, printable

_GAPS_KEPT = 1000  # the longest, for each PMU
_GAPS_SHOWN = 20


class _Tally:
    """A gap is counted at the slower of the rates on its two sides, wherever in time the frames lie."""

    def __init__(self, member: Pmu, rate: int, first: int) -> None:
        self.member, self._first = member, first
        self._last: int | None = None
        self._stride = stride_of(member.rate, rate)
        self.received = self.good = self.missing = self.gap_count = 0
        self._longest: list[tuple[int, int, int]] = []  # a heap of slots, starts and frames

    def add(self, slots: Integers, stats: Integers, strides: Integers) -> None:
        if not len(slots):
            return
        if self._last is None:
            self._stride = int(strides[0])
            self._last = int(slots[0]) - ((int(slots[0]) - self._first) // self._stride + 1) * self._stride
        self.received, self.good = self.received + len(slots), self.good + int((stats & FLAWS == 0).sum())
        before, widths = (
            np.append(self._last, slots[:-1]),
            np.maximum(np.append(self._stride, strides[:-1]), strides),
        )
        lost = (2 * (slots - before) + widths) // (2 * widths) - 1
        for gap in zip(
            *(column[lost > 0].tolist() for column in (before + widths, lost, widths)), strict=True
        ):
            self._note_gap(*gap)
        self._last, self._stride = int(slots[-1]), int(strides[-1])

    def _note_gap(self, start: int, frames: int, stride: int) -> None:
        self.gap_count, self.missing = self.gap_count + 1, self.missing + frames
        keep = heapq.heappush if len(self._longest) < _GAPS_KEPT else heapq.heappushpop
        keep(self._longest, (frames * stride, start, frames))

    def record(self, recording: Historian, end: int) -> dict[str, Any]:
        due = (
            -(-self._first // self._stride) * self._stride
            if self._last is None
            else self._last + self._stride
        )
        if due < end:
            self._note_gap(due, -((due - end) // self._stride), self._stride)
        expected = self.received + self.missing
        return {
            "pmu": self.member.label,
            "id": self.member.config.id,
            "station": self.member.config.station,
            "expected": expected,
            "received": self.received,
            "good": self.good,
            "availability_percent": 100 * self.received / expected if expected else None,
            "gap_count": self.gap_count,
            "gaps": [
                {
                    "start": recording.time_text(start),
                    "end": recording.time_text(start + length),
                    "frames": frames,
                    "seconds": length / recording.signals.rate,
                }
                for length, start, frames in sorted(self._longest, key=lambda gap: gap[1])
            ],
        }


def survey(
    recording: Historian, chunks: Iterator[PhasorTable], from_first: bool, to_last: bool
) -> dict[str, Any]:
    """An end of the range that was not given lies at the first or the last frame."""
    tallies, first, end = list[_Tally](), recording.first, recording.end
    for chunk in chunks:
        if not tallies:
            first = int(chunk.slots[0]) if from_first else first
            tallies = [_Tally(member, recording.signals.rate, first) for member in recording.signals.pmus]
        assert chunk.strides is not None
        stats = chunk.values[:, recording.signals.stat].astype(np.int64)
        for tally, present, own, strides in zip(
            tallies, chunk.present.T, stats.T, chunk.strides.T, strict=True
        ):
            tally.add(chunk.slots[present], own[present], strides[present])
        end = int(chunk.slots[-1]) + 1 if to_last else end
    tallies = tallies or [_Tally(member, recording.signals.rate, first) for member in recording.signals.pmus]
    pmus = [tally.record(recording, end) for tally in tallies]
    return {"start": recording.time_text(first), "end": recording.time_text(end), "pmus": pmus}


def write_report(report: dict[str, Any], as_json: bool, file: TextIO) -> None:
    if as_json:
        print(json.dumps(report, indent=2), file=file)
        return
    rows = [["PMU", "Station", "Expected", "Received", "Available", "Good", "Gaps", "Longest"]]
    for pmu in report["pmus"]:
        shares = [_percent(pmu[key], pmu["expected"]) for key in ("received", "good")]
        longest = describe_duration(max(gap["seconds"] for gap in pmu["gaps"])) if pmu["gaps"] else ""
        counts = [str(pmu[key]) for key in ("expected", "received")]
        rows.append([pmu["pmu"], printable(pmu["station"]), *counts, *shares, str(pmu["gap_count"]), longest])
    lines = [f"From {report['start']} to {report['end']}", "", *aligned(rows, range(2, 8))]
    gaps = [(gap, pmu["pmu"]) for pmu in report["pmus"] for gap in pmu["gaps"]]
    if shown := sorted(
        heapq.nlargest(_GAPS_SHOWN, gaps, lambda g: g[0]["seconds"]), key=lambda g: g[0]["start"]
    ):
        table = [
            [label, gap["start"], str(gap["frames"]), describe_duration(gap["seconds"])]
            for gap, label in shown
        ]
        title = "Gaps" if len(shown) == len(gaps) else f"The {_GAPS_SHOWN} longest gaps; --json has more"
        lines += ["", title, *aligned([["PMU", "From", "Frames", "Length"], *table], (2, 3))]
    print("\n".join(lines), file=file)


def _percent(part: int, whole: int) -> str:
    """Rounded down, so that a loss never reads as 100 %."""
    return f"{100_000 * part // whole / 1000:.3f} %" if whole else "-"

"""`pdcd completeness`: each PMU's availability and gaps.

A PMU's *stride* is the number of slots from one of its frames to the next. Two frames that are further apart
have a gap between them, and the frames that would fit into it are missing. If the rate changes at a gap, the
slower rate counts. The frames that are expected are those received and those missing. A frame whose time was
judged wrong is not received. All PMUs are counted over one range, which no single clock can stretch.
"""

import heapq
import json
import logging
from typing import NamedTuple, TextIO

import numpy as np

from c37118.timing import stride_of
from pdcd.commands.progress import with_progress
from pdcd.model import quality
from pdcd.model.arrays import Integers, Mask
from pdcd.model.historian import Historian, Request
from pdcd.model.pmu import Pmu
from pdcd.model.records import Record
from pdcd.model.table import PhasorTable
from synchrod.tables.cells import aligned
from synchrod.text import describe_duration, listing, printable

log = logging.getLogger("pdcd")

_SPARE_SECONDS = 1  # by which one PMU may have been recorded for longer than the others
_GAPS_KEPT = 1000  # the longest, for each PMU
_GAPS_SHOWN = 20


class _Gap(NamedTuple):
    length: int  # slots
    start: int  # the slot of the first missing frame
    frames: int


class _Tally:
    """Counts one PMU's frames and gaps from `first_slot` on."""

    def __init__(self, pmu: Pmu, rate: int, first_slot: int) -> None:
        self._pmu = pmu
        self._first_slot = first_slot
        self._last_slot: int | None = None  # of the newest frame
        self._stride = stride_of(pmu.rate, rate)  # at the newest frame
        self._received = self._good = self._missing = self._gap_count = 0
        self._longest_gaps: list[_Gap] = []  # a heap

    def add(self, slots: Integers, is_good: Mask, strides: Integers) -> None:
        """Count the PMU's next frames."""
        if not len(slots):
            return
        if self._last_slot is None:
            # Count from the last instant before the range at which this PMU would have sent a frame.
            self._stride = int(strides[0])
            strides_back = (int(slots[0]) - self._first_slot) // self._stride + 1
            self._last_slot = int(slots[0]) - strides_back * self._stride
        self._received += len(slots)
        self._good += int(is_good.sum())
        slots_before = np.append(self._last_slot, slots[:-1])
        gap_strides = np.maximum(np.append(self._stride, strides[:-1]), strides)
        missing = (2 * (slots - slots_before) + gap_strides) // (2 * gap_strides) - 1  # rounded
        has_gap = missing > 0
        starts = (slots_before + gap_strides)[has_gap].tolist()
        for start, frames, stride in zip(
            starts, missing[has_gap].tolist(), gap_strides[has_gap].tolist(), strict=True
        ):
            self._note_gap(start, frames, stride)
        self._last_slot = int(slots[-1])
        self._stride = int(strides[-1])

    def finish(self, historian: Historian, end_slot: int) -> Record:
        """Count the gap up to `end_slot`, if there is one, and return the PMU's part of the report."""
        if self._last_slot is None:
            next_due = _divide_up(self._first_slot, self._stride) * self._stride
        else:
            next_due = self._last_slot + self._stride
        if next_due < end_slot:
            self._note_gap(next_due, _divide_up(end_slot - next_due, self._stride), self._stride)
        expected = self._received + self._missing
        return {
            "pmu": self._pmu.label,
            "id": self._pmu.config.id,
            "station": self._pmu.config.station,
            "expected": expected,
            "received": self._received,
            "good": self._good,
            "availability_percent": 100 * self._received / expected if expected else None,
            "gap_count": self._gap_count,
            "gaps": [
                {
                    "start": historian.time_text(gap.start),
                    "end": historian.time_text(gap.start + gap.length),
                    "frames": gap.frames,
                    "seconds": gap.length / historian.signals.rate,
                }
                for gap in sorted(self._longest_gaps, key=lambda gap: gap.start)
            ],
        }

    def _note_gap(self, start: int, frames: int, stride: int) -> None:
        self._gap_count += 1
        self._missing += frames
        heapq.heappush(self._longest_gaps, _Gap(frames * stride, start, frames))
        if len(self._longest_gaps) > _GAPS_KEPT:
            heapq.heappop(self._longest_gaps)


def _divide_up(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)


class _Survey:
    """Counts the frames of every PMU in some slots.

    An open end is drawn in to the outermost frame, unless a wrong clock shows that the recording ran on.
    """

    def __init__(self, historian: Historian, slots: range, is_start_open: bool, is_end_open: bool) -> None:
        self._historian = historian
        self._slots = slots
        self._awaits_first_frame = is_start_open and slots.start >= historian.first_slot
        self._is_end_open = is_end_open and slots.stop <= historian.end_slot
        self._end_slot = slots.stop
        self._begin_at(slots.start)
        pmus = len(historian.signals.pmus)
        self._covered = np.zeros(pmus, np.int64)  # by PMU: the slots that its frames stand for, anywhere
        self._has_frames_outside = np.zeros(pmus, bool)

    def _begin_at(self, first_slot: int) -> None:
        signals = self._historian.signals
        self._first_slot = first_slot
        self._tallies = [_Tally(pmu, signals.rate, first_slot) for pmu in signals.pmus]

    def add(self, table: PhasorTable) -> None:
        """Count the next table's frames."""
        assert table.strides is not None
        received = table.received
        is_inside = (table.slots >= self._slots.start) & (table.slots < self._slots.stop)
        self._covered += table.strides.sum(axis=0, where=received)
        self._has_frames_outside |= received[~is_inside].any(axis=0)
        counted = received & is_inside[:, np.newaxis]
        slots = table.slots[counted.any(axis=1)]
        if not len(slots):
            return
        if self._awaits_first_frame and not self._has_frames_outside.any():
            self._begin_at(int(slots[0]))
        self._awaits_first_frame = False
        if self._is_end_open:
            self._end_slot = int(slots[-1]) + 1
        is_good = quality.is_good(table.stats)
        for pmu, tally in enumerate(self._tallies):
            rows = counted[:, pmu]
            tally.add(table.slots[rows], is_good[:, pmu][rows], table.strides[:, pmu][rows])

    @property
    def is_too_short(self) -> bool:
        """Whether a PMU has more frames than fit. A wrong clock moves frames, but does not make more."""
        room = len(self._slots) + _SPARE_SECONDS * self._historian.signals.rate
        return bool((self._covered[self._has_frames_outside] > room).any())

    def finish(self) -> Record:
        """Return the report, and warn of the PMUs whose frames were not all counted."""
        historian = self._historian
        if strays := [historian.signals.pmus[pmu].label for pmu in np.flatnonzero(self._has_frames_outside)]:
            self._end_slot = self._slots.stop
            log.warning(
                "%s: left out: frames of PMU %s, stamped outside the time in which the others were recorded",
                historian.path,
                listing(strays),
            )
        return {
            "start": historian.time_text(self._first_slot),
            "end": historian.time_text(self._end_slot),
            "pmus": [tally.finish(historian, self._end_slot) for tally in self._tallies],
        }


def survey(historian: Historian, request: Request) -> Record:
    """Return the report as `--json` prints it. An open end of the range is where the recording ran."""
    is_start_open = request.seconds is None and request.start_ns is None
    is_end_open = request.seconds is None and request.end_ns is None

    def count(slots: range) -> _Survey:
        result = _Survey(historian, slots, is_start_open, is_end_open)
        for table in with_progress(historian):
            result.add(table)
        return result

    whole = range(historian.first_slot, historian.end_slot)
    if is_start_open or is_end_open:
        running = historian.running_slots()
        first_slot = running.start if is_start_open else whole.start
        end_slot = running.stop if is_end_open else whole.stop
        if first_slot < end_slot:
            result = count(range(first_slot, end_slot))
            if not result.is_too_short:  # else the order misleads, as in captures that were joined
                return result.finish()
    return count(whole).finish()


def write_report(report: Record, as_json: bool, file: TextIO) -> None:
    """Write the report as JSON, or as a table of the PMUs and a table of the longest gaps."""
    if as_json:
        print(json.dumps(report, indent=2), file=file)
        return
    pmus = report["pmus"]
    lines = [f"From {report['start']} to {report['end']}", "", *_pmu_lines(pmus), *_gap_lines(pmus)]
    print("\n".join(lines), file=file)


def _pmu_lines(pmus: list[Record]) -> list[str]:
    rows = [["PMU", "Station", "Expected", "Received", "Available", "Good", "Gaps", "Longest"]]
    for pmu in pmus:
        gap_seconds = [gap["seconds"] for gap in pmu["gaps"]]
        rows.append(
            [
                pmu["pmu"],
                printable(pmu["station"]),
                str(pmu["expected"]),
                str(pmu["received"]),
                _percent(pmu["received"], pmu["expected"]),
                _percent(pmu["good"], pmu["expected"]),
                str(pmu["gap_count"]),
                describe_duration(max(gap_seconds)) if gap_seconds else "",
            ]
        )
    return aligned(rows, range(2, 8))


def _gap_lines(pmus: list[Record]) -> list[str]:
    gaps = [gap | {"pmu": pmu["pmu"]} for pmu in pmus for gap in pmu["gaps"]]
    if not gaps:
        return []
    longest = heapq.nlargest(_GAPS_SHOWN, gaps, key=lambda gap: gap["seconds"])
    rows = [["PMU", "From", "Frames", "Length"]]
    for gap in sorted(longest, key=lambda gap: gap["start"]):
        rows.append([gap["pmu"], gap["start"], str(gap["frames"]), describe_duration(gap["seconds"])])
    title = "Gaps" if len(longest) == len(gaps) else f"The {_GAPS_SHOWN} longest gaps; --json has more"
    return ["", title, *aligned(rows, (2, 3))]


def _percent(part: int, whole: int) -> str:
    """Return a share as text. It is rounded down, so that a loss never reads as 100 %."""
    return f"{100_000 * part // whole / 1000:.3f} %" if whole else "-"

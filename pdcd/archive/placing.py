"""Puts one stream's frames into rows, with the checks that the concentrator makes."""

from collections import Counter

import numpy as np
from numpy.typing import NDArray

from c37118 import Stat, TimeQuality
from c37118.data_frames import frame_layout
from c37118.envelope import HEAD_SIZE, QUALITY_OFFSET
from c37118.layout import Values
from c37118.timing import stride_of
from pdcd.archive.runs import Run
from pdcd.archive.streams import RecordedStream
from pdcd.model.arrays import Integers, Mask
from pdcd.model.historian import Historian
from pdcd.model.outgoing import FAR_OFF_GRID, FLAWS, check_values, freq_offsets
from pdcd.model.pmu import Pmu
from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable

_EMPTY = 255  # the rank of no frame; the lower a rank, the better the frame


class Sheet:
    """A stretch of rows that is being filled."""

    def __init__(self, recording: Historian, first: int, end: int) -> None:
        self.first, self.end, self._signals = first, end, recording.signals
        self.columns = recording.absent_rows(end - first).T
        self.ranks = np.full((len(recording.signals.pmus), end - first), _EMPTY, np.uint8)
        self.strides = np.ones(self.ranks.shape, np.int64)
        self.quality = np.full(end - first, 0xFF, np.uint8)

    def finished(self) -> PhasorTable:
        present = (self.ranks != _EMPTY).T
        rows = np.flatnonzero(present.any(axis=1))
        is_solid = len(rows) and rows[-1] - rows[0] == len(rows) - 1
        kept = slice(int(rows[0]), int(rows[-1]) + 1) if is_solid else rows
        return PhasorTable(
            self._signals,
            self.first + rows,
            self.columns[:, kept].T,
            present[kept],
            self.quality[kept],
            self.strides.T[kept],
        )


class Placer:
    def __init__(self, stream: RecordedStream, recording: Historian, faults: Counter[str]) -> None:
        self._config, self._recording, self._faults = stream.config, recording, faults
        self._frame_size = stream.frame_size
        self._layout = frame_layout(stream.config)
        self._signals = SignalList([Pmu("", pmu, 1) for pmu in stream.config.pmus], 1)
        self._freq_offsets = freq_offsets(stream.config.pmus, stream.freq_is_deviation)
        self._routes: list[tuple[int, int, Integers, Integers]] = []
        self._runs: list[bytes | memoryview] = []
        self.next_slot: int | None = None  # of the frames that wait for a later sheet

    def route(self, place: int, member: int) -> None:
        """Send a block of this stream to a PMU's columns."""
        ours, theirs = self._recording.signals.shared_columns(member, self._signals, place)
        self._routes.append((place, member, np.array(theirs), np.array(ours)))

    def add(self, run: Run) -> None:
        if run.size == self._frame_size:
            self._runs.append(run.frames)

    def place(self, sheet: Sheet) -> None:
        if not self._runs:
            return
        frames = np.frombuffer(b"".join(self._runs), np.uint8).reshape(-1, self._frame_size)
        slots, is_moved, is_possible, is_picked = self._slots(frames)
        is_later = (slots >= sheet.end) & is_possible
        self._runs = [frames[is_later].tobytes()] if is_later.any() else []
        self.next_slot = int(slots[is_later].min()) if self._runs else None
        is_due = (slots >= sheet.first) & ~is_later & is_possible & is_picked
        if not is_possible.all():
            self._faults["frames with impossible time stamps"] += int((~is_possible).sum())
        if not is_due.all():
            frames, slots, is_moved = frames[is_due], slots[is_due], is_moved[is_due]
        if len(frames):
            values = self._layout.decode(frames.tobytes(), len(frames))
            check_values(self._layout, values, frames[:, [QUALITY_OFFSET]], self._freq_offsets)
            self._write(sheet, slots, values, frames[:, QUALITY_OFFSET], is_moved)

    def _slots(self, frames: NDArray[np.uint8]) -> tuple[Integers, Mask, Mask, Mask]:
        """Also which frames were moved to their slots, have possible stamps, and lie on the grid at all."""
        rate, own, base = self._recording.signals.rate, max(1, self._config.rate), self._config.time_base
        own = own if rate % own else rate  # a device may send more often than it says
        seconds, fractions = np.ascontiguousarray(frames[:, 6:HEAD_SIZE]).view(">u4").astype(np.int64).T
        fractions = fractions & 0xFFFFFF
        places = (2 * fractions * own + base) // (2 * base)
        is_moved = np.abs(fractions / base - places / own) > max(FAR_OFF_GRID / 1e9, 1 / base)
        return seconds * rate + places * rate // own, is_moved, fractions <= base, places * rate % own == 0

    def _write(
        self, sheet: Sheet, slots: Integers, values: Values, quality: NDArray[np.uint8], is_moved: Mask
    ) -> None:
        """Of two frames for one instant the sounder wins, and else the first."""
        layout, rows = self._layout, slots - sheet.first
        stats = values[:, layout.stat].astype(np.int64) | (is_moved * Stat.SORTED_BY_ARRIVAL)[:, np.newaxis]
        values[:, layout.stat] = stats
        ranks = 2 * (stats & FLAWS != 0)
        # An inserted leap second has the stamps of the second after it, which is the true one.
        ranks += (
            (quality & TimeQuality.LEAP_PENDING != 0) & (slots // self._recording.signals.rate % 86_400 == 0)
        )[:, np.newaxis]
        ranks[(stats & Stat.VALIDITY == Stat.ABSENT) & np.isnan(values[:, layout.freq])] = _EMPTY
        is_one_run = rows[-1] - rows[0] == len(rows) - 1 and (np.diff(rows) == 1).all()
        run = slice(int(rows[0]), int(rows[-1]) + 1)
        stride = stride_of(self._config.rate, self._recording.signals.rate)
        for place, member, sources, targets in self._routes:
            own = ranks[:, place]
            if is_one_run and (sheet.ranks[member, run] == _EMPTY).all() and (own != _EMPTY).all():
                sheet.columns[targets, run], sheet.ranks[member, run] = values.T[sources], own
                sheet.strides[member, run] = stride
                continue
            order = np.lexsort((own, rows))
            best = order[np.diff(rows[order], prepend=-1) != 0]
            best = best[own[best] < sheet.ranks[member, rows[best]]]
            replaced = rows[best][sheet.ranks[member, rows[best]] != _EMPTY]
            if repeats := int((own != _EMPTY).sum()) - len(best) + len(replaced):
                self._faults["further frames for an instant that has one"] += repeats
                sheet.columns[np.ix_(self._recording.signals.columns_of([member]), replaced)] = np.nan
            sheet.columns[np.ix_(targets, rows[best])] = values[best].T[sources]
            sheet.ranks[member, rows[best]], sheet.strides[member, rows[best]] = own[best], stride
        is_better = quality & TimeQuality.CODE <= sheet.quality[rows] & TimeQuality.CODE
        sheet.quality[rows[is_better]] = quality[is_better]

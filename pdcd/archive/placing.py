"""Puts recorded frames into the rows of a table, judged as the live stream judges them.

A `StreamPlacer` finds the slot of each frame of one stream, decodes the frames, and has them checked. A
`TableBuilder` collects the blocks of all streams. An archive can hold several copies of a block for one
instant, from redundant paths or from a clock that repeats a second. Each copy has a *rank*, and the lowest
rank wins. In the order of their weight, the rules are:

1. Any other copy before one whose time was judged wrong live.
2. The lower `quality.badness` of STAT as it was sent. Redundant paths are compared so in the live stream.
3. A good block before a flawed one, once they are judged.
4. The true second before an inserted leap second that has the same stamps.
5. The copy that came first.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from c37118.data_frames import Stamps, frame_layout, read_stamps
from c37118.row import Indices, Values
from c37118.timing import SECOND, stride_of
from pdcd.archive.runs import Run
from pdcd.archive.streams import RecordedStream
from pdcd.model import quality
from pdcd.model.arrays import Bytes, Integers, Mask
from pdcd.model.pmu import Pmu, is_among
from pdcd.model.signals import SignalList
from pdcd.model.table import BlockTiming, PhasorTable, slot_times
from pdcd.stages.check import Check

_Ranks = NDArray[np.uint16]

_WRONG_TIME = 0x8000  # is added to the rank of a block whose time was judged wrong; other ranks are lower
_NO_BLOCK = 0xFFFF  # a rank that every block beats
_NO_TIME_QUALITY = 0xFF  # a byte that every frame's clock matches or beats


class _Route(NamedTuple):
    """The way from one block of a stream to its PMU in the table."""

    block: int  # its number in the stream
    pmu: int  # its number in the table
    sources: Indices  # the columns of a decoded frame
    targets: Indices  # the columns of the table that they go to
    lacking: Indices  # the PMU's other columns: channels that it had only at other times


class _RankedFrames(NamedTuple):
    """Judged frames of one stream, in the order of their arrival."""

    slots: Integers
    values: Values  # by frame and column
    time_quality: Bytes
    ranks: _Ranks  # by frame and block
    stride: int  # slots from one of the stream's frames to the next
    has_wrong_time: bool


class _Placement(NamedTuple):
    """Where the stamps of some frames put them. Each array is by frame."""

    slots: Integers
    is_moved: Mask  # the stamp is far from the stream's nearest reporting instant
    is_on_grid: Mask | bool  # that instant is one of the table's


class TableBuilder:
    """The rows from `first_slot` up to `end_slot`, while they are being filled."""

    def __init__(self, signals: SignalList, first_slot: int, end_slot: int) -> None:
        self.first_slot, self.end_slot = first_slot, end_slot
        self._signals = signals
        rows = end_slot - first_slot
        # By column and row: a stream fills a few whole columns, and Parquet takes columns as they lie.
        self._columns = np.full((signals.width, rows), np.nan)
        self._columns[signals.stat] = signals.absent()[signals.stat, np.newaxis]
        self._ranks = np.full((len(signals.pmus), rows), _NO_BLOCK, np.uint16)
        self._carried: Mask | None = None  # by column and row, once some block has lacked a channel
        self._strides = np.ones(self._ranks.shape, np.int64)
        self._time_quality = np.full(rows, _NO_TIME_QUALITY, np.uint8)
        self._wrong_frames: list[tuple[Integers, Bytes]] = []  # their rows and their time quality

    def add(self, frames: _RankedFrames, routes: list[_Route]) -> int:
        """Write the routed blocks of these frames, and return how many copies have lost to a better one.

        A copy with a wrong time is expected to lose, and is not counted.
        """
        rows = frames.slots - self.first_slot
        is_unbroken = rows[-1] - rows[0] == len(rows) - 1 and (np.diff(rows) == 1).all()
        stretch = slice(int(rows[0]), int(rows[-1]) + 1)
        losers = 0
        for route in routes:
            ranks = frames.ranks[:, route.block]
            if (
                is_unbroken
                and (self._ranks[route.pmu, stretch] == _NO_BLOCK).all()
                and ranks.max() < _NO_BLOCK
            ):
                # The usual case: one block for each row, and nothing to compare it with.
                self._columns[route.targets, stretch] = frames.values.T[route.sources]
                self._ranks[route.pmu, stretch] = ranks
                self._strides[route.pmu, stretch] = frames.stride
                self._note_channels(route, rows)
            else:
                losers += self._add_best_copies(frames, rows, route)
        if frames.has_wrong_time:
            self._wrong_frames.append((rows, frames.time_quality))
        else:
            self._keep_best_time_quality(frames.time_quality, rows)
        return losers

    def _keep_best_time_quality(self, time_quality: Bytes, rows: Integers) -> None:
        if time_quality.any():
            is_best = quality.has_as_good_a_clock(time_quality, self._time_quality[rows])
            self._time_quality[rows[is_best]] = time_quality[is_best]
        else:  # every clock is locked
            self._time_quality[rows] = 0

    def _add_best_copies(self, frames: _RankedFrames, rows: Integers, route: _Route) -> int:
        """Write each block that beats all other copies for its row, and return the number of losers."""
        ranks = frames.ranks[:, route.block]
        held_ranks = self._ranks[route.pmu]
        order = np.lexsort((ranks, rows))  # by row, then by rank, then by arrival
        best = order[np.diff(rows[order], prepend=-1) != 0]
        winners = best[ranks[best] < held_ranks[rows[best]]]
        won_rows = rows[winners]
        replaced_rows = won_rows[held_ranks[won_rows] != _NO_BLOCK]
        losers = np.count_nonzero(ranks < _WRONG_TIME) - np.count_nonzero(ranks[winners] < _WRONG_TIME)
        losers += np.count_nonzero(held_ranks[replaced_rows] < _WRONG_TIME)
        if len(replaced_rows):  # the replaced copy may have had channels that this stream lacks
            self._columns[np.ix_(self._signals.columns_of([route.pmu]), replaced_rows)] = np.nan
        self._columns[np.ix_(route.targets, won_rows)] = frames.values[winners].T[route.sources]
        held_ranks[won_rows] = ranks[winners]
        self._strides[route.pmu, won_rows] = frames.stride
        self._note_channels(route, won_rows)
        return int(losers)

    def _note_channels(self, route: _Route, rows: Integers) -> None:
        if self._carried is None and len(route.lacking):
            self._carried = np.ones(self._columns.shape, bool)
        if self._carried is not None:
            self._carried[np.ix_(route.targets, rows)] = True
            self._carried[np.ix_(route.lacking, rows)] = False

    def finish(self) -> PhasorTable:
        """Return the rows in which any PMU is present."""
        present = (self._ranks != _NO_BLOCK).T
        rows = np.flatnonzero(present.any(axis=1))
        kept = _as_slice_if_unbroken(rows)
        has_wrong_time = None
        if self._wrong_frames:
            has_wrong_time = (present & (self._ranks.T >= _WRONG_TIME))[kept]
        for wrong_rows, time_quality in self._wrong_frames:  # they speak only for a row with no other frame
            is_alone = self._time_quality[wrong_rows] == _NO_TIME_QUALITY
            self._time_quality[wrong_rows[is_alone]] = time_quality[is_alone]
        return PhasorTable(
            self._signals,
            self.first_slot + rows,
            self._columns[:, kept].T,
            present[kept],
            self._time_quality[kept],
            self._strides.T[kept],
            has_wrong_time=has_wrong_time,
            carried=None if self._carried is None else self._carried[:, kept].T,
        )


class StreamPlacer:
    """Takes one stream's runs, and places their frames in tables of `signals`. It counts the `faults`."""

    def __init__(self, stream: RecordedStream, signals: SignalList, faults: Counter[str]) -> None:
        self.next_slot: int | None = None  # the earliest among the frames that wait for a later table
        self._stream = stream
        self._table_signals = signals
        self._faults = faults
        self._layout = frame_layout(stream.config)
        pmus = [
            Pmu(str(pmu.id), pmu, stream.config.rate, None, is_among(pmu.id, stream.freq_is_deviation))
            for pmu in stream.config.pmus
        ]
        self._signals = SignalList(pmus, signals.rate)
        self._check = Check()
        self._check.configure(self._signals)
        self._routes: list[_Route] = []
        self._waiting: list[bytes | memoryview] = []

    def route(self, block: int, pmu: int) -> None:
        """Send the stream's block with this number to the table's PMU with that number."""
        targets, sources = self._table_signals.shared_columns(pmu, self._signals, block)
        lacking = np.array(
            sorted(set(self._table_signals.columns_of([pmu]).tolist()) - set(targets)), np.intp
        )
        self._routes.append(_Route(block, pmu, np.array(sources), np.array(targets), lacking))

    def add(self, run: Run) -> None:
        """Keep a run's frames until their table is built, unless they do not fit the configuration."""
        if run.size == self._stream.frame_size:
            self._waiting.append(run.frames)

    def place(self, builder: TableBuilder) -> None:
        """Write the frames that belong in this table, and keep those that belong in a later one."""
        if not self._waiting:
            return
        frames = np.frombuffer(b"".join(self._waiting), np.uint8).reshape(-1, self._stream.frame_size)
        stamps = read_stamps(frames)
        slots, is_moved, is_on_grid = self._placement(stamps)
        is_possible = np.asarray(
            quality.is_possible_stamp(stamps.soc, stamps.fracsec, self._stream.config.time_base)
        )
        if not is_possible.all():
            self._faults["frames with impossible time stamps"] += int((~is_possible).sum())

        is_later = is_possible & (slots >= builder.end_slot)
        self._waiting = []
        self.next_slot = None
        if is_later.any():
            later = _as_slice_if_unbroken(np.flatnonzero(is_later))
            self._waiting.append(frames[later].tobytes())
            self.next_slot = int(slots[later].min())

        is_due = is_possible & is_on_grid & (slots >= builder.first_slot) & ~is_later
        due = _as_slice_if_unbroken(np.flatnonzero(is_due))
        if not len(slots[due]):
            return
        ranked = self._judge(frames[due], slots[due], stamps.time_quality[due], is_moved[due])
        if losers := builder.add(ranked, self._routes):
            self._faults["further frames for an instant that has one"] += losers

    def _placement(self, stamps: Stamps) -> _Placement:
        """Round each stamp to the stream's nearest reporting instant, and find that instant's slot."""
        rate = self._table_signals.rate
        time_base = self._stream.config.time_base
        own_rate = max(1, self._stream.config.rate)
        if rate % own_rate == 0:  # a device may send more often than it says
            own_rate = rate
        instants = (2 * stamps.fracsec * own_rate + time_base) // (2 * time_base)  # within the second
        fractions_ns = (2 * stamps.fracsec * SECOND + time_base) // (2 * time_base)
        is_moved = np.abs(fractions_ns - slot_times(instants, own_rate)) > quality.largest_miss_ns(time_base)
        if own_rate == rate:
            return _Placement(stamps.soc * rate + instants, is_moved, is_on_grid=True)
        slots_in_second, remainders = np.divmod(instants * rate, own_rate)
        return _Placement(stamps.soc * rate + slots_in_second, is_moved, remainders == 0)

    def _judge(self, frames: Bytes, slots: Integers, time_quality: Bytes, is_moved: Mask) -> _RankedFrames:
        """Decode the frames, pass them through the check stage, and rank their blocks."""
        signals = self._signals
        values = self._layout.decode(frames.tobytes(), len(frames))
        present = np.ones((len(frames), len(signals.pmus)), bool)
        has_wrong_time = self._stream.has_wrong_time
        timing = BlockTiming(
            time_quality[:, np.newaxis], is_moved[:, np.newaxis], is_wrong=present if has_wrong_time else None
        )
        table = PhasorTable(signals, slots, values, present, time_quality, block_timing=timing)
        sent_stats = table.stats
        table = self._check.process(table)
        stride = stride_of(self._stream.config.rate, signals.rate)
        ranks = _ranks(table, sent_stats)
        if has_wrong_time:
            ranks |= _WRONG_TIME
        return _RankedFrames(slots, table.values, time_quality, ranks, stride, has_wrong_time)


def _ranks(judged: PhasorTable, sent_stats: Integers) -> _Ranks:
    """Return each block's rank, by row and PMU. An absent block with no frequency counts as no block."""
    stats = judged.stats
    is_good = quality.is_good(stats)
    if is_good.all() and not judged.time_quality.any():
        return np.zeros(stats.shape, np.uint16)
    is_leap_second = quality.is_leap_second(judged.slots // judged.signals.rate, judged.time_quality)
    ranks = 4 * quality.badness(sent_stats) + 2 * ~is_good + is_leap_second[:, np.newaxis]
    ranks[quality.is_absent(stats) & np.isnan(judged.values[:, judged.signals.freq])] = _NO_BLOCK
    return np.asarray(ranks, np.uint16)


def _as_slice_if_unbroken(indices: Indices) -> slice | Indices:
    """Return rising indices as a slice, if they skip nothing. Indexing with a slice copies nothing."""
    if len(indices) and indices[-1] - indices[0] == len(indices) - 1:
        return slice(int(indices[0]), int(indices[-1]) + 1)
    return indices

"""An archive as a `Historian`. Only the segments and blocks that hold the range are read.

The range is read as a series of tables. For each table, every block that may hold one of its frames is read,
and each run goes to the placer of its stream. A placer writes the frames that are due into the table, and
keeps the later ones. The next table starts at the earliest frame that is left, so a gap costs nothing.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from c37118.timing import SECOND, slot_time
from pdcd.archive.arrivals import running_time
from pdcd.archive.index import ArchiveIndex
from pdcd.archive.placing import StreamPlacer, TableBuilder
from pdcd.archive.run_reader import RunReader
from pdcd.archive.segments import join_spans
from pdcd.model.choice import choose_pmus
from pdcd.model.historian import USUAL_CELLS, Historian, Request, nothing_in_range
from pdcd.model.quality import FAR_OFF_GRID_NS
from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable
from synchrod.errors import Failure, UsageError

_FINEST_GRID = 3600  # slots/s
_MOST_CLOCK_LEAD = 120 * SECOND  # stamps further ahead of the last write are not a fast clock's
_LONGEST_TABLE = 600  # s


def open_archive(path: Path, segments: Sequence[Path], request: Request) -> Historian:
    """Return the requested part of these segments, or raise Failure. Messages call them `path`."""
    if request.origin_ns is not None:
        raise UsageError(f"--origin is for a table, and {path} has its own time stamps")
    index = ArchiveIndex(path, segments)
    has_no_bounds = request.start_ns is None and request.end_ns is None
    if has_no_bounds and request.seconds is not None:
        first_ns, end_ns = index.main_extent_ns()
        extent_ns = (first_ns, _after_last_frame(index, first_ns, _present_ns(index, first_ns, end_ns)))
    elif has_no_bounds and request.one_era:
        extent_ns = index.main_extent_ns()
        if index.has_wrong_time:  # such frames may fill the rest of the first and the last second
            extent_ns = (_at_first_frame(index, *extent_ns), _after_last_frame(index, *extent_ns))
    else:
        extent_ns = index.extent_ns()
    return ArchiveHistorian(index, request, extent_ns)


def _present_ns(index: ArchiveIndex, first_ns: int, end_ns: int) -> int:
    """Return the time at which the recording ends, in nanoseconds. A fast clock's stamps lie after it."""
    present_ns = end_ns
    written_ns = index.last_written_ns()
    if first_ns < written_ns and 0 < end_ns - written_ns < _MOST_CLOCK_LEAD:
        present_ns = written_ns
    seconds = range(first_ns // SECOND, end_ns // SECOND)
    if running := running_time(list(index.spans_within(seconds[0], seconds[-1])), index.streams, seconds):
        after_last_ns = round(running.last * SECOND) + FAR_OFF_GRID_NS
        if SECOND < end_ns - after_last_ns < _MOST_CLOCK_LEAD:  # `end_ns` is rounded up to a second
            present_ns = min(present_ns, after_last_ns)
    return present_ns


def _at_first_frame(index: ArchiveIndex, first_ns: int, end_ns: int) -> int:
    """Return the time of the first frame from `first_ns` on that was not judged wrong, in nanoseconds."""
    head = ArchiveHistorian(index, Request(first_ns, first_ns + 2 * SECOND), (first_ns, end_ns))
    return slot_time(min(_received_slots(head), default=head.first_slot), head.signals.rate)


def _after_last_frame(index: ArchiveIndex, first_ns: int, end_ns: int) -> int:
    """Return the time of the slot after the last such frame before `end_ns`, in nanoseconds."""
    tail = ArchiveHistorian(index, Request(end_ns - 2 * SECOND, end_ns), (first_ns, end_ns))
    return slot_time(max(_received_slots(tail), default=tail.end_slot - 1) + 1, tail.signals.rate)


def _received_slots(historian: Historian) -> Iterator[int]:
    for table in historian.tables():
        yield from table.slots[table.received.any(axis=1)].tolist()


class ArchiveHistorian(Historian):
    """A range of an archive. `extent_ns` supplies the ends of the range that the request leaves open."""

    def __init__(self, index: ArchiveIndex, request: Request, extent_ns: tuple[int, int]) -> None:
        path = index.path
        self._index = index
        start_ns, end_ns = request.range_ns(*extent_ns)
        # A frame goes to its nearest slot, so its stamp may lie a little outside the range.
        self._first_second = (start_ns - SECOND // 2) // SECOND
        self._last_second = (end_ns + SECOND // 2) // SECOND
        self._spans = index.spans_within(self._first_second, self._last_second)
        if not self._spans or end_ns <= start_ns:
            raise nothing_in_range(path, (start_ns, end_ns), extent_ns)

        histories = index.histories_in(self._spans)
        if not histories:
            raise Failure(f"{path}: the configuration of its frames is lost")
        chosen = choose_pmus([history.as_pmu(index.streams) for history in histories], request)
        self._histories = [histories[number] for number in chosen]

        configs = [index.streams[key].config for history in self._histories for key in history.blocks]
        rate = request.rate or math.lcm(*(max(1, config.rate) for config in configs))
        if rate > _FINEST_GRID:
            raise Failure(f"{path}: its PMUs' rates have no common grid; choose some, or give a rate")
        stream_ids = {config.id for config in configs}
        stream_id = stream_ids.pop() if len(stream_ids) == 1 else None
        super().__init__(path, SignalList(chosen.values(), rate, stream_id), (start_ns, end_ns))
        self.most_rows = min(self.most_rows, rate * self._seconds_with_frames())

    def tables(self, cells: int = USUAL_CELLS) -> Iterator[PhasorTable]:
        """Yield the range, and at its end warn of the frames that were left out."""
        faults: Counter[str] = Counter()
        placers = self._make_placers(faults)
        rows = min(max(1, cells // self.signals.width), _LONGEST_TABLE * self.signals.rate)
        with RunReader(self._spans, self._first_second, self._last_second, faults) as reader:
            end = self.first_slot
            while (first := max(end, self._earliest_slot_left(reader, placers.values()))) < self.end_slot:
                end = min(first + rows, self.end_slot)
                self._hand_out_runs(reader, placers, end, faults)
                table = self._build_table(placers.values(), first, end)
                if len(table):
                    yield table
                del table  # so that two are never held at once
        self._index.report(faults)

    def running_slots(self) -> range:
        """Return the slots from the frames that arrived first to those that arrived last."""
        seconds = range(self._first_second, self._last_second + 1)
        running = running_time(list(self._spans), self._index.streams, seconds)
        if running is None:
            return super().running_slots()
        rate = self.signals.rate
        # A stamp midway between two slots may have gone to either.
        return range(round(running.first * rate - 0.01), round(running.last * rate + 0.01) + 1)

    def _seconds_with_frames(self) -> int:
        spans = join_spans(span for own in self._spans.values() for span in own)
        return sum(
            min(span.last, self._last_second) - max(span.first, self._first_second) + 1 for span in spans
        )

    def _make_placers(self, faults: Counter[str]) -> dict[int, StreamPlacer]:
        """Return a placer for each stream that has a chosen PMU, by the stream's key."""
        placers: dict[int, StreamPlacer] = {}
        for number, history in enumerate(self._histories):
            for key, block in history.blocks.items():
                if key not in placers:
                    placers[key] = StreamPlacer(self._index.streams[key], self.signals, faults)
                placers[key].route(block, number)
        return placers

    def _earliest_slot_left(self, reader: RunReader, placers: Iterable[StreamPlacer]) -> int:
        """Return the earliest slot that can still get a frame; the end of the range, if none can."""
        slots = [placer.next_slot for placer in placers if placer.next_slot is not None]
        if reader.next_second is not None:
            slots.append(reader.next_second * self.signals.rate - 1)
        return min(slots, default=self.end_slot)

    def _hand_out_runs(
        self, reader: RunReader, placers: dict[int, StreamPlacer], end_slot: int, faults: Counter[str]
    ) -> None:
        """Give the placers every run that may have a frame before `end_slot`."""
        for run in reader.runs_through(slot_time(end_slot, self.signals.rate) // SECOND):
            if placer := placers.get(run.key):
                placer.add(run)
            elif run.key not in self._index.streams and not reader.is_in_newest_segment:
                faults["frames whose configuration is lost"] += run.length

    def _build_table(self, placers: Iterable[StreamPlacer], first_slot: int, end_slot: int) -> PhasorTable:
        builder = TableBuilder(self.signals, first_slot, end_slot)
        for placer in placers:
            placer.place(builder)
        return builder.finish()

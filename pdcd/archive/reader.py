"""An archive as a recording. Only the segments and blocks that hold the range are read."""

import logging
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from c37118.timing import SECOND, slot_time
from pdcd.archive.histories import trace_histories
from pdcd.archive.placing import Placer, Sheet
from pdcd.archive.run_feed import Feed
from pdcd.archive.segments import Catalogue, Contents, Span, joined
from pdcd.archive.streams import parse_line
from pdcd.model.historian import USUAL_CELLS, Historian, Request, chosen, nothing_in_range
from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable
from synchrod.errors import Failure, UsageError, blame
from synchrod.times import format_time

log = logging.getLogger("pdcd")

_FINEST_GRID = 3600  # slots/s
# Seconds within a segment, and between them, that only a wrong clock gives.
_SPANS_APART, _ERAS_APART = 3600, 30 * 86_400
_MOST_AHEAD = 120 * SECOND
_LONGEST_CHUNK = 600  # s


class Archived(Historian):
    def __init__(self, path: Path, segments: Sequence[Path], request: Request) -> None:
        if request.origin_ns is not None:
            raise UsageError(f"--origin is for a table, and {path} has its own time stamps")
        catalogue = Catalogue()
        contents = dict(_contents(catalogue, segments))
        with blame(path):
            self._streams = {key: parse_line(line) for key, line in catalogue.lines.items()}
        # Over the whole archive, so that a label means one PMU whatever the range.
        self._everyone = trace_histories(self._streams, dict.fromkeys(own.keys for own in contents.values()))
        self._contents, self._told = contents, set[str]()
        extent = _extent(path, [own.spans for own in contents.values()], request)
        if request.seconds is not None and request.start_ns is None and request.end_ns is None:
            extent = (extent[0], self._newest_ns(path, extent))
        self._select(path, request, extent)

    def _newest_ns(self, path: Path, extent: tuple[int, int]) -> int:
        """Just after the newest frame; but not after the last write, which a fast clock's stamps are."""
        written_ns, end_ns = max(self._contents).stat().st_mtime_ns, extent[1]
        end_ns = written_ns if 0 < end_ns - written_ns < _MOST_AHEAD and written_ns > extent[0] else end_ns
        self._select(path, Request(end_ns - 2 * SECOND, end_ns), extent)
        return slot_time(
            max((int(chunk.slots[-1]) + 1 for chunk in self.tables()), default=self.end), self.signals.rate
        )

    def _select(self, path: Path, request: Request, extent: tuple[int, int]) -> None:
        start_ns, end_ns = request.range_ns(*extent)
        self._seconds = first, last = (start_ns - SECOND // 2) // SECOND, (end_ns + SECOND // 2) // SECOND
        self._spans = {
            segment: within
            for segment, own in self._contents.items()
            if (within := [span for span in own.spans if span[0] <= last and first <= span[1]])
        }
        if not self._spans or end_ns <= start_ns:
            raise nothing_in_range(path, (start_ns, end_ns), extent)
        keys = {
            key
            for own in dict.fromkeys(self._contents[segment].keys for segment in self._spans)
            for key in own
        }
        histories = [own for history in self._everyone if (own := history.within(keys)).places]
        if not histories:
            raise Failure(f"{path}: the configuration of its frames is lost")
        picked = chosen([history.member(self._streams) for history in histories], request)
        self._histories = [histories[place] for place in picked]
        used = [self._streams[key].config for history in self._histories for key in history.places]
        rate = request.rate or math.lcm(*(max(1, config.rate) for config in used))
        if rate > _FINEST_GRID:
            raise Failure(f"{path}: its PMUs' rates have no common grid; choose some, or give a rate")
        stream_id = used[0].id if len({config.id for config in used}) == 1 else None
        super().__init__(path, SignalList(picked.values(), rate, stream_id), (start_ns, end_ns))
        held = joined(span for own in self._spans.values() for span in own)
        self.rows = min(
            self.rows, rate * sum(min(end, last) - max(start, first) + 1 for start, end, _ in held)
        )

    def tables(self, cells: int = USUAL_CELLS) -> Iterator[PhasorTable]:
        faults: Counter[str] = Counter()
        placers: dict[int, Placer] = {}
        for number, history in enumerate(self._histories):
            for key, place in history.places.items():
                placers[key] = placers.get(key) or Placer(self._streams[key], self, faults)
                placers[key].route(place, number)
        rows = min(max(1, cells // self.signals.width), _LONGEST_CHUNK * self.signals.rate)
        with Feed(self._spans, *self._seconds, faults) as feed:
            first = self.first
            while first < self.end:
                waiting = [placer.next_slot for placer in placers.values() if placer.next_slot is not None]
                if feed.next_second is not None:
                    waiting.append(feed.next_second * self.signals.rate - 1)
                if not waiting or (first := max(first, min(waiting))) >= self.end:
                    break
                sheet = Sheet(self, first, min(first + rows, self.end))
                for run in feed.through(slot_time(sheet.end, self.signals.rate) // SECOND):
                    if placer := placers.get(run.key):
                        placer.add(run)
                    elif run.key not in self._streams and not feed.is_in_newest:
                        faults["frames whose configuration is lost"] += run.length
                for placer in placers.values():
                    placer.place(sheet)
                first, chunk = sheet.end, sheet.finished()
                del sheet
                if len(chunk.slots):
                    yield chunk
                del chunk  # so that two are never held at once
        for fault in faults.keys() - self._told:
            log.warning("%s: left out: %s (%d)", self.path, fault, faults[fault])
        self._told |= faults.keys()


def _contents(catalogue: Catalogue, segments: Sequence[Path]) -> Iterator[tuple[Path, Contents]]:
    for segment in segments:
        try:
            with segment.open("rb", buffering=0) as file, blame(segment):
                contents = catalogue.read(file)
        except FileNotFoundError:  # the daemon has deleted it
            continue
        if contents.damaged:
            log.warning("%s: left out: %d damaged bytes", segment, contents.damaged)
        yield segment, contents


def _extent(path: Path, segments: Sequence[Sequence[Span]], request: Request) -> tuple[int, int]:
    everything = [span for spans in segments for span in spans]
    if not everything:
        raise Failure(f"{path}: there are no frames in it")
    first, last, _ = joined(everything, 2**32)[0]
    if (
        (request.one_era or request.seconds is not None)
        and request.start_ns is None
        and request.end_ns is None
    ):
        mains = [_largest(joined(spans, _SPANS_APART)) for spans in segments if spans]
        first, last, _ = _largest(joined(mains, _ERAS_APART))
        if others := [span for span in everything if span[1] < first or span[0] > last]:
            since, frames = format_time(min(others)[0] * SECOND), sum(span[2] for span in others)
            log.warning("%s: left out: %d frames far from the rest, stamped from %s", path, frames, since)
    return first * SECOND, (last + 1) * SECOND


def _largest(spans: Sequence[Span]) -> Span:
    return max(spans, key=lambda span: (span[2], span[0]))

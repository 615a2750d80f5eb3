"""What the order of an archive's frames says about their clocks.

The blocks of a segment are in the order of arrival. So the inputs in the last few blocks were all sending
when the recording ended, whatever their stamps say. If one of them is 18 s ahead of the rest there, its
clock has a *lead* of 18 s, and the recording did not run for 18 s more. An input that truly stopped early
is not in those blocks at all. The start of the recording is found in the same way, from the first blocks.

Frames whose time was judged wrong live have no say in any of this.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from c37118.data_frames import read_stamps
from c37118.row import Values
from pdcd.archive.blocks import BlockKind, BlockScan, payload_of
from pdcd.archive.runs import Run, read_runs
from pdcd.archive.segments import Span, join_spans, opened_at
from pdcd.archive.streams import RecordedStream
from pdcd.model import quality

_EDGE_SECONDS = 3.0  # of arrivals that are compared at each end; a packed block holds no more
_LEAST_LEAD = 1.0  # s; a smaller difference is latency
_NEAR_HOST = 3.0  # s from the time in a segment's name to the first stamp of a clock that agrees with it
_ALL_SECONDS = range(1 << 32)

_Streams = Mapping[int, RecordedStream]  # by key
_InputName = tuple[str, int]  # its name and its stream's ID
_Block = list[tuple[RecordedStream, Values]]  # for each run: its stream, and its stamps in seconds


class RunningTime(NamedTuple):
    """The times of a recording's first and last frames, in seconds since 1970."""

    first: float
    last: float


@dataclass
class _Heard:
    """One input's frames at one end of the recording. Times are in seconds."""

    first: float
    last: float
    duration: float = 0.0  # that so many frames take at the input's rate
    blocks: int = 0

    def disagrees_with(self, other: "_Heard") -> bool:
        """Return whether this input's stamps reach further beyond the other's than more frames explain."""
        beyond = max(self.last - other.last, other.first - self.first)
        return beyond > _LEAST_LEAD + max(0.0, self.duration - other.duration)


_Edge = dict[_InputName, _Heard]


def running_time(segments: Sequence[Path], streams: _Streams, seconds: range) -> RunningTime | None:
    """Return when the recording ran, by the clock of most inputs. Only stamps in `seconds` count.

    Returns None if there are no such stamps.
    """
    start = _edge(_blocks(segments, streams, seconds))
    end = _edge(_blocks(segments, streams, seconds, is_backwards=True))
    if not start or not end:
        return None
    with_host = _agreeing_with_host(start, segments[0])
    start_leads = _leads(start, with_host, attrgetter("first"))
    end_leads = _leads(end, with_host, attrgetter("last"))
    return RunningTime(
        first=min(heard.first - lead for heard, lead in _deciding(start, start_leads, end_leads)),
        last=max(heard.last - lead for heard, lead in _deciding(end, end_leads, start_leads)),
    )


def spans_of_right_frames(segment: Path, streams: _Streams) -> list[Span]:
    """Read a whole segment, and return the spans of its frames that were not judged wrong."""
    spans = []
    for block in _blocks([segment], streams, _ALL_SECONDS):
        stamps = np.concatenate([stamps for _, stamps in block])
        spans.append(Span(int(stamps.min()), int(stamps.max()), len(stamps)))
    return join_spans(spans)


def _agreeing_with_host(start: _Edge, segment: Path) -> set[_InputName]:
    opened = opened_at(segment)
    if opened is None:
        return set()
    return {name for name, heard in start.items() if abs(heard.first - opened) < _NEAR_HOST}


def _leads(
    edge: _Edge, with_host: set[_InputName], stamp: Callable[[_Heard], float]
) -> dict[_InputName, float]:
    """Return the lead of each input that disagrees with the middle input, by their outermost `stamp`."""
    names = sorted(edge, key=lambda name: edge[name].first + edge[name].last)
    earlier = names[(len(names) - 1) // 2]
    later = names[len(names) // 2]
    # Only the host can speak for the later of two, since a right stamp is never early.
    middle = later if later in with_host and earlier not in with_host else earlier
    return {
        name: stamp(heard) - stamp(edge[middle])
        for name, heard in edge.items()
        if heard.disagrees_with(edge[middle])
    }


def _deciding(
    edge: _Edge, leads: Mapping[_InputName, float], leads_at_other_end: Mapping[_InputName, float]
) -> list[tuple[_Heard, float]]:
    """Return the inputs that decide this end, each with the lead to take off its stamps.

    They are those with no lead at either end. If there are none, wrong clocks were alone at this end.
    """
    agreeing = [(edge[name], leads_at_other_end.get(name, 0.0)) for name in edge if name not in leads]
    return [(heard, lead) for heard, lead in agreeing if not lead] or agreeing


def _edge(blocks: Iterable[_Block]) -> _Edge:
    """Return what each input has in the first few seconds of these blocks."""
    edge: _Edge = {}
    for block in blocks:
        for stream, stamps in block:
            first = float(stamps.min())
            last = float(stamps.max())
            heard = edge.setdefault((stream.input, stream.config.id), _Heard(first, last))
            heard.first = min(heard.first, first)
            heard.last = max(heard.last, last)
            heard.duration += len(stamps) / max(1, stream.config.rate)
            heard.blocks += 1
        # Clocks that are far apart have separate blocks. By an input's second block, each has had its turn.
        if any(heard.duration >= _EDGE_SECONDS and heard.blocks > 1 for heard in edge.values()):
            break
    return edge


def _blocks(
    segments: Sequence[Path], streams: _Streams, seconds: range, is_backwards: bool = False
) -> Iterator[_Block]:
    """Yield the blocks that have right frames in these seconds, in the order of arrival or its reverse."""
    for segment in reversed(segments) if is_backwards else segments:
        for runs in _runs_by_block(segment, seconds, is_backwards):
            block = []
            for run in runs:
                stream = streams.get(run.key)
                if stream and not stream.has_wrong_time:
                    stamps = _stamps_within(run, stream, seconds)
                    if len(stamps):
                        block.append((stream, stamps))
            if block:
                yield block


def _runs_by_block(segment: Path, seconds: range, is_backwards: bool) -> Iterator[list[Run]]:
    """Yield the runs of each block. What is damaged or deleted is skipped, and the reader reports it."""
    with suppress(FileNotFoundError), segment.open("rb", buffering=0) as file:
        heads = [head for head in BlockScan(file) if head.kind == BlockKind.FRAMES]
        for head in reversed(heads) if is_backwards else heads:
            if head.first < seconds.stop and head.last >= seconds.start:
                with suppress(ValueError):
                    yield read_runs(head, payload_of(file, head) or b"")


def _stamps_within(run: Run, stream: RecordedStream, seconds: range) -> Values:
    time_base = stream.config.time_base
    stamps = read_stamps(np.frombuffer(run.frames, np.uint8).reshape(-1, run.size))
    is_kept = (stamps.soc >= seconds.start) & (stamps.soc < seconds.stop)
    is_kept &= quality.is_possible_stamp(stamps.soc, stamps.fracsec, time_base)
    return np.asarray(stamps.soc[is_kept] + stamps.fracsec[is_kept] / time_base)

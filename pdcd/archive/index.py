"""What an archive holds, found without reading its frames: streams, PMUs and spans of time."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from c37118.timing import SECOND
from pdcd.archive.arrivals import spans_of_right_frames
from pdcd.archive.histories import PmuHistory, trace_histories
from pdcd.archive.segments import Catalogue, Contents, Span, join_spans
from pdcd.archive.streams import parse_line
from synchrod.errors import Failure, blame
from synchrod.times import format_time

log = logging.getLogger("pdcd")

# Only a wrong clock leaves a longer gap than these.
_LONGEST_GAP_IN_SEGMENT = 3600  # s
_LONGEST_GAP_IN_ARCHIVE = 30 * 86_400  # s


class ArchiveIndex:
    """The contents of some segments, as they were when the index was made. Raises Failure."""

    def __init__(self, path: Path, segments: Sequence[Path]) -> None:
        self.path = path  # as the user gave it, for messages
        catalogue = Catalogue()
        self._contents = dict(_read_contents(catalogue, segments))
        with blame(path):
            self.streams = {key: parse_line(line) for key, line in catalogue.lines.items()}
        # Traced over the whole archive, so that a label means one PMU whatever the range.
        self._histories = trace_histories(self.streams, self._key_lists(self._contents))
        self._spans = [span for contents in self._contents.values() for span in contents.spans]
        if not self._spans:
            raise Failure(f"{path}: there are no frames in it")
        self._reported_faults: set[str] = set()

    def extent_ns(self) -> tuple[int, int]:
        """Return the start of the first second that has frames, and the end of the last."""
        first = min(span.first for span in self._spans)
        last = max(span.last for span in self._spans)
        return first * SECOND, (last + 1) * SECOND

    @property
    def has_wrong_time(self) -> bool:
        """Whether it describes any stream of frames whose time was judged wrong."""
        return any(stream.has_wrong_time for stream in self.streams.values())

    def main_extent_ns(self) -> tuple[int, int]:
        """Return the extent without the frames that a wrong clock has put outside, and warn of those."""
        main = self._main_span()
        strays = [span for span in self._spans if span.last < main.first or span.first > main.last]
        if strays:
            log.warning(
                "%s: left out: %d frames far from the rest, stamped from %s",
                self.path,
                sum(span.frames for span in strays),
                format_time(min(strays).first * SECOND),
            )
        return main.first * SECOND, (main.last + 1) * SECOND

    def _main_span(self) -> Span:
        """Return the fullest era, without the frames that were judged wrong, unless there are no others.

        A segment's spans count those frames too, and only reading the segment tells them apart. So a segment
        that may have some is read if it decides an end of the era, or seems to lie outside.
        """
        spans = {segment: contents.spans for segment, contents in self._contents.items() if contents.spans}
        wrong_keys = {key for key, stream in self.streams.items() if stream.has_wrong_time}
        unread = {segment for segment in spans if not wrong_keys.isdisjoint(self._contents[segment].keys)}
        eras = {segment: _fullest_era(own, _LONGEST_GAP_IN_SEGMENT) for segment, own in spans.items()}
        main = of_all_frames = _fullest_era(eras.values(), _LONGEST_GAP_IN_ARCHIVE)
        while doubtful := [segment for segment in unread if not _is_inside(eras[segment], main)]:
            for segment in doubtful:
                unread.remove(segment)
                del eras[segment]
                if right_spans := spans_of_right_frames(segment, self.streams):
                    eras[segment] = _fullest_era(right_spans, _LONGEST_GAP_IN_SEGMENT)
            if not eras:
                return of_all_frames
            main = _fullest_era(eras.values(), _LONGEST_GAP_IN_ARCHIVE)
        return main

    def last_written_ns(self) -> int:
        """Return when the newest segment was last written to, by the host's clock."""
        return max(self._contents).stat().st_mtime_ns

    def spans_within(self, first: int, last: int) -> dict[Path, list[Span]]:
        """Return the spans that touch the seconds from `first` to `last`, by segment."""
        found = {}
        for segment, contents in self._contents.items():
            spans = [span for span in contents.spans if span.first <= last and first <= span.last]
            if spans:
                found[segment] = spans
        return found

    def histories_in(self, segments: Iterable[Path]) -> list[PmuHistory]:
        """Return the histories of the PMUs that these segments describe, cut to those segments."""
        keys = {key for key_list in self._key_lists(segments) for key in key_list}
        histories = (history.within(keys) for history in self._histories)
        return [history for history in histories if history.blocks]

    def report(self, faults: Mapping[str, int]) -> None:
        """Warn of what a reading has left out. However often the archive is read, each fault is told once."""
        for fault, count in faults.items():
            if fault not in self._reported_faults:
                self._reported_faults.add(fault)
                log.warning("%s: left out: %s (%d)", self.path, fault, count)

    def _key_lists(self, segments: Iterable[Path]) -> list[tuple[int, ...]]:
        """Return the segments' lists of streams, without repeats. Most segments have the same list."""
        return list(dict.fromkeys(self._contents[segment].keys for segment in segments))


def _read_contents(catalogue: Catalogue, segments: Sequence[Path]) -> Iterator[tuple[Path, Contents]]:
    for segment in segments:
        try:
            with segment.open("rb", buffering=0) as file, blame(segment):
                contents = catalogue.read(file)
        except FileNotFoundError:  # the daemon has deleted it
            continue
        if contents.damaged:
            log.warning("%s: left out: %d damaged bytes", segment, contents.damaged)
        yield segment, contents


def _fullest_era(spans: Iterable[Span], longest_gap: int) -> Span:
    """Join the spans across gaps of so many seconds. Return that with most frames; of equals, the latest."""
    return max(join_spans(spans, longest_gap), key=lambda span: (span.frames, span.first))


def _is_inside(span: Span, era: Span) -> bool:
    return era.first < span.first and span.last < era.last

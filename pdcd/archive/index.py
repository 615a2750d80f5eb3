"""What an archive holds, found without reading its frames: streams, PMUs and spans of time."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from c37118.timing import SECOND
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

    def main_extent_ns(self) -> tuple[int, int]:
        """Return the extent without the frames that a wrong clock has put far away, and warn of those."""
        main_spans = [
            _fullest(join_spans(contents.spans, _LONGEST_GAP_IN_SEGMENT))
            for contents in self._contents.values()
            if contents.spans
        ]
        main = _fullest(join_spans(main_spans, _LONGEST_GAP_IN_ARCHIVE))
        strays = [span for span in self._spans if span.last < main.first or span.first > main.last]
        if strays:
            log.warning(
                "%s: left out: %d frames far from the rest, stamped from %s",
                self.path,
                sum(span.frames for span in strays),
                format_time(min(strays).first * SECOND),
            )
        return main.first * SECOND, (main.last + 1) * SECOND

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


def _fullest(spans: Sequence[Span]) -> Span:
    """Return the span with the most frames; of equals, the latest."""
    return max(spans, key=lambda span: (span.frames, span.first))

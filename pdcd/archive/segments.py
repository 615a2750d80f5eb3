"""An archive's files, and what each of them holds.

A packed segment ends with a summary, so two small reads tell its times and its streams. A segment that is
still open, or has lost its end, must be scanned head by head.
"""

import hashlib
import json
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO, NamedTuple

from pdcd.archive.blocks import HEAD_SIZE, BlockKind, BlockScan, Head, head_at, make_block, payload_of
from pdcd.archive.runs import compress, decompress

SUFFIX = ".seg"
_NAME = re.compile(r"(?P<number>\d{8,})-(?P<opened>\d{8}T\d{6}Z)\.seg")
_LONGEST_GAP_IN_SPAN = 60  # s
_KEY_SIZE = 8  # bytes
_POSITION_SIZE = 8  # bytes


class Span(NamedTuple):
    """A stretch of time in which a segment has frames."""

    first: int  # SOC
    last: int  # SOC, included
    frames: int


class Summary(NamedTuple):
    """What the end of a packed segment says."""

    spans: list[Span]
    streams: Head  # of the block that describes all its streams


class Contents(NamedTuple):
    """What a segment holds."""

    spans: list[Span]
    keys: tuple[int, ...]  # of its streams
    damaged: int = 0  # bytes, as far as was seen


def segment_name(number: int, opened: float) -> str:
    """Return a segment's file name. The number keeps the order when the host's clock steps back."""
    return f"{number:08}-{datetime.fromtimestamp(opened, UTC):%Y%m%dT%H%M%SZ}{SUFFIX}"


def opened_at(segment: Path) -> float | None:
    """Return the host's time at which a segment was begun, in seconds, if its name still tells."""
    if name := _NAME.fullmatch(segment.name):
        with suppress(ValueError):
            return datetime.fromisoformat(name["opened"]).timestamp()
    return None


def own_segments(folder: Path) -> list[tuple[int, Path]]:
    """Return the number and path of each segment that a daemon has named, oldest first.

    A segment that somebody has renamed is left out, so that the daemon never packs or deletes it.
    """
    segments = []
    for path in folder.iterdir():
        if name := _NAME.fullmatch(path.name):
            segments.append((int(name["number"]), path))
    return sorted(segments)


def join_spans(spans: Iterable[Span], longest_gap: int = _LONGEST_GAP_IN_SPAN) -> list[Span]:
    """Return the spans in order, with those that are at most `longest_gap` seconds apart made one."""
    joined: list[Span] = []
    for span in sorted(spans):
        if joined and span.first - joined[-1].last <= longest_gap:
            earlier = joined.pop()
            span = Span(earlier.first, max(earlier.last, span.last), earlier.frames + span.frames)
        joined.append(span)
    return joined


def key_of(line: bytes) -> int:
    """Return the key of the stream that a line describes. It is the same in every segment."""
    return int.from_bytes(hashlib.sha256(line).digest()[:_KEY_SIZE])


def streams_block(lines: Iterable[bytes]) -> bytes:
    """Return a whole block of these descriptions of streams."""
    return make_block(BlockKind.STREAMS, compress(b"\n".join(lines)), is_packed=True)


def read_lines(payload: bytes) -> dict[int, bytes]:
    """Return the descriptions in a block of streams, by their keys."""
    return {key_of(line): line for line in decompress(payload).splitlines()}


def closing_blocks(position: int, spans: Iterable[Span], lines: Iterable[bytes]) -> bytes:
    """Return the three blocks that end a packed segment, to be written at `position`."""
    summary = make_block(BlockKind.SUMMARY, json.dumps({"spans": join_spans(spans)}).encode())
    return summary + streams_block(lines) + make_block(BlockKind.END, position.to_bytes(_POSITION_SIZE))


def read_summary(file: BinaryIO) -> Summary | None:
    """Return a packed segment's summary, or None if the segment is not packed or its end is damaged."""
    end = head_at(file, max(0, os.fstat(file.fileno()).st_size - HEAD_SIZE - _POSITION_SIZE))
    if end is None or end.kind != BlockKind.END:
        return None
    position = payload_of(file, end)
    if not position:
        return None
    summary = head_at(file, int.from_bytes(position))
    if summary is None or summary.kind != BlockKind.SUMMARY:
        return None
    text = payload_of(file, summary)
    if not text:
        return None
    streams = head_at(file, summary.end)
    if streams is None:
        return None
    return Summary([Span(first, last, frames) for first, last, frames in json.loads(text)["spans"]], streams)


class Catalogue:
    """Reads what segments hold, and collects the descriptions of their streams in `lines`."""

    def __init__(self) -> None:
        self.lines: dict[int, bytes] = {}  # by key
        # Most blocks of streams repeat an earlier one, so each checksum and size is read only once.
        self._keys_by_block: dict[tuple[int, int], tuple[int, ...]] = {}

    def read(self, file: BinaryIO) -> Contents:
        """Return a segment's contents, from its summary if that is whole."""
        if summary := read_summary(file):
            keys = self._keys_in(file, summary.streams)
            if keys:
                return Contents(summary.spans, keys)
        return self._scan(file)

    def _scan(self, file: BinaryIO) -> Contents:
        scan = BlockScan(file)
        spans = []
        key_lists: dict[tuple[int, ...], None] = {}  # an ordered set
        unreadable = 0  # bytes
        for head in scan:
            if head.kind == BlockKind.FRAMES:
                spans.append(Span(head.first, head.last, head.frames))
            elif head.kind == BlockKind.STREAMS:
                keys = self._keys_in(file, head)
                key_lists[keys] = None
                if not keys:
                    unreadable += head.size
        all_keys = tuple(dict.fromkeys(key for keys in key_lists for key in keys))
        return Contents(join_spans(spans), all_keys, scan.damaged + unreadable)

    def _keys_in(self, file: BinaryIO, head: Head) -> tuple[int, ...]:
        """Return the keys in a block of streams; none, if it is damaged."""
        block = (head.checksum, head.size)
        if block not in self._keys_by_block:
            payload = payload_of(file, head)
            if not payload:
                return ()
            lines = read_lines(payload)
            self.lines |= lines
            self._keys_by_block[block] = tuple(lines)
        return self._keys_by_block[block]

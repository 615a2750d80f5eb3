"""The blocks that a segment is made of. Each is checked by itself, so damage costs only the block it hits.

A block is a head of fixed size and a payload. The head starts with a magic word and has its own checksum,
so a reader that meets damage can search for the next good head and go on from there.
"""

import os
import struct
import zlib
from collections.abc import Iterator
from enum import IntEnum
from typing import BinaryIO, NamedTuple

VERSION = 1
MAGIC = b"SYNA"
LARGEST_PAYLOAD = 1 << 28  # bytes, packed or not
_FIELDS = struct.Struct(">4sBBHIIIII")
_CHECKSUM_SIZE = 4
HEAD_SIZE = _FIELDS.size + _CHECKSUM_SIZE
_TORN_ALLOWANCE = 8192  # bytes that a crash may leave at the end of a file, however small its blocks are
_SEARCH_STEP = 1 << 20  # bytes


class BlockKind(IntEnum):
    """What a block's payload holds."""

    STREAMS = 1
    FRAMES = 2
    SUMMARY = 3
    END = 4


class NewerFormat(ValueError):
    """The segment was written by a later version of pdcd."""


class Head(NamedTuple):
    """What a block says about its payload, and where that payload lies."""

    kind: int
    is_packed: bool
    size: int  # bytes, as stored
    frames: int
    first: int  # the lowest SOC among its frames
    last: int  # the highest
    checksum: int
    offset: int  # of the payload in its file

    @property
    def end(self) -> int:
        """The position in the file at which the next block should start."""
        return self.offset + self.size


def make_block(
    kind: BlockKind, payload: bytes, is_packed: bool = False, frames: int = 0, first: int = 0, last: int = 0
) -> bytes:
    """Return a whole block: the head, then the payload as it is given."""
    fields = _FIELDS.pack(
        MAGIC, VERSION, kind, is_packed, len(payload), frames, first, last, zlib.crc32(payload)
    )
    return b"".join((fields, zlib.crc32(fields).to_bytes(_CHECKSUM_SIZE), payload))


def head_at(file: BinaryIO, position: int) -> Head | None:
    """Return the head that starts at this byte, or None if no good head does. May raise NewerFormat."""
    raw = os.pread(file.fileno(), HEAD_SIZE, position)
    if len(raw) < HEAD_SIZE or not raw.startswith(MAGIC):
        return None
    fields = raw[: _FIELDS.size]
    if zlib.crc32(fields) != int.from_bytes(raw[_FIELDS.size :]):
        return None
    _, version, kind, is_packed, size, frames, first, last, checksum = _FIELDS.unpack(fields)
    if version > VERSION:
        raise NewerFormat(f"its format is version {version}, and this pdcd reads up to {VERSION}")
    if size > LARGEST_PAYLOAD:
        return None
    return Head(kind, bool(is_packed), size, frames, first, last, checksum, position + HEAD_SIZE)


def payload_of(file: BinaryIO, head: Head) -> bytes | None:
    """Return a block's payload as it is stored, or None if it is damaged."""
    payload = os.pread(file.fileno(), head.size, head.offset)
    return payload if len(payload) == head.size and zlib.crc32(payload) == head.checksum else None


class BlockScan:
    """Yields the good heads of a file, and counts the bytes between and after their blocks."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._skipped = 0  # bytes between blocks
        self._tail = 0  # bytes after the last whole block
        self._largest_payload = 0
        self._is_packed = False

    @property
    def damaged(self) -> int:
        """After the scan: the bytes that are lost to damage.

        A crash, or a write under way, may tear about one block off the end of an unpacked file. That does
        not count as damage.
        """
        is_only_torn = not self._is_packed and self._tail <= 2 * self._largest_payload + _TORN_ALLOWANCE
        return self._skipped if is_only_torn else self._skipped + self._tail

    def __iter__(self) -> Iterator[Head]:
        size = os.fstat(self._file.fileno()).st_size
        position = 0
        search_from = 0
        while position < size:
            head = head_at(self._file, position)
            if head:
                self._largest_payload = max(self._largest_payload, head.size)
                if head.kind == BlockKind.FRAMES and head.is_packed:
                    self._is_packed = True
                # Bytes may be missing from this block, so the next one can begin inside its payload.
                search_from = head.offset
                if head.end <= size:
                    yield head
                    position = head.end
                    continue
            found = self._next_head(search_from, size)
            if found is None:
                self._tail = size - position
                return
            self._skipped += max(1, found - position)
            position = found

    def _next_head(self, start: int, size: int) -> int | None:
        """Return the position of the first good head from `start` on, or None."""
        for position in range(start, size, _SEARCH_STEP):
            piece = os.pread(self._file.fileno(), _SEARCH_STEP + len(MAGIC) - 1, position)
            place = piece.find(MAGIC)
            while place >= 0:
                if head_at(self._file, position + place):
                    return position + place
                place = piece.find(MAGIC, place + 1)
        return None

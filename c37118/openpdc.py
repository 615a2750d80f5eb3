"""openPDC's way of splitting a large CFG-3.

The standard does not say how to cut a CFG-3 that is over 65,535 bytes. Our *standard* fragments are
whole frames, each with its own checksum. openPDC's *parts* have the same prefix (the envelope and
CONT_IDX) but no checksum of their own. One checksum at the end of the last part covers the whole first
part, and the other parts without their prefixes. A frame reader would take such parts for junk, so
they are rewritten before the reader sees them.
"""

from binascii import crc_hqx
from itertools import pairwise

from c37118.envelope import CRC_START, HEAD_SIZE, MAX_FRAME, split_frames
from c37118.fragments import FIRST, LAST, MAX_CFG3_SIZE, cut

_PREFIX = HEAD_SIZE + 2  # the envelope and CONT_IDX
_FIRST = FIRST.to_bytes(2)
_LAST = LAST.to_bytes(2)


def _with_envelope(model: bytes, size: int, rest: bytes) -> bytes:
    """Return the envelope of the frame `model` with another FRAMESIZE, followed by `rest`."""
    return model[:2] + size.to_bytes(2) + model[4:HEAD_SIZE] + rest


def to_openpdc(standard: bytes) -> bytes:
    """Return standard fragments as openPDC's parts. A frame in one piece is returned as it is."""
    frames = split_frames(standard)
    if len(frames) == 1:
        return standard
    body = b"".join(frame[_PREFIX:-2] for frame in frames)
    room = len(frames[0]) - _PREFIX
    body += crc_hqx(_with_envelope(standard, len(frames[0]), _FIRST) + body, CRC_START).to_bytes(2)
    return b"".join(_with_envelope(standard, HEAD_SIZE + len(piece), piece) for piece in cut(body, room))


class FragmentJoiner:
    """Rewrites openPDC's parts in a byte stream as standard fragments, and leaves everything else alone.

    Both kinds begin with the same six bytes, so those are passed on at once. The bytes after them are held
    until they are known to be openPDC's or not. The output does not depend on how the input was cut.
    """

    def __init__(self, id: int) -> None:
        self._start = b"\xaa\x52" + MAX_FRAME.to_bytes(2) + id.to_bytes(2)
        self._pending = bytearray()
        self._passed = 0  # how many of the pending bytes have been passed on already
        self._parts: list[int] = []  # where each whole part ends in the pending bytes
        self.has_joined = False  # the stream has had a CFG-3 in openPDC's parts

    @property
    def is_holding(self) -> bool:
        """Whether a first part has begun, so that the next bytes must come here too."""
        return self._pending.startswith(self._start)

    def feed(self, data: bytes) -> bytes:
        """Take the next bytes of the stream, and return the bytes that can be passed on to the reader."""
        self._pending += data
        output = bytearray()
        while (start := self._pending.find(self._start)) >= 0:
            output += self._release(start + len(self._start), drop=start)
            is_complete = self._collect()
            if is_complete is None:
                return bytes(output)
            if is_complete:
                whole = self._whole()
                if not crc_hqx(whole, CRC_START):
                    output += _to_standard(whole)[self._passed :]
                    self._passed = self._parts[-1]
                    self.has_joined = True
            end = self._parts[-1] if self._parts else 1
            output += self._release(end, drop=end)
            self._parts.clear()
        size = len(self._pending)  # the last few bytes are kept, as a first part may begin among them
        return bytes(output + self._release(size, drop=max(0, size + 1 - len(self._start))))

    def _release(self, end: int, drop: int) -> bytearray:
        """Return the bytes before `end` that are yet to be passed on, and forget the bytes before `drop`."""
        fresh = self._pending[self._passed : end]
        del self._pending[:drop]
        self._passed = max(self._passed, end) - drop
        return fresh

    def _collect(self) -> bool | None:
        """Return whether the pending bytes begin with all the parts of a CFG-3, or None if more must come."""
        at = self._parts[-1] if self._parts else 0
        while at + _PREFIX <= len(self._pending):
            prefix = self._pending[at : at + _PREFIX]
            size = int.from_bytes(prefix[2:4])
            index = prefix[HEAD_SIZE:]
            is_part = prefix[:2] == self._start[:2] and size >= _PREFIX and (at > 0 or index == _FIRST)
            if not is_part or at > MAX_CFG3_SIZE:
                return False
            at += size
            if at > len(self._pending):
                break
            self._parts.append(at)
            if index == _LAST:
                return True
        return None

    def _whole(self) -> bytes:
        """Return what the checksum covers: the first part, and the others without their prefixes."""
        rest = (self._pending[start + _PREFIX : end] for start, end in pairwise(self._parts))
        return b"".join([self._pending[: self._parts[0]], *rest])


def _to_standard(whole: bytes) -> bytes:
    pieces = cut(whole[_PREFIX:-2], MAX_FRAME - _PREFIX - 2)
    frames = [_with_envelope(whole, HEAD_SIZE + len(piece) + 2, piece) for piece in pieces]
    return b"".join(frame + crc_hqx(frame, CRC_START).to_bytes(2) for frame in frames)

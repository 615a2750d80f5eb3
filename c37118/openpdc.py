"""openPDC's way of splitting a large CFG-3: the parts have no checksums, and one covers the whole."""

from binascii import crc_hqx

from c37118.envelope import CRC_START, HEAD_SIZE, MAX_FRAME

MAX_CFG3_SIZE = 8 << 20  # bytes, fragments joined
_PREFIX = HEAD_SIZE + 2  # the envelope and CONT_IDX
_FIRST, _LAST = b"\0\1", b"\xff\xff"


def _frames(stream: bytes) -> list[bytes]:
    frames, at = [], 0
    while at < len(stream):
        frames.append(stream[at : at + int.from_bytes(stream[at + 2 : at + 4])])
        at += len(frames[-1])
    return frames


def _indices(count: int) -> list[bytes]:
    return [*(index.to_bytes(2) for index in range(1, count)), _LAST]


def _prefix(model: bytes, size: int, index: bytes) -> bytes:
    return model[:2] + size.to_bytes(2) + model[4:HEAD_SIZE] + index


def to_openpdc(standard: bytes) -> bytes:
    """From fragments that follow the standard. A frame in one piece is the same both ways."""
    frames = _frames(standard)
    if len(frames) == 1:
        return standard
    body, room = b"".join(frame[_PREFIX:-2] for frame in frames), len(frames[0]) - _PREFIX
    body += crc_hqx(_prefix(standard, len(frames[0]), _FIRST) + body, CRC_START).to_bytes(2)
    parts = [body[at : at + room] for at in range(0, len(body), room)]
    return b"".join(
        _prefix(standard, _PREFIX + len(p), i) + p for p, i in zip(parts, _indices(len(parts)), strict=True)
    )


class FragmentJoiner:
    """Rewrites such fragments in a byte stream as standard ones, and leaves everything else alone."""

    def __init__(self, id: int) -> None:
        self._start = b"\xaa\x52" + MAX_FRAME.to_bytes(2) + id.to_bytes(2)
        self._tail = b""  # passed on already, but it may hold the beginning of a start
        self._pending = bytearray()
        self._whole = bytearray()

    def feed(self, data: bytes) -> bytes:
        output: list[bytes] = []
        while data:
            if not self._pending and not self._whole:
                seen = self._tail + data
                if (start := seen.find(self._start)) < 0:
                    self._tail = seen[1 - len(self._start) :]
                    return b"".join([*output, data])
                output.append(seen[len(self._tail) : start])
                self._tail, data = b"", seen[start:]
            self._pending += data
            done, data = self._collect()
            output.append(done)
        return b"".join(output)

    def _collect(self) -> tuple[bytes, bytes]:
        """What to pass on, and what to look at afresh."""
        while len(self._pending) >= _PREFIX:
            size, index = int.from_bytes(self._pending[2:4]), self._pending[HEAD_SIZE:_PREFIX]
            is_part = (
                self._pending[:2] == self._start[:2] and size >= _PREFIX and (self._whole or index == _FIRST)
            )
            if not is_part or len(self._whole) > MAX_CFG3_SIZE:
                rest, self._pending, self._whole = bytes(self._pending), bytearray(), bytearray()
                return rest[:1], rest[1:]
            if len(self._pending) < size:
                break
            self._whole += self._pending[_PREFIX if self._whole else 0 : size]
            del self._pending[:size]
            if index == _LAST:
                whole, rest = bytes(self._whole), bytes(self._pending)
                self._pending, self._whole = bytearray(), bytearray()
                return (whole if crc_hqx(whole, CRC_START) else _to_standard(whole)), rest
        return b"", b""


def _to_standard(whole: bytes) -> bytes:
    body, room = whole[_PREFIX:-2], MAX_FRAME - _PREFIX - 2
    parts = [body[at : at + room] for at in range(0, len(body), room)]
    frames = [
        _prefix(whole, _PREFIX + len(p) + 2, i) + p for p, i in zip(parts, _indices(len(parts)), strict=True)
    ]
    return b"".join(frame + crc_hqx(frame, CRC_START).to_bytes(2) for frame in frames)

"""The serial ADC's format: no input is an error, and each frame that comes out was in the stream."""

import struct
from binascii import crc_hqx
from collections import Counter
from collections.abc import Iterator, Sequence

from fuzz.inputs import chunks, pack, unpack
from pmud.sources.serial_frames import Frame, SerialReader

_RAW, _SEALED = range(2)
_SYNC = b"\xa5\x5a\x01"
_HEAD = struct.Struct("<BBBII")  # channels, width, scans, counter and pulse
_NO_PULSE = 0xFFFFFFFF
_LONGEST = 2048  # bytes


def _sealed(body: bytes) -> bytes:
    """With as many samples as its head announces, up to a little more than a frame may have."""
    channels, width, scans = body[:3].ljust(3, b"\0")
    size = min(_HEAD.size + channels * width * scans, _LONGEST + 16)
    frame = _SYNC + body[:size].ljust(size, b"\0")
    return frame + crc_hqx(frame, 0xFFFF).to_bytes(2, "little")


def _encode(frame: Frame) -> bytes:
    channels, scans = frame.counts.shape
    pulse = _NO_PULSE if frame.pulse is None else round(frame.pulse * 65536)
    head = _HEAD.pack(channels, frame.counts.itemsize, scans, frame.counter, pulse)
    return _sealed(head + frame.counts.T.tobytes())


def _read(stream: Sequence[bytes]) -> tuple[list[bytes], Counter[str]]:
    counts: Counter[str] = Counter()
    reader, frames = SerialReader(counts), []
    for chunk in stream:
        frames += reader.feed(chunk)
        assert len(reader._buffer) < _LONGEST
    return [_encode(frame) for frame in frames], counts


def check(data: bytes) -> None:
    plan, records = unpack(data)
    pieces = [_sealed(body) if mode % 2 == _SEALED else body for mode, body in records]
    whole, at = b"".join(pieces), 0
    frames, counts = _read([whole])
    assert _read(chunks(pieces, plan)) == (frames, counts), "the reader depends on the chunks"
    for frame in frames:
        assert len(frame) <= _LONGEST
        at = whole.index(frame, at) + len(frame)
    good = _sealed(_HEAD.pack(1, 2, 1, 0, _NO_PULSE))
    assert _read([whole, bytes(_LONGEST), good])[0][-1] == good, "the reader did not recover"


def seeds() -> Iterator[bytes]:
    for channels, width, scans, pulse in ((1, 2, 1, _NO_PULSE), (6, 2, 4, 81920), (2, 4, 254, 0)):
        body = _HEAD.pack(channels, width, scans, 2**32 - 1, pulse) + bytes(range(48))
        yield pack((_SEALED, body), (_SEALED, body))
        yield pack((_RAW, _SYNC + body[:9]), (_SEALED, body), (_RAW, _SYNC[:2]))

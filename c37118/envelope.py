"""The 14 bytes before every frame's body, and the checksum after it."""

import struct
from binascii import crc_hqx
from collections.abc import Callable
from typing import NamedTuple

from c37118.errors import EncodeError, FrameError
from c37118.frames import FrameType
from c37118.timing import split_time

HEAD_SIZE = 14
QUALITY_OFFSET = 10
STAMP = slice(6, 14)  # SOC, the time quality byte and FRACSEC
MIN_FRAME = 16
MAX_FRAME = 65535
CRC_START = 0xFFFF

Wrapper = Callable[[int, int, bytes], bytes]

_HEAD = struct.Struct(">BBHHII")


class Envelope(NamedTuple):
    """A frame of any type, taken apart."""

    type: FrameType
    id: int
    soc: int
    fracsec: int
    quality: int
    body: bytes


def wrapper(type: FrameType, id: int, time_base: int, body_size: int, version: int = 1) -> Wrapper:
    """Return a function of time, time quality and body that makes whole frames. CFG-3 is always version 2."""
    size = body_size + MIN_FRAME
    if size > MAX_FRAME:
        raise EncodeError(f"the {type.name} frame would take {size} bytes; the limit is {MAX_FRAME}")
    if not 0 < time_base < 1 << 24:
        raise EncodeError(f"time base {time_base} is outside 1 to 16777215")
    sync = type << 4 | (2 if type == FrameType.CFG3 else version)
    pack = _HEAD.pack

    def wrap_body(time_ns: int, quality: int, body: bytes) -> bytes:
        soc, fracsec = split_time(time_ns, time_base)
        try:
            frame = pack(0xAA, sync, size, id, soc, quality << 24 | fracsec) + body
        except struct.error:
            raise EncodeError(
                f"ID {id}, second {soc} or time quality {quality} does not fit its field (16, 32 and 8 bits)"
            ) from None
        return frame + crc_hqx(frame, CRC_START).to_bytes(2)

    return wrap_body


def wrap(
    type: FrameType, id: int, time_ns: int, time_base: int, quality: int, body: bytes, version: int = 1
) -> bytes:
    """Return a whole frame around a body."""
    return wrapper(type, id, time_base, len(body), version)(time_ns, quality, body)


def unwrap(frame: bytes) -> Envelope:
    """Check one whole frame and take it apart."""
    if len(frame) < MIN_FRAME or frame[0] != 0xAA:
        raise FrameError("not a C37.118 frame")
    _, sync, size, id, soc, fraction = _HEAD.unpack_from(frame)
    if sync >> 4 > FrameType.CFG3 or sync & 0x0F not in (1, 2):
        raise FrameError(f"frame type {sync >> 4}, version {sync & 0x0F} is not supported")
    if size != len(frame):
        raise FrameError(f"the frame says it has {size} bytes, but has {len(frame)}")
    if crc_hqx(frame, CRC_START):
        raise FrameError("bad checksum")
    return Envelope(FrameType(sync >> 4), id, soc, fraction & 0xFFFFFF, fraction >> 24, frame[HEAD_SIZE:-2])


def type_of(frame: bytes) -> int:
    """Return the number of a frame's type, which need not be a known `FrameType`."""
    return frame[1] >> 4


def id_of(frame: bytes) -> int:
    """Return the ID code of a frame's stream."""
    return int.from_bytes(frame[4:6])


def is_data_frame(frame: bytes, size: int) -> bool:
    """Return whether these bytes are one data frame of this size, with a good checksum."""
    if len(frame) != size or frame[0] != 0xAA:
        return False
    return type_of(frame) == FrameType.DATA and not crc_hqx(frame, CRC_START)


def split_frames(frames: bytes) -> list[bytes]:
    """Cut apart good frames that lie back to back."""
    found, start = [], 0
    while start < len(frames):
        found.append(frames[start : start + int.from_bytes(frames[start + 2 : start + 4])])
        start += len(found[-1])
    return found


def restamp(frames: bytes, id: int | None = None, soc: int | None = None) -> bytes:
    """Return good frames, which lie back to back, with another ID or second."""
    parts = []
    for whole in split_frames(frames):
        frame = bytearray(whole[:-2])
        if id is not None:
            frame[4:6] = id.to_bytes(2)
        if soc is not None:
            frame[6:10] = soc.to_bytes(4)
        parts.append(frame + crc_hqx(frame, CRC_START).to_bytes(2))
    return b"".join(parts)

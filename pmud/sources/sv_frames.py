"""Decodes IEC 61850-9-2 sampled-value frames. No I/O.

After the Ethernet header, any VLAN tags and eight bytes with the APPID and length, a frame is nested BER
items: a tag, a length and content. It holds one or more ASDUs. Each ASDU is one sample of all channels, with
the stream's name (svID), the sample's number within the second (smpCnt), and what the merging unit is
synchronised to (smpSynch). Each channel is a 32-bit count and a 32-bit quality word.

A merging unit sends thousands of frames a second that differ only in a few fields. So a frame is parsed once,
and its "shape", the places of those fields, is remembered. Later frames are only compared with that shape,
and sliced.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmud.sources.base import Channel, Group

ETHER_TYPE = 0x88BA
_VLAN_TYPES = (0x8100, 0x88A8)
# BER tags: of the nested containers, and of an ASDU's fields.
_PDU, _ASDU_LIST, _ASDU = 0x60, 0xA2, 0x30
_SV_ID, _COUNT, _REFRESH_TIME, _SYNCH, _SAMPLES = 0x80, 0x82, 0x84, 0x85, 0x87
_SIMULATED = 0x80  # in the first reserved byte of the header
_INVALID, _SUBSTITUTED, _TEST = 0x0003, 0x0400, 0x0800  # bits of a quality word
_AMPERES, _VOLTS = 0.001, 0.01  # per count
_MOST_SHAPES = 64


class StreamIdentity(NamedTuple):
    """What tells one stream of sampled values from another."""

    sv_id: str
    app_id: int
    is_simulated: bool


class Asdu(NamedTuple):
    """One sample of all a stream's channels."""

    stream: StreamIdentity
    vlan: int | None  # None: the frame has no tag
    sample_count: int  # smpCnt
    synch: int  # smpSynch: 0 is no clock, 2 a global clock, and any other value a local one
    samples: bytes  # a count and a quality word for each channel


class _Shape(NamedTuple):
    """Where a publisher puts its fields. A frame has this shape if its fixed bytes are the same."""

    mask: int  # the frame as one integer, with ones in the bytes that do not change
    fixed: int  # those bytes
    vlan: int | None
    # Offsets of smpCnt, smpSynch, and the samples' start and end.
    asdus: list[tuple[StreamIdentity, int, int, int, int]]


class SvDecoder:
    """Decodes frames, and remembers their shapes so that it seldom has to parse one."""

    def __init__(self) -> None:
        self._shapes: dict[tuple[int, bytes], _Shape] = {}

    def decode(self, frame: bytes) -> list[Asdu]:
        """Return a frame's ASDUs; none if it is of another protocol. Raises ValueError if it is malformed."""
        key = (len(frame), frame[:20])
        shape = self._shapes.get(key)
        if shape is None or int.from_bytes(frame) & shape.mask != shape.fixed:
            if (shape := _parse(frame)) is None:
                return []
            if len(self._shapes) >= _MOST_SHAPES:
                self._shapes.clear()
            self._shapes[key] = shape
        return [
            Asdu(stream, shape.vlan, frame[count] << 8 | frame[count + 1], frame[synch], frame[start:end])
            for stream, count, synch, start, end in shape.asdus
        ]


def _items(frame: bytes, start: int, end: int) -> Iterator[tuple[int, int, int]]:
    """Yield the tag, and the start and end of the content, of each BER item between two offsets."""
    while start < end:
        if start + 2 > end:
            raise ValueError("an item is cut short")
        tag, length = frame[start], frame[start + 1]
        start += 2
        if length & 0x80:  # the long form, which says how many bytes hold the length
            width = length & 0x7F
            length = int.from_bytes(frame[start : start + width])
            start += width
        if start + length > end:
            raise ValueError("an item is longer than what holds it")
        yield tag, start, start + length
        start += length


def _inside(frame: bytes, span: tuple[int, int], wanted: int) -> tuple[int, int]:
    """Return the start and end of the content of the first item in `span` that has the wanted tag."""
    for tag, start, end in _items(frame, *span):
        if tag == wanted:
            return start, end
    raise ValueError(f"item {wanted:#x} is missing")


def _parse(frame: bytes) -> _Shape | None:
    """Return the shape of a frame, or None if it is of another protocol."""
    at = 12  # the EtherType, after the two MAC addresses
    vlan = None
    while int.from_bytes(frame[at : at + 2]) in _VLAN_TYPES:
        vlan = int.from_bytes(frame[at + 2 : at + 4]) & 0x0FFF
        at += 4
    if int.from_bytes(frame[at : at + 2]) != ETHER_TYPE:
        return None
    app_id = int.from_bytes(frame[at + 2 : at + 4])
    end = at + 2 + int.from_bytes(frame[at + 4 : at + 6])
    if not at + 10 < end <= len(frame):
        raise ValueError("its length is wrong")
    mask = bytearray(b"\xff" * end).ljust(len(frame), b"\0")  # padding or a PRP trailer may follow
    asdus = []
    pdu = _inside(frame, (at + 10, end), _PDU)
    for tag, *span in _items(frame, *_inside(frame, pdu, _ASDU_LIST)):
        fields = {field: (start, stop) for field, start, stop in _items(frame, *span)}
        sizes = {field: stop - start for field, (start, stop) in fields.items()}
        if tag != _ASDU or _SV_ID not in fields or (sizes.get(_COUNT), sizes.get(_SYNCH)) != (2, 1):
            raise ValueError("an ASDU lacks svID, smpCnt or smpSynch")
        if not sizes.get(_SAMPLES) or sizes[_SAMPLES] % 8:
            raise ValueError("its samples are not pairs of value and quality")
        for changing in fields.keys() & {_COUNT, _REFRESH_TIME, _SYNCH, _SAMPLES}:
            mask[slice(*fields[changing])] = bytes(sizes[changing])
        stream = StreamIdentity(
            frame[slice(*fields[_SV_ID])].decode("latin-1"), app_id, bool(frame[at + 6] & _SIMULATED)
        )
        asdus.append((stream, fields[_COUNT][0], fields[_SYNCH][0], *fields[_SAMPLES]))
    return _Shape(int.from_bytes(mask), int.from_bytes(mask) & int.from_bytes(frame), vlan, asdus)


def sv_channels(currents: int, voltages: int) -> tuple[tuple[Channel, ...], tuple[Group, ...]]:
    """Return a stream's channels, currents first, and its groups. Only 9-2LE's 4 + 4 have known phases."""
    if (currents, voltages) == (4, 4):
        names = [kind + phase for kind in "IV" for phase in "abcn"]
        groups: tuple[Group, ...] = (Group("V", (4, 5, 6)), Group("I", (0, 1, 2)))
    else:
        names = [f"I{n + 1}" for n in range(currents)] + [f"V{n + 1}" for n in range(voltages)]
        groups = ()
    return tuple(Channel(name, name.startswith("I")) for name in names), groups


def sv_values(payloads: Sequence[bytes], currents: int, accept_test: bool) -> NDArray[np.float64]:
    """Return ASDUs' samples as channels by time, in amperes and volts. A value of bad quality is NaN."""
    pairs = np.frombuffer(b"".join(payloads), ">i4").reshape(len(payloads), -1, 2).T
    counts, quality = pairs[0], pairs[1]
    values = counts * np.where(np.arange(len(counts)) < currents, _AMPERES, _VOLTS)[:, np.newaxis]
    bad_bits = _INVALID | _SUBSTITUTED
    if not accept_test:
        bad_bits |= _TEST
    values[quality & bad_bits != 0] = np.nan
    return np.asarray(values)

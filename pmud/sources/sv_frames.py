"""IEC 61850-9-2 sampled-value frames. No I/O."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmud.sources.base import Channel, Group

ETHER_TYPE = 0x88BA
_VLAN_TYPES = (0x8100, 0x88A8)
_SV_ID, _COUNT, _REFRESH_TIME, _SYNCH, _SAMPLES = 0x80, 0x82, 0x84, 0x85, 0x87
_SIMULATED = 0x80
_INVALID, _SUBSTITUTED, _TEST = 0x0003, 0x0400, 0x0800
_AMPERES, _VOLTS = 0.001, 0.01  # per count
_MOST_SHAPES = 64


class Stream(NamedTuple):
    sv_id: str
    app_id: int
    is_simulated: bool


class Asdu(NamedTuple):
    stream: Stream
    vlan: int | None  # None: the frame has no tag
    sample_count: int
    synch: int
    samples: bytes


class _Shape(NamedTuple):
    """Where a publisher puts things. A frame has this shape when its fixed bytes are the same."""

    mask: int
    fixed: int
    vlan: int | None
    # Offsets of smpCnt, smpSynch, and the samples' start and end.
    asdus: list[tuple[Stream, int, int, int, int]]


class SvDecoder:
    def __init__(self) -> None:
        self._shapes: dict[tuple[int, bytes], _Shape] = {}

    def decode(self, frame: bytes) -> list[Asdu]:
        """Nothing for a frame of another protocol. Raises ValueError for a malformed one."""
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
    """The tag, start and end of each BER item in a stretch."""
    while start < end:
        if start + 2 > end:
            raise ValueError("an item is cut short")
        tag, length, start = frame[start], frame[start + 1], start + 2
        if length & 0x80:
            length, start = int.from_bytes(frame[start : start + (length & 0x7F)]), start + (length & 0x7F)
        if start + length > end:
            raise ValueError("an item is longer than what holds it")
        yield tag, start, start + length
        start += length


def _inside(frame: bytes, span: tuple[int, int], wanted: int) -> tuple[int, int]:
    for tag, start, end in _items(frame, *span):
        if tag == wanted:
            return start, end
    raise ValueError(f"item {wanted:#x} is missing")


def _parse(frame: bytes) -> _Shape | None:
    at, vlan = 12, None
    while int.from_bytes(frame[at : at + 2]) in _VLAN_TYPES:
        at, vlan = at + 4, int.from_bytes(frame[at + 2 : at + 4]) & 0x0FFF
    if int.from_bytes(frame[at : at + 2]) != ETHER_TYPE:
        return None
    app_id, end = int.from_bytes(frame[at + 2 : at + 4]), at + 2 + int.from_bytes(frame[at + 4 : at + 6])
    if not at + 10 < end <= len(frame):
        raise ValueError("its length is wrong")
    mask = bytearray(b"\xff" * end).ljust(len(frame), b"\0")  # padding or a PRP trailer may follow
    asdus = []
    for tag, *span in _items(frame, *_inside(frame, _inside(frame, (at + 10, end), 0x60), 0xA2)):
        fields = {field: (start, stop) for field, start, stop in _items(frame, *span)}
        sizes = {field: stop - start for field, (start, stop) in fields.items()}
        if tag != 0x30 or _SV_ID not in fields or (sizes.get(_COUNT), sizes.get(_SYNCH)) != (2, 1):
            raise ValueError("an ASDU lacks svID, smpCnt or smpSynch")
        if not sizes.get(_SAMPLES) or sizes[_SAMPLES] % 8:
            raise ValueError("its samples are not pairs of value and quality")
        for changing in fields.keys() & {_COUNT, _REFRESH_TIME, _SYNCH, _SAMPLES}:
            mask[slice(*fields[changing])] = bytes(sizes[changing])
        stream = Stream(
            frame[slice(*fields[_SV_ID])].decode("latin-1"), app_id, bool(frame[at + 6] & _SIMULATED)
        )
        asdus.append((stream, fields[_COUNT][0], fields[_SYNCH][0], *fields[_SAMPLES]))
    return _Shape(int.from_bytes(mask), int.from_bytes(mask) & int.from_bytes(frame), vlan, asdus)


def sv_channels(currents: int, voltages: int) -> tuple[tuple[Channel, ...], tuple[Group, ...]]:
    """Currents come first. Only 9-2LE's four and four have known phases."""
    if (currents, voltages) == (4, 4):
        names = [kind + phase for kind in "IV" for phase in "abcn"]
        groups: tuple[Group, ...] = (Group("V", (4, 5, 6)), Group("I", (0, 1, 2)))
    else:
        names, groups = [f"I{n + 1}" for n in range(currents)] + [f"V{n + 1}" for n in range(voltages)], ()
    return tuple(Channel(name, name.startswith("I")) for name in names), groups


def sv_values(payloads: Sequence[bytes], currents: int, accept_test: bool) -> NDArray[np.float64]:
    """Channels by time, in primary units. A value whose quality is not good is missing."""
    pairs = np.frombuffer(b"".join(payloads), ">i4").reshape(len(payloads), -1, 2).T
    values = pairs[0] * np.where(np.arange(pairs.shape[1]) < currents, _AMPERES, _VOLTS)[:, np.newaxis]
    values[pairs[1] & (_INVALID | _SUBSTITUTED | (0 if accept_test else _TEST)) != 0] = np.nan
    return np.asarray(values)

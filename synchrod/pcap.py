"""The pcap and pcapng containers.

The reader is our own: dpkt's takes every pcapng interface to have the first one's link type and clock.
"""

import struct
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from synchrod.zipped import ZIP_DAMAGE

ETHERNET = 1

# Byte order, and nanoseconds in a unit of the time stamps.
_PCAP_KINDS = {
    b"\xa1\xb2\xc3\xd4": (">", 1000),
    b"\xd4\xc3\xb2\xa1": ("<", 1000),
    b"\xa1\xb2\x3c\x4d": (">", 1),
    b"\x4d\x3c\xb2\xa1": ("<", 1),
}
_PCAPNG = b"\x0a\x0d\x0d\x0a"
_INTERFACE_BLOCK = 1
_OLD_PACKET_BLOCK = 2
_SIMPLE_PACKET_BLOCK = 3
_PACKET_BLOCK = 6
_RESOLUTION_OPTION = 9
_LARGEST_RECORD = 16 << 20


class DamagedCapture(ValueError):
    """The file cannot be read beyond this point."""


DAMAGE = (DamagedCapture, *ZIP_DAMAGE)


class Packet(NamedTuple):
    """One captured packet, from its link-layer header on."""

    link_type: int
    time_ns: int  # 0 when the file gives none
    data: bytes


class _Interface(NamedTuple):
    link_type: int
    ticks_per_second: int


def is_capture(head: bytes) -> bool:
    """Return whether a file that starts with these bytes is pcap or pcapng."""
    return head[:4] in _PCAP_KINDS or head[:4] == _PCAPNG


def read_packets(file: BinaryIO) -> Iterator[Packet]:
    """Return the file's packets in order. Raises `DamagedCapture` where it can be read no further."""
    magic = file.read(4)
    if not is_capture(magic):
        raise DamagedCapture("it is not a pcap or pcapng file")
    return _pcapng(file) if magic == _PCAPNG else _pcap(file, *_PCAP_KINDS[magic])


def _read(file: BinaryIO, size: int) -> bytes:
    if not 0 <= size <= _LARGEST_RECORD:
        raise DamagedCapture("it is damaged: a packet has an impossible length")
    data = file.read(size)
    if len(data) < size:
        raise DamagedCapture("it is cut short in the middle of a packet")
    return data


def _pcap(file: BinaryIO, order: str, unit_ns: int) -> Iterator[Packet]:
    link_type = struct.unpack(order + "16xI", _read(file, 20))[0] & 0xFFFF
    while first := file.read(1):
        seconds, fraction, size = struct.unpack(order + "III4x", first + _read(file, 15))
        yield Packet(link_type, seconds * 10**9 + fraction * unit_ns, _read(file, size))


def _pcapng(file: BinaryIO) -> Iterator[Packet]:
    order = "<"
    raw_type = _PCAPNG  # the caller has read the first block's type
    interfaces: list[_Interface] = []
    while raw_type:
        head = _read(file, 8)
        if raw_type == _PCAPNG:  # a new section, with its own byte order and interfaces
            order = ">" if head[4] == 0x1A else "<"
            interfaces = []
        block_type, size = struct.unpack(order + "II", raw_type + head[:4])
        body = head[4:] + _read(file, size - 12)
        try:
            if block_type == _INTERFACE_BLOCK:
                (link_type,) = struct.unpack_from(order + "H", body)
                interfaces.append(_Interface(link_type, _ticks_per_second(body, order)))
            elif block_type == _SIMPLE_PACKET_BLOCK:
                yield Packet(interfaces[0].link_type, 0, body[4:-4])
            elif block_type in (_PACKET_BLOCK, _OLD_PACKET_BLOCK):
                layout = "4I" if block_type == _PACKET_BLOCK else "H2x3I"
                interface, high, low, length = struct.unpack_from(order + layout, body)
                link_type, ticks = interfaces[interface]
                yield Packet(link_type, (high << 32 | low) * 10**9 // ticks, body[20 : 20 + length])
        except (IndexError, struct.error):
            raise DamagedCapture("it is damaged: a block is incomplete") from None
        raw_type = file.read(4)


def _ticks_per_second(interface: bytes, order: str) -> int:
    """Return the resolution of an interface's time stamps, from its options. The default is 1 µs."""
    at = 8
    while at + 8 < len(interface):
        code, length = struct.unpack_from(order + "HH", interface, at)
        if code == _RESOLUTION_OPTION:
            resolution = interface[at + 4]
            base = 2 if resolution & 0x80 else 10
            return int(base ** (resolution & 0x7F))
        padding = -length % 4
        at += 4 + length + padding
    return 10**6

"""IP packets from pcap and pcapng files.

The containers are read here because dpkt takes every pcapng interface to be like the first.
"""

import struct
from collections.abc import Iterator
from typing import Any, BinaryIO

import dpkt

_PCAP_ORDERS = {
    **dict.fromkeys((b"\xa1\xb2\xc3\xd4", b"\xa1\xb2\x3c\x4d"), ">"),
    **dict.fromkeys((b"\xd4\xc3\xb2\xa1", b"\x4d\x3c\xb2\xa1"), "<"),
}
_PCAPNG = b"\x0a\x0d\x0d\x0a"
_INTERFACE_BLOCK, _OLD_PACKET_BLOCK, _SIMPLE_PACKET_BLOCK, _PACKET_BLOCK = 1, 2, 3, 6
_LARGEST_RECORD = 16 << 20
_ETHERNET = 1
# Link type to the bytes before the IP header: BSD loopback, raw IP, Linux cooked capture 1 and 2.
_HEADER_SIZES = {0: 4, 108: 4, 12: 0, 14: 0, 101: 0, 228: 0, 229: 0, 113: 16, 276: 20}


class DamagedCapture(ValueError):
    """The file cannot be read beyond this point."""


def is_capture(head: bytes) -> bool:
    return head[:4] in _PCAP_ORDERS or head[:4] == _PCAPNG


def ip_packets(file: BinaryIO) -> Iterator[Any]:
    """Each dpkt IP or IP6 packet. Raises DamagedCapture after the last one that can be read."""
    magic = file.read(4)
    unknown = set()
    for link_type, data in _pcapng(file) if magic == _PCAPNG else _pcap(file, _PCAP_ORDERS[magic]):
        if link_type != _ETHERNET and link_type not in _HEADER_SIZES:
            unknown.add(link_type)
        elif (packet := _parse(link_type, data)) is not None:
            yield packet
    if unknown:
        raise DamagedCapture(f"packets of link type {min(unknown)} cannot be read")


def _parse(link_type: int, data: bytes) -> Any:
    try:
        if link_type == _ETHERNET:
            packet = dpkt.ethernet.Ethernet(data).data
        else:
            data = data[_HEADER_SIZES[link_type] :]
            packet = {4: dpkt.ip.IP, 6: dpkt.ip6.IP6}[data[0] >> 4](data)
    except (
        dpkt.Error,
        LookupError,
        AttributeError,
        ValueError,
        struct.error,
    ):  # dpkt's ways to say "malformed"
        return None
    return packet if isinstance(packet, dpkt.ip.IP | dpkt.ip6.IP6) else None


def _read(file: BinaryIO, size: int) -> bytes:
    if not 0 <= size <= _LARGEST_RECORD:
        raise DamagedCapture("it is damaged: a packet has an impossible length")
    data = file.read(size)
    if len(data) < size:
        raise DamagedCapture("it is cut short in the middle of a packet")
    return data


def _pcap(file: BinaryIO, order: str) -> Iterator[tuple[int, bytes]]:
    link_type = struct.unpack(order + "16xI", _read(file, 20))[0] & 0xFFFF
    while first := file.read(1):
        (size,) = struct.unpack(order + "8xI4x", first + _read(file, 15))
        yield link_type, _read(file, size)


def _pcapng(file: BinaryIO) -> Iterator[tuple[int, bytes]]:
    order, raw_type = "<", _PCAPNG
    link_types: list[int] = []
    while raw_type:
        head = _read(file, 8)
        if raw_type == _PCAPNG:
            order, link_types = ">" if head[4] == 0x1A else "<", []
        block_type, size = struct.unpack(order + "II", raw_type + head[:4])
        body = head[4:] + _read(file, size - 12)
        try:
            if block_type == _INTERFACE_BLOCK:
                link_types.append(struct.unpack_from(order + "H", body)[0])
            elif block_type == _SIMPLE_PACKET_BLOCK:
                yield link_types[0], body[4:-4]
            elif block_type in (_PACKET_BLOCK, _OLD_PACKET_BLOCK):
                layout = "I8xI" if block_type == _PACKET_BLOCK else "H10xI"
                interface, length = struct.unpack_from(order + layout, body)
                yield link_types[interface], body[20 : 20 + length]
        except (IndexError, struct.error):
            raise DamagedCapture("it is damaged: a block is incomplete") from None
        raw_type = file.read(4)

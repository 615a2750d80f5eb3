"""The IP packets in a capture."""

import struct
from collections.abc import Iterator
from typing import Any, BinaryIO

import dpkt

from synchrod.pcap import ETHERNET, DamagedCapture, read_packets

# Link type to the bytes before the IP header: BSD loopback, raw IP, Linux cooked capture 1 and 2.
_HEADER_SIZES = {0: 4, 108: 4, 12: 0, 14: 0, 101: 0, 228: 0, 229: 0, 113: 16, 276: 20}
_PACKET_TYPES = {4: dpkt.ip.IP, 6: dpkt.ip6.IP6}  # by IP version


def ip_packets(file: BinaryIO) -> Iterator[Any]:
    """Yield each packet as a dpkt IP or IP6. Raises DamagedCapture after the last that can be read."""
    unknown = set()
    for link_type, _, data in read_packets(file):
        if link_type != ETHERNET and link_type not in _HEADER_SIZES:
            unknown.add(link_type)
            continue
        packet = _parse(link_type, data)
        if packet is not None:
            yield packet
    if unknown:
        raise DamagedCapture(f"packets of link type {min(unknown)} cannot be read")


def _parse(link_type: int, data: bytes) -> Any:
    """Return the IP packet in a link's frame, or None if it holds none."""
    try:
        if link_type == ETHERNET:
            packet = dpkt.ethernet.Ethernet(data).data
        else:
            data = data[_HEADER_SIZES[link_type] :]
            version = data[0] >> 4
            packet = _PACKET_TYPES[version](data)
    except (dpkt.Error, LookupError, AttributeError, ValueError, struct.error):  # all mean "malformed"
        return None
    return packet if isinstance(packet, dpkt.ip.IP | dpkt.ip6.IP6) else None

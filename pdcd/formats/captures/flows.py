"""Puts captured packets together again, into the bytes that each sender sent.

A capture shows packets as they passed: TCP segments may be repeated, overtaken or missing, and a large UDP
datagram comes in IP fragments. The packets are dpkt's objects.
"""

import ipaddress
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import dpkt

from c37118.net.address import Address

_MOST_WAITING = 256  # segments behind a hole, before the hole is taken as a packet that was not captured
_MOST_DATAGRAMS = 1024  # being put together from fragments
_SEQUENCE_SPACE = 1 << 32
_FRAGMENT_UNIT = 8  # bytes in a unit of a fragment's offset
_UDP_HEADER_SIZE = 8


class Flow(NamedTuple):
    """One direction between two ports."""

    is_tcp: bool
    source: bytes
    source_port: int
    destination: bytes
    destination_port: int

    @property
    def sender(self) -> Address:
        """The host and port that the bytes come from."""
        return Address(str(ipaddress.ip_address(self.source)), self.source_port)


class _TcpStream:
    """One direction of a connection: drops what is sent again, and orders what was overtaken."""

    def __init__(self, sequence: int) -> None:
        self._first = sequence
        self._position = 0  # of the next byte that is due, counted from the first
        self._waiting: dict[int, bytes] = {}  # by position

    def _place(self, sequence: int) -> int:
        """Return a sequence number's position. The numbers wrap, so the nearest position is meant."""
        ahead = (sequence - self._first - self._position + _SEQUENCE_SPACE // 2) % _SEQUENCE_SPACE
        return self._position + ahead - _SEQUENCE_SPACE // 2

    def add(self, sequence: int, data: bytes) -> bytes:
        """Take a segment, and return the bytes that are in order by now."""
        place = self._place(sequence)
        if len(data) > len(self._waiting.get(place, b"")):
            self._waiting[place] = data
        return self.drain(_MOST_WAITING)

    def drain(self, most_waiting: int) -> bytes:
        """Return the bytes that are due, and skip holes until at most so many segments wait."""
        parts = []
        while self._waiting:
            place = min(self._waiting)
            if place > self._position and len(self._waiting) <= most_waiting:
                break
            data = self._waiting.pop(place)
            parts.append(data[max(0, self._position - place) :])
            self._position = max(self._position, place + len(data))
        return b"".join(parts)


class _Fragment(NamedTuple):
    data: bytes
    is_last: bool


class Reassembler:
    """Follows every TCP and UDP flow of a capture."""

    def __init__(self) -> None:
        self._streams: dict[Flow, _TcpStream] = {}
        # By source, destination and the datagram's ID; then by offset in bytes.
        self._fragments: dict[tuple[bytes, bytes, int], dict[int, _Fragment]] = {}

    def add(self, packet: Any) -> Iterable[tuple[Flow, bytes]]:
        """Take an IP packet, and return its flow with the bytes that it completes, if it has a flow."""
        segment = self._transport(packet)
        if not isinstance(segment, dpkt.tcp.TCP | dpkt.udp.UDP):
            return ()
        is_tcp = isinstance(segment, dpkt.tcp.TCP)
        flow = Flow(is_tcp, packet.src, segment.sport, packet.dst, segment.dport)
        return [(flow, self._add_tcp(flow, segment) if is_tcp else bytes(segment.data))]

    def finish(self) -> Iterator[tuple[Flow, bytes]]:
        """Yield the bytes that still wait behind holes at the end of the capture."""
        for flow, stream in self._streams.items():
            yield flow, stream.drain(0)

    def _add_tcp(self, flow: Flow, segment: Any) -> bytes:
        sequence = segment.seq
        leftover = b""
        if segment.flags & dpkt.tcp.TH_SYN:  # a new connection, perhaps between the ports of an old one
            sequence += 1  # SYN takes a sequence number
            if flow in self._streams:
                leftover = self._streams[flow].drain(0)
            self._streams[flow] = _TcpStream(sequence)
        elif flow not in self._streams:
            self._streams[flow] = _TcpStream(sequence)
        return leftover + self._streams[flow].add(sequence, bytes(segment.data))

    def _transport(self, packet: Any) -> Any:
        """Return the packet's TCP or UDP part. A fragment gives None, until its datagram is whole."""
        if isinstance(packet, dpkt.ip.IP):
            id, offset, has_more, protocol = packet.id, packet.offset, packet.mf, packet.p
        elif header := packet.extension_hdrs.get(dpkt.ip.IP_PROTO_FRAGMENT):
            id, offset, has_more, protocol = header.id, header.frag_off, header.m_flag, header.nxt
        else:
            return packet.data
        if not offset and not has_more:
            return packet.data
        if protocol != dpkt.ip.IP_PROTO_UDP:
            return None
        if len(self._fragments) > _MOST_DATAGRAMS:
            del self._fragments[next(iter(self._fragments))]
        fragments = self._fragments.setdefault((packet.src, packet.dst, id), {})
        fragments[_FRAGMENT_UNIT * offset] = _Fragment(bytes(packet.data), is_last=not has_more)
        datagram = _whole_datagram(fragments)
        if datagram is None or len(datagram) < _UDP_HEADER_SIZE:
            return None
        del self._fragments[packet.src, packet.dst, id]
        return dpkt.udp.UDP(datagram)


def _whole_datagram(fragments: dict[int, _Fragment]) -> bytes | None:
    """Return the fragments joined, or None while one is missing."""
    datagram = b""
    while True:
        fragment = fragments.get(len(datagram))
        if fragment is None or not fragment.data:
            return None
        datagram += fragment.data
        if fragment.is_last:
            return datagram

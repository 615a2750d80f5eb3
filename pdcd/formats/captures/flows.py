"""Puts captured packets together again, into the bytes that each sender sent."""

import ipaddress
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import dpkt

from c37118.net.address import Address

_MOST_WAITING = 256  # segments behind a hole, before the hole is taken as a packet that was not captured
_MOST_DATAGRAMS = 1024  # being put together from fragments
_SEQUENCE_SPACE = 1 << 32


class Flow(NamedTuple):
    is_tcp: bool
    source: bytes
    source_port: int
    destination: bytes
    destination_port: int

    @property
    def sender(self) -> Address:
        return Address(str(ipaddress.ip_address(self.source)), self.source_port)


class _TcpStream:
    """One direction of a connection: drops what is sent again, and orders what was overtaken."""

    def __init__(self, sequence: int) -> None:
        self._first = sequence
        self._position = 0
        self._waiting: dict[int, bytes] = {}

    def _place(self, sequence: int) -> int:
        ahead = (sequence - self._first - self._position + _SEQUENCE_SPACE // 2) % _SEQUENCE_SPACE
        return self._position + ahead - _SEQUENCE_SPACE // 2

    def add(self, sequence: int, data: bytes) -> bytes:
        place = self._place(sequence)
        if len(data) > len(self._waiting.get(place, b"")):
            self._waiting[place] = data
        return self.drain(_MOST_WAITING)

    def drain(self, most_waiting: int) -> bytes:
        parts = []
        while self._waiting:
            place = min(self._waiting)
            if place > self._position and len(self._waiting) <= most_waiting:
                break
            data = self._waiting.pop(place)
            parts.append(data[max(0, self._position - place) :])
            self._position = max(self._position, place + len(data))
        return b"".join(parts)


class Reassembler:
    def __init__(self) -> None:
        self._streams: dict[Flow, _TcpStream] = {}
        self._fragments: dict[tuple[bytes, bytes, int], dict[int, tuple[bytes, bool]]] = {}

    def add(self, packet: Any) -> Iterable[tuple[Flow, bytes]]:
        segment = self._transport(packet)
        if not isinstance(segment, dpkt.tcp.TCP | dpkt.udp.UDP):
            return ()
        is_tcp = isinstance(segment, dpkt.tcp.TCP)
        flow = Flow(is_tcp, packet.src, segment.sport, packet.dst, segment.dport)
        if not is_tcp:
            return [(flow, bytes(segment.data))]
        leftover = b""
        sequence = segment.seq + bool(segment.flags & dpkt.tcp.TH_SYN)
        if segment.flags & dpkt.tcp.TH_SYN or flow not in self._streams:
            leftover = self._streams[flow].drain(0) if flow in self._streams else b""
            self._streams[flow] = _TcpStream(sequence)
        return [(flow, leftover + self._streams[flow].add(sequence, bytes(segment.data)))]

    def finish(self) -> Iterator[tuple[Flow, bytes]]:
        """What still waits behind holes."""
        for flow, stream in self._streams.items():
            yield flow, stream.drain(0)

    def _transport(self, packet: Any) -> Any:
        """The packet's TCP or UDP part; for a fragmented datagram, once the last piece is in."""
        if isinstance(packet, dpkt.ip.IP):
            id, offset, more, protocol = packet.id, 8 * packet.offset, bool(packet.mf), packet.p
        elif header := packet.extension_hdrs.get(dpkt.ip.IP_PROTO_FRAGMENT):
            id, offset, more, protocol = header.id, 8 * header.frag_off, bool(header.m_flag), header.nxt
        else:
            return packet.data
        if not offset and not more:
            return packet.data
        if protocol != dpkt.ip.IP_PROTO_UDP:
            return None
        if len(self._fragments) > _MOST_DATAGRAMS:
            del self._fragments[next(iter(self._fragments))]
        pieces = self._fragments.setdefault((packet.src, packet.dst, id), {})
        pieces[offset] = (bytes(packet.data), more)
        datagram, more = b"", True
        while more and pieces.get(len(datagram), (b"",))[0]:
            piece, more = pieces[len(datagram)]
            datagram += piece
        if more or len(datagram) < 8:
            return None
        del self._fragments[packet.src, packet.dst, id]
        return dpkt.udp.UDP(datagram)

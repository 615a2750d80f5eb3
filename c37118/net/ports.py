"""Ports on which data sources call in or send, shared by all the links that name them.

Each input that listens on a port has a claim on it, which names a stream ID and the hosts that may
send. A TCP port gives each caller to the first waiting claim that allows the caller's address. A UDP
port has a frame reader for each sender, and routes each frame by its sender and its ID.
Of several senders with the same ID, a claim follows one; see senders.py.
"""

import asyncio
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from c37118.envelope import id_of
from c37118.net.address import Address
from c37118.net.diversions import Diversions
from c37118.net.endpoint import LinkOptions
from c37118.net.intake import Waste
from c37118.net.link import NEWER_EDITION, Link
from c37118.net.senders import SenderChoice, Verdict
from c37118.net.sockets import Admission, Listener, bind_udp, read_datagrams
from c37118.reader import FrameReader

_MOST_SENDERS = 20_000
_DATAGRAMS_IN_A_ROW = 1024  # each source is paced by itself, so the socket can be emptied quickly
_SLICE = 512  # bytes searched between two looks at the clock
_BUDGET = 0.001  # s of searching one datagram, after which its sender is ignored for a while
_BUDGET_PER_BYTE = 1e-7  # s more, since a long datagram takes time even without junk
_REST = 0.05  # s for which that sender is ignored


@dataclass(eq=False)
class Claim:
    """One input's standing interest in a port. `link` is None between two attempts."""

    id: int
    allows: Callable[[str], bool]
    options: LinkOptions
    link: Link | None = None
    senders: SenderChoice = field(default_factory=SenderChoice)

    def accepts(self, link: Link, frame: bytes, address: Any, now: float) -> bool:
        """Return whether a frame from this address is for the link, and tell the link of other senders."""
        senders = self.senders
        if address == senders.followed and not senders.challenges:
            senders.heard_at = now
            return True
        verdict = senders.judge(frame, address, now)
        if senders.rival:
            link.collision = self._describe_collision(senders.rival)
        if verdict is Verdict.USE_FROM_NEW_HOST:
            link.sender_changed()
        elif verdict is Verdict.REFUSE:
            link.reject(self._describe_collision(address))
        return verdict is not Verdict.REFUSE

    def _describe_collision(self, address: Any) -> str:
        return f"{Address(*address[:2])} sends the same ID as {self.senders.followed[0]}; set allow"

    def note_stranger(self, host: str) -> None:
        """Tell a waiting link that a host has tried which is not allowed."""
        if self.link and not self.allows(host):
            self.link.hint(f"{host} has tried, but is not allowed")


@dataclass
class _Sender:
    reader: FrameReader = field(default_factory=FrameReader)
    claim: Claim | None = None  # the last that got a frame from this sender; it is told of the junk
    ignored_until: float = 0.0
    waste: Waste = field(default_factory=Waste)


class UdpPort:
    """Routes frames by sender and ID. A frame may span datagrams, as from a serial gateway."""

    def __init__(self, udp: socket.socket) -> None:
        self.socket = udp
        self._close_socket = self._read(udp)
        self._diversions = Diversions(udp, self._read)
        self.claims: list[Claim] = []
        self._senders: dict[Any, _Sender | None] = {}  # None for an address that no claim allows
        self._routes: dict[tuple[Any, bytes], list[Claim]] = {}  # by sender and IDCODE
        self._claimed_ids: set[bytes] | None = None  # made when it is needed

    def _read(self, udp: socket.socket) -> Callable[[], None]:
        return read_datagrams(udp, self._on_datagram, _DATAGRAMS_IN_A_ROW)

    def close(self) -> None:
        """Close the port's sockets."""
        self._diversions.close()
        self._close_socket()

    def claims_changed(self) -> None:
        """Forget the routes and the refused senders, so that each is judged again."""
        self._routes.clear()
        self._claimed_ids = None
        self._senders = {address: sender for address, sender in self._senders.items() if sender}

    def _on_datagram(self, data: bytes, address: Any) -> None:
        if address not in self._senders:
            self._meet(address)
        sender = self._senders[address]
        now = time.monotonic()
        if sender is None or now < sender.ignored_until:
            return
        if now < sender.waste.shed_until:
            self._diversions.divert(address, now)
            if self._sheds(data[4:6], address, sender):
                return
        if len(data) <= _SLICE:
            for frame in sender.reader.feed(data):
                self._route(frame, address, sender, now)
        else:
            self._read_in_slices(data, address, sender, now)
        if sender.reader.junk_bytes or sender.reader.unsupported:
            self._blame(sender, address[0])

    def _read_in_slices(self, data: bytes, address: Any, sender: _Sender, now: float) -> None:
        """Route the frames of a long datagram, unless its junk takes too long to search."""
        for start in range(0, len(data), _SLICE):
            for frame in sender.reader.feed(data[start : start + _SLICE]):
                self._route(frame, address, sender, now)
            if sender.reader.is_searching and start > 0:
                budget = _BUDGET + len(data) * _BUDGET_PER_BYTE
                if time.monotonic() - now > budget:
                    sender.ignored_until = time.monotonic() + _REST
                    break

    def _sheds(self, id: bytes, address: Any, sender: _Sender) -> bool:
        """Return whether a flooding sender's datagram is dropped unread. Its other streams get through."""
        if id in sender.waste.ids:
            for claim in self._routes.get((address, id), ()):
                if claim.link:
                    claim.link.counters.rejected += 1
            return True
        if self._claimed_ids is None:
            self._claimed_ids = {claim.id.to_bytes(2) for claim in self.claims}
        return id not in self._claimed_ids

    def _meet(self, address: Any) -> None:
        """Give a new sender a reader, or note that no claim allows its host."""
        if len(self._senders) >= _MOST_SENDERS:
            self._senders.clear()
        host = address[0]
        if any(claim.allows(host) for claim in self.claims):
            self._senders[address] = _Sender()
        else:
            self._senders[address] = None
            for claim in self.claims:
                claim.note_stranger(host)

    def _blame(self, sender: _Sender, host: str) -> None:
        if sender.claim and sender.claim.link:
            sender.claim.link.note_faults(sender.reader)
        elif sender.reader.unsupported:
            sender.reader.unsupported = 0
            self._hint(host, f"{host} sends here, but {NEWER_EDITION}")

    def _hint(self, host: str, text: str) -> None:
        for claim in self.claims:
            if claim.link and claim.allows(host):
                claim.link.hint(text)

    def _route(self, frame: bytes, address: Any, sender: _Sender, now: float) -> None:
        key = (address, frame[4:6])
        claims = self._routes.get(key)
        if claims is None:
            if len(self._routes) >= _MOST_SENDERS:
                self._routes.clear()
            claims = self._routes[key] = self._claims_for(id_of(frame), host=address[0])
        is_taken = False
        for claim in claims:
            if claim.link and claim.accepts(claim.link, frame, address, now):
                sender.claim = claim
                if claim.link.datagrams.pass_on(frame) or self._queue(claim.link, frame, address, now):
                    is_taken = True
        if not is_taken:
            sender.waste.add(frame, now)

    def _queue(self, link: Link, frame: bytes, address: Any, now: float) -> bool:
        """Queue a frame that is beyond its link's share, and return whether there was room."""
        self._diversions.divert(address, now)
        if link.datagrams.add(frame):
            return True
        link.counters.rejected += 1
        return False

    def _claims_for(self, id: int, host: str) -> list[Claim]:
        claims = [claim for claim in self.claims if claim.id == id and claim.allows(host)]
        if not claims:
            self._hint(host, f"frames with ID {id} come from {host}")
        return claims


class TcpPort:
    """Gives each caller to a waiting link that allows its address."""

    def __init__(self) -> None:
        self.claims: list[Claim] = []
        self.listener: Listener | None = None

    def claims_changed(self) -> None:
        """Do nothing, since a TCP port judges each caller afresh."""

    def admit(self, peer: Address) -> Admission | None:
        """Return the admission of a caller to a waiting link, or None if no link waits for it."""
        for claim in self.claims:
            if claim.link and claim.allows(peer.host):
                link = claim.link
                claim.link = None
                return Admission(link, claim.options.tls, on_failure=link.close)
        if not any(claim.allows(peer.host) for claim in self.claims):
            for claim in self.claims:
                claim.note_stranger(peer.host)
        return None

    def close(self) -> None:
        """Stop listening. Connections that links already have stay open."""
        if self.listener:
            self.listener.close()


class Ports:
    """The open ports of one process or client. A port stays open while anyone has a claim on it."""

    def __init__(self) -> None:
        self._udp: dict[tuple[Address, str | None], UdpPort] = {}
        self._tcp: dict[Address, TcpPort] = {}
        self._lock = asyncio.Lock()

    async def claim_udp(self, address: Address, claim: Claim) -> UdpPort:
        """Add the claim to the UDP port, which is opened if need be. Port 0 gives a socket of its own."""
        interface = claim.options.interface
        async with self._lock:
            port = self._udp.get((address, interface)) or UdpPort(await bind_udp(address, interface))
            bound = address._replace(port=port.socket.getsockname()[1])
            self._udp[(bound, interface)] = port
            port.claims.append(claim)
            port.claims_changed()
        return port

    async def claim_tcp(self, address: Address, claim: Claim) -> TcpPort:
        """Add the claim to the TCP port, which is opened if need be."""
        async with self._lock:
            port = self._tcp.get(address)
            if port is None:
                port = TcpPort()
                port.listener = await Listener.open(address, port.admit)
                self._tcp[address] = port
            port.claims.append(claim)
        return port

    def release(self, port: UdpPort | TcpPort, claim: Claim) -> None:
        """Remove the claim, and close the port if that was its last claim."""
        port.claims.remove(claim)
        port.claims_changed()
        if not port.claims:
            port.close()
            self._udp = {key: kept for key, kept in self._udp.items() if kept is not port}
            self._tcp = {key: kept for key, kept in self._tcp.items() if kept is not port}

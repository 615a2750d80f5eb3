"""Ports on which data sources call in or send, shared by all the links that name them."""

import asyncio
import socket
import ssl
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from c37118.net.address import Address
from c37118.net.endpoint import LinkOptions
from c37118.net.link import NEWER_EDITION, Link
from c37118.net.sockets import Listener, bind_udp, read_datagrams
from c37118.reader import FrameReader

_MOST_SENDERS = 20_000
_MOST_RIVALS = 64
_TAKEOVER = 1.0  # s of silence after which another sender of the same ID may take a link over
_SLICE = 512  # bytes searched between two looks at the clock
_BUDGET = 0.001  # s of searching one datagram, after which its sender is ignored for a while
_REST = 0.05  # s


@dataclass(eq=False)
class Claim:
    """One input's standing interest in a port. `link` is None between two attempts."""

    id: int
    allows: Callable[[str], bool]
    options: LinkOptions
    link: Link | None = None
    sender: Any = None
    heard_at: float = 0.0
    challengers: set[Any] = field(default_factory=set)  # refused since the sender was last heard
    rivals: set[Any] = field(default_factory=set)  # have sent beside it, so they are other devices

    def accepts(self, link: Link, address: Any, now: float) -> bool:
        """One sender at a time. One that follows it is the same device started anew, or its replacement."""
        if address == self.sender:
            if self.challengers and len(self.rivals) < _MOST_RIVALS:
                self.rivals |= self.challengers
                link.collision = link.complaint
            self.challengers.clear()
        elif address in self.rivals or now - self.heard_at < _TAKEOVER:
            if len(self.challengers) < _MOST_RIVALS:
                self.challengers.add(address)
            link.reject(f"{Address(*address[:2])} sends the same ID as {self.sender[0]}; set allow")
            return False
        else:
            self.challengers.clear()
            if self.sender and self.sender[0] != address[0]:
                link.sender_changed()
        self.sender, self.heard_at = address, now
        return True

    def note_stranger(self, host: str) -> None:
        if self.link and not self.allows(host):
            self.link.hint(f"{host} has tried, but is not allowed")


@dataclass
class _Sender:
    reader: FrameReader = field(default_factory=FrameReader)
    claim: Claim | None = None  # the last that it served, which gets the blame for its junk
    ignored_until: float = 0.0


class UdpPort:
    """Routes frames by sender and ID. A frame may span datagrams, as from a serial gateway."""

    def __init__(self, udp: socket.socket) -> None:
        self.socket = udp
        self.close = read_datagrams(udp, self._on_datagram)
        self.claims: list[Claim] = []
        self._senders: dict[Any, _Sender | None] = {}
        self._routes: dict[tuple[Any, bytes], list[Claim]] = {}

    def claims_changed(self) -> None:
        self._routes.clear()
        self._senders = {address: sender for address, sender in self._senders.items() if sender}

    def _on_datagram(self, data: bytes, address: Any) -> None:
        if address not in self._senders:
            if len(self._senders) >= _MOST_SENDERS:
                self._senders.clear()
            self._senders[address] = (
                _Sender() if any(claim.allows(address[0]) for claim in self.claims) else None
            )
            for claim in self.claims if self._senders[address] is None else ():
                claim.note_stranger(address[0])
        sender, now = self._senders[address], time.monotonic()
        if sender is None or now < sender.ignored_until:
            return
        for start in range(0, len(data), _SLICE):
            for frame in sender.reader.feed(data[start : start + _SLICE]):
                self._route(frame, address, sender, now)
            if sender.reader.is_searching and start and time.monotonic() - now > _BUDGET + len(data) * 1e-7:
                sender.ignored_until = time.monotonic() + _REST
                break
        if sender.reader.junk_bytes or sender.reader.unsupported:
            self._blame(sender, address[0])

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
        if (claims := self._routes.get(key)) is None:
            if len(self._routes) >= _MOST_SENDERS:
                self._routes.clear()
            id = int.from_bytes(key[1])
            claims = self._routes[key] = [c for c in self.claims if c.id == id and c.allows(address[0])]
            if not claims:
                self._hint(address[0], f"frames with ID {id} come from {address[0]}")
        for claim in claims:
            if claim.link and claim.accepts(claim.link, address, now):
                sender.claim = claim
                claim.link.on_frames([frame])


class TcpPort:
    """Gives each caller to a waiting link that allows its address."""

    def __init__(self) -> None:
        self.claims: list[Claim] = []
        self.listener: Listener | None = None

    def claims_changed(self) -> None:
        pass

    def admit(
        self, peer: Address
    ) -> tuple[asyncio.Protocol, ssl.SSLContext | None, Callable[[str], None]] | None:
        for claim in self.claims:
            if claim.link and claim.allows(peer.host):
                link, claim.link = claim.link, None
                return link, claim.options.tls, link.close
        if not any(claim.allows(peer.host) for claim in self.claims):
            for claim in self.claims:
                claim.note_stranger(peer.host)
        return None

    def close(self) -> None:
        if self.listener:
            self.listener.close()


class Ports:
    """A port stays open for as long as anyone has a claim on it."""

    def __init__(self) -> None:
        self._udp: dict[tuple[Address, str | None], UdpPort] = {}
        self._tcp: dict[Address, TcpPort] = {}
        self._lock = asyncio.Lock()

    async def claim_udp(self, address: Address, claim: Claim) -> UdpPort:
        """Port 0 gives a socket of one's own."""
        key = (address, claim.options.interface)
        async with self._lock:
            port = self._udp.get(key) or UdpPort(await bind_udp(*key))
            self._udp[(address._replace(port=port.socket.getsockname()[1]), key[1])] = port
            port.claims.append(claim)
            port.claims_changed()
        return port

    async def claim_tcp(self, address: Address, claim: Claim) -> TcpPort:
        async with self._lock:
            if (port := self._tcp.get(address)) is None:
                port = TcpPort()
                port.listener = await Listener.open(address, port.admit)
                self._tcp[address] = port
            port.claims.append(claim)
        return port

    def release(self, port: UdpPort | TcpPort, claim: Claim) -> None:
        port.claims.remove(claim)
        port.claims_changed()
        if not port.claims:
            port.close()
            self._udp = {key: kept for key, kept in self._udp.items() if kept is not port}
            self._tcp = {key: kept for key, kept in self._tcp.items() if kept is not port}

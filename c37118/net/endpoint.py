"""Kinds of link, and their options. One URL describes a link to both of its ends."""

import ipaddress
import ssl
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple
from urllib.parse import parse_qsl, urlsplit

from c37118.envelope import MAX_FRAME
from c37118.net.address import DEFAULT_PORT, Address, parse_address

TCP = "tcp"
TCP_PUSH = "tcp-push"
UDP = "udp"
UDP_PUSH = "udp-push"
SERIAL = "serial"
SCHEMES = (TCP, TCP_PUSH, UDP, UDP_PUSH, SERIAL)

MAX_DATAGRAM = 65507  # bytes
_UDP_PORT = 4713
_DEFAULT_BAUD = 115_200

Network = ipaddress.IPv4Network | ipaddress.IPv6Network


class Endpoint(NamedTuple):
    """A link's kind and address.

    With `tcp` and `udp` the address is the data source's. With the two `-push` kinds it is the receiver's.
    """

    scheme: str
    address: Address  # of a serial port: its path and baud rate

    def __str__(self) -> str:
        if self.scheme == SERIAL:
            return f"serial://{self.address.host}?baud={self.address.port}"
        return f"{self.scheme}://{self.address}"

    @property
    def is_datagram(self) -> bool:
        """Whether the link itself runs on UDP. A separate `data_url` does not count."""
        return self.scheme in (UDP, UDP_PUSH)


def parse_endpoint(url: str) -> Endpoint:
    """Read a link's URL, or raise ValueError. An address without a scheme means TCP."""
    scheme = url.strip().partition("://")[0].lower() if "://" in url else TCP
    if scheme not in SCHEMES:
        raise ValueError(
            f"{scheme}:// is not supported; write an address like tcp://HOST:PORT ({', '.join(SCHEMES)})"
        )
    if scheme == SERIAL:
        return _parse_serial(url)
    default_port = _UDP_PORT if scheme in (UDP, UDP_PUSH) else DEFAULT_PORT
    return Endpoint(scheme, parse_address(url, scheme, default_port))


def _parse_serial(url: str) -> Endpoint:
    parts = urlsplit(url.strip())
    query = dict(parse_qsl(parts.query))
    baud = query.pop("baud", str(_DEFAULT_BAUD))
    if parts.netloc or not parts.path or query or not baud.isdecimal() or not 0 < int(baud) < 2**31:
        raise ValueError(f"{url!r} is not an address like serial:///dev/ttyS0?baud={_DEFAULT_BAUD}")
    return Endpoint(SERIAL, Address(parts.path, int(baud)))


def parse_networks(texts: Iterable[str]) -> tuple[Network, ...]:
    """Read addresses and networks such as 192.0.2.0/24, or raise ValueError."""
    try:
        return tuple(ipaddress.ip_network(text.strip(), strict=False) for text in texts)
    except ValueError as error:
        raise ValueError(f"{error}; write addresses like 192.0.2.7 or 192.0.2.0/24") from None


def is_multicast(host: str) -> bool:
    """Return whether the host is the address of a multicast group. A host name is not looked up."""
    try:
        return ipaddress.ip_address(host).is_multicast
    except ValueError:
        return False


@dataclass(frozen=True)
class LinkOptions:
    """The settings of a link that its URL does not give. See docs/links.md."""

    data_url: str | None = None  # udp://HOST:PORT, where data goes while commands use the link itself
    allow: Sequence[str] | None = None  # addresses and networks that may connect or send
    tls: ssl.SSLContext | None = None
    tls_name: str | None = None  # to expect in the certificate, if not the URL's host
    interface: str | None = None  # for multicast, by name; loopback when None
    ttl: int = 1  # of multicast datagrams; 1 keeps them on the local network
    spontaneous: bool = False  # data flows without commands; implied by udp-push
    config_interval: float = 10.0  # s between the configurations of a spontaneous stream
    send_cfg3: bool = False  # repeat CFG-3 rather than CFG-2
    openpdc_fragments: bool = False  # send a large CFG-3 in openPDC's way
    commands_per_second: float = 20.0  # from each client
    keep_data_on: bool = False  # data goes on to `data_url` after a client has closed its command link

    @cached_property
    def _networks(self) -> tuple[Network, ...]:
        return parse_networks(self.allow or ())

    @cached_property
    def data_address(self) -> Address | None:
        """The host and port of `data_url`, or None if the data uses the link itself."""
        return parse_address(self.data_url, UDP, _UDP_PORT) if self.data_url else None

    def allows(self, host: str, by_default: bool = True) -> bool:
        """Return whether a peer at this IP address may connect or send.

        Without an `allow` list, loopback is allowed, and `by_default` decides for every other address.
        """
        address = ipaddress.ip_address(host.partition("%")[0])
        address = getattr(address, "ipv4_mapped", None) or address
        if self.allow is None:
            return by_default or address.is_loopback
        return any(address in network for network in self._networks)

    def check(self, endpoint: Endpoint) -> None:
        """Raise ValueError for options that this kind of link cannot honour."""
        if self.tls and (endpoint.scheme not in (TCP, TCP_PUSH) or self.data_url):
            raise ValueError("TLS needs a TCP link that carries the data too")
        if self.data_address and endpoint.scheme in (UDP_PUSH, SERIAL):
            raise ValueError(f"a {endpoint.scheme} link has no separate data address")
        if self.spontaneous and (endpoint.scheme == UDP or self.data_url):
            raise ValueError("for spontaneous UDP, write udp-push://")
        if is_multicast(endpoint.address.host) and endpoint.scheme != UDP_PUSH:
            raise ValueError("a multicast group needs udp-push://, or data_url")
        if self.openpdc_fragments and endpoint.is_datagram:
            raise ValueError("openpdc_fragments needs TCP or serial")
        if self.keep_data_on and (endpoint.scheme != TCP or not self.data_url):
            raise ValueError("keep_data_on needs tcp:// for the commands, and data_url")
        parse_networks(self.allow or ())

    def frame_limit(self, endpoint: Endpoint) -> int:
        """Return the size in bytes of the largest data frame that the link can carry."""
        return MAX_DATAGRAM if endpoint.is_datagram or self.data_url else MAX_FRAME

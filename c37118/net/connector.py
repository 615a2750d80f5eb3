"""The receiving end of each kind of link: gives a `Link` its transport."""

import asyncio
import contextlib
import math
import socket
from collections.abc import AsyncIterator
from functools import partial

from c37118.errors import LinkError
from c37118.net.address import Address, describe_os_error
from c37118.net.endpoint import (
    SERIAL,
    TCP,
    TCP_PUSH,
    UDP,
    UDP_PUSH,
    LinkOptions,
    is_multicast,
    parse_endpoint,
)
from c37118.net.link import Link
from c37118.net.link_machine import Traits
from c37118.net.ports import Claim, Ports, TcpPort, UdpPort
from c37118.net.sockets import DatagramPeer, dial, open_serial, resolve

_BITS_PER_BYTE = 10  # on a serial line, with the start and stop bits


@contextlib.asynccontextmanager
async def _opening(timeout: float | None) -> AsyncIterator[None]:
    """Limit an attempt to `timeout` seconds, and raise its failure as LinkError."""
    try:
        async with asyncio.timeout(timeout):
            yield
    except TimeoutError:
        raise LinkError(f"no answer in {timeout:g} s" if timeout else "no answer") from None
    except OSError as error:
        raise LinkError(describe_os_error(error)) from None


class Connector:
    """Connects one link after another to the same source, and keeps its ports open between the links."""

    def __init__(self, url: str, id: int, options: LinkOptions, ports: Ports) -> None:
        self.endpoint = parse_endpoint(url)
        options.check(self.endpoint)
        #: Whether the source makes the first move, so that there is no point in backing off.
        self.only_waits = self.endpoint.scheme in (TCP_PUSH, UDP_PUSH)
        self._id = id
        self._options = options
        self._ports = ports
        self._claims: dict[str, tuple[UdpPort | TcpPort, Claim]] = {}  # by scheme
        self._source_host = ""  # where the commands go

    async def connect(self, link: Link, timeout: float) -> None:
        """Give the link its transport within `timeout` seconds, or raise LinkError.

        On a link that the source starts, there is no time limit.
        """
        scheme, address = self.endpoint
        options = self._options
        traits = Traits(
            is_spontaneous=scheme == UDP_PUSH or options.spontaneous,
            is_lossy=self.endpoint.is_datagram or scheme == SERIAL,
            has_separate_data=scheme in (TCP, TCP_PUSH) and options.data_address is not None,
            bytes_per_second=address.port / _BITS_PER_BYTE if scheme == SERIAL else math.inf,
        )
        link.prepare(traits, options.openpdc_fragments)
        if scheme == TCP and traits.has_separate_data:
            link.redial = partial(self._redial, link, timeout)
        try:
            async with _opening(None if self.only_waits else timeout):
                await self._open(link)
        except LinkError:
            link.close()
            raise

    async def _redial(self, link: Link, timeout: float) -> None:
        """Open the command link again, to the very host whose data is in use."""
        async with _opening(timeout):
            await dial(link, self.endpoint.address._replace(host=self._source_host), self._options)

    async def _open(self, link: Link) -> None:
        scheme, address = self.endpoint
        if scheme == TCP:
            await dial(link, address, self._options)
        elif scheme == SERIAL:
            await open_serial(link, address)
        elif scheme == UDP:
            await self._command_by_udp(link)
        else:
            await self._listen(link, scheme, address)
            if scheme == TCP_PUSH:
                await link.wait_for_caller()
        if self._options.data_address and scheme != UDP:
            self._set_source(link.peer_host)
            await self._listen(link, UDP_PUSH, self._options.data_address)

    async def _command_by_udp(self, link: Link) -> None:
        """Send commands from the port on which data is expected, since most devices answer to the sender."""
        family, source = await resolve(self.endpoint.address)
        self._set_source(source[0])
        with socket.socket(family, socket.SOCK_DGRAM) as probe:  # sends nothing: it only asks for the route
            probe.connect(source)
            local = Address(probe.getsockname()[0], 0)
        data_address = self._options.data_address
        if data_address and is_multicast(data_address.host):
            await self._listen(link, UDP_PUSH, data_address)
        elif data_address:
            local = data_address
        port = await self._listen(link, UDP, local)
        assert isinstance(port, UdpPort)
        _, claim = self._claims[UDP]
        claim.senders.command_port = source
        link.connection_made(DatagramPeer(port.socket, source, link, on_error=lambda: None))

    def _set_source(self, host: str) -> None:
        if host != self._source_host:
            self._source_host = host
            for port, _ in self._claims.values():
                port.claims_changed()

    def _allows(self, host: str) -> bool:
        """Return whether a host may send data. With no list, data must come from where the commands go."""
        if self._options.allow is None and self._source_host:
            return host == self._source_host
        return self._options.allows(host)

    async def _listen(self, link: Link, scheme: str, address: Address) -> UdpPort | TcpPort:
        """Return the port for this scheme, and have what it receives for our ID passed to the link."""
        if scheme not in self._claims:
            try:
                self._claims[scheme] = await self._claim(scheme, address)
            except OSError as error:
                raise OSError(f"cannot listen on {address}: {describe_os_error(error)}") from None
        port, claim = self._claims[scheme]
        claim.link = link
        return port

    async def _claim(self, scheme: str, address: Address) -> tuple[UdpPort | TcpPort, Claim]:
        if scheme == TCP_PUSH:
            claim = Claim(self._id, self._options.allows, self._options)
            return await self._ports.claim_tcp(address, claim), claim
        claim = Claim(self._id, self._allows, self._options)
        return await self._ports.claim_udp(address, claim), claim

    def close(self) -> None:
        """Give up this connector's ports. Each port closes unless another connector uses it."""
        for port, claim in self._claims.values():
            self._ports.release(port, claim)
        self._claims.clear()

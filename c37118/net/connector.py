"""The receiving end of each kind of link: gives a `Link` its transport."""

import asyncio
import socket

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


class Connector:
    """Outlives its links, and keeps its ports open between them until `close`."""

    def __init__(self, url: str, id: int, options: LinkOptions, ports: Ports) -> None:
        self.endpoint = parse_endpoint(url)
        options.check(self.endpoint)
        #: Whether the source makes the first move, so that there is no point in backing off.
        self.only_waits = self.endpoint.scheme in (TCP_PUSH, UDP_PUSH)
        self._id = id
        self._options = options
        self._ports = ports
        self._claims: dict[str, tuple[UdpPort | TcpPort, Claim]] = {}
        self._source_host = ""

    async def connect(self, link: Link, timeout: float) -> None:
        """Raises LinkError. For a link that the source starts, it waits without a limit."""
        scheme, address = self.endpoint
        options = self._options
        traits = Traits(
            is_spontaneous=scheme == UDP_PUSH or options.spontaneous,
            is_lossy=self.endpoint.is_datagram or scheme == SERIAL,
        )
        link.prepare(traits, options.openpdc_fragments)
        try:
            async with asyncio.timeout(None if self.only_waits else timeout):
                if scheme == TCP:
                    await dial(link, address, options)
                elif scheme == SERIAL:
                    await open_serial(link, address)
                elif scheme == UDP:
                    await self._command_by_udp(link)
                else:
                    (await self._claim(scheme, address))[1].link = link
                    if scheme == TCP_PUSH:
                        await link.wait_for_caller()
                if options.data_address and scheme != UDP:
                    self._set_source(link.peer_host)
                    (await self._claim(UDP_PUSH, options.data_address))[1].link = link
        except TimeoutError:
            link.close()
            raise LinkError(f"no answer in {timeout:g} s") from None
        except OSError as error:
            link.close()
            raise LinkError(describe_os_error(error)) from None

    async def _command_by_udp(self, link: Link) -> None:
        """Commands leave from the port on which data is expected, since most devices answer to the sender."""
        family, source = await resolve(self.endpoint.address)
        self._set_source(source[0])
        with socket.socket(family, socket.SOCK_DGRAM) as probe:  # sends nothing: it only asks for the route
            probe.connect(source)
            local = Address(probe.getsockname()[0], 0)
        data = self._options.data_address
        if data and is_multicast(data.host):
            (await self._claim(UDP_PUSH, data))[1].link = link
        port, claim = await self._claim(UDP, local if data is None or is_multicast(data.host) else data)
        assert isinstance(port, UdpPort)
        claim.link = link
        link.connection_made(DatagramPeer(port.socket, source, link, lambda: None))

    def _set_source(self, host: str) -> None:
        if host != self._source_host:
            self._source_host = host
            for port, _ in self._claims.values():
                port.claims_changed()

    def _allows(self, host: str) -> bool:
        """With no list, data must come from where the commands go."""
        if self._options.allow is None and self._source_host:
            return host == self._source_host
        return self._options.allows(host)

    async def _claim(self, scheme: str, address: Address) -> tuple[UdpPort | TcpPort, Claim]:
        if scheme not in self._claims:
            is_tcp = scheme == TCP_PUSH
            claim = Claim(self._id, self._options.allows if is_tcp else self._allows, self._options)
            try:
                port = await (self._ports.claim_tcp if is_tcp else self._ports.claim_udp)(address, claim)
            except OSError as error:
                raise OSError(f"cannot listen on {address}: {describe_os_error(error)}") from None
            self._claims[scheme] = (port, claim)
        return self._claims[scheme]

    def close(self) -> None:
        for port, claim in self._claims.values():
            self._ports.release(port, claim)
        self._claims.clear()

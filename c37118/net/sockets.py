"""Opening sockets and serial ports. Every failure here is raised as OSError."""

import asyncio
import contextlib
import ipaddress
import logging
import socket
import ssl
import struct
from collections.abc import Callable
from typing import Any, NamedTuple

from c37118.net.address import Address, describe_os_error
from c37118.net.endpoint import LinkOptions

log = logging.getLogger("c37118")

_UDP_BUFFER = 4 << 20  # bytes; the kernel may grant less
_HANDSHAKE_TIMEOUT = 5.0  # s, for TLS
_DATAGRAMS_IN_A_ROW = 64  # from one socket, before the others get their turn


async def resolve(address: Address) -> tuple[socket.AddressFamily, Any]:
    """Look up an address, and return its family and socket address. IPv4 is taken where a name has both."""
    found = await asyncio.get_running_loop().getaddrinfo(*address, type=socket.SOCK_DGRAM)
    choices = [(family, resolved) for family, _, _, _, resolved in found]
    for family, resolved in choices:
        if family == socket.AF_INET:
            return family, resolved
    return choices[0]


def _ip_of(resolved: Any) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    """Return the IP address of a socket address, without the zone that may follow an IPv6 address."""
    return ipaddress.ip_address(resolved[0].partition("%")[0])


async def bind_udp(address: Address, interface: str | None) -> socket.socket:
    """Return a UDP socket bound to the address. It joins the multicast group, if the address is a group."""
    family, resolved = await resolve(address)
    with contextlib.ExitStack() as on_error:
        udp = on_error.enter_context(_udp_socket(family))
        group = _ip_of(resolved)
        if group.is_multicast:
            index = socket.if_nametoindex(interface or "lo")
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            if family == socket.AF_INET:
                udp.setsockopt(
                    socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, struct.pack("4s4xi", group.packed, index)
                )
            else:
                udp.setsockopt(
                    socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, struct.pack("16sI", group.packed, index)
                )
                host, port, flow, _ = resolved
                resolved = (host, port, flow, index)
        udp.bind(resolved)
        on_error.pop_all()
    return udp


async def udp_sender(address: Address, options: LinkOptions) -> tuple[socket.socket, Any]:
    """Return a UDP socket that can send to the address, and the socket address for its `sendto`."""
    family, resolved = await resolve(address)
    with contextlib.ExitStack() as on_error:
        udp = on_error.enter_context(_udp_socket(family))
        if _ip_of(resolved).is_multicast:
            index = socket.if_nametoindex(options.interface or "lo")
            if family == socket.AF_INET:
                source = socket.inet_aton("0.0.0.0" if options.interface else "127.0.0.1")
                udp.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, struct.pack("4x4si", source, index))
                udp.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, options.ttl)
            else:
                udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, index)
                udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, options.ttl)
        elif family == socket.AF_INET:
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        on_error.pop_all()
    return udp, resolved


def _udp_socket(family: socket.AddressFamily) -> socket.socket:
    udp = socket.socket(family, socket.SOCK_DGRAM)
    udp.setblocking(False)
    udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _UDP_BUFFER)
    return udp


async def dial(protocol: asyncio.Protocol, address: Address, options: LinkOptions) -> None:
    """Open a TCP connection for the protocol, with TLS if the options have it."""
    name = (options.tls_name or address.host) if options.tls else None
    await asyncio.get_running_loop().create_connection(
        lambda: protocol, *address, ssl=options.tls, server_hostname=name
    )


async def open_serial(protocol: asyncio.Protocol, address: Address) -> None:
    """Open a serial port for the protocol alone. The address holds the path and the baud rate."""
    from serial_asyncio_fast import create_serial_connection

    loop = asyncio.get_running_loop()
    try:
        await create_serial_connection(
            loop, lambda: protocol, address.host, baudrate=address.port, exclusive=True
        )
    except ValueError as error:  # a baud rate that the port cannot do
        raise OSError(str(error)) from None
    await asyncio.sleep(0)  # the serial transport calls connection_made in the loop's next turn


class Admission(NamedTuple):
    """How to serve a peer that may come in."""

    protocol: asyncio.Protocol
    tls: ssl.SSLContext | None
    on_failure: Callable[[str], None]  # called with the reason, if the TLS handshake fails


Admit = Callable[[Address], Admission | None]  # None refuses the peer


class Listener:
    """A TCP port that asks `admit` about a peer before any TLS handshake, so that strangers cost nothing."""

    def __init__(self, listening: socket.socket, admit: Admit) -> None:
        self.port: int = listening.getsockname()[1]
        self._socket = listening
        self._admit = admit
        self._loop = asyncio.get_running_loop()
        self._handshakes: set[asyncio.Task[None]] = set()
        self._listen()

    @classmethod
    async def open(cls, address: Address, admit: Admit) -> "Listener":
        """Return a listener on the address. Port 0 takes any free port, which `port` then gives."""
        family, resolved = await resolve(address)
        listening = socket.create_server(resolved, family=family, backlog=1024)
        listening.setblocking(False)
        return cls(listening, admit)

    def _listen(self) -> None:
        if self._socket.fileno() >= 0:
            self._loop.add_reader(self._socket.fileno(), self._accept)

    def _accept(self) -> None:
        try:
            connection, peer = self._socket.accept()
        except (BlockingIOError, ConnectionAbortedError):
            return
        except OSError as error:  # out of descriptors, most likely
            log.warning("cannot accept a connection: %s", describe_os_error(error))
            self._loop.remove_reader(self._socket.fileno())
            self._loop.call_later(1.0, self._listen)
            return
        admission = self._admit(Address(*peer[:2]))
        if admission is None:
            connection.close()
            return
        task = self._loop.create_task(self._connect(connection, admission))
        self._handshakes.add(task)
        task.add_done_callback(self._handshakes.discard)

    async def _connect(self, connection: socket.socket, admission: Admission) -> None:
        protocol, tls, on_failure = admission
        timeout = _HANDSHAKE_TIMEOUT if tls else None
        try:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await self._loop.connect_accepted_socket(
                lambda: protocol, connection, ssl=tls, ssl_handshake_timeout=timeout
            )
        except OSError as error:
            connection.close()
            on_failure(describe_os_error(error) or "it hung up during the TLS handshake")

    def close(self) -> None:
        """Stop listening, and cancel the TLS handshakes that are under way."""
        self._loop.remove_reader(self._socket.fileno())
        self._socket.close()
        for task in self._handshakes:
            task.cancel()


class DatagramPeer(asyncio.Transport):
    """One peer of a UDP socket, made to look like a connection."""

    def __init__(
        self, udp: socket.socket, address: Any, protocol: asyncio.Protocol, on_error: Callable[[], None]
    ) -> None:
        super().__init__({"peername": address})
        self._udp = udp
        self._address = address
        self._protocol = protocol
        self._on_error = on_error
        self._closed = False

    def write(self, data: bytes | bytearray | memoryview) -> None:
        """Send each of the frames in a datagram of its own, and call `on_error` for each that fails."""
        start = 0
        while start < len(data):
            end = start + (int.from_bytes(data[start + 2 : start + 4]) or len(data))
            try:
                self._udp.sendto(data[start:end], self._address)
            except OSError:
                self._on_error()
            start = end

    def is_closing(self) -> bool:
        """Return whether `close` has been called."""
        return self._closed

    def close(self) -> None:
        """Tell the protocol that the connection is lost. The socket stays open for its other peers."""
        if not self._closed:
            self._closed = True
            asyncio.get_running_loop().call_soon(self._protocol.connection_lost, None)

    def abort(self) -> None:
        """Close, since there is nothing unsent to discard."""
        self.close()

    def get_write_buffer_size(self) -> int:
        """Return 0, since a datagram is sent or dropped at once."""
        return 0

    def set_write_buffer_limits(self, high: int | None = None, low: int | None = None) -> None:
        """Do nothing, since there is no write buffer."""

    def pause_reading(self) -> None:
        """Do nothing, since other peers share the socket."""

    def resume_reading(self) -> None:
        """Do nothing, since reading is never paused."""


def read_datagrams(
    udp: socket.socket, on_datagram: Callable[[bytes, Any], None], in_a_row: int = _DATAGRAMS_IN_A_ROW
) -> Callable[[], None]:
    """Pass each datagram and its sender to `on_datagram`. Return a function that closes the socket."""
    loop = asyncio.get_running_loop()

    def read() -> None:
        for _ in range(in_a_row):
            try:
                data, sender = udp.recvfrom(65535)
            except OSError:
                return
            on_datagram(data, sender)

    def close() -> None:
        if udp.fileno() >= 0:
            loop.remove_reader(udp.fileno())
            udp.close()

    loop.add_reader(udp.fileno(), read)
    return close

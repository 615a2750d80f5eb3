"""Accepts the HTTP port's connections, and bounds their number and their time.

Each connection takes a file descriptor, and the PMUs' links and the archive need descriptors too. So a
connection is counted from the moment it is accepted, before any TLS handshake, and two rules hold:

- A connection has a deadline. Only a request that passes `allow` and the token moves the deadline.
- When there are too many connections, the least useful is closed. A new client that is allowed is never
  turned away, so idle connections cannot keep a health check out.
"""

import asyncio
import errno
import resource
import socket
import ssl
import struct
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import NoReturn

from aiohttp import web

from c37118.net.address import Address

_MOST = 128  # connections
_SHARE_OF_DESCRIPTORS = 0.25  # of the process's limit, where that gives fewer
_FIRST_REQUEST = 10.0  # s for the TLS handshake and the first request's headers
_NEXT_REQUEST = 30.0  # s from one request to the next, the reading of the answer included
_BACKLOG = 1024  # connections that wait in the kernel, where they take no descriptor
_RETRY = 0.1  # s after a failed accept
_NO_LINGER = struct.pack("ii", 1, 0)


@dataclass(eq=False)
class _Connection:
    socket: socket.socket
    host: str
    is_allowed: bool
    used_at: float  # monotonic time of its opening, or of its last request
    deadline: asyncio.TimerHandle
    is_being_answered: bool = False

    @property
    def is_closed(self) -> bool:
        return self.socket.fileno() < 0


class Connections:
    """The connections of one HTTP listener. `allows` tells whether an address may ask."""

    def __init__(self, allows: Callable[[str], bool], tls: ssl.SSLContext | None) -> None:
        self._allows = allows
        self._tls = tls
        self._listening: list[socket.socket] = []
        self._accepting: list[asyncio.Task[NoReturn]] = []
        self._starting: set[asyncio.Task[None]] = set()
        self._open: dict[asyncio.Protocol, _Connection] = {}  # by the handler of its requests

    async def listen(self, address: Address, make_handler: Callable[[], asyncio.Protocol]) -> int:
        """Accept connections on each address of the host, and return the port. Raises OSError."""
        found = await asyncio.get_running_loop().getaddrinfo(*address, type=socket.SOCK_STREAM)
        families = {place: family for family, *_, place in found}
        for place, family in families.items():
            try:
                listener = socket.create_server(place, family=family, backlog=_BACKLOG)
            except OSError as error:
                if error.errno == errno.EAFNOSUPPORT and len(families) > 1:  # "localhost" without IPv6
                    continue
                raise
            listener.setblocking(False)
            self._listening.append(listener)
            self._accepting.append(asyncio.create_task(self._keep_accepting(listener, make_handler)))
        if not self._listening:
            raise OSError(errno.EAFNOSUPPORT, "this host has no such kind of address")
        return int(self._listening[0].getsockname()[1])

    @contextmanager
    def answering(self, request: web.Request) -> Iterator[None]:
        """Move the deadline of the request's connection, and prefer it while the answer is being made."""
        connection = self._open.get(request.protocol)
        if connection is None:  # it was closed with this request already read
            raise web.HTTPRequestTimeout
        connection.used_at = time.monotonic()
        connection.deadline.cancel()
        connection.deadline = asyncio.get_running_loop().call_later(
            _NEXT_REQUEST, self._end, request.protocol
        )
        connection.is_being_answered = True
        try:
            yield
        finally:
            connection.is_being_answered = False

    async def stop_listening(self) -> None:
        """Give up the port. The open connections go on."""
        for task in self._accepting:
            task.cancel()
        await asyncio.gather(*self._accepting, return_exceptions=True)
        for listener in self._listening:
            listener.close()

    async def close(self) -> None:
        """End the connections that are still open."""
        for handler in list(self._open):
            self._end(handler)
        await asyncio.gather(*self._starting)

    async def _keep_accepting(
        self, listener: socket.socket, make_handler: Callable[[], asyncio.Protocol]
    ) -> NoReturn:
        loop = asyncio.get_running_loop()
        while True:
            try:
                accepted, (host, *_) = await loop.sock_accept(listener)
            except OSError:  # no descriptor is free, or the client has gone again
                await asyncio.sleep(_RETRY)
                continue
            handler = make_handler()
            deadline = loop.call_later(_FIRST_REQUEST, self._end, handler)
            self._open[handler] = _Connection(accepted, host, self._allows(host), time.monotonic(), deadline)
            self._make_room_for(handler)
            task = asyncio.create_task(self._start(accepted, handler))
            self._starting.add(task)
            task.add_done_callback(self._starting.discard)
            await asyncio.sleep(0)  # a crowd must not hold up the stream

    async def _start(self, accepted: socket.socket, handler: asyncio.Protocol) -> None:
        with suppress(OSError):  # a failed handshake, after which the event loop closes the socket
            await asyncio.get_running_loop().connect_accepted_socket(lambda: handler, accepted, ssl=self._tls)

    def _make_room_for(self, newcomer: asyncio.Protocol) -> None:
        for handler, connection in list(self._open.items()):
            if connection.is_closed:
                self._end(handler)
        descriptors, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        while len(self._open) > max(1, min(_MOST, descriptors * _SHARE_OF_DESCRIPTORS)):
            self._end(self._least_useful(newcomer))

    def _least_useful(self, newcomer: asyncio.Protocol) -> asyncio.Protocol:
        """Choose from the addresses that are shut out, or else from the address with the most connections."""
        per_host = Counter(connection.host for connection in self._open.values())

        def usefulness(handler: asyncio.Protocol) -> tuple[bool, bool, int, bool, float]:
            connection = self._open[handler]
            return (
                connection.is_allowed,
                handler is newcomer,
                -per_host[connection.host],
                connection.is_being_answered,
                connection.used_at,
            )

        return min(self._open, key=usefulness)

    def _end(self, handler: asyncio.Protocol) -> None:
        connection = self._open.pop(handler)
        connection.deadline.cancel()
        # Closing its transport would wait for the client to read. After a shutdown, the event loop meets an
        # error in whatever it is waiting for, and closes the socket at once.
        with suppress(OSError):
            connection.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _NO_LINGER)
            connection.socket.shutdown(socket.SHUT_RDWR)

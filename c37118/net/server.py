"""Serves one stream over any kind of link.

Every client is a `Subscriber`, whatever the link. On TCP, each accepted connection is a subscriber. On
commanded UDP, each address that sends a command is one. On the links that the server opens itself
(`udp-push`, `tcp-push` and serial) there is a single subscriber. With a `data_url`, the subscribers get
only replies, and each data frame goes once to that address while any subscriber has data on.

With `keep_data_on`, a client that closes its connection with data on leaves a *stand-in*: a subscriber
that keeps data on until the same host turns it off, and sends each new configuration along with the data.
"""

import asyncio
import contextlib
import logging
import socket
from binascii import crc_hqx
from typing import Any, Self

from c37118.codec import encode_config_frame
from c37118.config import Config
from c37118.data_codec import DataCodec, check_data_size
from c37118.envelope import CRC_START
from c37118.errors import EncodeError, LinkError
from c37118.frames import ConfigFrame, DataFrame, FrameType
from c37118.net.address import Address, describe_os_error
from c37118.net.backoff import next_delay
from c37118.net.endpoint import SERIAL, TCP, UDP, UDP_PUSH, LinkOptions, parse_endpoint
from c37118.net.served_stream import ServedStream
from c37118.net.sockets import (
    Admission,
    DatagramPeer,
    Listener,
    bind_udp,
    dial,
    open_serial,
    read_datagrams,
    udp_sender,
)
from c37118.net.subscriber import FRAGMENTS_ADVICE, Subscriber

log = logging.getLogger("c37118")

_DIAL_TIMEOUT = 5.0  # s
_LONGEST_COMMAND = 512  # bytes in a datagram


class Server:
    """Answers commands, and sends each published frame to the clients that have turned data on.

        async with Server("tcp://127.0.0.1:4712", config) as server:
            server.publish(frame)

    A client that does not keep up has a queue of `queue_size` frames; beyond that its oldest
    frames go, counted in `dropped`. With no `config` yet, requests wait for `configure`.
    """

    def __init__(
        self,
        url: str,
        config: Config | None = None,
        *,
        header: str = "",
        queue_size: int = 256,
        max_clients: int = 256,
        options: LinkOptions | None = None,
    ) -> None:
        self._options = options or LinkOptions()
        self._stream = ServedStream(parse_endpoint(url), self._options, header, queue_size)
        self._options.check(self._stream.endpoint)
        self._max_clients = max_clients
        self._codec: DataCodec | None = None
        self._cleanup = contextlib.ExitStack()
        self._data_peer: DatagramPeer | None = None
        self._data_route: tuple[socket.socket, Any] | None = None  # the socket and the destination
        self._stand_ins: dict[str, Subscriber] = {}  # by host, oldest first
        self._subscribers: dict[Subscriber, None] = {}  # a set that keeps the order of arrival
        self._udp_clients: dict[Any, Subscriber] = {}  # by address, in the order of their last commands
        if config is not None:
            self.configure(config)

    @property
    def url(self) -> str:
        """The link's URL. Once the server is started, the real port stands in place of port 0."""
        return str(self._stream.endpoint)

    @property
    def config(self) -> Config | None:
        """The configuration that clients get, or None before the first `configure`."""
        return self._stream.config

    @property
    def clients(self) -> list[dict[str, object]]:
        """A snapshot of each client: `address`, `data_on`, `config`, `queued` and `dropped`."""
        return [subscriber.snapshot() for subscriber in self._subscribers]

    @property
    def data_to(self) -> list[str]:
        """The `udp://` addresses that data frames go to. On commanded UDP, the clients that have data on."""
        scheme, address = self._stream.endpoint
        if data_address := self._options.data_address:
            return [f"{UDP}://{data_address}"]
        if scheme == UDP_PUSH:
            return [f"{UDP}://{address}"]
        if scheme == UDP:
            return [f"{UDP}://{client['address']}" for client in self.clients if client["data_on"]]
        return []

    @property
    def sent(self) -> int:
        """The number of data frames sent or queued, summed over the clients."""
        return self._stream.sent

    @property
    def dropped(self) -> int:
        """The number of frames lost to a full queue, or as datagrams that could not be sent."""
        return self._stream.dropped

    @property
    def refused(self) -> int:
        """The number of peers that were not allowed, were too many, or failed the TLS handshake."""
        return self._stream.refused

    @property
    def ignored(self) -> int:
        """The number of commands with a foreign ID, of an unknown kind, or beyond the rate limit."""
        return self._stream.ignored

    @property
    def problem(self) -> str:
        """Why a link that the server has to open itself is down, or a client may not start. Else empty."""
        if host := self._stream.stuck_host:
            return f"{host} got its CFG-3 in fragments, and has not turned data on; {FRAGMENTS_ADVICE}"
        return self._stream.problem

    def check(self, config: Config) -> None:
        """Raise EncodeError if this link cannot carry a stream with this configuration."""
        check_data_size(config, self._options.frame_limit(self._stream.endpoint))
        encode_config_frame(ConfigFrame(config, FrameType.CFG3))

    def configure(self, config: Config) -> None:
        """Change the configuration. Each client gets it, in the kind it asked for, before any new data."""
        self.check(config)
        self._codec = None
        self._stream.set_config(config)
        for subscriber in list(self._subscribers):
            subscriber.config_changed()

    def publish(self, frame: DataFrame | bytes) -> None:
        """Send a data frame, which may be encoded already. Never blocks."""
        stream = self._stream
        if isinstance(frame, DataFrame):
            if stream.config is None:
                raise EncodeError("the server has no configuration yet")
            self._codec = self._codec or DataCodec(stream.config)
            frame = self._codec.encode(frame)
        if self._data_peer is None:
            for subscriber in self._subscribers:
                if subscriber.data_on:
                    stream.sent += 1
                    stream.dropped += subscriber.send_data(frame)
        elif any(subscriber.data_on for subscriber in self._subscribers):
            stream.sent += 1
            self._data_peer.write(frame)

    async def __aenter__(self) -> Self:
        try:
            await self._open()
        except OSError as error:
            self._cleanup.close()
            verb = "listen on" if self._stream.endpoint.scheme in (TCP, UDP) else "send to"
            raise LinkError(f"cannot {verb} {self.url}: {describe_os_error(error)}") from None
        return self

    async def __aexit__(self, *_: object) -> None:
        self._cleanup.close()
        for subscriber in list(self._subscribers):
            subscriber.close()
        await asyncio.sleep(0)  # transports close in the loop's next turn

    async def _open(self) -> None:
        stream = self._stream
        options = self._options
        scheme, address = stream.endpoint
        if options.data_address:
            udp, destination = await udp_sender(options.data_address, options)
            self._data_route = (udp, destination)
            self._data_peer = DatagramPeer(
                self._cleanup.enter_context(udp), destination, asyncio.Protocol(), stream.count_dropped
            )
        if scheme == TCP:
            listener = await Listener.open(address, self._admit)
            self._cleanup.callback(listener.close)
            address = address._replace(port=listener.port)
        elif scheme == UDP:
            udp = await bind_udp(address, None)
            self._cleanup.callback(read_datagrams(udp, lambda data, peer: self._on_command(udp, data, peer)))
            address = address._replace(port=udp.getsockname()[1])
        elif scheme == UDP_PUSH:
            udp, destination = await udp_sender(address, options)
            self._join_datagrams(self._cleanup.enter_context(udp), destination, spontaneous=True)
        else:
            self._cleanup.callback(asyncio.create_task(self._keep_open()).cancel)
        stream.endpoint = stream.endpoint._replace(address=address)

    def _add_subscriber(self, peer: Address | str, spontaneous: bool) -> Subscriber:
        """Return a new subscriber. It counts as a client at once, so TLS handshakes are limited too."""
        subscriber = Subscriber(self._stream, peer, spontaneous, on_gone=self._remove_subscriber)
        subscriber.on_data_off = self._dismiss_stand_in
        self._subscribers[subscriber] = None
        return subscriber

    def _remove_subscriber(self, subscriber: Subscriber) -> None:
        if subscriber not in self._subscribers:
            return
        del self._subscribers[subscriber]
        if self._stand_ins.get(subscriber.host) is subscriber:
            del self._stand_ins[subscriber.host]
        elif self._options.keep_data_on and subscriber.data_on:
            self._add_stand_in(subscriber)

    def _add_stand_in(self, client: Subscriber) -> None:
        """Keep data on for a client that has left. With no `allow` list, only loopback may do that."""
        if self._data_route is None or not self._options.allows(client.host, by_default=False):
            return
        self._dismiss_stand_in(client.host)
        if len(self._stand_ins) >= self._max_clients:
            self._dismiss_stand_in(next(iter(self._stand_ins)))
        stand_in = client.stand_in(on_gone=self._remove_subscriber)
        self._stand_ins[client.host] = stand_in
        self._subscribers[stand_in] = None
        # If a new configuration cannot be sent, the data that follows would be misread.
        stand_in.connection_made(DatagramPeer(*self._data_route, stand_in, on_error=stand_in.close))

    def _dismiss_stand_in(self, host: str) -> None:
        if stand_in := self._stand_ins.pop(host, None):
            del self._subscribers[stand_in]
            stand_in.close()

    def _admit(self, peer: Address) -> Admission | None:
        stream = self._stream
        if not self._options.allows(peer.host):
            stream.refuse(peer, "its address is not allowed")
            return None
        if len(self._subscribers) - len(self._stand_ins) >= self._max_clients:
            stream.refuse(peer, f"{self._max_clients} clients are connected")
            return None
        subscriber = self._add_subscriber(peer, self._options.spontaneous)

        def on_failure(reason: str) -> None:
            subscriber.connection_lost(None)
            stream.refuse(peer, reason)

        return Admission(subscriber, self._options.tls, on_failure)

    def _join_datagrams(self, udp: socket.socket, peer: Any, spontaneous: bool) -> Subscriber:
        subscriber = self._add_subscriber(Address(*peer[:2]), spontaneous)
        subscriber.connection_made(DatagramPeer(udp, peer, subscriber, self._stream.count_dropped))
        return subscriber

    def _on_command(self, udp: socket.socket, data: bytes, peer: Any) -> None:
        """Obey a datagram. Its sender can be forged, so with no `allow` list only loopback is answered."""
        host = peer[0]
        if not self._options.allows(host, by_default=False):
            self._stream.refuse(host, "its address is not allowed")
            return
        may_be_command = data[:1] == b"\xaa" and len(data) <= _LONGEST_COMMAND
        needs_room = len(self._udp_clients) >= self._max_clients and peer not in self._udp_clients
        if not may_be_command or (needs_room and not self._is_for_this_stream(data)):
            self._stream.ignored += 1
            return
        if needs_room:
            self._evict_udp_client()
        subscriber = self._udp_clients.pop(peer, None)
        if subscriber is None or subscriber.ended.done():
            subscriber = self._join_datagrams(udp, peer, spontaneous=False)
        self._udp_clients[peer] = subscriber
        subscriber.data_received(data)

    def _is_for_this_stream(self, datagram: bytes) -> bool:
        """Return whether a datagram has the stream's ID and a good checksum."""
        config = self._stream.config
        if config is None:
            return False
        return datagram[4:6] == config.id.to_bytes(2) and not crc_hqx(datagram, CRC_START)

    def _evict_udp_client(self) -> None:
        """Make room, since UDP clients never say goodbye. The oldest with data off goes, else the oldest."""
        idle = [address for address, client in self._udp_clients.items() if not client.data_on]
        oldest = next(iter(idle or self._udp_clients))
        self._udp_clients.pop(oldest).close()

    async def _keep_open(self) -> None:
        """Open the link of a `tcp-push` or serial server, and open it again whenever it fails."""
        stream = self._stream
        loop = asyncio.get_running_loop()
        delay = None
        while True:
            started = loop.time()
            last_problem = stream.problem
            stream.problem = await self._serve_once()
            if stream.problem != last_problem:
                log.warning("%s: %s; trying again", self.url, stream.problem)
            has_worked = loop.time() - started > 2 * _DIAL_TIMEOUT
            delay = next_delay(None if has_worked else delay)
            await asyncio.sleep(delay)

    async def _serve_once(self) -> str:
        """Open the link and serve it until it closes. Return why it is down."""
        scheme, address = self._stream.endpoint
        peer = address.host if scheme == SERIAL else address
        subscriber = self._add_subscriber(peer, self._options.spontaneous)
        try:
            async with asyncio.timeout(_DIAL_TIMEOUT):
                if scheme == SERIAL:
                    await open_serial(subscriber, address)
                else:
                    await dial(subscriber, address, self._options)
        except OSError as error:
            subscriber.connection_lost(None)
            return describe_os_error(error) or "no answer"
        self._stream.problem = ""
        await asyncio.shield(subscriber.ended)
        return "the link has closed"

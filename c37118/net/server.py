"""Serves one stream over any kind of link."""

import asyncio
import contextlib
import logging
import socket
import ssl
from binascii import crc_hqx
from collections.abc import Callable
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
from c37118.net.sockets import DatagramPeer, Listener, bind_udp, dial, open_serial, read_datagrams, udp_sender
from c37118.net.stream import Stream
from c37118.net.subscriber import Subscriber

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
        self._stream = Stream(parse_endpoint(url), self._options, header, queue_size)
        self._options.check(self._stream.endpoint)
        self._max_clients = max_clients
        self._codec: DataCodec | None = None
        self._cleanup = contextlib.ExitStack()
        self._data_peer: DatagramPeer | None = None
        self._udp_clients: dict[Any, Subscriber] = {}  # the one that spoke last is last
        if config is not None:
            self.configure(config)

    @property
    def url(self) -> str:
        """Port 0 has become the real port once the server is started."""
        return str(self._stream.endpoint)

    @property
    def config(self) -> Config | None:
        return self._stream.config

    @property
    def clients(self) -> list[dict[str, object]]:
        """A snapshot of each client: `address`, `data_on`, `queued` and `dropped`."""
        return [subscriber.snapshot() for subscriber in self._stream.subscribers]

    @property
    def sent(self) -> int:
        """Data frames, summed over clients."""
        return self._stream.sent

    @property
    def dropped(self) -> int:
        return self._stream.dropped

    @property
    def refused(self) -> int:
        """Peers that were not allowed, were too many, or failed the TLS handshake."""
        return self._stream.refused

    @property
    def ignored(self) -> int:
        """Commands with a foreign ID, of an unknown kind, or beyond the rate limit."""
        return self._stream.ignored

    @property
    def problem(self) -> str:
        """Why a link that the server has to open itself is down."""
        return self._stream.problem

    def check(self, config: Config) -> None:
        """Raises EncodeError if this link cannot carry such a stream."""
        check_data_size(config, self._options.frame_limit(self._stream.endpoint))
        encode_config_frame(ConfigFrame(config, FrameType.CFG3))

    def configure(self, config: Config) -> None:
        """Change the configuration. Each client gets it, in the kind it asked for, before any new data."""
        self.check(config)
        self._codec = None
        self._stream.set_config(config)
        for subscriber in list(self._stream.subscribers):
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
            for subscriber in stream.subscribers:
                if subscriber.data_on:
                    stream.sent += 1
                    stream.dropped += subscriber.send_data(frame)
        elif any(subscriber.data_on for subscriber in stream.subscribers):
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
        for subscriber in list(self._stream.subscribers):
            subscriber.close()
        await asyncio.sleep(0)  # transports close in the loop's next turn

    async def _open(self) -> None:
        stream, options = self._stream, self._options
        scheme, address = stream.endpoint
        if options.data_address:
            udp, destination = await udp_sender(options.data_address, options)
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

    def _admit(
        self, peer: Address
    ) -> tuple[asyncio.Protocol, ssl.SSLContext | None, Callable[[str], None]] | None:
        stream = self._stream
        if not self._options.allows(peer.host):
            stream.refuse(peer, "its address is not allowed")
            return None
        if len(stream.subscribers) >= self._max_clients:
            stream.refuse(peer, f"{self._max_clients} clients are connected")
            return None
        subscriber = Subscriber(stream, str(peer), self._options.spontaneous)

        def on_failure(reason: str) -> None:
            subscriber.connection_lost(None)
            stream.refuse(peer, reason)

        return subscriber, self._options.tls, on_failure

    def _join_datagrams(self, udp: socket.socket, peer: Any, spontaneous: bool) -> Subscriber:
        subscriber = Subscriber(self._stream, str(Address(*peer[:2])), spontaneous)
        subscriber.connection_made(DatagramPeer(udp, peer, subscriber, self._stream.count_dropped))
        return subscriber

    def _on_command(self, udp: socket.socket, data: bytes, peer: Any) -> None:
        """A datagram's sender can be forged, so with no list only loopback is answered."""
        if not self._options.allows(peer[0], by_default=False):
            self._stream.refuse(peer[0], "its address is not allowed")
            return
        config, is_full = self._stream.config, len(self._udp_clients) >= self._max_clients
        is_ours = config is not None and data[4:6] == config.id.to_bytes(2) and not crc_hqx(data, CRC_START)
        would_evict = is_full and peer not in self._udp_clients
        if data[:1] != b"\xaa" or len(data) > _LONGEST_COMMAND or (would_evict and not is_ours):
            self._stream.ignored += 1
            return
        subscriber = self._udp_clients.pop(peer, None)
        if subscriber is None or subscriber.ended.done():
            if would_evict:  # UDP never says goodbye, so the oldest makes room
                idle = (address for address, client in self._udp_clients.items() if not client.data_on)
                self._udp_clients.pop(next(idle, next(iter(self._udp_clients)))).close()
            subscriber = self._join_datagrams(udp, peer, spontaneous=False)
        self._udp_clients[peer] = subscriber
        subscriber.data_received(data)

    async def _keep_open(self) -> None:
        stream, loop, delay = self._stream, asyncio.get_running_loop(), None
        scheme, address = stream.endpoint
        while True:
            subscriber = Subscriber(
                stream, address.host if scheme == SERIAL else str(address), self._options.spontaneous
            )
            started, last_problem = loop.time(), stream.problem
            try:
                async with asyncio.timeout(_DIAL_TIMEOUT):
                    await (
                        open_serial(subscriber, address)
                        if scheme == SERIAL
                        else dial(subscriber, address, self._options)
                    )
                stream.problem = ""
                await asyncio.shield(subscriber.ended)
                stream.problem = "the link has closed"
            except OSError as error:
                subscriber.connection_lost(None)
                stream.problem = describe_os_error(error) or "no answer"
            if stream.problem != last_problem:
                log.warning("%s: %s; trying again", self.url, stream.problem)
            delay = next_delay(None if loop.time() - started > 2 * _DIAL_TIMEOUT else delay)
            await asyncio.sleep(delay)

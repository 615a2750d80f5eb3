"""A TCP server for one stream, with any number of clients."""

import asyncio
import logging
import time
from typing import Self

from c37118.codec import encode_config_frame
from c37118.config import Config
from c37118.data_codec import DataCodec, check_data_size
from c37118.envelope import wrap
from c37118.errors import EncodeError, LinkError
from c37118.frames import ConfigFrame, DataFrame, FrameType
from c37118.net.address import describe_os_error, parse_address
from c37118.net.subscriber import Subscriber

log = logging.getLogger("c37118")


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
    ) -> None:
        self.sent = 0  # data frames, summed over clients
        self.dropped = 0
        self.refused = 0  # connections beyond max_clients
        self.ignored = 0  # frames with a foreign ID or an unsupported command
        self._address = parse_address(url)
        self._header = header
        self._queue_size = queue_size
        self._max_clients = max_clients
        self._subscribers: dict[Subscriber, None] = {}
        self._listener: asyncio.Server | None = None
        self._codec: DataCodec | None = None
        self._replies: dict[FrameType, tuple[int, bytes]] = {}  # with the second in which each was encoded
        if config is not None:
            self.configure(config)

    @property
    def url(self) -> str:
        """Where it listens. Port 0 has become the real port once the server is started."""
        return self._address.url

    @property
    def config(self) -> Config | None:
        return self._codec.config if self._codec else None

    @property
    def clients(self) -> list[dict[str, object]]:
        """A snapshot of each client: `address`, `data_on`, `queued` and `dropped`."""
        return [subscriber.snapshot() for subscriber in self._subscribers]

    def configure(self, config: Config) -> None:
        """Change the configuration. Each client gets it, in the kind it asked for, before any new data."""
        check_data_size(config)
        encode_config_frame(ConfigFrame(config, FrameType.CFG3))  # refuse it now, not at a client's request
        self._codec = DataCodec(config)
        self._replies.clear()
        for subscriber in list(self._subscribers):
            subscriber.config_changed()

    def publish(self, frame: DataFrame | bytes) -> None:
        """Send a data frame, which may be encoded already. Never blocks."""
        if isinstance(frame, DataFrame):
            if self._codec is None:
                raise EncodeError("the server has no configuration yet")
            frame = self._codec.encode(frame)
        for subscriber in self._subscribers:
            if subscriber.data_on:
                self.sent += 1
                self.dropped += subscriber.send_data(frame)

    async def __aenter__(self) -> Self:
        try:
            self._listener = await asyncio.get_running_loop().create_server(
                lambda: Subscriber(_Stream(self), self._queue_size), *self._address
            )
        except OSError as error:
            raise LinkError(f"cannot listen on {self.url}: {describe_os_error(error)}") from None
        self._address = self._address._replace(port=self._listener.sockets[0].getsockname()[1])
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._listener:
            self._listener.close()
        for subscriber in list(self._subscribers):
            subscriber.close()
        await asyncio.sleep(0)  # transports close in the loop's next turn


class _Stream:
    """The server as its subscribers see it, kept apart so that the public class stays small."""

    def __init__(self, server: Server) -> None:
        self._server = server

    @property
    def id(self) -> int | None:
        return self._server.config.id if self._server.config else None

    @property
    def url(self) -> str:
        return self._server.url

    def join(self, subscriber: Subscriber) -> bool:
        server = self._server
        if len(server._subscribers) >= server._max_clients:
            server.refused += 1
            if server.refused.bit_count() == 1:  # ever more rarely
                log.warning("%s: refused a client, as %d are connected", server.url, server._max_clients)
            return False
        server._subscribers[subscriber] = None
        return True

    def leave(self, subscriber: Subscriber) -> None:
        self._server._subscribers.pop(subscriber, None)

    def count_ignored(self) -> None:
        self._server.ignored += 1

    def reply(self, type: FrameType) -> bytes:
        """A header or configuration frame, encoded at most once a second however many ask."""
        server, config, now = self._server, self._server.config, time.time_ns()
        assert config is not None
        second, frame = server._replies.get(type, (None, b""))
        if second != now // 10**9:
            if type == FrameType.HEADER:
                frame = wrap(
                    type, config.id, now, config.time_base, 0, server._header.encode("ascii", "replace")
                )
            else:
                frame = encode_config_frame(ConfigFrame(config, type, now))
            server._replies[type] = (now // 10**9, frame)
        return frame

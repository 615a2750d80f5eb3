"""A client that yields decoded data frames."""

import asyncio
from collections import deque
from typing import Self

from c37118.config import Config
from c37118.data_codec import DataCodec
from c37118.envelope import unwrap
from c37118.errors import LinkError
from c37118.frames import DataFrame
from c37118.net.config_check import CHECK_INTERVAL
from c37118.net.connector import Connector
from c37118.net.endpoint import LinkOptions
from c37118.net.link import Link
from c37118.net.ports import Ports


class Client:
    """Connects to a PMU or PDC, gets its configuration and turns its data on.

        async with Client("tcp://127.0.0.1:4712", id=7) as pmu:
            async for frame in pmu:
                print(frame.pmus[0].freq)

    On a link that the source starts, entering waits for it without a limit. `stored` stands in for
    a source that gives no configuration.

    Iteration raises LinkError when the connection ends or brings no data for `timeout` seconds.
    At most `queue_size` frames wait to be read; beyond that the oldest go, counted in `dropped`.
    """

    def __init__(
        self,
        url: str,
        id: int,
        *,
        timeout: float = 5.0,
        queue_size: int = 4096,
        cfg3: bool = True,
        options: LinkOptions | None = None,
        stored: Config | None = None,
    ) -> None:
        if not 0 <= id <= 0xFFFF:
            raise ValueError(f"ID {id} is outside 0 to 65535")
        self.dropped = 0
        self._connector = Connector(url, id, options or LinkOptions(), Ports())
        self._stored = stored
        self._id = id
        self._timeout = timeout
        self._cfg3 = cfg3
        self._check_interval = CHECK_INTERVAL
        self._queue: deque[tuple[DataCodec, bytes]] = deque(maxlen=queue_size)
        self._changed = asyncio.Event()  # a frame has come, or the link has ended
        self._newest: DataCodec | None = None  # for the frames that arrive
        self._current: DataCodec | None = None  # of the frame last yielded
        self._link: Link | None = None
        self._ended: asyncio.Task[str] | None = None
        self._has_exited = False

    @property
    def config(self) -> Config:
        """The configuration of the frame last yielded; before that, the first one received."""
        if self._current is None:
            raise LinkError("not connected")
        return self._current.config

    async def header(self) -> str:
        """Ask for the source's header text. Many devices never answer, which raises LinkError."""
        if self._link is None:
            raise LinkError("not connected")
        return await self._link.header()

    async def __aenter__(self) -> Self:
        self._has_exited = False
        try:
            self._link = await self._open()
        except BaseException as error:
            self._link = None
            self._connector.close()
            if isinstance(error, LinkError):
                raise LinkError(f"{self._connector.endpoint}: {error}") from None
            raise
        self._ended = asyncio.create_task(self._run(self._link))
        self._ended.add_done_callback(lambda _: self._changed.set())
        return self

    async def _run(self, link: Link) -> str:
        """Return why the link has ended. If checking the configuration ended it, connect again first."""
        reason = await link.ended()
        if self._has_exited or not link.dislikes_checks:
            return reason
        self._check_interval = 0.0
        try:
            self._link = await self._open()
        except LinkError:
            return reason
        return await self._link.ended()

    async def _open(self) -> Link:
        """Return a started link. If the source hangs up on the request for CFG-3, try again with CFG-2."""
        link = Link(
            self._id,
            self._on_config,
            self._on_data,
            timeout=self._timeout,
            ask_cfg3=self._cfg3,
            stored=self._stored,
            check_interval=self._check_interval,
        )
        self._link = link
        try:
            await self._connector.connect(link, self._timeout)
            await link.start()
        except LinkError:
            if self._has_exited or not link.hung_up_on_cfg3:
                raise
            self._cfg3 = False
            return await self._open()
        return link

    async def __aexit__(self, *_: object) -> None:
        if self._link and self._ended:
            self._has_exited = True
            self._link.close()
            await self._ended
        self._connector.close()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> DataFrame:
        while not self._queue:
            if self._ended is None:
                raise LinkError("not connected")
            if self._ended.done():
                raise LinkError(f"{self._connector.endpoint}: {self._ended.result()}")
            self._changed.clear()
            await self._changed.wait()
        self._current, frame = self._queue.popleft()
        return self._current.decode(unwrap(frame))

    def _on_config(self, config: Config) -> None:
        self._newest = DataCodec(config)
        self._current = self._current or self._newest

    def _on_data(self, frame: bytes) -> None:
        assert self._newest is not None  # the link hands on no data before a configuration
        if len(self._queue) == self._queue.maxlen:
            self.dropped += 1
        self._queue.append((self._newest, frame))
        self._changed.set()

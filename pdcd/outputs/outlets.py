"""Where the outputs' frames go: a server for each link, and a publisher for each subject."""

import asyncio
import hashlib
import json

from pdcd.model.records import Record
from pdcd.outputs.aligned import Outlet
from pdcd.protocols.nats.connection import Broker
from pdcd.protocols.nats.publisher import Publisher
from pdcd.protocols.nats.spool import Message, Spool
from pdcd.settings import Settings
from synchrod.errors import UsageError
from synchrod.servers import Servers


class Outlets:
    def __init__(self) -> None:
        self.broker: Broker | None = None
        self._servers = Servers("pdcd")
        self._publishers: dict[tuple[str, str], Publisher] = {}
        self._notices: Spool | None = None
        self._closing: set[asyncio.Task[None]] = set()

    async def apply(self, settings: Settings) -> list[Outlet]:
        """One for each output. If this raises, the old set goes on."""
        if self.broker and self.broker.settings != settings.nats and settings.uses_broker:
            raise UsageError("a change of [nats] needs a restart")
        broker = (self.broker or Broker(settings.nats)) if settings.uses_broker else None
        servers = iter(await self._servers.apply(settings.link_outputs))
        unused, self.broker, old, self._publishers = (
            None if broker else self.broker,
            broker,
            self._publishers,
            {},
        )
        outlets: list[Outlet] = []
        for output in settings.output:
            if broker and output.subject:
                key = (output.subject, output.encoding)
                self._publishers[key] = old.pop(key) if key in old else Publisher(broker, output)
                outlets.append(self._publishers[key])
            else:
                outlets.append(next(servers))
        spools = [publisher.spool for publisher in old.values()]
        if unused and self._notices is not None:
            spools, self._notices = [*spools, self._notices], None
        self._closing.add(task := asyncio.create_task(_close(spools, unused)))
        task.add_done_callback(self._closing.discard)
        if broker:
            broker.start()
        return outlets

    def announce(self, name: str, record: Record) -> None:
        """Redundant concentrators that find the same thing give it the same ID."""
        if self.broker:
            if self._notices is None:
                self._notices = Spool(self.broker, "the applications' subject")
            subject = self.broker.subject(name, record["type"])
            identity = json.dumps(
                [record.get(key) for key in ("state", "start", "signal", "scope", "pmus", "pair", "channel")]
            )
            id = f"{subject}/{hashlib.sha256(identity.encode()).hexdigest()[:16]}"
            self._notices.add(
                Message(subject, id, json.dumps(record).encode(), {"Content-Type": "application/json"})
            )

    async def close(self) -> None:
        await self._servers.close()
        spools = [publisher.spool for publisher in self._publishers.values()]
        await asyncio.gather(*self._closing)
        await _close(spools if self._notices is None else [*spools, self._notices], self.broker)


async def _close(spools: list[Spool], broker: Broker | None) -> None:
    await asyncio.gather(*(spool.close() for spool in spools))
    if broker:
        await broker.close()

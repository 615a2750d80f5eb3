"""A daemon's open outputs, and changing the set without touching those that stay."""

from collections.abc import Sequence
from dataclasses import dataclass

from c37118 import LinkError, LinkOptions, Server
from synchrod import __version__
from synchrod.links import OutputLinkSettings
from synchrod.metrics import Status


@dataclass(eq=False)
class _Open:
    settings: OutputLinkSettings
    options: LinkOptions
    server: Server


class Servers:
    def __init__(self, description: str) -> None:
        self._header = f"synchrod {__version__} {description}"
        self._open: list[_Open] = []

    async def apply(self, wanted: Sequence[OutputLinkSettings]) -> list[Server]:
        """A server for each. If one cannot be opened, this raises LinkError and the old set goes on."""
        spare, result = list(self._open), []
        for settings in wanted:
            kept = next(
                (old for old in spare if old.settings.link_identity() == settings.link_identity()), None
            )
            if kept:
                spare.remove(kept)
            result.append(kept or self._make(settings))
        fresh = [entry for entry in result if entry not in self._open]
        in_the_way = [
            old for old in spare if old.settings.place() in {new.settings.place() for new in fresh} - {None}
        ]
        # Those on a free place go first, so that most failures come before anything is closed.
        fresh.sort(key=lambda new: any(old.settings.place() == new.settings.place() for old in in_the_way))
        opened, closed = [], []
        try:
            for new in fresh:
                for old in in_the_way:
                    if old.settings.place() == new.settings.place():
                        await old.server.__aexit__()
                        closed.append(old)
                opened.append(await new.server.__aenter__())
        except LinkError:
            for server in opened:
                await server.__aexit__()
            for old in closed:
                await old.server.__aenter__()
            raise
        for old in spare:
            await old.server.__aexit__()
        for entry in result:
            if entry not in fresh and entry.settings.tls and entry.options.tls:
                entry.settings.tls.load_into(entry.options.tls)
        self._open = result
        return [entry.server for entry in result]

    async def close(self) -> None:
        await self.apply(())

    def _make(self, settings: OutputLinkSettings) -> _Open:
        options = settings.options()

        return _Open(
            settings,
            options,
            Server(
                settings.url,
                header=self._header,
                options=options,
                queue_size=settings.queue_frames,
                max_clients=settings.max_clients,
            ),
        )


def server_status(server: Server, id: int) -> Status:
    clients = server.clients
    counters = {name: getattr(server, name) for name in ("sent", "dropped", "refused", "ignored", "problem")}
    return {"url": server.url, "id": id, **counters, "client_count": len(clients), "clients": clients}

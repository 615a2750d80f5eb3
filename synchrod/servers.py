"""A daemon's open C37.118 servers, and changing the set without touching those that stay.

A change either works whole, or leaves the old set running. New servers are opened first. An old server is
closed early only if a new one needs its port, and it is opened again if the change fails.
"""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass

from c37118 import LinkOptions, Server
from c37118.net.endpoint import SERIAL
from synchrod import __version__
from synchrod.links import OutputLinkSettings
from synchrod.metrics import Status


@dataclass(eq=False)
class _Entry:
    settings: OutputLinkSettings
    options: LinkOptions
    server: Server
    identity: tuple[object, ...]

    def may_block(self, other: "_Entry") -> bool:
        """Two hosts can be one interface, so only the ports are compared."""
        our_place, their_place = self.settings.place(), other.settings.place()
        if our_place is None or their_place is None:
            return False
        (our_scheme, our_address), (their_scheme, their_address) = our_place, their_place
        if our_scheme == their_scheme != SERIAL:
            return our_address.port == their_address.port
        return our_place == their_place


class Servers:
    """The servers of a daemon's outputs. `description` goes into their header frames."""

    def __init__(self, description: str) -> None:
        self._header = f"synchrod {__version__} {description}"
        self._open: list[_Entry] = []

    async def apply(self, wanted: Sequence[OutputLinkSettings]) -> list[Server]:
        """Return a server for each output. If one cannot be opened, raise LinkError and keep the old set."""
        async with self.changing_to(wanted) as servers:
            return servers

    @asynccontextmanager
    async def changing_to(self, wanted: Sequence[OutputLinkSettings]) -> AsyncIterator[list[Server]]:
        """Open a server for each output, and yield them. If that or the body fails, the old set goes on."""
        entries, leaving = self._matched(wanted)
        fresh = [entry for entry in entries if entry not in self._open]
        # Those on a free port go first, so that most failures come before anything is closed.
        fresh.sort(key=lambda new: any(old.may_block(new) for old in leaving))
        opened: list[_Entry] = []
        closed: list[_Entry] = []
        try:
            for new in fresh:
                for old in leaving:
                    if old.may_block(new) and old not in closed:
                        await old.server.__aexit__()
                        closed.append(old)
                await new.server.__aenter__()
                opened.append(new)
            yield [entry.server for entry in entries]
        except Exception:
            for new in opened:
                await new.server.__aexit__()
            for old in closed:
                await old.server.__aenter__()
            raise
        for old in leaving:
            await old.server.__aexit__()
        for entry, settings in zip(entries, wanted, strict=True):
            entry.settings = settings
            if entry not in fresh and settings.tls and entry.options.tls:
                settings.tls.load_into(entry.options.tls)
        self._open = entries

    async def close(self) -> None:
        """Close every server."""
        await self.apply(())

    def _matched(self, wanted: Sequence[OutputLinkSettings]) -> tuple[list[_Entry], list[_Entry]]:
        """Return an open or a new entry for each output, and the open entries that are left over."""
        spare = list(self._open)
        kept: dict[int, _Entry] = {}
        identities = [settings.link_identity() for settings in wanted]
        # Outputs may share a link's settings, as two streams to one UDP port do. So those that have not
        # changed at all are matched first.
        for exactly in (True, False):
            for place, settings in enumerate(wanted):
                alike = [old for old in spare if old.identity == identities[place] and place not in kept]
                if found := [old for old in alike if old.settings == settings or not exactly]:
                    kept[place] = found[0]
                    spare.remove(found[0])
        return [kept.get(place) or self._make(settings) for place, settings in enumerate(wanted)], spare

    def _make(self, settings: OutputLinkSettings) -> _Entry:
        options = settings.options()
        server = Server(
            settings.url,
            header=self._header,
            options=options,
            queue_size=settings.queue_frames,
            max_clients=settings.max_clients,
        )
        return _Entry(settings, options, server, settings.link_identity())


def server_status(server: Server, id: int) -> Status:
    """Return an output's entry in /status."""
    clients = server.clients
    return {
        "url": server.url,
        "id": id,
        "data_to": server.data_to,
        "sent": server.sent,
        "dropped": server.dropped,
        "refused": server.refused,
        "ignored": server.ignored,
        "problem": server.problem,
        "client_count": len(clients),
        "clients": clients,
    }

"""IEEE C37.118.2 over TCP, UDP and serial links. The protocol itself is in the package `c37118`."""

from collections import Counter
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from typing import Any

from c37118 import Server
from c37118.net.endpoint import TCP_PUSH, UDP_PUSH, parse_endpoint
from c37118.net.ports import Ports
from pdcd.model.adapters import InputListener
from pdcd.protocols.base import StreamProtocol
from pdcd.protocols.c37118.input import C37118Input
from pdcd.protocols.c37118.output import C37118Output
from pdcd.protocols.c37118.settings import C37118InputSettings, C37118OutputSettings
from pdcd.settings import Settings
from synchrod.links import check_listeners, is_loopback, link_doubts
from synchrod.servers import Servers


class C37118Protocol(StreamProtocol[C37118InputSettings, C37118OutputSettings]):
    """Holds the outputs' servers, and the ports on which several inputs may listen together."""

    input_settings = C37118InputSettings
    output_settings = C37118OutputSettings

    def __init__(self) -> None:
        self._ports = Ports()
        self._servers = Servers("pdcd")
        self._outputs: dict[Server, C37118Output] = {}

    @staticmethod
    def claims(entry: Mapping[str, Any]) -> bool:
        """It takes whatever no other protocol has claimed."""
        return True

    def make_input(self, settings: C37118InputSettings, address: str, listener: InputListener) -> C37118Input:
        """Return an adapter for the link to this URL."""
        return C37118Input(settings, address, listener, self._ports)

    @asynccontextmanager
    async def changing_to(self, settings: Settings) -> AsyncIterator[Sequence[C37118Output]]:
        """An output keeps its server while the keys of its link stay the same."""
        wanted = self.outputs_of(settings)
        async with self._servers.changing_to(wanted) as servers:
            outputs = [
                self._outputs.get(server) or C37118Output(server, entry)
                for server, entry in zip(servers, wanted, strict=True)
            ]
            yield outputs
        for output, entry in zip(outputs, wanted, strict=True):
            output.settings = entry
        self._outputs = {output.server: output for output in outputs}

    async def close(self) -> None:
        """Close the servers. Each input closes its own link."""
        await self._servers.close()

    def check_together(self, settings: Settings) -> None:
        """Inputs that share a listening port must be told apart, and no two outputs can share one."""
        inputs = self.inputs_of(settings)
        uses = Counter(url for entry in inputs for url in entry.url)
        for entry in inputs:
            for url in entry.url:
                if uses[url] > 1 and not entry.allow and parse_endpoint(url).scheme == TCP_PUSH:
                    raise ValueError(
                        f"the inputs that share {url} each need allow, to tell their callers apart"
                    )
        check_listeners(self.outputs_of(settings), settings.http.listen if settings.http else None)

    def doubts(self, settings: Settings) -> list[str]:
        """Name the listeners that anyone can reach."""
        found = link_doubts(self.outputs_of(settings))
        for entry in self.inputs_of(settings):
            for scheme, address in map(parse_endpoint, entry.url):
                is_guarded = entry.allow or (entry.tls and entry.tls.ca) or is_loopback(address.host)
                if scheme in (TCP_PUSH, UDP_PUSH) and not is_guarded:
                    found.append(f"{scheme}://{address} takes data from anyone; consider allow")
        return found

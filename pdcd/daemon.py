"""`pdcd run`: builds the parts from the settings, and changes them at a reload.

A reload either works whole, or leaves the old settings running. So all that can fail comes first: reading
files, and opening listeners, the archive and the outputs. Only then is the concentrator changed.
"""

import asyncio
import logging
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from pdcd.applications.host import ApplicationHost
from pdcd.archive.recorder import Recorder
from pdcd.archive.writer import SegmentWriter
from pdcd.concentrator import Concentrator
from pdcd.monitoring import metrics
from pdcd.monitoring.condition_log import log_conditions
from pdcd.monitoring.describe import check_sizes, describe_alignment, describe_archive, doubts
from pdcd.monitoring.status import concentrator_status, is_delivering, problems_in
from pdcd.protocols.registry import Protocols, SettingsFile
from pdcd.settings import Settings
from pdcd.web.routes import Page
from pdcd.web.traces import LiveTraces
from synchrod import __version__
from synchrod.http import HttpListener
from synchrod.metrics import Status
from synchrod.reloading import Reloader
from synchrod.systemd import keep_informed

if TYPE_CHECKING:  # it needs SciPy, which only [state] should load
    from pdcd.applications.state.network import Network

log = logging.getLogger("pdcd")


class Daemon:
    """A running pdcd. With a `path`, SIGHUP reloads the settings from there."""

    program = "pdcd"
    metric_groups = metrics.GROUPS

    def __init__(self, settings: Settings, path: Path | None = None) -> None:
        self._protocols = Protocols()
        self._traces = LiveTraces()
        self._recorder: Recorder | None = None
        self._applications: ApplicationHost | None = None
        self.concentrator = Concentrator(settings, self._protocols.make_input)
        self.http = HttpListener(self, Page(self.status, self._traces).routes())
        self._reloader = Reloader(path, SettingsFile, self._apply, running=settings)
        self._closing: list[asyncio.Task[None]] = []  # parts that a reload has switched off
        self._started = time.monotonic()

    async def run(self) -> None:
        """Run until cancelled."""
        async with self.running():
            await asyncio.Future()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Run for the length of an `async with`. At its end the inputs stop first, and HTTP last."""
        async with AsyncExitStack() as stack:
            stack.push_async_callback(self.http.close)
            stack.push_async_callback(self._protocols.close)
            stack.push_async_callback(self._close_archive_and_applications)
            stack.push_async_callback(self.concentrator.close)
            self._reloader.listen()
            await self._apply(self.concentrator.settings)
            tasks = await stack.enter_async_context(asyncio.TaskGroup())
            for work in (
                self._reloader.run(),
                log_conditions(self.concentrator),
                keep_informed(self.why_not_ready),
            ):
                stack.callback(tasks.create_task(work).cancel)
            yield

    async def _apply(self, settings: Settings) -> None:
        concentrator = self.concentrator
        to_start = await asyncio.to_thread(concentrator.prepare, settings)
        known_configs = {source.settings: source.config for source in concentrator.inputs}
        known_configs |= {entry: config for entry, config in to_start.items() if entry.config_file}
        given_configs = {entry: config for entry, config in known_configs.items() if entry.config_file}
        await asyncio.to_thread(check_sizes, settings, given_configs)
        running = [output.settings for output in concentrator.outputs]
        await asyncio.to_thread(check_sizes, settings, known_configs, running)
        network = await asyncio.to_thread(_checked_network, settings)
        old_adapters = {output.adapter for output in concentrator.outputs}
        async with self.http.moving_to(settings.http), self._archive_changing_to(settings):
            adapters = await self._protocols.open_outputs(settings)
        self._switch_applications(settings, network)
        concentrator.watchers = [self._recorder] if self._recorder else []
        concentrator.consumers = [self._traces, self._applications] if self._applications else [self._traces]
        concentrator.apply(settings, to_start, adapters)

        alignment = "; ".join(describe_alignment(settings))
        log.info("pdcd %s: %d input(s); %s", __version__, len(settings.input), alignment)
        for doubt in doubts(settings):
            log.warning("%s", doubt)
        for output in concentrator.outputs:
            if output.adapter not in old_adapters:
                log.info("serving ID %d on %s", output.settings.id, output.adapter.address)

    @asynccontextmanager
    async def _archive_changing_to(self, settings: Settings) -> AsyncIterator[None]:
        """Another archive is opened first, and the old one is let go only if all else succeeds."""
        old, wanted = self._recorder, settings.archive
        new = None
        if old and wanted and old.settings.path.resolve() == wanted.path.resolve():
            new = old
        elif wanted:
            new = Recorder(await asyncio.to_thread(SegmentWriter, wanted), settings.pdc.rate)
        try:
            yield
        except BaseException:
            if new and new is not old:
                await new.close()
            raise
        self._recorder = new
        if new and wanted:
            new.adjust(wanted, settings.pdc.rate)
            log.info("archive: %s", describe_archive(wanted))
        if old and old is not new:
            self.concentrator.watchers = []
            old.release()
            self._closing.append(asyncio.create_task(old.close()))

    def _switch_applications(self, settings: Settings, network: "Network | None") -> None:
        if settings.has_applications:
            self._applications = self._applications or ApplicationHost(
                self.concentrator, self._protocols.announce
            )
            self._applications.network = network
        elif self._applications:
            self._closing.append(asyncio.create_task(self._applications.close()))
            self._applications = None

    async def _close_archive_and_applications(self) -> None:
        parts = [part for part in (self._recorder, self._applications) if part]
        await asyncio.gather(*self._closing, *(part.close() for part in parts))

    def why_not_ready(self) -> str:
        """Return the reason for /readyz to answer 503, or nothing."""
        return "" if is_delivering(self.concentrator) else "no input is delivering"

    async def status(self) -> Status:
        """Return the answer of /status, from which the metrics are read too."""
        parts = await concentrator_status(self.concentrator)
        parts["archive"] = self._recorder.status() if self._recorder else None
        parts["analytics"] = self._applications.status() if self._applications else None
        reload_problems = [self._reloader.problem] if self._reloader.problem else []
        return {
            "program": self.program,
            "version": __version__,
            "uptime_seconds": round(time.monotonic() - self._started, 3),
            "problems": [*reload_problems, *self.concentrator.value_watch.problems, *problems_in(parts)],
            **self._reloader.status(),
            **parts,
            **self._protocols.status(),
        }


def _checked_network(settings: Settings) -> "Network | None":
    """Load the network of `[state]`, and raise UsageError if the settings do not fit it."""
    if not settings.state:
        return None
    from pdcd.applications.state.check import checked_mapping
    from pdcd.applications.state.networks import load_network_apart

    network = load_network_apart(settings.state.network)
    checked_mapping(settings, network)
    return network

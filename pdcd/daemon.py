"""`pdcd run`: the concentrator with its listeners, log and status."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from pdcd.applications.host import Host
from pdcd.archive.recorder import Recorder
from pdcd.archive.writer import SegmentWriter
from pdcd.concentrator import Concentrator
from pdcd.inputs.input import Input
from pdcd.monitoring import metrics
from pdcd.monitoring.describe import check_sizes, describe_alignment, describe_archive, doubts
from pdcd.monitoring.status import DELIVERING, input_condition, input_status
from pdcd.outputs.outlets import Outlets
from pdcd.settings import Settings
from pdcd.web.routes import Page
from synchrod import __version__
from synchrod.http import HttpListener
from synchrod.metrics import Status
from synchrod.reloading import Reloader
from synchrod.systemd import keep_informed
from synchrod.times import format_time

if TYPE_CHECKING:
    from pdcd.applications.state.network import Network

log = logging.getLogger("pdcd")

_WATCH_INTERVAL = 1.0  # s; a condition is logged once it has been seen twice in a row
_INPUTS_AT_A_TIME = 25  # between two turns of the event loop


def _checked_network(settings: Settings) -> "Network | None":
    if not settings.state:
        return None
    from pdcd.applications.state.check import checked_mapping
    from pdcd.applications.state.networks import load_network_apart

    checked_mapping(settings, network := load_network_apart(settings.state.network))
    return network


class Daemon:
    program = "pdcd"
    metric_groups = metrics.GROUPS

    def __init__(self, settings: Settings, path: Path | None = None) -> None:
        self.concentrator = Concentrator(settings)
        self.http = HttpListener(self, Page(self.status, self.concentrator.scope).routes())
        self._outlets = Outlets()
        self._reloader = Reloader(path, Settings, self._apply)
        self._closing: list[asyncio.Task[None]] = []
        self._started = time.monotonic()

    async def run(self) -> None:
        async with self.running():
            await asyncio.Future()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        async with AsyncExitStack() as stack:
            for close in (
                self.http.close,
                self._outlets.close,
                self._close_listeners,
                self.concentrator.close,
            ):
                stack.push_async_callback(close)
            self._reloader.listen()
            await self._apply(self.concentrator.settings)
            tasks = await stack.enter_async_context(asyncio.TaskGroup())
            for work in (self._reloader.run(), self._log_conditions(), keep_informed(self.why_not_ready)):
                stack.callback(tasks.create_task(work).cancel)
            yield

    async def _apply(self, settings: Settings) -> None:
        concentrator = self.concentrator
        stored = await asyncio.to_thread(concentrator.prepare, settings)
        known = {source.settings: source.config for source in concentrator.inputs}
        await asyncio.to_thread(
            check_sizes, settings, known | {e: c for e, c in stored.items() if e.config_file}
        )
        network = await asyncio.to_thread(_checked_network, settings)
        before = {output.server for output in concentrator.outputs}
        async with (
            self.http.moving_to(settings.http),
            self._recording(settings),
        ):
            servers = await self._outlets.apply(settings)
            concentrator.broker = self._outlets.broker
        self._switch_applications(settings, network)
        concentrator.apply(settings, stored, servers)
        log.info(
            "pdcd %s: %d input(s); %s",
            __version__,
            len(settings.input),
            "; ".join(describe_alignment(settings)),
        )
        for doubt in doubts(settings):
            log.warning("%s", doubt)
        for server, entry in zip(servers, settings.output, strict=True):
            if server not in before:
                log.info("serving ID %d on %s", entry.id, server.url)

    @asynccontextmanager
    async def _recording(self, settings: Settings) -> AsyncIterator[None]:
        """Another archive is opened first, and the old one is let go only if all else succeeds."""
        old, wanted = self.concentrator.recorder, settings.archive
        stays = old and wanted and old.settings.path.resolve() == wanted.path.resolve()
        new = old if stays else None
        if wanted and not stays:
            new = Recorder(await asyncio.to_thread(SegmentWriter, wanted), settings.pdc.rate)
        try:
            yield
        except BaseException:
            if new and not stays:
                await new.close()
            raise
        self.concentrator.recorder = new
        if new and wanted:
            new.adjust(wanted, settings.pdc.rate)
            log.info("archive: %s", describe_archive(wanted))
        if old and not stays:
            old.release()
            self._closing.append(asyncio.create_task(old.close()))

    def _switch_applications(self, settings: Settings, network: "Network | None") -> None:
        host, subject = self.concentrator.applications, settings.analytics.subject
        if settings.has_applications:
            host = self.concentrator.applications = host or Host(self.concentrator)
            host.network = network
            host.on_notice = partial(self._outlets.announce, subject) if subject else lambda _: None
        elif host:
            self.concentrator.applications = None
            self._closing.append(asyncio.create_task(host.close()))

    async def _close_listeners(self) -> None:
        listeners = (self.concentrator.recorder, self.concentrator.applications)
        await asyncio.gather(*self._closing, *(listener.close() for listener in listeners if listener))

    async def _log_conditions(self) -> None:
        states: dict[Input, tuple[str, str]] = {}  # last seen, and last logged
        while True:
            inputs = self.concentrator.inputs
            await asyncio.sleep(max(_WATCH_INTERVAL, len(inputs) / 200))
            states = {source: states.get(source, ("ok", "ok")) for source in inputs}
            for number, (source, (seen, logged)) in enumerate(states.items(), 1):
                state, problem = input_condition(self.concentrator, source)
                if state == "down":  # its paths log that themselves
                    logged = "ok"
                elif state == seen != logged:
                    logged = state
                    log.log(
                        logging.WARNING if problem else logging.INFO,
                        "%s: %s",
                        source,
                        problem or "good again",
                    )
                states[source] = (state, logged)
                if number % _INPUTS_AT_A_TIME == 0:
                    await asyncio.sleep(0)

    def why_not_ready(self) -> str:
        states = (input_condition(self.concentrator, source)[0] for source in self.concentrator.inputs)
        return "" if any(state in DELIVERING for state in states) else "no input is delivering"

    async def status(self) -> Status:
        concentrator, inputs = self.concentrator, []
        for number, source in enumerate(concentrator.inputs, 1):
            inputs.append(input_status(concentrator, source))
            if number % _INPUTS_AT_A_TIME == 0:
                await asyncio.sleep(0)
        outputs = [output.status() for output in concentrator.outputs]
        problems = [f"input {e['name']}, ID {e['id']}: {e['problem']}" for e in inputs if e["problem"]]
        problems += [f"output {entry['url']}: {entry['problem']}" for entry in outputs if entry["problem"]]
        archive = concentrator.recorder.status() if concentrator.recorder else None
        problems += [f"archive: {archive['problem']}"] if archive and archive["problem"] else []
        analytics = concentrator.applications.status() if concentrator.applications else None
        problems += [f"applications: {problem}" for problem in (analytics["problems"] if analytics else ())]
        broker = self._outlets.broker
        return {
            "program": self.program,
            "version": __version__,
            "uptime_seconds": round(time.monotonic() - self._started, 3),
            "ready": any(entry["state"] in DELIVERING for entry in inputs),
            "problems": [*filter(None, [self._reloader.problem]), *problems],
            **self._reloader.status(),
            "rate": concentrator.aligner.rate,
            "time": None if concentrator.time_ns is None else format_time(concentrator.time_ns),
            "slots": concentrator.slots,
            "slots_incomplete": concentrator.incomplete,
            "time_jumps": concentrator.jumps,
            "wait_seconds": concentrator.wait_time.snapshot(),
            "inputs": inputs,
            "outputs": outputs,
            "archive": archive,
            "analytics": analytics,
            "broker": broker and {"connected": not broker.problem, "problem": broker.problem},
        }

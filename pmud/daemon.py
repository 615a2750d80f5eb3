"""`pmud run`: joins the source, the pipeline and the outputs."""

import asyncio
import logging
import math
import time
from contextlib import AsyncExitStack
from pathlib import Path

from c37118 import Server, Stat, describe_stat
from pmud import metrics
from pmud.acquisition import Acquisition
from pmud.describe import describe, doubts
from pmud.instrument import Instrument
from pmud.settings import Settings
from synchrod import __version__
from synchrod.errors import UsageError
from synchrod.http import HttpListener
from synchrod.metrics import Histogram, Status
from synchrod.reloading import Reloader
from synchrod.servers import Servers, server_status
from synchrod.systemd import keep_informed
from synchrod.tables.cells import number_or_null
from synchrod.times import format_time

log = logging.getLogger("pmud")

_STALE = 3.0  # s without a report after which the daemon is not ready


class Daemon:
    """The running PMU: acquisition, its outputs, the HTTP listener and the reloading of settings."""

    program = "pmud"
    metric_groups = metrics.GROUPS

    def __init__(self, settings: Settings, path: Path) -> None:
        self._settings = settings
        self._instrument = Instrument(settings)
        self._acquisition = Acquisition(self._instrument, self._publish)
        description = f"pmud; source: {settings.source.kind}; clock: {settings.clock.kind}"
        self._links = Servers(description)
        self._servers: list[Server] = []
        self._http = HttpListener(self)
        self._reloader = Reloader(path, Settings, self._apply, running=settings)
        self._latency = Histogram()
        self._started = time.monotonic()
        self._last_report = -math.inf

    async def run(self) -> None:
        """Serve until the source ends or this task is cancelled, and then close everything."""
        async with AsyncExitStack() as stack:
            stack.callback(self._instrument.source.close)
            stack.push_async_callback(self._http.close)
            stack.push_async_callback(self._links.close)
            self._reloader.listen()
            await self._apply(self._settings)
            async with asyncio.TaskGroup() as tasks:
                informing = keep_informed(self.why_not_ready, lambda: self._acquisition.is_alive)
                helpers = [
                    tasks.create_task(work)
                    for work in (self._instrument.clock.run(), self._reloader.run(), informing)
                ]
                await self._acquisition.run()
                for helper in helpers:
                    helper.cancel()

    async def _apply(self, settings: Settings) -> None:
        """Put settings into effect. Only the outputs and the HTTP listener can change without a restart."""
        for table in ("pmu", "source", "channel", "clock", "trigger"):
            if getattr(settings, table) != getattr(self._settings, table):
                raise UsageError(f"a change of [{table}] needs a restart")
        before = self._servers
        config = self._instrument.framer.config
        async with self._http.moving_to(settings.http):
            servers = await self._links.apply(settings.output)
            for server in servers:
                if server not in before:
                    server.configure(config)
            self._settings = settings
            self._servers = servers
        log.info("pmud %s: %s", __version__, "; ".join(describe(settings)))
        warnings = [*doubts(settings), *self._instrument.fitness.warnings]
        for output in settings.output:
            if problem := output.baud_problem(config):
                warnings.append(f"output {output.url}: {problem}")
        for warning in warnings:
            log.warning("%s", warning)
        for server in servers:
            if server not in before:
                log.info("serving ID %d on %s", config.id, server.url)

    def _publish(self, time_ns: int, frame: bytes) -> None:
        for server in self._servers:
            server.publish(frame)
        self._latency.observe((time.time_ns() - time_ns) / 1e9)
        self._last_report = time.monotonic()

    def why_not_ready(self) -> str:
        """Return why /readyz fails, or an empty text while the source is up and reports are being made."""
        if problem := self._instrument.source_problem:
            return f"the source is down: {problem}"
        return "" if time.monotonic() - self._last_report < _STALE else "no reports are being made"

    async def status(self) -> Status:
        """Return the snapshot that /status shows, and from which the metrics are read."""
        pmu = self._settings.pmu
        instrument = self._instrument
        acquisition = self._acquisition
        pipeline = instrument.pipeline
        device = instrument.device
        newest = acquisition.newest
        stat = int(newest.stat[-1]) if newest else Stat.ABSENT | Stat.SYNC_LOST
        problems = [self.why_not_ready(), *acquisition.problems().values(), self._reloader.problem]
        problems += [f"output {server.url}: {server.problem}" for server in self._servers if server.problem]
        return {
            "program": self.program,
            "version": __version__,
            "uptime_seconds": round(time.monotonic() - self._started, 3),
            "ready": not self.why_not_ready(),
            "problems": [problem for problem in problems if problem],
            **self._reloader.status(),
            "id": pmu.id,
            "station": pmu.station,
            "nominal": pmu.nominal,
            "rate": pmu.frame_rate,
            "estimator": pmu.estimator,
            "classes": list(instrument.fitness.classes),
            "source": self._settings.source.kind,
            "clock": self._settings.clock.kind,
            "phasors": [phasor.name for phasor in self._instrument.framer.config.pmus[0].phasors],
            "time": format_time(int(newest.times_ns[-1])) if newest else None,
            "stat": stat,
            "state": describe_stat(stat),
            "frequency": number_or_null(float(newest.freq[-1])) if newest else None,
            "locked": not stat & Stat.SYNC_LOST,
            "time_error_seconds": number_or_null(instrument.time_error_ns() / 1e9),
            **instrument.pulse_counts(),
            "source_up": not instrument.source_problem,
            "source_outages": device.outages if device else 0,
            **{
                f"packets_{kind}": device.counters.get(kind, 0) if device else 0
                for kind in metrics.SKIPPED_PACKETS
            },
            "triggers": instrument.framer.triggers.count,
            "sample_rate": pipeline.timing.timebase.rate,
            "sample_gaps": pipeline.gaps,
            "samples_lost": pipeline.samples_lost,
            "reports": acquisition.reports,
            "reports_invalid": acquisition.invalid,
            "reports_overrun": acquisition.overruns,
            "estimate_seconds": acquisition.estimate_time.snapshot(),
            "latency_seconds": self._latency.snapshot(),
            "outputs": [server_status(server, pmu.id) for server in self._servers],
        }

"""`pmud run`: joins the source, the pipeline and the outputs."""

import asyncio
import logging
import math
import time
from contextlib import AsyncExitStack

from c37118 import Stat, describe_stat
from pmud import metrics
from pmud.acquisition import Acquisition
from pmud.describe import describe, doubts
from pmud.instrument import Instrument
from pmud.settings import Settings
from synchrod import __version__
from synchrod.http import serve_http
from synchrod.metrics import Histogram, Status
from synchrod.service import make_server, server_status
from synchrod.tables import number_or_null
from synchrod.times import format_time

log = logging.getLogger("pmud")

_STALE = 3.0  # s without a report after which the daemon is not ready


class Daemon:
    program = "pmud"
    metric_groups = metrics.GROUPS

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._instrument = Instrument(settings)
        self._acquisition = Acquisition(self._instrument, self._publish)
        description = f"pmud; source: {settings.source.kind}; clock: {settings.clock.kind}"
        self._servers = [make_server(output, description) for output in settings.output]
        self._latency = Histogram()
        self._started = time.monotonic()
        self._last_report = -math.inf

    async def run(self) -> None:
        async with AsyncExitStack() as stack:
            stack.callback(self._instrument.source.close)
            for server in self._servers:
                server.configure(self._instrument.framer.config)
                await stack.enter_async_context(server)
            if self._settings.http:
                await stack.enter_async_context(serve_http(self._settings.http.listen, self))
            log.info("pmud %s: %s", __version__, "; ".join(describe(self._settings)))
            for doubt in doubts(self._settings):
                log.warning("%s", doubt)
            for server in self._servers:
                log.info("serving ID %d on %s", self._settings.pmu.id, server.url)
            async with asyncio.TaskGroup() as tasks:
                clock = tasks.create_task(self._instrument.clock.run())
                await self._acquisition.run()
                clock.cancel()

    def _publish(self, time_ns: int, frame: bytes) -> None:
        for server in self._servers:
            server.publish(frame)
        self._latency.observe((time.time_ns() - time_ns) / 1e9)
        self._last_report = time.monotonic()

    def why_not_ready(self) -> str:
        if problem := self._instrument.source_problem:
            return f"the source is down: {problem}"
        return "" if time.monotonic() - self._last_report < _STALE else "no reports are being made"

    def status(self) -> Status:
        pmu, instrument, acquisition = self._settings.pmu, self._instrument, self._acquisition
        pipeline, device = instrument.pipeline, instrument.device
        newest = acquisition.newest
        stat = int(newest.stat[-1]) if newest else Stat.ABSENT | Stat.SYNC_LOST
        problems = [self.why_not_ready(), *acquisition.problems().values()]
        return {
            "program": self.program,
            "version": __version__,
            "uptime_seconds": round(time.monotonic() - self._started, 3),
            "ready": not self.why_not_ready(),
            "problems": [problem for problem in problems if problem],
            "id": pmu.id,
            "station": pmu.station,
            "nominal": pmu.nominal,
            "rate": pmu.frame_rate,
            "estimator": pmu.estimator,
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

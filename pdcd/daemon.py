"""`pdcd run`: the concentrator with its listeners, log and status."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from c37118.net.address import Address
from pdcd import metrics
from pdcd.concentrator import Concentrator
from pdcd.describe import describe_alignment, doubts
from pdcd.settings import Settings
from pdcd.status import input_condition, input_status
from synchrod import __version__
from synchrod.http import serve_http
from synchrod.metrics import Status
from synchrod.times import format_time

log = logging.getLogger("pdcd")

_DELIVERING = ("ok", "invalid", "unsynchronised", "off-grid", "other-rate")
_WATCH_INTERVAL = 1.0  # s; a condition is logged once it has been seen twice in a row


class Daemon:
    program = "pdcd"
    metric_groups = metrics.GROUPS

    def __init__(self, settings: Settings) -> None:
        self.concentrator = Concentrator(settings)
        self.http_address: Address | None = None
        self._settings = settings
        self._started = time.monotonic()

    async def run(self) -> None:
        async with self.running():
            await asyncio.Future()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        settings = self._settings
        async with AsyncExitStack() as stack:
            for output in self.concentrator.outputs:
                await stack.enter_async_context(output.server)
            if settings.http:
                self.http_address = await stack.enter_async_context(serve_http(settings.http.listen, self))
            summary = "; ".join(describe_alignment(settings))
            log.info("pdcd %s: %d input(s); %s", __version__, len(settings.input), summary)
            for doubt in doubts(settings):
                log.warning("%s", doubt)
            for output, entry in zip(self.concentrator.outputs, settings.output, strict=True):
                log.info("serving ID %d on %s", entry.id, output.server.url)
            tasks = await stack.enter_async_context(asyncio.TaskGroup())
            for work in (self.concentrator.run(), self._log_conditions()):
                stack.callback(tasks.create_task(work).cancel)
            yield

    async def _log_conditions(self) -> None:
        inputs = self.concentrator.inputs
        seen, logged = ["ok"] * len(inputs), ["ok"] * len(inputs)
        while True:
            await asyncio.sleep(_WATCH_INTERVAL)
            for index, source in enumerate(inputs):
                state, problem = input_condition(self.concentrator, self._settings, index)
                if state == "down":  # the input logs that itself
                    logged[index] = "ok"
                elif state == seen[index] != logged[index]:
                    logged[index] = state
                    log.log(
                        logging.WARNING if problem else logging.INFO,
                        "%s: %s",
                        source,
                        problem or "good again",
                    )
                seen[index] = state
                if index % 32 == 31:
                    await asyncio.sleep(0)

    def why_not_ready(self) -> str:
        states = (
            input_condition(self.concentrator, self._settings, i)[0] for i in range(len(self._settings.input))
        )
        return (
            ""
            if self.concentrator.slots and any(s in _DELIVERING for s in states)
            else "no input is delivering"
        )

    def status(self) -> Status:
        concentrator, settings = self.concentrator, self._settings
        inputs = [input_status(concentrator, settings, index) for index in range(len(settings.input))]
        outputs = [output.status() for output in concentrator.outputs]
        problems = [f"input {e['name']}, ID {e['id']}: {e['problem']}" for e in inputs if e["problem"]]
        problems += [f"output {entry['url']}: {entry['problem']}" for entry in outputs if entry["problem"]]
        return {
            "program": self.program,
            "version": __version__,
            "uptime_seconds": round(time.monotonic() - self._started, 3),
            "ready": not self.why_not_ready(),
            "problems": problems,
            "rate": settings.pdc.rate,
            "time": format_time(concentrator.newest.time_ns) if concentrator.newest else None,
            "slots": concentrator.slots,
            "slots_incomplete": concentrator.incomplete,
            "time_jumps": concentrator.aligner.jumps,
            "wait_seconds": concentrator.wait_time.snapshot(),
            "inputs": inputs,
            "outputs": outputs,
        }

"""The page's files, and the two answers that it polls for. They are no public interface."""

import asyncio
import json
import time
from collections.abc import Awaitable, Callable
from importlib.util import find_spec
from pathlib import Path

from aiohttp import web

from pdcd.web.traces import LiveTraces, pmu_key
from synchrod.metrics import Status

_OWN = Path(__file__).with_name("static")
_INPUT_KEYS = (
    "name",
    "id",
    "state",
    "problem",
    "latency_seconds",
    "aligned",
    "completeness",
    "missing",
    "filled",
    "late",
    "invalid",
    "unsynchronised",
    "received",
)
#: Counters of frames that were received, but went into no slot.
_UNUSED = ("late", "early", "duplicate", "skipped")
_AT_A_TIME = 50  # inputs between two turns of the event loop
_INPUTS_PER_SECOND = 300  # that a summary may cost


class Page:
    """All viewers share one summary, which is made the less often the larger the fleet is."""

    def __init__(self, status: Callable[[], Awaitable[Status]], traces: LiveTraces) -> None:
        self._status = status
        self._live_traces = traces
        self._summary = b""
        self._due = 0.0  # monotonic time
        self._making = asyncio.Lock()
        self._run = time.time_ns() // 1000  # a viewer sees by it that the daemon has been restarted
        self._files = {path.name: path for path in _OWN.iterdir()}
        # Found, and not imported: that would load IPython.
        if (package := find_spec("uplot")) and package.origin:
            folder = Path(package.origin).with_name("static")
            self._files |= {"uplot.js": folder / "uPlot.iife.js", "uplot.css": folder / "uPlot.min.css"}

    def routes(self) -> list[web.RouteDef]:
        """Return the routes of the page, for the daemon's listener."""
        return [
            web.get("/", self._file),
            web.get("/page/summary", self._summarise),
            web.get("/page/traces", self._traces),
            web.get("/page/{name}", self._file),
        ]

    async def _file(self, request: web.Request) -> web.FileResponse:
        if not (path := self._files.get(request.match_info.get("name", "index.html"))):
            raise web.HTTPNotFound
        return web.FileResponse(path)

    async def _summarise(self, _: web.Request) -> web.Response:
        async with self._making:
            if time.monotonic() >= self._due:
                await self._renew_summary()
        return web.Response(body=self._summary, content_type="application/json")

    async def _renew_summary(self) -> None:
        """Inputs become JSON a few at a time, so that a large fleet does not hold up the event loop."""
        status = await self._status()
        inputs = status.pop("inputs")
        del status["pmus"], status["doubts"]  # long lists, and the inputs tell the page enough
        encoded_inputs = []
        for start in range(0, len(inputs), _AT_A_TIME):
            encoded_inputs += [json.dumps(_brief(entry)) for entry in inputs[start : start + _AT_A_TIME]]
            await asyncio.sleep(0)
        interval = max(0.9, len(inputs) / _INPUTS_PER_SECOND)
        status["problems"] = [text for text in status["problems"] if not text.startswith("input ")]
        head = json.dumps(status | {"run": self._run, "interval": interval}).removesuffix("}")
        self._summary = f'{head}, "inputs": [{",".join(encoded_inputs)}]}}'.encode()
        self._due = time.monotonic() + interval

    async def _traces(self, request: web.Request) -> web.Response:
        try:
            counts = dict(
                zip(request.query.getall("pmu", []), map(int, request.query.getall("after", [])), strict=True)
            )
        except ValueError:
            raise web.HTTPBadRequest(text="each pmu needs a whole number as its after\n") from None
        return web.json_response({"run": self._run, "traces": self._live_traces.read(counts)})


def _brief(entry: Status) -> Status:
    pmus = [
        pmu | {"key": pmu_key(entry["name"], entry["id"], block)} for block, pmu in enumerate(entry["pmus"])
    ]
    used = entry["received"] - sum(entry[key] for key in _UNUSED)
    return {key: entry[key] for key in _INPUT_KEYS} | {"used": max(used, 0), "pmus": pmus}

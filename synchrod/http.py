"""/metrics, /healthz, /readyz and /status."""

import asyncio
import json
import logging
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Protocol

from aiohttp import web

from c37118.net.address import Address, describe_os_error, parse_address
from synchrod.errors import Failure
from synchrod.metrics import MetricGroup, Status, render_metrics

log = logging.getLogger("synchrod")

_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class Observable(Protocol):
    @property
    def program(self) -> str: ...

    @property
    def metric_groups(self) -> Sequence[MetricGroup]: ...

    async def status(self) -> Status:
        """A snapshot that shares nothing with the daemon, so that another thread may read it."""

    def why_not_ready(self) -> str:
        """Empty while the daemon delivers data."""


class HttpListener:
    def __init__(self, daemon: Observable) -> None:
        self.address: Address | None = None
        self._daemon = daemon
        self._listen: str | None = None
        self._open = AsyncExitStack()

    @asynccontextmanager
    async def moving_to(self, listen: str | None) -> AsyncIterator[None]:
        """The new address is taken first, and the old one given up only if the body succeeds."""
        if listen == self._listen:
            yield
            return
        async with AsyncExitStack() as new:
            address = await new.enter_async_context(_serve(listen, self._daemon)) if listen else None
            yield
            old, self._open = self._open, new.pop_all()
        self._listen, self.address = listen, address
        if address:
            log.info("status and metrics on http://%s/status and /metrics", address)
        await old.aclose()

    async def close(self) -> None:
        await self._open.aclose()


@asynccontextmanager
async def _serve(listen: str, daemon: Observable) -> AsyncIterator[Address]:
    one_at_a_time = asyncio.Lock()  # rendering threads compete with the stream for the interpreter

    async def metrics(_: web.Request) -> web.Response:
        async with one_at_a_time:
            body = await asyncio.to_thread(
                render_metrics, daemon.program, daemon.metric_groups, await daemon.status()
            )
        return web.Response(body=body, headers={"Content-Type": _METRICS_TYPE})

    async def status(_: web.Request) -> web.Response:
        async with one_at_a_time:
            text = await asyncio.to_thread(json.dumps, await daemon.status(), indent=2, allow_nan=False)
        return web.json_response(text=text + "\n")

    async def healthz(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readyz(_: web.Request) -> web.Response:
        reason = daemon.why_not_ready()
        return web.Response(text=f"{reason or 'ready'}\n", status=503 if reason else 200)

    app = web.Application()
    app.add_routes(
        [web.get(f"/{handler.__name__}", handler) for handler in (metrics, status, healthz, readyz)]
    )
    # A client that speaks something else, such as a PDC on the wrong port, is no reason for a traceback.
    logging.getLogger("aiohttp.server").addFilter(_drop_bad_requests)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5)
    await runner.setup()
    address = parse_address(listen)
    try:
        try:
            await web.TCPSite(runner, *address).start()
        except OSError as error:
            raise Failure(f"cannot listen on http://{address}: {describe_os_error(error)}") from None
        yield address._replace(port=runner.addresses[0][1])
    finally:
        await runner.cleanup()


def _drop_bad_requests(record: logging.LogRecord) -> bool:
    from aiohttp.http import HttpProcessingError

    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))

"""/metrics, /healthz, /readyz and /status, and who may ask for them.

A reload of the settings must succeed whole or change nothing. So a change of the listener has two halves,
around the rest of the reload. The first half does all that can fail, such as reading the token and binding a
new port. The second half runs only if the rest succeeded, and switches to the new settings.
"""

import asyncio
import base64
import hmac
import json
import logging
import ssl
from collections.abc import AsyncIterator, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, suppress
from typing import NamedTuple, Protocol

from aiohttp import web
from aiohttp.typedefs import Handler

from c37118 import LinkOptions
from c37118.net.address import Address, describe_os_error, parse_address
from synchrod.errors import Failure, UsageError
from synchrod.http_connections import Connections
from synchrod.http_settings import ListenerSettings
from synchrod.metrics import MetricGroup, Status, render_metrics

log = logging.getLogger("synchrod")

_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_WITHOUT_TOKEN = ("/healthz", "/readyz")
_HEADERS = {
    "Cache-Control": "no-cache",
    "Content-Security-Policy": "default-src 'self'; img-src data:; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
}


class Observable(Protocol):
    """What a daemon must offer to be served by an `HttpListener`."""

    @property
    def program(self) -> str:
        """The name that begins each metric's name, such as "pmud"."""

    @property
    def metric_groups(self) -> Sequence[MetricGroup]:
        """The metrics to read from the status."""

    async def status(self) -> Status:
        """Return a snapshot that shares nothing with the daemon, so that another thread may read it."""

    def why_not_ready(self) -> str:
        """Return why the daemon delivers no data, or an empty text while it does."""


class _Rules(NamedTuple):
    addresses: LinkOptions
    token: bytes | None


def _rules(settings: ListenerSettings) -> _Rules:
    return _Rules(LinkOptions(allow=settings.allow), settings.token())


class _Guard:
    """Decides who may ask. A browser gives the token as the password of any user."""

    def __init__(self) -> None:
        self.rules = _Rules(LinkOptions(allow=()), None)  # nobody, until the settings are applied

    def allows(self, host: str) -> bool:
        """Return whether `allow` lets this address ask."""
        return self.rules.addresses.allows(host)

    def check(self, request: web.Request) -> None:
        """Raise 403 for an address that is not allowed, and 401 for a missing or wrong token."""
        token = self.rules.token
        if not (request.remote and self.allows(request.remote)):
            raise web.HTTPForbidden(text="this address is not in [http] allow\n")
        if token is None or request.path in _WITHOUT_TOKEN:
            return
        scheme, _, word = request.headers.get("Authorization", "").partition(" ")
        given = word.strip().encode(errors="replace")
        if scheme.lower() == "basic":
            with suppress(ValueError):
                given = base64.b64decode(given).partition(b":")[2]
        if not hmac.compare_digest(given, token):
            asking = {"WWW-Authenticate": 'Basic realm="the token is the password"'}
            raise web.HTTPUnauthorized(text="a token is needed\n", headers=asking)


class HttpListener:
    """A daemon's HTTP port. `address` is where it listens, or None while it is closed."""

    def __init__(self, daemon: Observable, more_routes: Sequence[web.RouteDef] = ()) -> None:
        self.address: Address | None = None
        self._daemon = daemon
        self._more_routes = more_routes
        self._settings: ListenerSettings | None = None
        self._tls: ssl.SSLContext | None = None
        self._guard = _Guard()
        self._authorities = b""
        self._open = AsyncExitStack()

    def moving_to(self, settings: ListenerSettings | None) -> AbstractAsyncContextManager[None]:
        """Return a context that applies these settings if its body succeeds. None closes the port."""
        if settings and self._settings and settings.listen == self._settings.listen:
            return self._renewing(self._settings, settings)
        return self._rebinding(settings)

    @asynccontextmanager
    async def _renewing(self, old: ListenerSettings, settings: ListenerSettings) -> AsyncIterator[None]:
        """Keep the port, and take the new rules and certificate."""
        if (settings.url, settings.authorities()) != (old.url, self._authorities):
            raise UsageError("switching [http] tls, or changing its ca, needs a restart or another port")
        rules = _rules(settings)
        yield
        if settings.tls and self._tls:
            settings.tls.load_into(self._tls)
        self._settings = settings
        self._guard.rules = rules

    @asynccontextmanager
    async def _rebinding(self, settings: ListenerSettings | None) -> AsyncIterator[None]:
        """Bind the new address before the old one is given up."""
        guard = _Guard()
        tls = None
        address = None
        async with AsyncExitStack() as new:
            if settings:
                guard.rules = _rules(settings)
                if settings.tls:
                    tls = settings.tls.context(listens=True)
                connections = Connections(guard.allows, tls)
                app = _application(self._daemon, self._more_routes, guard, connections)
                address = await new.enter_async_context(_serve(settings, app, connections))
            yield
            old = self._open
            self._open = new.pop_all()
        self._settings = settings
        self._guard = guard
        self._tls = tls
        self.address = address
        if settings:
            self._authorities = settings.authorities()
            url = f"{settings.scheme}://{address}"
            page = f"; the page on {url}" if self._more_routes else ""
            log.info("status and metrics on %s/status and /metrics%s", url, page)
        await old.aclose()

    async def close(self) -> None:
        """Stop listening, and end the open connections."""
        await self._open.aclose()


def _application(
    daemon: Observable, more_routes: Sequence[web.RouteDef], guard: _Guard, connections: Connections
) -> web.Application:
    one_at_a_time = asyncio.Lock()  # rendering threads compete with the stream for the interpreter

    @asynccontextmanager
    async def turn_of(request: web.Request) -> AsyncIterator[None]:
        async with one_at_a_time:
            if request.transport is None:  # the client has left, and must not hold up those who wait
                raise web.HTTPRequestTimeout
            yield

    async def metrics(request: web.Request) -> web.Response:
        async with turn_of(request):
            body = await asyncio.to_thread(
                render_metrics, daemon.program, daemon.metric_groups, await daemon.status()
            )
        return web.Response(body=body, headers={"Content-Type": _METRICS_TYPE})

    async def status(request: web.Request) -> web.Response:
        async with turn_of(request):
            text = await asyncio.to_thread(json.dumps, await daemon.status(), indent=2, allow_nan=False)
        return web.json_response(text=text + "\n")

    async def healthz(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readyz(_: web.Request) -> web.Response:
        reason = daemon.why_not_ready()
        return web.Response(text=f"{reason or 'ready'}\n", status=503 if reason else 200)

    @web.middleware
    async def guarded(request: web.Request, handler: Handler) -> web.StreamResponse:
        guard.check(request)
        with connections.answering(request):
            response = await handler(request)
        response.headers.update(_HEADERS)
        return response

    app = web.Application(middlewares=[guarded])
    app.router.add_get("/metrics", metrics)
    app.router.add_get("/status", status)
    app.router.add_get("/healthz", healthz)
    app.router.add_get("/readyz", readyz)
    app.add_routes(more_routes)
    return app


@asynccontextmanager
async def _serve(
    settings: ListenerSettings, app: web.Application, connections: Connections
) -> AsyncIterator[Address]:
    # A client that speaks something else, such as a PDC on the wrong port, is no reason for a traceback.
    logging.getLogger("aiohttp.server").addFilter(_drop_bad_requests)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5)
    await runner.setup()
    address = parse_address(settings.listen)
    assert runner.server is not None
    try:
        try:
            port = await connections.listen(address, runner.server)
        except OSError as error:
            raise Failure(f"cannot listen on {settings.url}: {describe_os_error(error)}") from None
        yield address._replace(port=port)
    finally:
        await connections.stop_listening()
        await runner.cleanup()
        await connections.close()


def _drop_bad_requests(record: logging.LogRecord) -> bool:
    from aiohttp.http import HttpProcessingError

    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))

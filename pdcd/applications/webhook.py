"""Posts each finding to `[analytics] webhook`, one at a time and in order.

A finding is tried until the server takes it, so an outage loses nothing while the queue has room. The
exception is a finding that the server refuses for its content, which would hold up all later ones for ever.
The URL may hold a secret, and so may the text of an exception. Neither is ever shown.
"""

import asyncio
import contextlib
import json
import logging
import os
import socket
from collections import deque
from http import HTTPStatus
from typing import NamedTuple

import aiohttp

from pdcd.model.records import Record
from pdcd.settings.applications import AnalyticsSettings
from synchrod import __version__
from synchrod.metrics import Status

log = logging.getLogger("pdcd")

_MOST_QUEUED = 20_000  # findings; beyond that, the oldest go
_TIMEOUT = 5.0  # s for one attempt
_FIRST_PAUSE = 0.5  # s after a failed attempt; it doubles with each further failure
_LONGEST_PAUSE = 15.0  # s
_CLOSING_PATIENCE = 2.0  # s
_REFUSALS = (HTTPStatus.BAD_REQUEST, HTTPStatus.REQUEST_ENTITY_TOO_LARGE, HTTPStatus.UNPROCESSABLE_ENTITY)
_MOST_REFUSALS = 3  # of one finding, after which it is dropped
_HEADERS = {"Content-Type": "application/json", "User-Agent": f"pdcd/{__version__}"}


class _Failure(NamedTuple):
    reason: str
    is_refusal: bool = False  # of this finding's content


class Webhook:
    """A queue of findings, and the task that posts them. With no URL, it is idle."""

    def __init__(self) -> None:
        self._settings = AnalyticsSettings()
        self._queue: deque[Record] = deque()
        self._posting: Record | None = None  # taken from the queue, and not yet delivered
        self._task: asyncio.Task[None] | None = None
        self._failure = ""  # of the newest attempt
        self._is_overflowing = False  # since the queue was last empty
        self._sent = self._dropped = self._failures = 0

    def follow(self, settings: AnalyticsSettings) -> None:
        """Take new settings. The findings that wait go to a new URL at once, or are dropped with none."""
        old, self._settings = self._settings, settings
        if settings.webhook == old.webhook:
            return
        if self._task:
            self._task.cancel()
            self._task = None
        self._failure = ""
        if settings.webhook:
            self._start()
        else:
            self._drop_all()

    def add(self, finding: Record) -> None:
        """Queue a finding without waiting."""
        if not self._settings.webhook:
            return
        if len(self._queue) >= _MOST_QUEUED:
            self._queue.popleft()
            self._dropped += 1
            if not self._is_overflowing:
                self._is_overflowing = True
                log.warning("applications: %s", self.problem)
        self._queue.append(finding)
        self._start()

    def _start(self) -> None:
        if self._waiting and (self._task is None or self._task.done()):
            self._task = asyncio.create_task(self._post_all())

    @property
    def _waiting(self) -> int:
        return len(self._queue) + 1 if self._posting else len(self._queue)

    async def _post_all(self) -> None:
        timeout = aiohttp.ClientTimeout(total=_TIMEOUT)
        while self._waiting:  # a finding may come while the session closes
            async with aiohttp.ClientSession(timeout=timeout, cookie_jar=aiohttp.DummyCookieJar()) as session:
                while self._waiting:
                    self._posting = self._posting or self._queue.popleft()
                    await self._deliver(session, json.dumps(self._posting).encode())
                    self._posting = None
        self._is_overflowing = False

    async def _deliver(self, session: aiohttp.ClientSession, body: bytes) -> None:
        pause, refusals = _FIRST_PAUSE, 0
        while failure := await self._attempt(session, body):
            self._failures += 1
            self._note_failure(failure.reason)
            if failure.is_refusal:
                refusals += 1
            if refusals == _MOST_REFUSALS:
                self._dropped += 1
                return
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)
        self._sent += 1
        self._note_failure("")

    async def _attempt(self, session: aiohttp.ClientSession, body: bytes) -> _Failure | None:
        """Post once. The answer's body is not read, so its size does not matter."""
        assert self._settings.webhook is not None
        try:
            url = self._settings.webhook
            async with session.post(url, data=body, headers=_HEADERS, allow_redirects=False) as answer:
                status = answer.status
        except Exception as error:  # whatever it is, it must show, and must not end the posting
            return _Failure(_describe_error(error))
        if HTTPStatus.OK <= status < HTTPStatus.MULTIPLE_CHOICES:
            return None
        if HTTPStatus.MULTIPLE_CHOICES <= status < HTTPStatus.BAD_REQUEST:
            return _Failure(f"it answers {status}, and a redirect is not followed")
        return _Failure(f"it answers {status}", status in _REFUSALS)

    def _note_failure(self, reason: str) -> None:
        had_failed, self._failure = bool(self._failure), reason
        if reason and not had_failed:
            log.warning("applications: %s", self.problem)
        elif had_failed and not reason:
            log.info("applications: the webhook %s takes findings again", self._settings.webhook_origin)

    def _drop_all(self) -> None:
        if self._waiting:
            log.warning("applications: %d findings have not reached the webhook", self._waiting)
        self._dropped += self._waiting
        self._queue.clear()
        self._posting = None
        self._is_overflowing = False

    @property
    def problem(self) -> str:
        """Why findings do not reach the server, or nothing."""
        reasons = [self._failure] if self._failure else []
        if self._is_overflowing:
            reasons.append("its queue is full, and the oldest findings are dropped")
        if not reasons:
            return ""
        return f"the webhook {self._settings.webhook_origin} fails: {'; '.join(reasons)}"

    def status(self) -> Status | None:
        """Return the entry `webhook` of the applications' status, or None if there is no URL."""
        if not self._settings.webhook:
            return None
        return {
            "url": self._settings.webhook_origin,
            "ok": not self.problem,
            "problem": self.problem,
            "sent": self._sent,
            "queued": self._waiting,
            "dropped": self._dropped,
            "failures": self._failures,
        }

    async def close(self) -> None:
        """Go on posting for a moment, and then drop what is left."""
        if self._task:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._task, _CLOSING_PATIENCE)
        self._drop_all()


def _describe_error(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return f"it does not answer within {_TIMEOUT:g} s"
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        return "its certificate is not trusted, or is for another name"
    if isinstance(error, aiohttp.ClientSSLError):
        return "the TLS handshake fails"
    if isinstance(error, aiohttp.ClientConnectorError) and isinstance(error.os_error, socket.gaierror):
        return "its host's name is not known"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno)
    if isinstance(error, aiohttp.ClientConnectionError):
        return "it closes the connection with no answer"
    if isinstance(error, aiohttp.ClientResponseError):
        return "its answer is not HTTP"
    return f"the request cannot be made ({type(error).__name__})"

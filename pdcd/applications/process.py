"""Keeps the applications' process running, and carries the messages to and from it."""

import asyncio
import contextlib
import logging
import socket
import subprocess
import sys
from collections import deque
from collections.abc import Callable
from typing import NoReturn, cast

from pdcd.applications.messages import Message, Plan, Unpacker, packed

log = logging.getLogger("pdcd")

_RESTART_DELAY = 5.0  # s
_CLOSING_PATIENCE = 3.0  # s
# A burst of findings is taken in parts, so that the stream has its turns. Meanwhile the process must wait.
_MESSAGES_AT_A_TIME = 100
_PAUSE = 0.005  # s between two parts


class WorkerProcess(asyncio.Protocol):
    """A process that has ended is started again after a pause, and given the last plan.

    `on_end` returns the message that the next process gets after that plan.
    `problem` is empty while the process runs or is starting.
    """

    def __init__(self, on_message: Callable[[Message], None], on_end: Callable[[], Message]) -> None:
        self.problem = ""
        self.restarts = 0
        self._on_message = on_message
        self._on_end = on_end
        self._plan: Plan | None = None
        self._process: asyncio.subprocess.Process | None = None
        self._transport: asyncio.Transport | None = None
        self._unpacker = Unpacker()
        self._unsent: list[bytes] = []  # for a process that is starting
        self._unread: deque[Message] = deque()  # of one read from the socket
        self._task = asyncio.create_task(self._keep_running())

    @property
    def waiting_bytes(self) -> int:
        """The size of the messages that the process has not taken yet."""
        return self._transport.get_write_buffer_size() if self._transport else sum(map(len, self._unsent))

    def follow(self, plan: Plan) -> None:
        """Send a plan, unless it is the one in force."""
        if plan != self._plan:
            self._plan = plan
            self.send(plan)

    def send(self, message: Message) -> None:
        """Send a message without blocking. It is lost while there is a `problem`."""
        if self._transport and not self._transport.is_closing():
            self._transport.write(packed(message))
        elif not self.problem:
            self._unsent.append(packed(message))

    def kill(self) -> None:
        """End the process at once."""
        if self._process and self._process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                self._process.kill()

    async def close(self) -> None:
        """Give the process a moment to end its open findings, and start no other."""
        self._task.cancel()
        await asyncio.wait([self._task])
        self.problem = "they are stopping"
        if self._transport:
            self._transport.write_eof()
        if self._process and self._process.returncode is None:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._process.wait(), _CLOSING_PATIENCE)
            self.kill()
        await self._read_to_the_end()

    async def _read_to_the_end(self) -> None:
        """Pass on the last messages of a process that has ended, and close its socket."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_CLOSING_PATIENCE):
                while self._transport:
                    await asyncio.sleep(_PAUSE)
        if self._transport:
            self._transport.abort()
        while self._unread:
            self._on_message(self._unread.popleft())

    async def _keep_running(self) -> NoReturn:
        while True:
            try:
                self.problem = f"their process ended with status {await self._run_once()}"
            except OSError as error:
                self.problem = f"their process cannot be started: {error.strerror}"
            self.restarts += 1
            resume = self._on_end()
            log.error("applications: %s; starting it again", self.problem)
            await asyncio.sleep(_RESTART_DELAY)
            self.problem = ""
            self._unsent = [packed(self._plan), packed(resume)] if self._plan else []

    async def _run_once(self) -> int:
        ours, theirs = socket.socketpair()
        line = (sys.executable, "-P", "-m", "pdcd.applications.worker", str(theirs.fileno()))
        with theirs, contextlib.ExitStack() as on_failure:
            on_failure.enter_context(ours)
            self._process = await asyncio.create_subprocess_exec(
                *line, stdin=subprocess.DEVNULL, pass_fds=[theirs.fileno()], start_new_session=True
            )
            await asyncio.get_running_loop().create_unix_connection(lambda: self, sock=ours)
            on_failure.pop_all()
        exit_status = await self._process.wait()
        await self._read_to_the_end()
        return exit_status

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        """Send what has waited for the process to start."""
        self._transport = cast(asyncio.Transport, transport)
        self._unpacker = Unpacker()
        self._transport.writelines(self._unsent)
        self._unsent = []

    def connection_lost(self, exc: Exception | None) -> None:
        """Forget the socket. The end of the process is what starts another."""
        self._transport = None

    def data_received(self, data: bytes) -> None:
        """Pass on each whole message."""
        is_waiting = bool(self._unread)
        self._unread += self._unpacker.feed(data)
        if not is_waiting:
            self._pass_on_some()

    def _pass_on_some(self) -> None:
        try:
            for _ in range(min(len(self._unread), _MESSAGES_AT_A_TIME)):
                self._on_message(self._unread.popleft())
        finally:
            if self._unread:
                asyncio.get_running_loop().call_later(_PAUSE, self._pass_on_some)
            if self._transport and not self._transport.is_closing():
                if self._unread:
                    self._transport.pause_reading()
                else:
                    self._transport.resume_reading()

"""Logging to standard error, one line for each event."""

import logging
import logging.handlers
import os
import queue
import select
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from synchrod.text import printable

_BACKLOG = 10_000  # lines


class _Formatter(logging.Formatter):
    def formatTime(self, record: logging.LogRecord, datefmt: str | None = None) -> str:
        return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(record.created)) + f".{int(record.msecs):03d}Z"

    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


class _BackgroundHandler(logging.Handler):
    """Writes from its own thread, so that a blocked standard error never stalls the stream.

    A line is dropped if the backlog is full or its write fails. The next line that is written says how many.
    """

    def __init__(self) -> None:
        super().__init__()
        # Each line comes with the number of lines before it that found the backlog full.
        self._lines: queue.Queue[tuple[str, int] | None] = queue.Queue(_BACKLOG)
        self._not_queued = 0
        self._is_mid_line = False  # a failed write has left part of a line behind
        self._writer = threading.Thread(target=self._keep_writing, name="log", daemon=True)
        self._writer.start()

    def emit(self, record: logging.LogRecord) -> None:
        try:
            self._lines.put_nowait((self.format(record), self._not_queued))
            self._not_queued = 0
        except queue.Full:
            self._not_queued += 1

    def _keep_writing(self) -> None:
        dropped = 0
        for line, not_queued in iter(self._lines.get, None):
            dropped += not_queued
            note = f" ({dropped} earlier log lines were dropped)" if dropped else ""
            try:
                self._write_line(line + note)
                dropped = 0
            except (OSError, ValueError):
                dropped += 1

    def _write_line(self, line: str) -> None:
        # Unbuffered and apart from sys.stderr, whose lock would hang the interpreter's exit.
        descriptor = sys.stderr.fileno()
        rest = line.encode(errors="backslashreplace") + b"\n"
        if self._is_mid_line:
            rest = b"\n" + rest
        while rest:
            try:
                written = os.write(descriptor, rest)
            except BlockingIOError:  # another process has made the pipe non-blocking
                select.select([], [descriptor], [])
                continue
            self._is_mid_line = not rest[:written].endswith(b"\n")
            rest = rest[written:]

    def close(self) -> None:
        with suppress(queue.Full):
            self._lines.put_nowait(None)
        self._writer.join(timeout=1)
        super().close()


@contextmanager
def daemon_logging(level: str) -> Iterator[None]:
    """Log time-stamped lines of `level` and above from a background thread, while the context lasts."""
    handler = _BackgroundHandler()
    handler.setFormatter(_Formatter("%(asctime)s %(levelname)s %(message)s"))
    logging.basicConfig(level=level.upper(), handlers=[handler], force=True)
    logging.getLogger("numba").setLevel(logging.WARNING)
    try:
        yield
    finally:
        logging.getLogger().removeHandler(handler)
        handler.close()


def _name_warnings(record: logging.LogRecord) -> bool:
    record.kind = "warning: " if record.levelno > logging.INFO else ""
    return True


def command_logging(program: str) -> None:
    """Log warnings and errors at once, each after the program's name."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(f"{program}: %(kind)s%(message)s"))
    handler.addFilter(_name_warnings)
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)

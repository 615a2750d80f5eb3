"""Logging to standard error, one line for each event."""

import logging
import logging.handlers
import queue
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from synchrod.text import printable

_BACKLOG = 10_000  # lines; newer ones are dropped, and counted in the next line that gets through


class _Formatter(logging.Formatter):
    def formatTime(self, record: logging.LogRecord, datefmt: str | None = None) -> str:
        return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(record.created)) + f".{int(record.msecs):03d}Z"

    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


class _BackgroundHandler(logging.Handler):
    """Writes from its own thread, so that a blocked standard error never stalls the stream."""

    def __init__(self) -> None:
        super().__init__()
        self._lines: queue.Queue[str | None] = queue.Queue(_BACKLOG)
        self._dropped = 0
        self._writer = threading.Thread(target=self._write, name="log", daemon=True)
        self._writer.start()

    def emit(self, record: logging.LogRecord) -> None:
        note = f" ({self._dropped} earlier log lines were dropped)" if self._dropped else ""
        try:
            self._lines.put_nowait(self.format(record) + note)
            self._dropped = 0
        except queue.Full:
            self._dropped += 1

    def _write(self) -> None:
        # Unbuffered and apart from sys.stderr, whose lock would hang the interpreter's exit.
        with suppress(OSError, ValueError), open(sys.stderr.fileno(), "wb", 0, closefd=False) as stream:
            while (line := self._lines.get()) is not None:
                stream.write(line.encode(errors="backslashreplace") + b"\n")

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

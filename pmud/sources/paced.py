"""Holds a source that could run at any speed to the pace of the host's clock."""

import logging
import time
from collections.abc import Callable
from typing import Protocol

from pmud.sources.base import Block, Source
from synchrod.text import describe_duration

log = logging.getLogger("pmud")

_LONGEST_READ = 0.1  # s, so that a stop request is seen soon
_MOST_BEHIND = 2.0  # s; stale samples are not worth catching up on
_MOST_AHEAD = 0.5  # s; only a step of the host's clock can cause it


class UnpacedSource(Source, Protocol):
    """A source that gives samples as fast as they are asked for, such as a simulator or a recording."""

    def time_of(self, sample: int) -> int:
        """Return the time at which a sample is taken, in nanoseconds since 1970."""


class PacedSource:
    """Hands a block on when its last sample is due.

    `start(now_ns, began_ns)` makes a source whose first sample is at `now_ns`; the run began at `began_ns`.
    """

    def __init__(
        self,
        start: Callable[[int, int], UnpacedSource],
        now_ns: Callable[[], int] = time.time_ns,
        sleep: Callable[[float], None] = time.sleep,
    ) -> None:
        self._start = start
        self._now_ns = now_ns
        self._sleep = sleep
        self._source = start(now_ns(), now_ns())
        self._began_ns: int | None = None
        self._running = False
        self.info = self._source.info

    def read(self, wanted: int) -> Block | None:
        """Sleep until the next block is due, and return it. Start afresh if the host's clock has stepped."""
        count = min(wanted, int(_LONGEST_READ * self.info.sample_rate))
        while True:
            afresh = not self._running
            if not self._running:  # the time spent compiling is no backlog
                self._source.close()
                now_ns = self._now_ns()
                self._began_ns = self._began_ns or now_ns
                self._source = self._start(now_ns, self._began_ns)
                self._running = True
            block = self._source.read(count)
            if block is None:
                return None
            wait = (self._source.time_of(block.first + block.samples.shape[1] - 1) - self._now_ns()) / 1e9
            if -_MOST_BEHIND <= wait <= _MOST_AHEAD:
                self._sleep(max(wait, 0.0))
                return block._replace(afresh=afresh)
            cause = "stepped back" if wait > 0 else "stepped forward, or this process stood still,"
            log.warning("the host's clock %s by %s; the source starts afresh", cause, describe_duration(wait))
            self._running = False

    def close(self) -> None:
        """Close the source that is being paced."""
        self._source.close()

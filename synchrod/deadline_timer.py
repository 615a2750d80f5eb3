"""One timer on the event loop, for a core that has no I/O and only says when it next wants to be called."""

import asyncio
import time
from collections.abc import Callable

_STALL_NS = 20_000_000  # a timer this late means that this process stood still
_LOOP_ROUNDING = 0.0006  # s; the loop counts in whole milliseconds, and rounds


class DeadlineTimer:
    """Calls `on_deadline` once the earliest deadline that it was given has passed.

    If the process has stood still, data may lie unread in its sockets. The loop then gets a turn to read
    that data first, so that it does not count as late.
    """

    def __init__(self, on_deadline: Callable[[], None]) -> None:
        self._on_deadline = on_deadline
        self._handle: asyncio.TimerHandle | None = None
        self._deadline_ns = 0
        self._is_closed = False

    @property
    def is_set(self) -> bool:
        """Whether a call is to come."""
        return self._handle is not None

    def call_by(self, deadline_ns: int | None) -> None:
        """Have the call come at this monotonic time, unless it is set to come sooner."""
        if self._is_closed or deadline_ns is None or (self._handle and self._deadline_ns <= deadline_ns):
            return
        if self._handle:
            self._handle.cancel()
        now = time.monotonic_ns()
        self._deadline_ns = max(deadline_ns, now)
        delay = (self._deadline_ns - now) / 1e9 + _LOOP_ROUNDING
        self._handle = asyncio.get_running_loop().call_later(delay, self._on_timer)

    def close(self) -> None:
        """Never call again."""
        self._is_closed = True
        if self._handle:
            self._handle.cancel()

    def _on_timer(self) -> None:
        if time.monotonic_ns() - self._deadline_ns > _STALL_NS:
            self._handle = asyncio.get_running_loop().call_later(0.001, self._fire)
        else:
            self._fire()

    def _fire(self) -> None:
        self._handle = None
        self._on_deadline()

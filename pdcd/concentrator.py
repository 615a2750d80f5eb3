"""Joins inputs, aligner, merger and outputs on the event loop."""

import asyncio
import logging
import time

import numpy as np

from c37118 import Config
from pdcd.aligner import Aligner, Slot
from pdcd.inputs import Input
from pdcd.merger import Merger, Row
from pdcd.outputs import Output
from pdcd.settings import Settings
from synchrod.metrics import Histogram
from synchrod.times import format_time

log = logging.getLogger("pdcd")

_START_PATIENCE = 2.0  # s that the first configuration waits for inputs that neither answer nor refuse
_STALL = 20_000_000  # ns; a timer this late means that this process stood still, not the inputs


def host_offset() -> int:
    return time.monotonic_ns() - time.time_ns()


class Concentrator:
    def __init__(self, settings: Settings) -> None:
        pdc, count = settings.pdc, len(settings.input)
        self.inputs = [Input(index, entry, pdc.rate, self) for index, entry in enumerate(settings.input)]
        self.outputs = [Output(entry, pdc.rate) for entry in settings.output]
        self.aligner = Aligner(count, pdc.rate, round(pdc.wait_ms * 1e6), pdc.wait_mode == "absolute")
        self.slots = 0
        self.incomplete = 0
        self.missing = np.zeros(count, np.int64)
        self.filled = np.zeros(count, np.int64)
        self.newest: Row | None = None
        self.wait_time = Histogram()
        self._settings = settings
        self._merger: Merger | None = None
        self._untried = set(range(count))
        self._all_tried = asyncio.Event()
        self._started = False
        self._timer: asyncio.Handle | None = None
        self._timer_deadline: int | None = None
        self._jumps = 0

    async def run(self) -> None:
        """Until cancelled. The outputs' servers must be open."""
        try:
            async with asyncio.TaskGroup() as tasks:
                for source in self.inputs:
                    tasks.create_task(source.run())
                # A client that connects now should not be handed half of the fleet, only to see it change.
                await asyncio.wait([tasks.create_task(self._all_tried.wait())], timeout=_START_PATIENCE)
                self._started = True
                self._on_timer()
        finally:
            self._started = False
            if self._timer:
                self._timer.cancel()

    def on_frame(self, index: int, time_ns: int, frame: bytes, moved: bool) -> None:
        if self.aligner.add(index, time_ns, frame, time.monotonic_ns(), moved):
            self._advance()

    def on_config(self, index: int, config: Config) -> None:
        self.aligner.forget(index)
        self._merger = None
        if self._started:
            self._arm(0)

    def on_connected(self, index: int, connected: bool) -> None:
        self.aligner.set_connected(index, connected)
        self._untried.discard(index)
        if not self._untried:
            self._all_tried.set()
        self._advance()

    def _advance(self) -> None:
        """Only the timer ends a wait: when data wakes us, other inputs' data may lie unread beside it."""
        if self._started:
            self._publish(self.aligner.take_complete())
            self._arm(self.aligner.next_deadline())

    def _arm(self, deadline: int | None) -> None:
        """A timer that fires too soon only sets itself again, so it is moved only to be sooner."""
        if deadline is None or (self._timer_deadline is not None and self._timer_deadline <= deadline):
            return
        if self._timer:
            self._timer.cancel()
        now = time.monotonic_ns()
        self._timer_deadline = max(deadline, now)
        # The loop counts in whole milliseconds, and rounds.
        self._timer = asyncio.get_running_loop().call_later(
            max(deadline - now, 0) / 1e9 + 0.0006, self._on_timer
        )

    def _on_timer(self) -> None:
        now, deadline = time.monotonic_ns(), self._timer_deadline
        self._timer = self._timer_deadline = None
        if deadline is not None and now - deadline > _STALL:
            self._timer_deadline = now
            self._timer = asyncio.get_running_loop().call_later(
                0.001, self._end_waits
            )  # read the sockets first
        else:
            self._end_waits()

    def _end_waits(self) -> None:
        self._timer = self._timer_deadline = None
        try:
            self._current_merger()
            self._publish(self.aligner.take_due(time.monotonic_ns(), host_offset()))
        finally:
            self._arm(self.aligner.next_deadline())

    def _current_merger(self) -> Merger:
        if self._merger is None:
            settings = self._settings
            self._merger = Merger([source.config for source in self.inputs], settings.pdc.rate, settings.fill)
            for output in self.outputs:
                output.follow(self._merger)
        return self._merger

    def _publish(self, slots: list[Slot]) -> None:
        for slot in slots:
            merger = self._current_merger()
            if not merger.layout.pmus:
                continue
            row = merger.merge(slot)
            for output in self.outputs:
                output.publish(row)
            self._count(slot, row)

    def _count(self, slot: Slot, row: Row) -> None:
        if self.aligner.jumps != self._jumps:
            self._jumps = self.aligner.jumps
            log.warning("the stream's time has jumped to %s", format_time(row.time_ns))
        self.slots += 1
        self.newest = row
        if slot.first_arrival is not None:
            self.wait_time.observe((time.monotonic_ns() - slot.first_arrival) / 1e9)
        if row.missing.any():
            self.incomplete += 1
            self.missing += row.missing
            self.filled += row.filled

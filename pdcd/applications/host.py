"""pdcd's side of the applications: it hands them every slot, and takes back what they find.

They run in a process of their own, so that no sum of theirs, and no crash, can hold up the stream. They get
all real inputs through a feed of their own, with nothing filled. Only the channels that they need are sent
on to the process, and several slots go together unless a virtual PMU waits for each. Their results come back
as findings, and as frames of virtual inputs. Outputs wait for those frames only while the process keeps up.
"""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from c37118 import Config
from pdcd.applications.board import Board
from pdcd.applications.finding_log import FindingLog
from pdcd.applications.keeping import Keeper
from pdcd.applications.messages import (
    Finding,
    Message,
    Plan,
    Report,
    Resume,
    Rows,
    VirtualConfigs,
    VirtualFrames,
)
from pdcd.applications.needs import Needs
from pdcd.applications.process import WorkerProcess
from pdcd.applications.webhook import Webhook
from pdcd.inputs.virtual import VirtualInput
from pdcd.model.adapters import OutputAdapter
from pdcd.model.records import Record
from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable
from pdcd.outputs.feed import Feed
from pdcd.outputs.sources import Source
from pdcd.settings import Settings
from pdcd.settings.applications import Applications
from synchrod.metrics import Status

if TYPE_CHECKING:  # it needs SciPy, which only [state] should load
    from pdcd.applications.state.network import Network

log = logging.getLogger("pdcd")

_MOST_WAITING = 64 << 20  # bytes of rows; beyond that, new ones are dropped
_BEHIND = 1.0  # s of lag, from which outputs do not wait for the virtual inputs
_CAUGHT_UP = 0.25  # s of lag, below which they wait again
_HUNG = 120.0  # s of lag, after which the process is replaced
_LOG_AGAIN = 60.0  # s for which a problem must have been away
_BATCH_WAIT = 0.2  # s for which a row may wait for further rows
_BATCH_BYTES = 1 << 19  # from which rows go at once


class VirtualSink(Protocol):
    """The concentrator, as the applications see it."""

    def on_virtual_inputs(self) -> None:
        """Hear that `virtual_inputs` has changed."""

    def on_virtual_frames(self, number: int, frames: Sequence[tuple[VirtualInput, bytes]]) -> None:
        """Take the virtual inputs' frames for a slot."""

    def on_virtual_connection(self, source: VirtualInput, connected: bool) -> None:
        """Start or stop waiting for a virtual input."""


class _Unanswered(NamedTuple):
    sent_at: float  # monotonic time
    slots: int


class ApplicationHost(OutputAdapter):
    """A consumer of the concentrator. `announce` gets each finding."""

    def __init__(self, sink: VirtualSink, announce: Callable[[Record], None]) -> None:
        self.virtual_inputs: list[VirtualInput] = []
        self.network: Network | None = None  # for [state]; set before `plan`
        self._sink = sink
        self._announce = announce
        self._needs = Needs(Applications())
        self._feed = Feed(self.send, is_for_output=False)
        self._columns = np.empty(0, np.intp)  # of the needed signals, in the feed's tables
        self._is_batching = False
        self._batch: Rows | None = None
        self._batch_timer: asyncio.TimerHandle | None = None
        self._unanswered: deque[_Unanswered] = deque()
        self._slots = self._dropped = 0
        self._report: Status = {}
        self._problem_seen_at: dict[str, float] = {}
        self._log = FindingLog()
        self._board = Board()
        self._webhook = Webhook()
        self._keeper = Keeper()
        self._is_closing = False
        self._process = WorkerProcess(self._on_message, self._on_process_end)

    def plan(self, settings: Settings, sources: Sequence[Source], output_feeds: Sequence[Feed]) -> list[Feed]:
        """Return the applications' own feed, once some input has described a PMU."""
        if settings.applications != self._needs.settings:
            self._needs = Needs(settings.applications)
        self._webhook.follow(settings.analytics)
        self._keeper.follow(settings.archive)
        if not any(source.pmus for source in sources):
            if self._feed.sources:  # a limit that the settings no longer have must still end
                self.configure(self._feed.signals)
            return []
        self._feed.plan(settings, sources, settings.pdc.wait_ms)
        self.configure(self._feed.signals)
        return [self._feed]

    def configure(self, signals: SignalList) -> None:
        """Tell the process, if the signals or its settings have changed."""
        self._send_batch()
        settings = self._needs.settings
        pmus, self._columns = self._needs.narrow(signals)
        # A prediction needs each slot's own delay.
        self._is_batching = not (settings.virtual_ids or any(each.predict for each in settings.control))
        self._process.follow(Plan(settings, pmus, signals.rate, self.network))

    def send(self, table: PhasorTable) -> None:
        """Add the row's needed columns to the rows for the process, and send those when they are due."""
        slot = int(table.slots[0])
        self._keeper.advance(table.time_ns(slot))
        batch = self._batch
        if batch and (slot <= batch.slots[-1] or table.leap_shift_ns != batch.leap_shift_ns):
            self._send_batch()
        batch = self._batch = self._batch or Rows([], [], [], [], table.leap_shift_ns)
        batch.slots.append(slot)
        batch.values.append(table.values.take(self._columns).tobytes())
        batch.present.append(table.present.tobytes())
        batch.time_quality.append(int(table.time_quality[0]))
        if not self._is_batching or len(batch.values) * len(batch.values[0]) >= _BATCH_BYTES:
            self._send_batch()
        elif self._batch_timer is None:
            self._batch_timer = asyncio.get_running_loop().call_later(_BATCH_WAIT, self._send_batch)

    def _send_batch(self) -> None:
        """Send the waiting rows, unless the process is down or too far behind."""
        if self._batch_timer:
            self._batch_timer.cancel()
            self._batch_timer = None
        batch, self._batch = self._batch, None
        if batch is None:
            return
        if self._process.problem or self._process.waiting_bytes > _MOST_WAITING:
            self._dropped += len(batch.slots)
        else:
            self._unanswered.append(_Unanswered(time.monotonic(), len(batch.slots)))
            self._process.send(batch)
        if self._lag > _BEHIND:
            self._set_connected(False)
        if self._lag > _HUNG:
            self._process.kill()

    def status(self) -> Status:
        """Return the entry `analytics` of /status."""
        problem = self._process.problem
        if not problem and self._lag > _BEHIND:
            problem = f"they are {self._lag:.0f} s behind"
        own_problems = [text for text in (problem, self._webhook.problem, self._keeper.problem) if text]
        return (
            self._report
            | self._board.status(self._report)
            | {
                "ok": not problem,
                "problems": [*own_problems, *self._report.get("problems", ())],
                "slots": self._slots,
                "slots_dropped": self._dropped,
                "restarts": self._process.restarts,
                "lag_seconds": round(self._lag, 4),
                "webhook": self._webhook.status(),
            }
        )

    async def close(self) -> None:
        """Stop the process. Its last findings are still logged and announced."""
        self._is_closing = True
        self.virtual_inputs = []
        self._send_batch()
        await self._process.close()
        for record in self._board.unfinished():  # the process was down, and could not end them
            self._on_finding(record)
        self._log.end_period()
        await asyncio.gather(self._webhook.close(), self._keeper.close())

    @property
    def _lag(self) -> float:
        return time.monotonic() - self._unanswered[0].sent_at if self._unanswered else 0.0

    def _set_connected(self, connected: bool) -> None:
        for source in self.virtual_inputs:
            if source.timing.connected != connected:
                self._sink.on_virtual_connection(source, connected)

    def _on_process_end(self) -> Resume:
        self._report = {}
        self._unanswered.clear()
        self._set_connected(False)
        return Resume(self._board.interrupt())

    def _on_message(self, message: Message) -> None:
        if isinstance(message, Finding):
            self._on_finding(message.record)
        elif self._is_closing:
            return
        elif isinstance(message, VirtualConfigs):
            self._on_configs(message.configs)
        elif isinstance(message, VirtualFrames):
            self._on_frames(message.slot, message.frames)
        elif isinstance(message, Report):
            self._board.take_readings(message.readings)
            self._on_report(message.status)

    def _on_configs(self, configs: Sequence[Config]) -> None:
        if [source.config for source in self.virtual_inputs] != list(configs):
            old = {source.config: source for source in self.virtual_inputs}
            self.virtual_inputs = [old.get(config) or VirtualInput(config) for config in configs]
            self._sink.on_virtual_inputs()

    def _on_frames(self, slot: int, frames: Sequence[bytes]) -> None:
        if self._unanswered:
            self._slots += self._unanswered.popleft().slots
        if self._lag < _CAUGHT_UP:
            self._set_connected(True)
        if frames:
            self._sink.on_virtual_frames(slot, list(zip(self.virtual_inputs, frames, strict=True)))

    def _on_report(self, status: Status) -> None:
        now = time.monotonic()
        lately = {text: then for text, then in self._problem_seen_at.items() if now - then < _LOG_AGAIN}
        for problem in status["problems"]:
            if problem not in lately:
                log.warning("applications: %s", problem)
            lately[problem] = now
        self._problem_seen_at = lately
        self._report = status

    def _on_finding(self, record: Record) -> None:
        self._log.add(record)
        self._board.add(record)
        self._announce(record)
        self._webhook.add(record)
        self._keeper.add(record)

"""pdcd's side of the applications: it hands them every slot, and takes back what they find.

They run in a process of their own, so that no sum of theirs, and no crash, can hold up the stream. They get
all real inputs through a feed of their own, with nothing filled. Their results come back as findings, and
as frames of virtual inputs. Outputs wait for those frames only while the process keeps up.
"""

import logging
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Protocol

from c37118 import Config
from pdcd.applications.messages import Finding, Message, Plan, Report, Row, VirtualConfigs, VirtualFrames
from pdcd.applications.process import WorkerProcess
from pdcd.applications.wording import describe_finding, describe_notice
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
_FINDINGS_KEPT = 50


class VirtualSink(Protocol):
    """The concentrator, as the applications see it."""

    def on_virtual_inputs(self) -> None:
        """Hear that `virtual_inputs` has changed."""

    def on_virtual_frames(self, number: int, frames: Sequence[tuple[VirtualInput, bytes]]) -> None:
        """Take the virtual inputs' frames for a slot."""

    def on_virtual_connection(self, source: VirtualInput, connected: bool) -> None:
        """Start or stop waiting for a virtual input."""


class ApplicationHost(OutputAdapter):
    """A consumer of the concentrator. `announce` gets each finding."""

    def __init__(self, sink: VirtualSink, announce: Callable[[Record], None]) -> None:
        self.virtual_inputs: list[VirtualInput] = []
        self.network: Network | None = None  # for [state]; set before `plan`
        self._sink = sink
        self._announce = announce
        self._settings = Applications()
        self._feed = Feed(self.send, is_for_output=False)
        self._sent_at: deque[float] = deque()  # monotonic times of the rows that have no answer yet
        self._slots = self._dropped = 0
        self._report: Status = {}
        self._problem_seen_at: dict[str, float] = {}
        self._findings: deque[Record] = deque(maxlen=_FINDINGS_KEPT)  # the newest first
        self._is_closing = False
        self._process = WorkerProcess(self._on_message, self._on_process_end)

    def plan(self, settings: Settings, sources: Sequence[Source], output_feeds: Sequence[Feed]) -> list[Feed]:
        """Return the applications' own feed, once some input has described a PMU."""
        self._settings = settings.applications
        if not any(source.pmus for source in sources):
            return []
        self._feed.plan(settings, sources, settings.pdc.wait_ms)
        self.configure(self._feed.signals)
        return [self._feed]

    def configure(self, signals: SignalList) -> None:
        """Tell the process, if the signals or its settings have changed."""
        self._process.follow(Plan(self._settings, signals.pmus, signals.rate, self.network))

    def send(self, table: PhasorTable) -> None:
        """Send the row to the process, unless that is down or too far behind."""
        if self._process.problem or self._process.waiting_bytes > _MOST_WAITING:
            self._dropped += 1
        else:
            self._sent_at.append(time.monotonic())
            self._process.send(Row.of(table))
        if self._lag > _BEHIND:
            self._set_connected(False)
        if self._lag > _HUNG:
            self._process.kill()

    def status(self) -> Status:
        """Return the entry `analytics` of /status."""
        problem = self._process.problem
        if not problem and self._lag > _BEHIND:
            problem = f"they are {self._lag:.0f} s behind"
        own_problems = [problem] if problem else []
        return self._report | {
            "ok": not problem,
            "problems": [*own_problems, *self._report.get("problems", ())],
            "slots": self._slots,
            "slots_dropped": self._dropped,
            "restarts": self._process.restarts,
            "lag_seconds": round(self._lag, 4),
            "notices": [dict(record) for record in self._findings],
        }

    async def close(self) -> None:
        """Stop the process. Its last findings are still logged and announced."""
        self._is_closing = True
        self.virtual_inputs = []
        await self._process.close()

    @property
    def _lag(self) -> float:
        return time.monotonic() - self._sent_at[0] if self._sent_at else 0.0

    def _set_connected(self, connected: bool) -> None:
        for source in self.virtual_inputs:
            if source.timing.connected != connected:
                self._sink.on_virtual_connection(source, connected)

    def _on_process_end(self) -> None:
        self._report = {}
        self._sent_at.clear()
        for record in self._findings:
            if "end" in record and record["end"] is None:
                record["state"] = "interrupted"
        self._set_connected(False)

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
            self._on_report(message.status)

    def _on_configs(self, configs: Sequence[Config]) -> None:
        if [source.config for source in self.virtual_inputs] != list(configs):
            old = {source.config: source for source in self.virtual_inputs}
            self.virtual_inputs = [old.get(config) or VirtualInput(config) for config in configs]
            self._sink.on_virtual_inputs()

    def _on_frames(self, slot: int, frames: Sequence[bytes]) -> None:
        self._slots += 1
        if self._sent_at:
            self._sent_at.popleft()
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
        is_calm = record["state"] in ("revised", "ended") or record.get("unobservable") == []
        log.log(logging.INFO if is_calm else logging.WARNING, "%s", describe_notice(record))
        brief = {key: value for key, value in record.items() if key != "shape"}
        self._findings.appendleft(brief | {"text": describe_finding(record)})
        self._announce(record)

"""pdcd's side of the applications: it hands them every slot, and takes back what they find.

They run in a process of their own, so that no sum of theirs, and no crash, can hold up the stream.
"""

import asyncio
import contextlib
import logging
import socket
import subprocess
import sys
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NoReturn, Protocol, cast

from c37118 import Config
from pdcd.alignment.slots import AlignedSlot, WaitWindow
from pdcd.applications.channel import Plan, Slot, Unpacker, packed
from pdcd.applications.wording import describe_finding, describe_notice
from pdcd.inputs.input import Input
from pdcd.inputs.virtual import VirtualInput
from pdcd.model.pmu import InputDescription, pmus_of
from pdcd.model.records import Record
from pdcd.settings.applications import Applications
from synchrod.metrics import Status

if TYPE_CHECKING:
    from pdcd.applications.state.network import Network

log = logging.getLogger("pdcd")

_MOST_WAITING = 32 << 20  # bytes of slots; beyond that, new ones are dropped
_BEHIND = 1.0  # s, from which outputs no longer wait for virtual PMUs
_HUNG = 120.0  # s, after which the process is replaced
_RESTART_DELAY = 5.0  # s
_CLOSING_PATIENCE = 3.0  # s
_LOG_AGAIN = 60.0  # s for which a problem must have been away
_RECENT = 50


class Owner(Protocol):
    def on_virtual_configs(self) -> None: ...
    def on_virtual_frames(self, number: int, frames: Sequence[tuple[VirtualInput, bytes]]) -> None: ...
    def on_virtual_connection(self, source: VirtualInput, connected: bool) -> None: ...


class Host(asyncio.Protocol):
    def __init__(self, owner: Owner) -> None:
        self.window = WaitWindow()
        self.inputs: list[Input] = []
        self.virtuals: list[VirtualInput] = []
        self.on_notice: Callable[[Record], None] = lambda _: None
        self.network: Network | None = None
        self._owner = owner
        self._plan: Plan | None = None
        self._transport: asyncio.Transport | None = None
        self._early: list[bytes] = []  # for a process that is being started
        self._sent: deque[float] = deque()  # when each slot that has no answer yet was
        self._status: Status = {}
        self._logged: dict[str, float] = {}  # when each problem was last seen
        self._recent: deque[Record] = deque(maxlen=_RECENT)
        self._slots = self._dropped = self._restarts = 0
        self._problem = ""
        self._process: asyncio.subprocess.Process | None = None
        self._handlers: dict[str, Callable[..., None]] = {
            "configs": self._on_configs,
            "slot": self._on_slot,
            "status": self._on_status,
            "notice": self._on_notice,
        }
        self._task = asyncio.create_task(self._keep_running())

    def plan(self, settings: Applications, inputs: Sequence[Input], rate: int, wait_ms: float) -> None:
        self.inputs = [source for source in inputs if source.config]
        self.window.set_inputs([source.timing for source in self.inputs], round(wait_ms * 1e6))
        described = [
            (source.config, source.settings.freq_is_deviation) for source in self.inputs if source.config
        ]
        members = [
            pmu
            for own in pmus_of([InputDescription("", s.settings.id, s.config) for s in inputs], rate)
            for pmu in own
        ]
        if described and (plan := Plan(settings, described, members, rate, self.network)) != self._plan:
            self._plan = plan
            self._write(plan)

    def publish(self, slot: AlignedSlot, shift_ns: int) -> None:
        if not (self._plan and self.inputs):
            return
        waiting = self._transport.get_write_buffer_size() if self._transport else sum(map(len, self._early))
        if self._problem or waiting > _MOST_WAITING:
            self._dropped += 1
        else:
            self._sent.append(time.monotonic())
            self._write(Slot(slot.number, slot.frames, slot.moved, shift_ns))
        if self._lag > _BEHIND:
            self._set_connected(False)
            if self._lag > _HUNG and self._process and self._process.returncode is None:
                self._process.kill()

    @property
    def _lag(self) -> float:
        return time.monotonic() - self._sent[0] if self._sent else 0.0

    def _write(self, message: object) -> None:
        if self._transport and not self._transport.is_closing():
            self._transport.write(packed(message))
        elif not self._problem:
            self._early.append(packed(message))

    def _set_connected(self, connected: bool) -> None:
        for source in self.virtuals:
            if source.timing.connected != connected:
                self._owner.on_virtual_connection(source, connected)

    async def _keep_running(self) -> NoReturn:
        while True:
            try:
                reason = f"ended with status {await self._run_once()}"
            except OSError as error:
                reason = f"cannot be started: {error.strerror}"
            self._problem, self._status = f"their process {reason}", {}
            self._restarts += 1
            self._sent.clear()
            for record in self._recent:
                if record.get("end", "") is None:
                    record["state"] = "interrupted"
            self._set_connected(False)
            log.error("applications: %s; starting it again", self._problem)
            await asyncio.sleep(_RESTART_DELAY)
            self._problem, self._early = "", [packed(self._plan)] * bool(self._plan)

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
        status = await self._process.wait()
        if self._transport:
            self._transport.abort()
        return status

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport, self._unpacker = cast(asyncio.Transport, transport), Unpacker()
        self._transport.writelines(self._early)
        self._early = []

    def connection_lost(self, exc: Exception | None) -> None:
        self._transport = None

    def data_received(self, data: bytes) -> None:
        for kind, *parts in self._unpacker.feed(data):
            if kind == "notice" or not self._task.done():  # while closing, only its last findings count
                self._handlers[kind](*parts)

    def _on_configs(self, configs: Sequence[Config]) -> None:
        if [source.config for source in self.virtuals] != list(configs):
            old = {source.config: source for source in self.virtuals}
            self.virtuals = [old.get(config) or VirtualInput(config) for config in configs]
            self._owner.on_virtual_configs()

    def _on_slot(self, number: int, frames: Sequence[bytes]) -> None:
        self._slots += 1
        if self._sent:
            self._sent.popleft()
        if self._lag < _BEHIND / 4:
            self._set_connected(True)
        if frames:
            self._owner.on_virtual_frames(number, list(zip(self.virtuals, frames, strict=True)))

    def _on_status(self, status: Status) -> None:
        now = time.monotonic()
        self._logged = {text: then for text, then in self._logged.items() if now - then < _LOG_AGAIN}
        for problem in status["problems"]:
            if problem not in self._logged:
                log.warning("applications: %s", problem)
            self._logged[problem] = now
        self._status = status

    def _on_notice(self, record: Record) -> None:
        is_calm = record["state"] in ("revised", "ended") or record.get("unobservable") == []
        log.log(
            logging.INFO if is_calm else logging.WARNING,
            "%s",
            describe_notice(record),
        )
        self._recent.appendleft(
            {key: value for key, value in record.items() if key != "shape"}
            | {"text": describe_finding(record)}
        )
        self.on_notice(record)

    def status(self) -> dict[str, Any]:
        problem = self._problem or f"they are {self._lag:.0f} s behind" * (self._lag > _BEHIND)
        return self._status | {
            "ok": not problem,
            "problems": [*filter(None, [problem]), *self._status.get("problems", ())],
            "slots": self._slots,
            "slots_dropped": self._dropped,
            "restarts": self._restarts,
            "lag_seconds": round(self._lag, 4),
            "notices": list(map(dict, self._recent)),
        }

    async def close(self) -> None:
        """The process gets a moment to end its open events."""
        self._task.cancel()
        await asyncio.wait([self._task])
        self.virtuals, self._problem = [], "they are stopping"
        if self._transport:
            self._transport.write_eof()
        if self._process and self._process.returncode is None:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._process.wait(), _CLOSING_PATIENCE)
            with contextlib.suppress(ProcessLookupError):
                self._process.kill()
        await asyncio.sleep(0.01)  # for its last words
        if self._transport:
            self._transport.abort()

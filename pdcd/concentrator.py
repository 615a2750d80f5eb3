"""Joins inputs, aligner and outputs on the event loop, and rearranges them when the settings change."""

import asyncio
import logging
import time
from collections.abc import Sequence

import numpy as np

from c37118 import Config
from c37118.envelope import QUALITY_OFFSET
from c37118.net.ports import Ports
from c37118.timing import SECOND, slot_time
from pdcd.alignment.aligner import Aligner, Results
from pdcd.alignment.leap_watch import LeapWatch
from pdcd.alignment.slots import AlignedSlot, InputTiming, WaitWindow
from pdcd.applications.host import Host
from pdcd.archive.recorder import Recorder
from pdcd.inputs.config_store import ConfigStore
from pdcd.inputs.input import Input
from pdcd.inputs.virtual import VirtualInput
from pdcd.model.arrays import Mask
from pdcd.outputs.aligned import AlignedOutput, Forwarder, Outlet, Output
from pdcd.outputs.merger import Row
from pdcd.protocols.c37118 import LinkPath, Path
from pdcd.protocols.nats.connection import Broker
from pdcd.protocols.nats.subscriber import SubjectPath
from pdcd.settings import InputSettings, Settings
from pdcd.web.traces import LiveTraces
from synchrod.metrics import Histogram
from synchrod.times import format_time

log = logging.getLogger("pdcd")

_START_PATIENCE = 1.0  # s that the start waits for inputs that neither answer nor refuse
_FLEET = 100  # with more inputs, keeping the frames that come before the start would delay it
_OPEN_SLOTS = 30 * 240  # that one output can be behind another
_STALL = 20_000_000  # ns; a timer this late means that this process stood still, not the inputs
_PLANNING_BURST = 0.5  # s
_PLANNING_SHARE = 0.1  # of the time, at most, goes into following inputs that keep changing


class Concentrator:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.inputs: list[Input] = []
        self.outputs: list[Output] = []
        self.aligner = Aligner(settings.pdc.rate, settings.pdc.wait_mode == "absolute")
        self.leap_watch = LeapWatch()
        self.store = ConfigStore(settings.pdc.state_dir)
        self.scope = LiveTraces()
        self.recorder: Recorder | None = None
        self.applications: Host | None = None
        self.broker: Broker | None = None
        self.slots = self.incomplete = self.jumps = 0
        self.wait_time = Histogram()
        self.host_offset = time.monotonic_ns() - time.time_ns()
        self._ports = Ports()
        self._tasks: dict[Input, asyncio.Task[None]] = {}
        self._by_window: dict[WaitWindow, AlignedOutput] = {}
        self._virtual_timings: list[InputTiming] = []
        self._untried: set[Input] = set()
        self._changed: set[Input] = set()  # since the outputs were last planned
        self._plan_after = 0.0
        self._started = self.is_gathering = False
        self._timer: asyncio.TimerHandle | None = None
        self._timer_deadline: int | None = None
        self._counted = (-1, -1)  # the newest slot that was counted, and the newest incomplete one
        self._leap_looked_at = 0

    @property
    def time_ns(self) -> int | None:
        """Of the newest slot sent."""
        return (
            self.leap_watch.leaps.utc(slot_time(self._counted[0], self.aligner.rate)) if self.slots else None
        )

    def prepare(self, settings: Settings) -> dict[InputSettings, Config | None]:
        """The part of a change that reads files and can fail: the inputs to start, and what is stored."""
        store, running = ConfigStore(settings.pdc.state_dir), {s.settings: s for s in self.inputs}
        found = {}
        for entry in settings.input:
            source = running.get(entry)
            if source is None or source.authorities != entry.authorities():
                found[entry] = store.load(entry)
            elif entry.config_file and (config := store.load(entry)) != source.stored:
                found[entry] = config
        return found

    def apply(
        self, settings: Settings, stored: dict[InputSettings, Config | None], servers: Sequence[Outlet]
    ) -> None:
        """Start or change. An input or output whose settings are the same is not touched."""
        self.settings, self.store.folder = settings, settings.pdc.state_dir
        old = {source.settings: source for source in self.inputs}
        self.inputs = [
            Input(entry, stored[entry], self) if entry in stored else old.pop(entry)
            for entry in settings.input
        ]
        leaving = [self._tasks.pop(source) for source in old.values()]
        for source in old.values():
            source.retire()
        if self.recorder:
            self.recorder.follow(self.inputs)
        for task in leaving:
            task.cancel()
        if settings.pdc.rate != self.aligner.rate:
            self.aligner = Aligner(settings.pdc.rate)
            self.aligner.jumps, self._counted = self.jumps, (-1, -1)
        self.aligner.absolute = settings.pdc.wait_mode == "absolute"
        for source in self.inputs:
            source.refresh_certificates()
            if source not in self._tasks:
                self._tasks[source] = asyncio.create_task(self._run_input(source, leaving))
        kept = {output.server: output for output in self.outputs}
        self.outputs = []
        for entry, server in zip(settings.output, servers, strict=True):
            output = kept.get(server)
            if output is None or isinstance(output, Forwarder) != bool(entry.forward):
                output = (
                    Forwarder(server, entry)
                    if entry.forward
                    else AlignedOutput(server, entry, self.leap_watch.leaps)
                )
            output.settings = entry
            self.outputs.append(output)
        if self._started:
            self._plan()
            self._arm(0)
        else:
            self._untried, self.is_gathering = set(self.inputs), len(self.inputs) > _FLEET
            self.aligner.arrange([source.timing for source in self.inputs], [])
            self._connect_forwarders()
            asyncio.get_running_loop().call_later(
                _START_PATIENCE, self._start_unless_busy, len(self._untried) + 1
            )

    def make_path(self, source: Input, url: str) -> Path:
        if source.settings.subject and self.broker:
            return SubjectPath(source, url, self.broker)
        return LinkPath(source, url, self._ports)

    async def _run_input(self, source: Input, leaving: list["asyncio.Task[None]"]) -> None:
        if leaving:  # they may hold the port, or the device's only connection
            await asyncio.wait(leaving)
        while True:
            try:
                await source.run()
            except Exception:  # a fault of ours with one input must not end the others
                log.exception("%s has failed, and starts again", source)
                await asyncio.sleep(5)

    async def close(self) -> None:
        self._started = True
        for source, task in self._tasks.items():
            source.retire()
            task.cancel()
        self._by_window = {}
        if self._timer:
            self._timer.cancel()
        await asyncio.gather(*self._tasks.values(), return_exceptions=True)
        self.store.close()

    def _start_unless_busy(self, untried_before: int) -> None:
        """A large fleet takes a while to connect, and is waited for as long as it makes headway."""
        if 10 < len(self._untried) < untried_before:
            asyncio.get_running_loop().call_later(
                _START_PATIENCE / 2, self._start_unless_busy, len(self._untried)
            )
        else:
            self._start()

    def _start(self) -> None:
        """A client that connects early should not be handed half of the fleet, only to see it change."""
        if not self._started:
            self._started, self.is_gathering = True, False
            self._plan()
            self._arm(0)

    def on_config(self, source: Input) -> None:
        if self.recorder:
            self.recorder.on_config(source)
        self.aligner.forget(source.timing)
        source.tune()
        self._changed.add(source)
        if source.listeners:
            self._connect_forwarders()
        if self._started:
            self._arm(0)

    def on_connection(self, source: Input) -> None:
        self.aligner.set_connected(source.timing, source.is_connected)
        self._untried.discard(source)
        if not self._untried and not self._started:
            asyncio.get_running_loop().call_soon(self._start)
        elif not source.is_connected:
            self.advance()

    def on_virtual_configs(self) -> None:
        if self._started:
            self._plan()

    def on_virtual_connection(self, source: VirtualInput, connected: bool) -> None:
        self.aligner.set_connected(source.timing, connected)

    def on_virtual_frames(self, number: int, frames: Sequence[tuple[VirtualInput, bytes]]) -> None:
        wanted = [
            (s.timing, frame) for s, frame in frames if s.timing.window and s.timing in self._virtual_timings
        ]
        for timing, frame in wanted:
            self.aligner.add_derived(timing, number, frame, time.monotonic_ns())
        if wanted:
            self.advance()

    def _plan_if_due(self) -> None:
        if self._changed and time.monotonic() >= self._plan_after:
            self._plan()

    def _plan(self) -> None:
        started = time.monotonic()
        self._changed.clear()
        aligned = [output for output in self.outputs if isinstance(output, AlignedOutput)]
        for source in self.inputs:
            source.tune()
        host, pdc = self.applications, self.settings.pdc
        virtuals = (
            [source for source in host.virtuals if source.config and source.config.rate == pdc.rate]
            if host
            else []
        )
        if host:
            host.plan(self.settings.applications, self.inputs, pdc.rate, pdc.wait_ms)
        for output in aligned:
            output.plan(self.settings, self.inputs, virtuals)
        self._by_window = {output.window: output for output in aligned if output.server.config}
        self.scope.follow(self.inputs if self.settings.http else (), aligned, pdc.rate)
        self._virtual_timings = [source.timing for source in virtuals]
        # Of those that wait equally long the last has the counters, and only outputs know what was filled.
        windows = [*([host.window] if host and host.inputs else []), *self._by_window]
        self.aligner.arrange([source.timing for source in self.inputs] + self._virtual_timings, windows)
        self._connect_forwarders()
        spent = time.monotonic() - started
        self._plan_after = (
            max(self._plan_after, started - _PLANNING_BURST / _PLANNING_SHARE) + spent / _PLANNING_SHARE
        )

    def _connect_forwarders(self) -> None:
        forwarders = [
            (self.settings.forwarded(o.settings), o) for o in self.outputs if isinstance(o, Forwarder)
        ]
        for source in self.inputs:
            own = [output for entry, output in forwarders if entry == source.settings]
            source.listeners = tuple(output.send for output in own)
            for output in own:
                if source.config:
                    output.describe(source.config)

    def advance(self) -> None:
        """Only the timer ends a wait: when data wakes us, other inputs' data may lie unread beside it."""
        if not self._started:
            return
        self._plan_if_due()
        self.aligner.start_if_swamped(self.host_offset)
        self._publish(self.aligner.take_complete())
        if self._timer is None or not self.aligner.has_time:
            self._arm(self.aligner.next_deadline(time.monotonic_ns()))

    def _arm(self, deadline: int | None) -> None:
        """A timer that fires too soon only sets itself again, so it is moved only to be sooner."""
        if deadline is None or (self._timer_deadline is not None and self._timer_deadline <= deadline):
            return
        if self._timer:
            self._timer.cancel()
        now = time.monotonic_ns()
        self._timer_deadline = max(deadline, now)
        delay = max(deadline - now, 0) / 1e9 + 0.0006  # the loop counts in whole milliseconds, and rounds
        self._timer = asyncio.get_running_loop().call_later(delay, self._on_timer)

    def _on_timer(self) -> None:
        now = time.monotonic_ns()
        if now - (self._timer_deadline or now) > _STALL:  # read the sockets first
            self._timer = asyncio.get_running_loop().call_later(0.001, self._end_waits)
        else:
            self._end_waits()

    def _end_waits(self) -> None:
        self._timer = self._timer_deadline = None
        now = time.monotonic_ns()
        try:
            self._watch_for_leaps(now)
            self._plan_if_due()
            self._publish(self.aligner.take_due(now, self.host_offset))
        finally:
            self._arm(self.aligner.next_deadline(time.monotonic_ns()))
            if self._changed:
                self._arm(round(self._plan_after * 1e9))

    def _watch_for_leaps(self, now: int) -> None:
        self.host_offset = self.leap_watch.host_offset(now, time.time_ns()) or self.host_offset
        if (front := self.aligner.front) is not None and now - self._leap_looked_at > SECOND // 5:
            self._leap_looked_at = now
            heard = (
                source
                for source in self.inputs
                if source.newest and source.timing.connected and not source.timing.lead
            )
            self.leap_watch.look(
                slot_time(front, self.aligner.rate), (source.newest[QUALITY_OFFSET] for source in heard)
            )

    def _publish(self, results: Results) -> None:
        for window, slot in results:
            if output := self._by_window.get(window):
                slot = self._readable(slot, output.inputs)
                if (row := output.publish(slot, self.aligner.jumps)) is not None:
                    self._count(window, slot, row.filled)
                    _count_flagged(window, slot.number, row)
                    self.scope.take(output, slot.number, row.values)
        if host := self.applications:  # after the outputs, which must not wait for this
            for window, slot in results:
                if window is host.window:
                    self._count_missing(window, slot, np.zeros_like(slot.missing))
                    host.publish(
                        self._readable(slot, host.inputs),
                        self.leap_watch.leaps.shift(slot_time(slot.number, self.aligner.rate)),
                    )

    def _readable(self, slot: AlignedSlot, inputs: Sequence[Input | VirtualInput]) -> AlignedSlot:
        if not self._changed:
            return slot
        return _without(slot, [place for place, source in enumerate(inputs) if source in self._changed])

    def _count(self, window: WaitWindow, slot: AlignedSlot, filled: Mask) -> None:
        newest, newest_incomplete = self._counted
        if self.aligner.jumps > self.jumps:
            self.jumps, newest, newest_incomplete = self.aligner.jumps, -1, -1
            log.warning(
                "the stream's time has jumped to %s", format_time(slot_time(slot.number, self.aligner.rate))
            )
        self.slots += slot.number > newest
        if slot.first_arrival is not None:
            self.wait_time.observe((time.monotonic_ns() - slot.first_arrival) / 1e9)
        self._counted = (max(newest, slot.number), newest_incomplete)
        self._count_missing(window, slot, filled)

    def _count_missing(self, window: WaitWindow, slot: AlignedSlot, filled: Mask) -> None:
        for place in np.flatnonzero(slot.missing).tolist():
            timing = window.timings[place]
            if timing.window is window and slot.number % timing.stride == 0:
                timing.missing += 1
                timing.filled += bool(filled[place])
                if slot.number > self._counted[1] and not timing.is_derived:
                    self.incomplete, self._counted = self.incomplete + 1, (self._counted[0], slot.number)


def _count_flagged(window: WaitWindow, number: int, row: Row) -> None:
    """By whichever output sends the slot first. One far from the last means that the time has jumped."""
    for kind, places in enumerate((row.invalid, row.unsynchronised)):
        for timing in (window.timings[place] for place in places):
            if not 0 <= timing.flagged[kind] - number < _OPEN_SLOTS:
                timing.flagged[kind] = number
                timing.invalid, timing.unsynchronised = (
                    timing.invalid + 1 - kind,
                    timing.unsynchronised + kind,
                )


def _without(slot: AlignedSlot, places: list[int]) -> AlignedSlot:
    """An output that has not been planned anew cannot read the frames of an input that has changed."""
    frames, missing = list(slot.frames), slot.missing.copy()
    for place in places:
        frames[place], missing[place] = None, True
    following = {place: found for place, found in slot.following.items() if place not in places}
    return slot._replace(frames=frames, missing=missing, following=following)

"""Joins inputs, aligner and outputs on the event loop: one timer, and the fan-out of each slot.

Inputs put their frames into the aligner. A slot leaves when a frame completes it (`advance`), or when the
timer ends its wait, and goes to the feed of the window that it has left.

*Planning* decides which inputs each feed has, and what each output carries. It is done at the start, at a
reload, and when an input's configuration changes. Until then, a changed input counts as missing.

The concentrator knows the archive, the page and the applications only as `watchers` and `consumers`, which
the daemon gives it.
"""

import asyncio
import logging
import time
from collections.abc import Sequence
from typing import Protocol

from c37118.data_frames import read_stamp
from c37118.timing import SECOND, slot_time
from pdcd.alignment.aligner import Aligner, Released
from pdcd.alignment.counters import SlotCounters
from pdcd.alignment.fleet_rate import rate_for
from pdcd.alignment.input_timing import Arrival
from pdcd.alignment.leap_watch import LeapWatch
from pdcd.alignment.slots import AlignedSlot
from pdcd.alignment.wait_window import WaitWindow
from pdcd.inputs.input import Input
from pdcd.inputs.paths import MakeAdapter
from pdcd.inputs.running import InputsToStart, RunningInputs
from pdcd.outputs.aligned import AlignedOutput
from pdcd.outputs.feed import Consumer, Feed
from pdcd.outputs.output import Forwarder, Output
from pdcd.outputs.sources import AnyInput, sources_of
from pdcd.outputs.value_watch import ValueWatch
from pdcd.protocols.base import StreamAdapter
from pdcd.settings import OutputSettings, Settings
from synchrod.deadline_timer import DeadlineTimer
from synchrod.host_clock import read_host_clock
from synchrod.times import format_time

log = logging.getLogger("pdcd")

_START_PATIENCE = 1.0  # s that the start waits for inputs that neither answer nor refuse
_FEW_INPUTS = 10  # the start does not wait longer for so few
_CALM_TURN = 0.05  # s; a turn of the event loop that is shorter has found no backlog
_FLEET = 100  # with more inputs, keeping the frames that come before the start would delay it
_PLANNING_SHARE = 0.1  # of the time, at most, goes into following inputs that keep changing
_PLANNING_BURST = 0.5  # s of planning that may come at once
_DISCIPLINED = SECOND  # the kernel's bound on the error of a clock that NTP keeps, between two polls
_LEAP_LOOK_INTERVAL = SECOND // 5


class InputWatcher(Protocol):
    """Something that wants the inputs' frames before they are aligned, such as the archive."""

    def follow(self, inputs: Sequence[Input]) -> None:
        """Hear which inputs there are, at the start and after a reload."""

    def on_config(self, source: Input) -> None:
        """Hear of an input's new configuration, before its first frame."""


class Concentrator:
    """The running inputs and outputs, and the aligner between them. It starts at the first `apply`."""

    def __init__(self, settings: Settings, make_adapter: MakeAdapter) -> None:
        self.settings = settings  # with the rate that is in force
        self.value_watch = ValueWatch()
        self.outputs: list[Output] = []
        self.watchers: Sequence[InputWatcher] = ()
        self.consumers: Sequence[Consumer] = ()
        self.aligner = Aligner(settings.pdc.rate)
        self.leap_watch = LeapWatch()
        self.counters = SlotCounters()
        self.clock = time.monotonic_ns
        self.host_offset = time.monotonic_ns() - time.time_ns()
        self.is_gathering = False
        self._running = RunningInputs(self, make_adapter)
        self._timer = DeadlineTimer(self._on_timer)
        self._is_started = False
        self._untried: set[Input] = set()  # before the start: those that have neither answered nor refused
        self._changed: set[Input] = set()  # since the last planning
        self._plan_after = 0.0  # monotonic time
        self._feeds: dict[WaitWindow, Feed] = {}
        self._steps_told: dict[Feed, int] = {}
        self._virtual_inputs: list[AnyInput] = []
        self._leap_looked_at = 0
        self._follows_inputs = False  # in its rate

    @property
    def inputs(self) -> list[Input]:
        """The real inputs, in the order of the settings."""
        return self._running.all

    @property
    def time_ns(self) -> int | None:
        """The time in UTC of the newest slot that an output has sent."""
        if not self.counters.sent:
            return None
        return self.leap_watch.leaps.utc(slot_time(self.counters.newest_slot, self.aligner.rate))

    # Starting, reloading and stopping.

    def prepare(self, settings: Settings) -> InputsToStart:
        """Do the part of `apply` that reads files and can fail. It may run in another thread."""
        return self._running.prepare(settings)

    def apply(self, settings: Settings, to_start: InputsToStart, adapters: Sequence[StreamAdapter]) -> None:
        """Start or change, with an adapter for each output. What has the same settings is not touched."""
        self.settings = settings
        self._follows_inputs = settings.pdc.follows_inputs
        self._running.apply(settings, to_start)
        for watcher in self.watchers:
            watcher.follow(self.inputs)
        self._settle_rate()
        self.outputs = [self._output_for(*pair) for pair in zip(settings.output, adapters, strict=True)]
        if self._is_started:
            self._plan()
            self._timer.call_by(0)
        else:
            self._wait_for_inputs()

    def _settle_rate(self) -> None:
        """Have an aligner with the rate of the settings, or else of the inputs as far as they are known."""
        if self._follows_inputs:
            configs = (source.config for source in self.inputs if source.config)
            rate = rate_for(configs, self.aligner.rate)
            if rate != self.aligner.rate:
                log.info("[pdc] rate is not set, so the slots follow the inputs: %d frames/s", rate)
            self.settings = self.settings.at_rate(rate)
        pdc = self.settings.pdc
        if pdc.rate != self.aligner.rate:
            self.counters.start_again()
        self.aligner = self.aligner.with_settings(pdc.rate, pdc.wait_mode == "absolute")
        self.aligner.on_unaligned = self._on_unaligned

    def _output_for(self, settings: OutputSettings, adapter: StreamAdapter) -> Output:
        for output in self.outputs:
            if output.adapter is adapter and isinstance(output, Forwarder) == bool(settings.forward):
                output.settings = settings
                return output
        if settings.forward:
            return Forwarder(adapter, settings)
        return AlignedOutput(adapter, settings, self.leap_watch.leaps)

    def _wait_for_inputs(self) -> None:
        """A client that connects early should not be handed half of the fleet, only to see it change."""
        self._untried = set(self.inputs)
        self.is_gathering = len(self.inputs) > _FLEET
        self.aligner.arrange([source.timing for source in self.inputs], [])
        self._connect_forwarders()
        asyncio.get_running_loop().call_later(_START_PATIENCE, self._start_unless_busy, len(self.inputs) + 1)

    def _start_unless_busy(self, untried_before: int) -> None:
        """A large fleet takes a while to connect, and is waited for as long as it makes headway."""
        untried = len(self._untried)
        if _FEW_INPUTS < untried < untried_before:
            asyncio.get_running_loop().call_later(_START_PATIENCE / 2, self._start_unless_busy, untried)
        else:
            self._start()

    def _start(self) -> None:
        if not self._is_started:
            self._is_started = True
            began = time.monotonic()
            self._plan()
            self._timer.call_by(0)
            self._gather_until_calm(began, time.monotonic() + _START_PATIENCE)

    def _gather_until_calm(self, last_look: float, deadline: float) -> None:
        """Frames pile up while a fleet is planned. Aligning those would cost seconds, and much memory."""
        now = time.monotonic()
        if self.is_gathering and now - last_look > _CALM_TURN and now < deadline:
            asyncio.get_running_loop().call_later(_CALM_TURN / 5, self._gather_until_calm, now, deadline)
        else:
            self.is_gathering = False

    async def close(self) -> None:
        """Stop the inputs, and send nothing more."""
        self._is_started = True  # so that a start that is still pending does nothing
        self.outputs = []
        self.consumers = ()
        self._feeds = {}
        self._timer.close()
        await self._running.close()

    # What the inputs report.

    def on_config(self, source: Input) -> None:
        """Plan again soon. The input has brought its waiting frames into the new layout."""
        assert source.config is not None
        for watcher in self.watchers:
            watcher.on_config(source)
        if self._follows_inputs and not self._is_started and not self._changed:
            # The first to answer usually tells the fleet's rate, and then no early frame is lost.
            self._settle_rate()
            self.aligner.arrange([each.timing for each in self.inputs], [])
        self.aligner.tune(source.timing, source.config)
        self._changed.add(source)
        if source.forwarders:
            self._connect_forwarders()
        if self._is_started:
            self._timer.call_by(0)

    def on_connection(self, source: Input) -> None:
        """Start or stop waiting for the input."""
        self.aligner.set_connected(source.timing, source.is_connected)
        self._untried.discard(source)
        if not self._untried and not self._is_started:
            asyncio.get_running_loop().call_soon(self._start)
        elif not source.is_connected:
            self.advance()

    def on_virtual_inputs(self) -> None:
        """Plan again, because a consumer's virtual inputs have changed."""
        if self._is_started:
            self._plan()

    def on_virtual_connection(self, source: AnyInput, connected: bool) -> None:
        """Start or stop waiting for a virtual input."""
        self.aligner.set_connected(source.timing, connected)

    def on_virtual_frames(self, number: int, frames: Sequence[tuple[AnyInput, bytes]]) -> None:
        """Take the virtual inputs' frames for a slot, as far as some output carries them."""
        wanted = [
            (each, frame) for each, frame in frames if each.timing.window and each in self._virtual_inputs
        ]
        for source, frame in wanted:
            self.aligner.add_derived(source.timing, number, frame, time.monotonic_ns())
        if wanted:
            self.advance()

    # Planning.

    def _plan_if_due(self) -> None:
        if self._changed and time.monotonic() >= self._plan_after:
            self._plan()

    def _plan(self) -> None:
        started = time.monotonic()
        self._settle_rate()
        rate = self.aligner.rate
        self._changed.clear()
        for source in self.inputs:
            if source.config:
                self.aligner.tune(source.timing, source.config)
        self._virtual_inputs = [
            source
            for consumer in self.consumers
            for source in consumer.virtual_inputs
            # Just after a change of rate, a virtual input may still have the old one.
            if source.description.config and source.description.config.rate == rate
        ]
        everyone = [*self.inputs, *self._virtual_inputs]
        self._feeds = {feed.window: feed for feed in self._plan_feeds(everyone)}
        self._steps_told = {
            feed: self._steps_told.get(feed, feed.window.steps) for feed in self._feeds.values()
        }
        self.aligner.arrange([source.timing for source in everyone], list(self._feeds))
        self._connect_forwarders()
        earliest = max(self._plan_after, started - _PLANNING_BURST / _PLANNING_SHARE)
        self._plan_after = earliest + (time.monotonic() - started) / _PLANNING_SHARE

    def _plan_feeds(self, everyone: Sequence[AnyInput]) -> list[Feed]:
        sources = sources_of(everyone, self.aligner.rate)
        aligned = [output for output in self.outputs if isinstance(output, AlignedOutput)]
        for output in aligned:
            output.plan(self.settings, sources)
        output_feeds = [output.feed for output in aligned if output.is_ready]
        real_sources = [source for source in sources if not source.is_virtual]
        self.value_watch.plan(self.settings, real_sources)
        own_feeds = [consumer.plan(self.settings, real_sources, output_feeds) for consumer in self.consumers]
        # An input's missing frames are counted in its window with the longest wait; of equal ones, in the
        # last. That should be an output's, because only an output knows which frames were filled.
        return [feed for feeds in (*own_feeds, output_feeds) for feed in feeds]

    def _connect_forwarders(self) -> None:
        forwarders = [
            (self.settings.forwarded(output.settings), output)
            for output in self.outputs
            if isinstance(output, Forwarder)
        ]
        for source in self.inputs:
            own = [output for forwarded, output in forwarders if forwarded == source.settings]
            source.forwarders = tuple(output.send for output in own)
            if source.config:
                for output in own:
                    output.follow(source.config)

    # Sending slots.

    def advance(self) -> None:
        """Send the slots that are complete.

        Only the timer ends a wait: when one input's data wakes us, others' data may lie unread beside it.
        """
        if not self._is_started:
            return
        self._plan_if_due()
        self.aligner.start_if_swamped(self.host_offset)
        self._send(self.aligner.take_complete())
        if not self._timer.is_set or not self.aligner.has_time:
            self._timer.call_by(self.aligner.next_deadline(time.monotonic_ns()))

    def _on_timer(self) -> None:
        now = time.monotonic_ns()
        try:
            self._watch_the_clocks(now)
            self._plan_if_due()
            self._send(self.aligner.take_due(now, self.host_offset))
        finally:
            self._timer.call_by(self.aligner.next_deadline(time.monotonic_ns()))
            if self._changed:
                self._timer.call_by(round(self._plan_after * 1e9))

    def _watch_the_clocks(self, now: int) -> None:
        self.host_offset = self.leap_watch.host_offset(now, time.time_ns()) or self.host_offset
        front = self.aligner.front
        if front is not None and now - self._leap_looked_at > _LEAP_LOOK_INTERVAL:
            self._leap_looked_at = now
            self.aligner.set_host_disciplined(read_host_clock().error_ns < _DISCIPLINED)
            stamps = (
                read_stamp(each.newest)
                for each in self.inputs
                if each.newest and each.timing.connected and not each.timing.has_wrong_time
            )
            self.leap_watch.look(slot_time(front, self.aligner.rate), (quality for _, _, quality in stamps))

    def _send(self, released: Released) -> None:
        others = []
        for window, slot in released:
            feed = self._feeds.get(window)
            if feed and feed.is_for_output:
                self._notice_step(feed, slot)
                self._give(feed, slot)
                self.counters.count_sent(slot, time.monotonic_ns())
            elif feed:
                others.append((feed, slot))
        for feed, slot in others:  # the outputs must not wait for these
            self._give(feed, slot)
        if released or not self._feeds:
            self.value_watch.judge_due()

    def _on_unaligned(self, arrival: Arrival) -> None:
        if not self._changed:
            self.value_watch.offer(arrival.number, [arrival.timing], [arrival.frame])

    def _give(self, feed: Feed, slot: AlignedSlot) -> None:
        if self._changed:  # a feed cannot read a changed input's frames until it is planned again
            changed = [n for n, source in enumerate(feed.sources) if source.input in self._changed]
            self.counters.count_withheld(feed.window, slot, changed)
            slot = slot.without(changed)
        self.value_watch.offer(slot.number, feed.window.timings, slot.frames)
        feed.mark_doubtful.marks = self.value_watch.marks
        flaws = feed.take(slot, self.leap_watch.leaps.shift(slot_time(slot.number, self.aligner.rate)))
        self.counters.count_missing(feed.window, slot, flaws.filled)
        self.counters.count_flagged(feed.window, slot.number, flaws.invalid, flaws.unsynchronised)

    def _notice_step(self, feed: Feed, slot: AlignedSlot) -> None:
        if self._steps_told[feed] == feed.window.steps:
            return
        self._steps_told[feed] = feed.window.steps
        self.counters.start_again()
        for output in self.outputs:
            if isinstance(output, AlignedOutput) and output.feed is feed:
                output.on_time_jump()
                new_time = format_time(self.leap_watch.leaps.utc(slot_time(slot.number, self.aligner.rate)))
                log.warning("output %s: the stream's time has jumped to %s", output.adapter.address, new_time)

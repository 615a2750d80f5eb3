"""Sorts frames into time slots. No I/O: it is handed frames and the time, and answers with slots.

A frame goes into the slot that is nearest to its stamp. All outputs share the open slots, and each has a
`WaitWindow` that moves through them at its own time. A slot leaves a window as soon as it is complete
(`take_complete`), or when its wait has ended (`take_due`). It is closed once no window can use it.

A frame is not placed if its stamp has jumped against its input's own pace (`pace.py`), or if its input's
clock is wrong for every window (`timekeeper.py`).

`now` is monotonic nanoseconds, so a step of the host's clock disturbs no wait. The host's clock enters only
as `host_offset`: the monotonic time minus UTC.
"""

from collections.abc import Callable, Sequence

import numpy as np

from c37118 import Config
from c37118.envelope import STAMP
from c37118.timing import SECOND, nearest_slot, slot_time, stride_of
from pdcd.alignment.election import Standing, is_new_pace
from pdcd.alignment.input_timing import Arrival, InputTiming
from pdcd.alignment.slots import AlignedSlot, LaterFrame, Slot
from pdcd.alignment.timekeeper import Timekeeper
from pdcd.alignment.wait_window import WaitWindow
from pdcd.model.arrays import Integers

_LONGEST_HOLD = SECOND  # at the start, for every connected input to be heard
_MOST_HELD = 10_000  # frames
_SAMPLED_RATE = 25  # frames/s from which only every fourth frame of an input is timed

#: Slots that have left, in order, each with the window that it has left.
Released = list[tuple[WaitWindow, AlignedSlot]]


class Aligner:
    """The open slots of all inputs. With `absolute`, a wait counts from the slot's time stamp."""

    def __init__(self, rate: int, absolute: bool = False) -> None:
        self.rate = rate
        self.has_time = False  # until it has chosen a time to follow, frames are held
        #: Gets each frame with a right time from an input that no window has.
        self.on_unaligned: Callable[[Arrival], None] = lambda arrival: None
        self._timekeeper = Timekeeper(rate, absolute)
        self._timings: list[InputTiming] = []
        self._windows: list[WaitWindow] = []
        self._slots: dict[int, Slot] = {}
        self._slots_by_stamp: dict[int, dict[bytes, Slot]] = {}  # for each TIME_BASE
        self._held: list[Arrival] = []
        self._unheard: set[InputTiming] = set()  # connected, but with no frame yet
        self._with_frames_in_use: set[InputTiming] = set()
        self._group_count = 1
        self._awaited: Integers | None = None  # by input: rows of its group, its stride, and 1 if connected
        self._now = 0  # of the last call that gave the time

    def with_settings(self, rate: int, absolute: bool) -> "Aligner":
        """Return this aligner with another wait mode; or a new one, if the rate has changed."""
        aligner = self
        if rate != self.rate:
            self.drop_held()
            aligner = Aligner(rate)
            aligner._timekeeper.steps = self.jumps
        aligner._timekeeper.absolute = absolute
        return aligner

    @property
    def jumps(self) -> int:
        """How often the time of some output has stepped, forward or back."""
        return self._timekeeper.steps

    @property
    def front(self) -> int | None:
        """The first slot that no output has sent."""
        if not self.has_time:
            return None
        return max((window.next for window in self._windows), default=self._timekeeper.position(self._now))

    # The inputs and the windows.

    def arrange(self, timings: Sequence[InputTiming], windows: Sequence[WaitWindow]) -> None:
        """Set the inputs and the windows. Those that stay keep their frames and their place."""
        if list(timings) != self._timings:
            self._reindex(timings)
        old_windows, self._windows = self._windows, list(windows)
        new_windows = [window for window in windows if window not in old_windows]
        for window in windows:
            window.reindex(self.rate)
        for window in new_windows:
            window.time = None
        self._timekeeper.arrange(timings, self._windows)
        if self.has_time:
            self._timekeeper.review(self._now)
            for window in new_windows:
                window.next = self._first_slot_after_reload(window, old_windows)
        self._tidy()

    def _first_slot_after_reload(self, window: WaitWindow, old_windows: Sequence[WaitWindow]) -> int:
        """A new window joins the others of its time, since the slots before theirs may be closed."""
        due = nearest_slot(self._now - window.offset, self.rate)
        near = [old.next for old in old_windows if old.can_use(due + self.rate)]
        return max(near, default=due)

    def _reindex(self, timings: Sequence[InputTiming]) -> None:
        known = set(self._timings)
        moves = [(timing.index, index) for index, timing in enumerate(timings) if timing in known]
        for old in list(self._slots.values()):
            self._close(old)
            slot = self._slots[old.number] = Slot(old.number, old.time_ns, len(timings))
            for before, after in moves:
                slot.frames[after] = old.frames[before]
                slot.arrivals[after] = old.arrivals[before]
            slot.moved = {after for before, after in moves if before in old.moved}
        self._timings = list(timings)
        for index, timing in enumerate(timings):
            timing.index = index
            self._set_rate(timing)
        staying = set(timings)
        self._unheard &= staying
        self._held = [arrival for arrival in self._held if arrival.timing in staying]

    def _set_rate(self, timing: InputTiming) -> None:
        if timing.rate != self.rate:  # what it has shown so far was counted in other slots
            timing.rate = self.rate
            timing.offsets.clear()

    def tune(self, timing: InputTiming, config: Config) -> None:
        """Take an input's rate and TIME_BASE from its configuration."""
        self._set_rate(timing)
        timing.stride = stride_of(config.rate, self.rate)
        timing.sampling_mask = 3 if self.rate >= _SAMPLED_RATE * timing.stride else 0
        timing.slots_by_stamp = self._slots_by_stamp.setdefault(config.time_base, {})

    def set_connected(self, timing: InputTiming, connected: bool) -> None:
        """Start or stop waiting for an input."""
        timing.connected = connected
        timing.in_step = False
        if connected and not timing.offsets and not timing.is_derived:
            self._unheard.add(timing)
        else:
            self._unheard.discard(timing)
        self._awaited = None
        for window in self._windows:
            window.forget_roles()

    def expect_new_route(self, timing: InputTiming, now: int) -> None:
        """Hear that another path of this input has come up, which may be quicker."""
        timing.expect_new_route(now)

    def set_host_disciplined(self, is_disciplined: bool) -> None:
        """Say whether NTP or PTP keeps the host's clock right."""
        self._timekeeper.host = self._timekeeper.host._replace(is_disciplined=is_disciplined)

    def _tidy(self) -> None:
        """Follow the timekeeper: drop what no window can use, and group the inputs by who waits for them."""
        if not self._timekeeper.has_changed:
            return
        self._timekeeper.has_changed = False
        for timing in self._with_frames_in_use.intersection(self._timings):
            if timing.lead:
                self._take_out(timing)
        self._with_frames_in_use = {timing for timing in self._timings if not timing.lead}
        groups: dict[frozenset[WaitWindow], int] = {frozenset(): 0}  # nobody waits for group 0
        for timing in self._timings:
            timing.group = groups.setdefault(self._timekeeper.awaiting_windows(timing), len(groups))
        self._group_count = len(groups)
        self._awaited = None
        for slot in list(self._slots.values()):
            slot.owed = []
            self._close_if_unused(slot)

    # Frames.

    def remember_stamp(self, timing: InputTiming, frame: bytes, number: int) -> None:
        """Note the slot of this frame's stamp, so that `place_usual_frame` can place the others' frames."""
        slot, stamp = self._slots.get(number), frame[STAMP]
        if slot and stamp not in timing.slots_by_stamp:
            timing.slots_by_stamp[stamp] = slot
            slot.stamps.append((timing.slots_by_stamp, stamp))

    def leave_step(self, timing: InputTiming) -> None:
        """Have this input's next frame go through `add`, whatever its stamp."""
        timing.in_step = False

    def add(
        self,
        timing: InputTiming,
        time_ns: int,
        frame: bytes,
        now: int,
        moved: bool = False,
        is_spare: bool = False,
    ) -> None:
        """Take a frame that is stamped `time_ns`. Afterwards, `take_complete` may have something."""
        arrival = Arrival(timing, nearest_slot(time_ns, self.rate), frame, now, moved, is_spare)
        if self.has_time:
            self._now = now
            self._judge(arrival)
        else:
            self._unheard.discard(timing)
            self._held.append(arrival)

    def _judge(self, arrival: Arrival) -> None:
        timing, number, now = arrival.timing, arrival.number, arrival.now
        timing.in_step = False
        if not timing.offsets:
            self._begin_pace(timing, number, now)
        elif timing.take(number, now):
            self._timekeeper.promote(timing, now)
        elif is_new_pace(timing, bool(timing.lead), timing.says_synchronised(), self._timekeeper.host, now):
            # Its new standing must not let through what waits here from a time that an output has refused.
            self._take_out(timing, first=0 if self._timekeeper.is_wrong_anywhere(timing) else number)
            self._begin_pace(timing, number, now)
        self._tidy()
        lead = timing.pace - timing.jump.offset if timing.jump else timing.lead
        timing.on_judged(arrival.frame, timing.has_wrong_time)
        if lead > 0:
            timing.early += 1
        elif timing.has_wrong_time:
            timing.late += 1
        else:
            self._place(arrival)

    def _begin_pace(self, timing: InputTiming, number: int, now: int) -> None:
        timing.begin(number, now)
        self._timekeeper.judge_newcomer(timing, now)

    def add_derived(self, timing: InputTiming, number: int, frame: bytes, now: int) -> None:
        """Take a virtual PMU's frame for a slot."""
        if self.has_time:
            timing.newest = number
            self._place(Arrival(timing, number, frame, now))

    def replace_spare(self, timing: InputTiming, time_ns: int, frame: bytes, now: int) -> None:
        """Put the best copy of a frame in place of the spare that `add` has placed, if that still waits."""
        number = nearest_slot(time_ns, self.rate)
        slot = self._slots.get(number)
        if slot and slot.spare.pop(timing.index, None):
            slot.frames[timing.index] = frame
            slot.arrivals[timing.index] = now
        for place, held in enumerate(self._held):
            if held.timing is timing and held.number == number and held.is_spare:
                self._held[place] = held._replace(frame=frame, is_spare=False)

    def _place(self, arrival: Arrival) -> None:
        timing, number, frame, now, moved, is_spare = arrival
        if timing.window is None:
            self.on_unaligned(arrival)
            return
        is_late = number < timing.window.next
        if is_late:
            timing.late += 1
        if not any(window.can_use(number) for window in timing.windows):
            if not is_late:
                timing.early += 1
            return
        slot = self._slots.get(number)
        if slot is None:
            slot = self._slots[number] = Slot(number, slot_time(number, self.rate), len(self._timings))
        if slot.frames[timing.index] is not None:
            if not is_late:
                timing.duplicate += 1
            return
        if moved:
            slot.moved.add(timing.index)
        if is_spare:
            slot.spare[timing.index] = frame
        else:
            slot.frames[timing.index] = frame
            slot.arrivals[timing.index] = now or 1  # 0 would mean that it has not come
            timing.in_step = not is_late

    def convert_waiting(self, timing: InputTiming, convert: Callable[[bytes], bytes]) -> None:
        """Bring an input's waiting frames into its new layout."""
        self.drop_held(timing)
        timing.in_step = False
        if timing not in self._with_frames_in_use:
            return
        for slot in self._slots.values():
            if frame := slot.frames[timing.index]:
                slot.frames[timing.index] = convert(frame)
            if spare := slot.spare.get(timing.index):
                slot.spare[timing.index] = convert(spare)

    def drop_held(self, timing: InputTiming | None = None) -> None:
        """Give up the frames of one input, or of all, that came before there was a time to follow."""
        held, self._held = self._held, []
        for arrival in held:
            if timing in (None, arrival.timing):
                arrival.timing.on_judged(arrival.frame, False)
                arrival.timing.discarded += 1
            else:
                self._held.append(arrival)

    def _take_out(self, timing: InputTiming, first: int = 0) -> None:
        """Take an input's waiting frames out of the slots from `first` on: their stamps were wrong."""
        for slot in self._slots.values():
            if slot.number < first:
                continue
            slot.spare.pop(timing.index, None)
            slot.moved.discard(timing.index)
            if slot.frames[timing.index] is not None:
                slot.frames[timing.index] = None
                slot.arrivals[timing.index] = 0
                if timing.window is None or slot.number >= timing.window.next:
                    timing.discarded += 1

    # The start.

    def _start_time(self) -> int | None:
        """The first choice of time waits, as a slot would, until every connected input has been heard."""
        if not self._held:
            return 0 if self._timekeeper.absolute else None
        longest_wait = max((window.wait for window in self._windows), default=_LONGEST_HOLD)
        return self._held[0].now + (min(longest_wait, _LONGEST_HOLD) if self._unheard else 0)

    def start_if_swamped(self, host_offset: int) -> None:
        """Choose a time at once if many frames are held. Under a backlog, the timer would come too late."""
        if len(self._held) > _MOST_HELD:
            self._set_host(host_offset)
            self._start(self._held[-1].now)

    def _set_host(self, host_offset: int) -> None:
        self._timekeeper.host = self._timekeeper.host._replace(offset=host_offset)

    def _start(self, now: int) -> None:
        """Elect by each input's first frame, which a burst cannot distort, and then place the held frames."""
        held, self._held = self._held, []
        for arrival in held:
            if not arrival.timing.offsets:
                arrival.timing.begin(arrival.number, arrival.now)
            arrival.timing.last_arrival = arrival.now
        self.has_time = True
        self._now = now
        self._timekeeper.review(now, at_once=True)
        for window in self._windows:
            pairs = zip(window.timings, window.standings, strict=True)
            awaited = {timing for timing, standing in pairs if standing <= Standing.AWAITED}
            first_slots = [
                arrival.number
                for arrival in held
                if arrival.timing in awaited
                and abs(arrival.now - slot_time(arrival.number, self.rate) - window.offset)
                <= SECOND + window.wait
            ]
            window.next = min(first_slots, default=nearest_slot(now - window.offset, self.rate))
        for arrival in held:
            self._judge(arrival)
        self._tidy()

    # Releasing slots.

    def take_complete(self) -> Released:
        """Release the slots that are complete; see `WaitWindow.is_complete`."""
        released: Released = []
        if not self.has_time:
            return released
        for window in self._windows:
            while window.is_complete(self._slots.get(window.next)):
                released.append((window, self._release_next(window)))
        for number in {window.next for window in self._windows}:
            if slot := self._slots.get(number):
                slot.owed = self._owed(slot)
        return released

    def _owed(self, slot: Slot) -> list[int]:
        """Count the frames that each group owes. A window can be complete only when one of its groups is."""
        if self._awaited is None:
            rows = [(timing.group, timing.stride, timing.connected) for timing in self._timings]
            self._awaited = np.array(rows, np.int64).reshape(-1, 3).T.copy()
        groups, strides, is_connected = self._awaited
        owing = groups[(slot.arrival_array == 0) & (is_connected == 1) & (slot.number % strides == 0)]
        return list(np.bincount(owing, minlength=self._group_count).tolist())

    def take_due(self, now: int, host_offset: int) -> Released:
        """Release the slots that are complete, or whose wait has ended. Call it at `next_deadline`."""
        self._now = now
        self._set_host(host_offset)
        if not self.has_time:
            start = self._start_time()
            if start is None or now < start:
                return []
            self._start(now)
        elif now >= self._timekeeper.next_review:
            self._timekeeper.review(now)
            self._tidy()
        released: Released = []
        for window in self._windows:
            while (
                window.is_complete(self._slots.get(window.next))
                or window.deadline(self._slots.get, now) <= now
            ):
                released.append((window, self._release_next(window)))
        return released + self.take_complete()

    def next_deadline(self, now: int) -> int | None:
        """Return when to call `take_due`. Once there is a time to follow, no frame can make that sooner."""
        if not self.has_time:
            return self._start_time()
        return min(
            [
                self._timekeeper.next_review,
                *(window.deadline(self._slots.get, now) for window in self._windows),
            ]
        )

    def _release_next(self, window: WaitWindow) -> AlignedSlot:
        slot = self._slots.get(window.next)
        aligned = self._as_seen_by(window, slot or Slot(window.next, 0, len(self._timings)))
        window.next += 1
        if slot:
            self._close_if_unused(slot)
        return aligned

    def _as_seen_by(self, window: WaitWindow, slot: Slot) -> AlignedSlot:
        frames, missing = window.frames_in(slot), slot.arrival_array[window.indices] == 0
        later_frames = {}
        if slot.spare or window.look_ahead:
            for place in np.flatnonzero(missing).tolist():
                timing = window.timings[place]
                if spare := slot.spare.get(timing.index):
                    frames[place] = spare
                    missing[place] = False
                elif later := self._later_frame(timing, slot.number, window.look_ahead):
                    later_frames[place] = later
        moved = []
        if slot.moved:
            moved = [place for place, timing in enumerate(window.timings) if timing.index in slot.moved]
        aligned = AlignedSlot(slot.number, frames, missing, window.first_arrival(slot), moved, later_frames)
        # Another window may follow a time for which these inputs are right.
        return aligned.without(window.roles.wrong_places) if window.roles.wrong_places else aligned

    def _later_frame(self, timing: InputTiming, number: int, look_ahead: int) -> LaterFrame | None:
        """Return the input's next frame after this slot, unless that frame's stamp was off the grid."""
        for later in range(number + 1, min(number + look_ahead, timing.newest) + 1):
            slot = self._slots.get(later)
            if slot and (frame := slot.frames[timing.index]):
                return None if timing.index in slot.moved else LaterFrame(later, frame)
        return None

    def _close_if_unused(self, slot: Slot) -> None:
        if not any(window.can_use(slot.number) for window in self._windows):
            self._close(slot)

    def _close(self, slot: Slot) -> None:
        del self._slots[slot.number]
        for slots_by_stamp, stamp in slot.stamps:
            del slots_by_stamp[stamp]

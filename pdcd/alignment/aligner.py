"""Sorts frames into time slots. No I/O: it is handed frames and the time, and answers with slots.

A frame goes into the slot that is nearest to its stamp. All outputs share the open slots, and each has a
`WaitWindow` that moves through them. A slot leaves a window as soon as it is complete (`take_complete`), or
when its wait has ended (`take_due`). It is closed once it has left every window.

To know when a slot is due, the aligner follows an *offset*: the monotonic time at which frames arrive,
minus their stamps. A few times a second it reviews whose offset to follow (`election.py`). An input that
disagrees with the result has a `lead`, and is neither waited for nor used.

`now` is monotonic nanoseconds, so a step of the host's clock disturbs no wait. The host's clock enters only
as `host_offset`: the monotonic time minus UTC.
"""

from collections.abc import Sequence

import numpy as np

from c37118 import Config
from c37118.envelope import STAMP
from c37118.timing import SECOND, nearest_slot, slot_time, stride_of
from pdcd.alignment.election import elect_clock, elect_pace, is_ahead
from pdcd.alignment.input_timing import Arrival, InputTiming
from pdcd.alignment.slots import AlignedSlot, LaterFrame, Slot
from pdcd.alignment.wait_window import WaitWindow
from pdcd.model.arrays import Integers

_HORIZON = 60 * SECOND  # frames further ahead of the next slot are refused
_DISAGREEMENT = 2 * SECOND  # beyond the wait: this is no longer delay, but another clock
_REVIEW_INTERVAL = SECOND // 4
_REVIEW_PER_INPUT = 500_000  # ns; a large fleet is reviewed less often
_VOTER_MEMORY = 5 * SECOND
_LEAP = 4 * SECOND // 10  # a stamp that runs further ahead of its input's last one needs confirming
_MOST_HELD = 10_000  # frames
_STEADY = 50_000_000  # ns that the pace may move between reviews, unless this is a fast replay

_SAMPLED_RATE = 25  # frames/s from which only every fourth frame of an input is timed

#: Slots that have left, in order, each with the window that it has left.
Released = list[tuple[WaitWindow, AlignedSlot]]


class Aligner:
    """The open slots of all inputs. With `absolute`, a wait counts from the slot's time stamp."""

    def __init__(self, rate: int, absolute: bool = False) -> None:
        self.rate = rate
        self.absolute = absolute
        self.jumps = 0  # of the stream's time
        self.offset = 0  # of the inputs that set the pace
        self._timings: list[InputTiming] = []
        self._windows: list[WaitWindow] = []
        self._idle_window = WaitWindow()  # keeps the time when no output aligns
        self._wait = 0  # the longest
        self._slots: dict[int, Slot] = {}
        self._newest_slot = -1  # that has been opened
        self._floor: int | None = None  # the oldest open slot; None until there is a time to follow
        self._slots_by_stamp: dict[int, dict[bytes, Slot]] = {}  # for each TIME_BASE
        self._held: list[Arrival] = []  # frames that came before there was a time to follow
        self._unheard: set[InputTiming] = set()  # connected, but with no frame yet
        self._group_count = 1
        self._awaited: Integers | None = None  # by input: rows of its group, its stride, and 1 if awaited
        self._next_review = 0
        self._jump_proposed = False

    def with_settings(self, rate: int, absolute: bool) -> "Aligner":
        """Return this aligner with another wait mode; or a new one, if the rate has changed."""
        aligner = self if rate == self.rate else Aligner(rate)
        aligner.absolute = absolute
        aligner.jumps = self.jumps
        return aligner

    @property
    def front(self) -> int | None:
        """The first slot that no output has sent."""
        return None if self._floor is None else max(window.next for window in self._windows)

    @property
    def has_time(self) -> bool:
        """Whether it has chosen a time to follow. Until then, frames are held."""
        return self._floor is not None

    def arrange(self, timings: Sequence[InputTiming], windows: Sequence[WaitWindow]) -> None:
        """Set the inputs and the windows. Those that stay keep their frames and their place."""
        front = self.front
        windows = windows or [self._idle_window]
        if list(timings) != self._timings:
            self._reindex(timings)
        for window in windows:
            if window not in self._windows:
                window.next = -1 if front is None else front
                window.offset = self.offset
        self._windows = list(windows)
        self._wait = max(window.wait for window in windows)
        for timing in timings:
            timing.window = None
            timing.in_step = False
        memberships = dict.fromkeys(timings, 0)  # a bit for each window that the input is in
        for bit, window in enumerate(sorted(windows, key=lambda window: window.wait)):
            window.reindex()
            for timing in window.timings:
                timing.window = window
                memberships[timing] |= 1 << bit
        groups = {membership: group for group, membership in enumerate(set(memberships.values()))}
        for timing, membership in memberships.items():
            timing.group = groups[membership]
        self._group_count = len(groups)
        self._awaited = None
        for slot in self._slots.values():
            slot.owed = []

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
        staying = set(timings)
        self._unheard &= staying
        self._held = [arrival for arrival in self._held if arrival.timing in staying]

    def tune(self, timing: InputTiming, config: Config) -> None:
        """Take an input's rate and TIME_BASE from its configuration."""
        timing.stride = stride_of(config.rate, self.rate)
        timing.sampling_mask = 3 if self.rate >= _SAMPLED_RATE * timing.stride else 0
        timing.slots_by_stamp = self._slots_by_stamp.setdefault(config.time_base, {})

    def remember_stamp(self, timing: InputTiming, frame: bytes, number: int) -> None:
        """Note the slot of this frame's stamp, so that `place_usual_frame` can place the others' frames."""
        slot, stamp = self._slots.get(number), frame[STAMP]
        if slot and stamp not in timing.slots_by_stamp:
            timing.slots_by_stamp[stamp] = slot
            slot.stamps.append((timing.slots_by_stamp, stamp))

    def leave_step(self, timing: InputTiming) -> None:
        """Have this input's next frame go through `add`, whatever its stamp."""
        timing.in_step = False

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
            window.forget_awaited()

    def forget(self, timing: InputTiming) -> None:
        """Take an input's waiting frames out, as when its layout has changed."""
        others = [arrival for arrival in self._held if arrival.timing is not timing]
        timing.discarded += len(self._held) - len(others)
        self._held = others
        if timing.unconfirmed:
            timing.discarded += 1
        timing.unconfirmed = None
        timing.in_step = False
        for slot in self._slots.values():
            slot.spare.pop(timing.index, None)
            slot.moved.discard(timing.index)
            if slot.frames[timing.index] is not None:
                slot.frames[timing.index] = None
                slot.arrivals[timing.index] = 0
                if timing.window is None or slot.number >= timing.window.next:
                    timing.discarded += 1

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
        timing.last_arrival = now
        timing.in_step = False
        self._settle_unconfirmed(timing, arrival.number)
        # Taken at its word, one wrong second would later displace the true frame of that time.
        leaps_ahead = bool(timing.offsets) and now - time_ns < timing.offsets[-1] - _LEAP
        if leaps_ahead and arrival.number > timing.newest + timing.stride:
            timing.unconfirmed = arrival
            return
        timing.offsets.append(now - time_ns)
        if arrival.number <= timing.newest - self.rate:
            timing.is_continuous = False
        timing.newest = arrival.number
        self._place(arrival)

    def _settle_unconfirmed(self, timing: InputTiming, next_number: int) -> None:
        """A frame that leapt ahead is used if the next frame goes on from there, and dropped otherwise."""
        leap, timing.unconfirmed = timing.unconfirmed, None
        if leap is None:
            return
        if next_number > leap.number:
            timing.newest = leap.number
            timing.offsets.append(leap.now - slot_time(leap.number, self.rate))
            self._place(leap)
        else:
            timing.early += 1

    def add_derived(self, timing: InputTiming, number: int, frame: bytes, now: int) -> None:
        """Take a virtual PMU's frame for a slot."""
        if self._floor is not None:
            timing.newest = number
            self._place(Arrival(timing, number, frame, now))

    def _place(self, arrival: Arrival) -> None:
        timing, number, frame, now, moved, is_spare = arrival
        if self._floor is None:
            self._hold(arrival)
            return
        if timing.lead > 0 or slot_time(number - self._floor, self.rate) > _HORIZON + self._wait:
            timing.early += 1
            return
        is_late = timing.window is not None and number < timing.window.next
        if is_late and not is_spare:
            timing.late += 1
        if number < self._floor:
            return
        slot = self._slots.get(number)
        if slot is None:
            slot = self._slots[number] = Slot(number, slot_time(number, self.rate), len(self._timings))
            self._newest_slot = max(self._newest_slot, number)
        if slot.frames[timing.index] is not None:
            if not is_late:
                timing.duplicate += 1
            return
        if moved:
            slot.moved.add(timing.index)
        if is_spare and timing.index not in slot.spare:
            slot.spare[timing.index] = frame
        else:
            slot.frames[timing.index] = frame
            slot.arrivals[timing.index] = now or 1  # 0 would mean that it has not come
            timing.is_continuous = True
            timing.in_step = timing.window is not None and not timing.lead

    def _hold(self, arrival: Arrival) -> None:
        self._unheard.discard(arrival.timing)
        if len(self._held) < _HORIZON // SECOND * self.rate * len(self._timings):
            self._held.append(arrival)
        else:
            arrival.timing.early += 1

    def take_complete(self) -> Released:
        """Release the slots that are complete; see `WaitWindow.is_complete`."""
        released: Released = []
        if self._floor is None:
            return released
        for window in self._windows:
            while window.is_complete(self._slots.get(window.next), self._newest_slot):
                released.append((window, self._release_next(window)))
        for number in {window.next for window in self._windows}:
            if slot := self._slots.get(number):
                slot.owed = self._owed(slot)
        return released

    def _owed(self, slot: Slot) -> list[int]:
        """Count the frames that each group owes. A window can be complete only when one of its groups is."""
        if self._awaited is None:
            rows = [(timing.group, timing.stride, timing.is_awaited) for timing in self._timings]
            self._awaited = np.array(rows, np.int64).reshape(-1, 3).T.copy()
        groups, strides, is_awaited = self._awaited
        owing = groups[(slot.arrival_array == 0) & (is_awaited == 1) & (slot.number % strides == 0)]
        return list(np.bincount(owing, minlength=self._group_count).tolist())

    def take_due(self, now: int, host_offset: int) -> Released:
        """Release the slots that are complete, or whose wait has ended. Call it at `next_deadline`."""
        if self._floor is None:
            start = self._start_time()
            if start is None or now < start:
                return []
            self._start(now, host_offset)
        elif now >= self._next_review:
            self._review(now, host_offset)
        released = self.take_complete()
        for window in self._windows:
            while self._deadline(window, now) <= now:
                released.append((window, self._release_next(window)))
                released += self.take_complete()
        return released

    def next_deadline(self, now: int) -> int | None:
        """Return when to call `take_due`. Once there is a time to follow, no frame can make that sooner."""
        if self._floor is None:
            return self._start_time()
        return min(self._next_review, *(self._deadline(window, now) for window in self._windows))

    def _deadline(self, window: WaitWindow, now: int) -> int:
        """Return when the wait for the window's next slot ends, or when to look again.

        A relative wait starts at the slot's first arrival, or when the slot is due if nothing has come.
        Slots leave in order, so a later slot whose wait started sooner ends this wait too.
        """
        number = window.next
        due = slot_time(number, self.rate) + window.offset
        if self.absolute:
            return due + window.wait
        jitter = min(SECOND // self.rate, window.wait // 2)  # a frame may start the wait so much before `due`
        if now < due - jitter + window.wait:
            return due - jitter + window.wait
        start = None
        while start is None or due - jitter < start:
            slot = self._slots.get(number)
            first = window.first_arrival(slot) if slot else None
            own_start = due if first is None or first < due - jitter else first  # not a frame from the future
            start = own_start if start is None else min(start, own_start)
            number += 1
            due = slot_time(number, self.rate) + window.offset
        return start + window.wait

    def _release_next(self, window: WaitWindow) -> AlignedSlot:
        assert self._floor is not None
        slot = self._slots.get(window.next) or Slot(window.next, 0, len(self._timings))
        aligned = self._as_seen_by(window, slot)
        window.next += 1
        floor = min(each.next for each in self._windows)
        for number in range(self._floor, floor):
            if passed := self._slots.get(number):
                self._close(passed)
        self._floor = floor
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
        return AlignedSlot(slot.number, frames, missing, window.first_arrival(slot), moved, later_frames)

    def _later_frame(self, timing: InputTiming, number: int, look_ahead: int) -> LaterFrame | None:
        """Return the input's next frame after this slot, unless that frame's stamp was off the grid."""
        for later in range(number + 1, min(number + look_ahead, timing.newest) + 1):
            slot = self._slots.get(later)
            if slot and (frame := slot.frames[timing.index]):
                return None if timing.index in slot.moved else LaterFrame(later, frame)
        return None

    def _close(self, slot: Slot) -> None:
        del self._slots[slot.number]
        for slots_by_stamp, stamp in slot.stamps:
            del slots_by_stamp[stamp]

    # Whose time to follow.

    @property
    def _spread(self) -> int:
        return _DISAGREEMENT + self._wait

    def _start_time(self) -> int | None:
        """The first choice of time waits, as a slot would, until every connected input has been heard."""
        if self.absolute:
            return 0
        if not self._held:
            return None
        return self._held[0].now + (self._wait if self._unheard else 0)

    def start_if_swamped(self, host_offset: int) -> None:
        """Choose a time at once if many frames are held. Under a backlog, the timer would come too late."""
        if len(self._held) > _MOST_HELD and len(self._unheard) * 2 < len(self._timings):
            self._start(self._held[-1].now, host_offset)

    def _start(self, now: int, host_offset: int) -> None:
        firsts: dict[InputTiming, int] = {}  # by each input's first frame, which a burst cannot distort
        for arrival in self._held:
            firsts.setdefault(arrival.timing, arrival.now - slot_time(arrival.number, self.rate))
        self._follow(self._elect(firsts, host_offset, None), firsts, host_offset, at_once=True)
        credible = [
            p.number
            for p in self._held
            if not p.timing.lead and abs(p.now - slot_time(p.number, self.rate) - self.offset) <= self._spread
        ]
        self._move_to(min(credible, default=nearest_slot(now - self.offset, self.rate)))
        self._next_review = now + _REVIEW_INTERVAL
        held, self._held = self._held, []
        for arrival in held:
            self._place(arrival)

    def _elect(self, voters: dict[InputTiming, int], host_offset: int, current: int | None) -> int:
        if self.absolute:
            return host_offset
        group = elect_clock(list(voters.values()), host_offset, current, self._spread)
        return elect_pace(group, host_offset, current, self._wait) if group else self.offset

    def _review(self, now: int, host_offset: int) -> None:
        self._next_review = now + max(_REVIEW_INTERVAL, _REVIEW_PER_INPUT * len(self._timings))
        heard_since = now - _VOTER_MEMORY
        voters = {
            timing: timing.typical_offset
            for timing in self._timings
            if timing.offsets and timing.last_arrival > heard_since
        }
        offset, spread = self._elect(voters, host_offset, self.offset), self._spread
        step = now - offset - slot_time(self.front or 0, self.rate)
        followed = (timing for timing, own in voters.items() if abs(own - offset) <= spread)
        if step < -spread and not self.absolute and all(timing.is_continuous for timing in followed):
            # A backlog, not another clock: no stamp is sent twice. On the host's time, the cadence holds too.
            offset = self.offset if abs(self.offset - host_offset) <= spread else offset
        elif not -spread <= step <= _HORIZON:
            if abs(offset - self.offset) > spread and not self.absolute and not self._jump_proposed:
                self._jump_proposed = True  # the inputs must say so twice
                return
            for timing in self._timings:
                self.forget(timing)
            self._move_to(nearest_slot(now - offset, self.rate))
            self.jumps += 1
        self._jump_proposed = False
        self._follow(offset, voters, host_offset)

    def _move_to(self, number: int) -> None:
        for slot in list(self._slots.values()):
            self._close(slot)
        self._floor = number
        self._newest_slot = -1
        for window in self._windows:
            window.next = number

    def _follow(
        self, offset: int, voters: dict[InputTiming, int], host_offset: int, at_once: bool = False
    ) -> None:
        """Take on a pace, judge each input against it, and give each output the pace of its own inputs."""
        is_steady = at_once or abs(offset - self.offset) < _STEADY
        before, self.offset, spread = self.offset, offset, self._spread
        for timing, own in voters.items():
            disagrees = abs(offset - own) > spread or (
                own < offset and is_steady and is_ahead(own, offset, host_offset)
            )
            lead = offset - own if disagrees and (timing.suspect or at_once) else 0
            timing.suspect = disagrees
            if lead or timing.lead:
                if lead > 0 >= timing.lead and not at_once:
                    self.forget(timing)
                timing.lead = lead
                self.set_connected(timing, timing.connected)
        for window in self._windows:
            if self.absolute or (len(window.timings) == len(self._timings) and window.wait == self._wait):
                window.offset = offset
            elif own_offsets := sorted(
                voters[timing] for timing in window.timings if timing in voters and not timing.suspect
            ):
                window.offset = elect_pace(
                    own_offsets, host_offset, None if at_once else window.offset, window.wait
                )
            else:
                window.offset += offset - before

"""Sorts frames into time slots. No I/O: it is handed frames and the time, and answers with slots.

All outputs share the slots, and each has a window with its own inputs and wait. `now` is monotonic
nanoseconds, so a step of the host's clock disturbs no wait. The host's clock enters only as
`host_offset`: the monotonic time minus UTC.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from c37118.timing import SECOND, nearest_slot, slot_time
from pdcd.alignment.election import elect_clock, elect_pace, is_ahead
from pdcd.alignment.slots import AlignedSlot, Arrival, InputTiming, Slot, WaitWindow

_HORIZON = 60 * SECOND  # frames further ahead of the next slot are refused
_DISAGREEMENT = 2 * SECOND  # beyond the wait: this is no longer delay, but another clock
_REVIEW_INTERVAL = SECOND // 4
_REVIEW_PER_INPUT = 500_000  # ns; a large fleet is reviewed less often
_VOTER_MEMORY = 5 * SECOND
_LEAP = 4 * SECOND // 10  # a stamp that runs further ahead of its input's last one needs confirming
_MOST_HELD = 10_000  # frames
_STEADY = 50_000_000  # ns that the pace may move between reviews, unless this is a fast replay

Results = list[tuple[WaitWindow, AlignedSlot]]


def typical_offset(timing: InputTiming) -> int:
    return sorted(timing.offsets)[(len(timing.offsets) - 1) // 2]


class Aligner:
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
        self._floor: int | None = (
            None  # the oldest slot that is still open; None until there is a time to follow
        )
        self._stamps: dict[int, dict[bytes, Slot]] = {}
        self._held: list[Arrival] = []  # frames that came before there was a time to follow
        self._unheard: set[InputTiming] = set()  # connected, but with no frame yet
        self._group_count = 1
        self._awaited: NDArray[np.int64] | None = None  # rows of group, stride and whether; by input
        self._next_review = 0
        self._jump_proposed = False

    @property
    def front(self) -> int | None:
        """The first slot that no output has sent."""
        return None if self._floor is None else max(window.next for window in self._windows)

    @property
    def has_time(self) -> bool:
        return self._floor is not None

    def arrange(self, timings: Sequence[InputTiming], windows: Sequence[WaitWindow]) -> None:
        """Set the inputs and outputs. Those that stay keep their frames and their place."""
        front, kept = self.front, set(self._timings)
        if list(timings) != self._timings:
            self._reindex(
                timings, [(timing.index, index) for index, timing in enumerate(timings) if timing in kept]
            )
        for window in windows or [self._idle_window]:
            if window not in self._windows:
                window.next, window.offset = -1 if front is None else front, self.offset
        self._windows = list(windows) or [self._idle_window]
        self._wait = max(window.wait for window in self._windows)
        for timing in timings:
            timing.window, timing.in_step = None, False
        memberships = dict.fromkeys(timings, 0)
        for bit, window in enumerate(sorted(self._windows, key=lambda window: window.wait)):
            window.reindex()
            for timing in window.timings:
                timing.window = window
                memberships[timing] |= 1 << bit
        groups = {membership: group for group, membership in enumerate(set(memberships.values()))}
        for timing, membership in memberships.items():
            timing.group = groups[membership]
        self._group_count, self._awaited = len(groups), None
        for slot in self._slots.values():
            slot.countdowns = []

    def _reindex(self, timings: Sequence[InputTiming], moves: list[tuple[int, int]]) -> None:
        for old in list(self._slots.values()):
            self._retire(old)
            slot = self._slots[old.number] = Slot(old.number, old.time_ns, len(timings))
            for before, after in moves:
                slot.frames[after], slot.arrivals[after] = old.frames[before], old.arrivals[before]
            slot.moved = {after for before, after in moves if before in old.moved}
        self._timings = list(timings)
        for index, timing in enumerate(timings):
            timing.index = index
        staying = set(timings)
        self._unheard &= staying
        self._held = [arrival for arrival in self._held if arrival.timing in staying]

    def stamps(self, time_base: int) -> dict[bytes, Slot]:
        """Open slots by the bytes of a stamp that `remember` has been told of."""
        return self._stamps.setdefault(time_base, {})

    def remember(self, time_base: int, stamp: bytes, number: int) -> None:
        if (slot := self._slots.get(number)) and stamp not in (known := self.stamps(time_base)):
            known[stamp] = slot
            slot.keys.append((known, stamp))

    def set_connected(self, timing: InputTiming, connected: bool) -> None:
        timing.connected, timing.in_step = connected, False
        self._awaited = None
        (
            self._unheard.add
            if connected and not (timing.offsets or timing.is_derived)
            else self._unheard.discard
        )(timing)
        for window in self._windows:
            window.awaited_changed()

    def forget(self, timing: InputTiming) -> None:
        """Take an input's waiting frames out, as when its layout has changed."""
        kept = [arrival for arrival in self._held if arrival.timing is not timing]
        timing.discarded += len(self._held) - len(kept) + (timing.unconfirmed is not None)
        self._held, timing.unconfirmed, timing.in_step = kept, None, False
        for slot in self._slots.values():
            slot.spare.pop(timing.index, None)
            slot.moved.discard(timing.index)
            if slot.frames[timing.index] is not None:
                slot.frames[timing.index], slot.arrivals[timing.index] = None, 0
                timing.discarded += timing.window is None or slot.number >= timing.window.next

    def add(
        self,
        timing: InputTiming,
        time_ns: int,
        frame: bytes,
        now: int,
        moved: bool = False,
        is_spare: bool = False,
    ) -> None:
        """Afterwards, `take_complete` may have something."""
        arrival = Arrival(timing, nearest_slot(time_ns, self.rate), frame, now, moved, is_spare)
        number, last_offset = arrival.number, timing.offsets[-1] if timing.offsets else None
        timing.last_arrival, timing.in_step = now, False
        if unconfirmed := timing.unconfirmed:
            timing.unconfirmed = None
            if number > unconfirmed.number:
                timing.newest, last_offset = (
                    unconfirmed.number,
                    unconfirmed.now - slot_time(unconfirmed.number, self.rate),
                )
                timing.offsets.append(last_offset)
                self._place(unconfirmed)
            else:
                timing.early += 1
        # Taken at its word, one wrong second would later displace the true frame of that time.
        if (
            last_offset is not None
            and now - time_ns < last_offset - _LEAP
            and number > timing.newest + timing.stride
        ):
            timing.unconfirmed = arrival
            return
        timing.offsets.append(now - time_ns)
        timing.is_continuous &= number > timing.newest - self.rate
        timing.newest = number
        self._place(arrival)

    def add_derived(self, timing: InputTiming, number: int, frame: bytes, now: int) -> None:
        if self._floor is not None:
            timing.newest = number
            self._place(Arrival(timing, number, frame, now))

    def _place(self, arrival: Arrival) -> None:
        timing, number, frame, now, moved, is_spare = arrival
        if self._floor is None:
            self._unheard.discard(timing)
            if len(self._held) < _HORIZON // SECOND * self.rate * len(self._timings):
                self._held.append(arrival)
            else:
                timing.early += 1
            return
        if timing.lead > 0 or slot_time(number - self._floor, self.rate) > _HORIZON + self._wait:
            timing.early += 1
            return
        is_late = timing.window is not None and number < timing.window.next
        timing.late += is_late and not is_spare
        if number < self._floor:
            return
        slot = self._slots.get(number)
        if slot is None:
            slot = self._slots[number] = Slot(number, slot_time(number, self.rate), len(self._timings))
        if slot.frames[timing.index] is not None:
            timing.duplicate += not is_late
            return
        if moved:
            slot.moved.add(timing.index)
        if is_spare and timing.index not in slot.spare:
            slot.spare[timing.index] = frame
        else:
            slot.frames[timing.index], slot.arrivals[timing.index] = frame, now or 1
            timing.is_continuous = True
            timing.in_step = timing.window is not None and not timing.lead

    def take_complete(self) -> Results:
        """For each output, in order, the slots that every input it awaits is in."""
        results: Results = []
        if self._floor is None:
            return results
        for window in self._windows:
            while self._lacking(window) == 0:
                results.append((window, self._pop(window)))
        for number in {window.next for window in self._windows}:
            if slot := self._slots.get(number):
                slot.countdowns = self._owed(slot)
        return results

    def _owed(self, slot: Slot) -> list[int]:
        """An output can only become complete as one of the groups that it is made of does."""
        if self._awaited is None:
            rows = [
                (timing.group, timing.stride, timing.connected and not timing.lead)
                for timing in self._timings
            ]
            self._awaited = np.array(rows, np.int64).reshape(-1, 3).T.copy()
        groups, strides, is_awaited = self._awaited
        owing = groups[(slot.times == 0) & (is_awaited == 1) & (slot.number % strides == 0)]
        return list(np.bincount(owing, minlength=self._group_count).tolist())

    def _lacking(self, window: WaitWindow) -> int | None:
        has_later = window.strides is not None and max(self._slots, default=-1) > window.next
        return window.lacking(self._slots.get(window.next), window.next, has_later)

    def take_due(self, now: int, host_offset: int) -> Results:
        """The slots that are complete, or whose wait has ended. Call it at `next_deadline`."""
        if self._floor is None:
            if (start := self._start_time()) is None or now < start:
                return []
            self._start(now, host_offset)
        elif now >= self._next_review:
            self._review(now, host_offset)
        results = self.take_complete()
        for window in self._windows:
            while self._deadline(window, now) <= now:
                results.append((window, self._pop(window)))
                results += self.take_complete()
        return results

    def next_deadline(self, now: int) -> int | None:
        """Once there is a time to follow, no frame that comes later can make it sooner."""
        if self._floor is None:
            return self._start_time()
        return min(self._next_review, *(self._deadline(window, now) for window in self._windows))

    def _deadline(self, window: WaitWindow, now: int) -> int:
        """When the window's next slot leaves, or when to look again. A later slot's wait can end it too."""
        number, due = window.next, slot_time(window.next, self.rate) + window.offset
        if self.absolute:
            return due + window.wait
        # A frame may start the wait this long before it is due.
        jitter = min(SECOND // self.rate, window.wait // 2)
        if now < due - jitter + window.wait:
            return due - jitter + window.wait
        start = None
        while start is None or due - jitter < start:
            first = window.first_arrival(slot) if (slot := self._slots.get(number)) else None
            # A frame from the future starts nothing.
            own = due if first is None or first < due - jitter else first
            start = own if start is None else min(start, own)
            number += 1
            due = slot_time(number, self.rate) + window.offset
        return start + window.wait

    def _pop(self, window: WaitWindow) -> AlignedSlot:
        assert self._floor is not None
        number, window.next = window.next, window.next + 1
        slot = self._slots.get(number) or Slot(number, 0, len(self._timings))
        indices = window.indices.tolist() if slot.spare or slot.moved or window.look_ahead else []
        frames, missing = list(window.pick(slot.frames))[:-2], slot.times[window.indices] == 0
        following = {}
        for place in np.flatnonzero(missing).tolist() if slot.spare or window.look_ahead else ():
            if spare := slot.spare.get(indices[place]):
                frames[place], missing[place] = spare, False
            elif found := self._following(indices[place], number, window):
                following[place] = found
        moved = [place for place, index in enumerate(indices) if index in slot.moved] if slot.moved else ()
        finished = AlignedSlot(number, frames, missing, window.first_arrival(slot), moved, following)
        floor = min(window.next for window in self._windows)
        for passed in range(self._floor, floor):
            if old := self._slots.get(passed):
                self._retire(old)
        self._floor = floor
        return finished

    def _following(self, index: int, number: int, window: WaitWindow) -> tuple[int, bytes] | None:
        for later in range(number + 1, min(number + window.look_ahead, self._timings[index].newest) + 1):
            if (slot := self._slots.get(later)) and (frame := slot.frames[index]):
                return None if index in slot.moved else (later, frame)
        return None

    def _retire(self, slot: Slot) -> None:
        del self._slots[slot.number]
        for known, stamp in slot.keys:
            del known[stamp]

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
        """Under a backlog the timer comes late, and frames would be held more slowly than they arrive."""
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
            timing: typical_offset(timing)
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
            self._retire(slot)
        self._floor = number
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

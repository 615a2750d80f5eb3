"""Sorts frames into time slots. No I/O: it is handed frames and the time, and answers with slots.

All outputs share the slots, and each has a cursor with its own inputs and wait. `now` is monotonic
nanoseconds, so a step of the host's clock disturbs no wait. The host's clock enters only as
`host_offset`: the monotonic time minus UTC.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from c37118.timing import SECOND, nearest_slot, slot_time
from pdcd.slots import Cursor, Finished, Lane, Placing, Slot
from pdcd.timeline import elect_clock, elect_pace, is_ahead

_HORIZON = 60 * SECOND  # frames further ahead of the next slot are refused
_DISAGREEMENT = 2 * SECOND  # beyond the wait: this is no longer delay, but another clock
_REVIEW_INTERVAL = SECOND // 4
_REVIEW_PER_INPUT = 500_000  # ns; a large fleet is reviewed less often
_VOTER_MEMORY = 5 * SECOND
_LEAP = 4 * SECOND // 10  # a stamp that runs further ahead of its input's last one needs confirming
_MOST_HELD = 10_000  # frames
_STEADY = 50_000_000  # ns that the pace may move between reviews, unless this is a fast replay

Results = list[tuple[Cursor, Finished]]


def typical_offset(lane: Lane) -> int:
    return sorted(lane.offsets)[(len(lane.offsets) - 1) // 2]


class Aligner:
    def __init__(self, rate: int, absolute: bool = False) -> None:
        self.rate = rate
        self.absolute = absolute
        self.jumps = 0  # of the stream's time
        self.offset = 0  # of the inputs that set the pace
        self._lanes: list[Lane] = []
        self._cursors: list[Cursor] = []
        self._idle_cursor = Cursor()  # keeps the time when no output aligns
        self._wait = 0  # the longest
        self._slots: dict[int, Slot] = {}
        self._floor: int | None = (
            None  # the oldest slot that is still open; None until there is a time to follow
        )
        self._stamps: dict[int, dict[bytes, Slot]] = {}
        self._held: list[Placing] = []  # frames that came before there was a time to follow
        self._unheard: set[Lane] = set()  # connected, but with no frame yet
        self._group_count = 1
        self._awaited: NDArray[np.int64] | None = None  # rows of group, stride and whether; by input
        self._next_review = 0
        self._jump_proposed = False

    @property
    def front(self) -> int | None:
        """The first slot that no output has sent."""
        return None if self._floor is None else max(cursor.next for cursor in self._cursors)

    @property
    def has_time(self) -> bool:
        return self._floor is not None

    def arrange(self, lanes: Sequence[Lane], cursors: Sequence[Cursor]) -> None:
        """Set the inputs and outputs. Those that stay keep their frames and their place."""
        front, kept = self.front, set(self._lanes)
        if list(lanes) != self._lanes:
            self._reindex(lanes, [(lane.index, index) for index, lane in enumerate(lanes) if lane in kept])
        for cursor in cursors or [self._idle_cursor]:
            if cursor not in self._cursors:
                cursor.next, cursor.offset = -1 if front is None else front, self.offset
        self._cursors = list(cursors) or [self._idle_cursor]
        self._wait = max(cursor.wait for cursor in self._cursors)
        for lane in lanes:
            lane.cursor, lane.in_step = None, False
        memberships = dict.fromkeys(lanes, 0)
        for bit, cursor in enumerate(sorted(self._cursors, key=lambda cursor: cursor.wait)):
            cursor.reindex()
            for lane in cursor.lanes:
                lane.cursor = cursor
                memberships[lane] |= 1 << bit
        groups = {membership: group for group, membership in enumerate(set(memberships.values()))}
        for lane, membership in memberships.items():
            lane.group = groups[membership]
        self._group_count, self._awaited = len(groups), None
        for slot in self._slots.values():
            slot.countdowns = []

    def _reindex(self, lanes: Sequence[Lane], moves: list[tuple[int, int]]) -> None:
        for old in list(self._slots.values()):
            self._retire(old)
            slot = self._slots[old.number] = Slot(old.number, old.time_ns, len(lanes))
            for before, after in moves:
                slot.frames[after], slot.arrivals[after] = old.frames[before], old.arrivals[before]
            slot.moved = {after for before, after in moves if before in old.moved}
        self._lanes = list(lanes)
        for index, lane in enumerate(lanes):
            lane.index = index
        staying = set(lanes)
        self._unheard &= staying
        self._held = [placing for placing in self._held if placing.lane in staying]

    def stamps(self, time_base: int) -> dict[bytes, Slot]:
        """Open slots by the bytes of a stamp that `remember` has been told of."""
        return self._stamps.setdefault(time_base, {})

    def remember(self, time_base: int, stamp: bytes, number: int) -> None:
        if (slot := self._slots.get(number)) and stamp not in (known := self.stamps(time_base)):
            known[stamp] = slot
            slot.keys.append((known, stamp))

    def set_connected(self, lane: Lane, connected: bool) -> None:
        lane.connected, lane.in_step = connected, False
        self._awaited = None
        (self._unheard.add if connected and not (lane.offsets or lane.is_derived) else self._unheard.discard)(
            lane
        )
        for cursor in self._cursors:
            cursor.awaited_changed()

    def forget(self, lane: Lane) -> None:
        """Take an input's waiting frames out, as when its layout has changed."""
        kept = [placing for placing in self._held if placing.lane is not lane]
        lane.discarded += len(self._held) - len(kept) + (lane.unconfirmed is not None)
        self._held, lane.unconfirmed, lane.in_step = kept, None, False
        for slot in self._slots.values():
            slot.spare.pop(lane.index, None)
            slot.moved.discard(lane.index)
            if slot.frames[lane.index] is not None:
                slot.frames[lane.index], slot.arrivals[lane.index] = None, 0
                lane.discarded += lane.cursor is None or slot.number >= lane.cursor.next

    def add(
        self, lane: Lane, time_ns: int, frame: bytes, now: int, moved: bool = False, is_spare: bool = False
    ) -> None:
        """Afterwards, `take_complete` may have something."""
        placing = Placing(lane, nearest_slot(time_ns, self.rate), frame, now, moved, is_spare)
        number, last_offset = placing.number, lane.offsets[-1] if lane.offsets else None
        lane.last_arrival, lane.in_step = now, False
        if unconfirmed := lane.unconfirmed:
            lane.unconfirmed = None
            if number > unconfirmed.number:
                lane.newest, last_offset = (
                    unconfirmed.number,
                    unconfirmed.now - slot_time(unconfirmed.number, self.rate),
                )
                lane.offsets.append(last_offset)
                self._place(unconfirmed)
            else:
                lane.early += 1
        # Taken at its word, one wrong second would later displace the true frame of that time.
        if (
            last_offset is not None
            and now - time_ns < last_offset - _LEAP
            and number > lane.newest + lane.stride
        ):
            lane.unconfirmed = placing
            return
        lane.offsets.append(now - time_ns)
        lane.is_continuous &= number > lane.newest - self.rate
        lane.newest = number
        self._place(placing)

    def add_derived(self, lane: Lane, number: int, frame: bytes, now: int) -> None:
        if self._floor is not None:
            lane.newest = number
            self._place(Placing(lane, number, frame, now))

    def _place(self, placing: Placing) -> None:
        lane, number, frame, now, moved, is_spare = placing
        if self._floor is None:
            self._unheard.discard(lane)
            if len(self._held) < _HORIZON // SECOND * self.rate * len(self._lanes):
                self._held.append(placing)
            else:
                lane.early += 1
            return
        if lane.lead > 0 or slot_time(number - self._floor, self.rate) > _HORIZON + self._wait:
            lane.early += 1
            return
        is_late = lane.cursor is not None and number < lane.cursor.next
        lane.late += is_late and not is_spare
        if number < self._floor:
            return
        slot = self._slots.get(number)
        if slot is None:
            slot = self._slots[number] = Slot(number, slot_time(number, self.rate), len(self._lanes))
        if slot.frames[lane.index] is not None:
            lane.duplicate += not is_late
            return
        if moved:
            slot.moved.add(lane.index)
        if is_spare and lane.index not in slot.spare:
            slot.spare[lane.index] = frame
        else:
            slot.frames[lane.index], slot.arrivals[lane.index] = frame, now or 1
            lane.is_continuous = True
            lane.in_step = lane.cursor is not None and not lane.lead

    def take_complete(self) -> Results:
        """For each output, in order, the slots that every input it awaits is in."""
        results: Results = []
        if self._floor is None:
            return results
        for cursor in self._cursors:
            while self._lacking(cursor) == 0:
                results.append((cursor, self._pop(cursor)))
        for number in {cursor.next for cursor in self._cursors}:
            if slot := self._slots.get(number):
                slot.countdowns = self._owed(slot)
        return results

    def _owed(self, slot: Slot) -> list[int]:
        """An output can only become complete as one of the groups that it is made of does."""
        if self._awaited is None:
            rows = [(lane.group, lane.stride, lane.connected and not lane.lead) for lane in self._lanes]
            self._awaited = np.array(rows, np.int64).reshape(-1, 3).T.copy()
        groups, strides, is_awaited = self._awaited
        owing = groups[(slot.times == 0) & (is_awaited == 1) & (slot.number % strides == 0)]
        return list(np.bincount(owing, minlength=self._group_count).tolist())

    def _lacking(self, cursor: Cursor) -> int | None:
        has_later = cursor.strides is not None and max(self._slots, default=-1) > cursor.next
        return cursor.lacking(self._slots.get(cursor.next), cursor.next, has_later)

    def take_due(self, now: int, host_offset: int) -> Results:
        """The slots that are complete, or whose wait has ended. Call it at `next_deadline`."""
        if self._floor is None:
            if (start := self._start_time()) is None or now < start:
                return []
            self._start(now, host_offset)
        elif now >= self._next_review:
            self._review(now, host_offset)
        results = self.take_complete()
        for cursor in self._cursors:
            while self._deadline(cursor, now) <= now:
                results.append((cursor, self._pop(cursor)))
                results += self.take_complete()
        return results

    def next_deadline(self, now: int) -> int | None:
        """Once there is a time to follow, no frame that comes later can make it sooner."""
        if self._floor is None:
            return self._start_time()
        return min(self._next_review, *(self._deadline(cursor, now) for cursor in self._cursors))

    def _deadline(self, cursor: Cursor, now: int) -> int:
        """When the cursor's next slot leaves, or when to look again. A later slot's wait can end it too."""
        number, due = cursor.next, slot_time(cursor.next, self.rate) + cursor.offset
        if self.absolute:
            return due + cursor.wait
        # A frame may start the wait this long before it is due.
        jitter = min(SECOND // self.rate, cursor.wait // 2)
        if now < due - jitter + cursor.wait:
            return due - jitter + cursor.wait
        start = None
        while start is None or due - jitter < start:
            first = cursor.first_arrival(slot) if (slot := self._slots.get(number)) else None
            # A frame from the future starts nothing.
            own = due if first is None or first < due - jitter else first
            start = own if start is None else min(start, own)
            number += 1
            due = slot_time(number, self.rate) + cursor.offset
        return start + cursor.wait

    def _pop(self, cursor: Cursor) -> Finished:
        assert self._floor is not None
        number, cursor.next = cursor.next, cursor.next + 1
        slot = self._slots.get(number) or Slot(number, 0, len(self._lanes))
        indices = cursor.indices.tolist() if slot.spare or slot.moved or cursor.look_ahead else []
        frames, missing = list(cursor.pick(slot.frames))[:-2], slot.times[cursor.indices] == 0
        following = {}
        for place in np.flatnonzero(missing).tolist() if slot.spare or cursor.look_ahead else ():
            if spare := slot.spare.get(indices[place]):
                frames[place], missing[place] = spare, False
            elif found := self._following(indices[place], number, cursor):
                following[place] = found
        moved = [place for place, index in enumerate(indices) if index in slot.moved] if slot.moved else ()
        finished = Finished(number, frames, missing, cursor.first_arrival(slot), moved, following)
        floor = min(cursor.next for cursor in self._cursors)
        for passed in range(self._floor, floor):
            if old := self._slots.get(passed):
                self._retire(old)
        self._floor = floor
        return finished

    def _following(self, index: int, number: int, cursor: Cursor) -> tuple[int, bytes] | None:
        for later in range(number + 1, min(number + cursor.look_ahead, self._lanes[index].newest) + 1):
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
        if len(self._held) > _MOST_HELD and len(self._unheard) * 2 < len(self._lanes):
            self._start(self._held[-1].now, host_offset)

    def _start(self, now: int, host_offset: int) -> None:
        firsts: dict[Lane, int] = {}  # by each input's first frame, which a burst cannot distort
        for placing in self._held:
            firsts.setdefault(placing.lane, placing.now - slot_time(placing.number, self.rate))
        self._follow(self._elect(firsts, host_offset, None), firsts, host_offset, at_once=True)
        credible = [
            p.number
            for p in self._held
            if not p.lane.lead and abs(p.now - slot_time(p.number, self.rate) - self.offset) <= self._spread
        ]
        self._move_to(min(credible, default=nearest_slot(now - self.offset, self.rate)))
        self._next_review = now + _REVIEW_INTERVAL
        held, self._held = self._held, []
        for placing in held:
            self._place(placing)

    def _elect(self, voters: dict[Lane, int], host_offset: int, current: int | None) -> int:
        if self.absolute:
            return host_offset
        group = elect_clock(list(voters.values()), host_offset, current, self._spread)
        return elect_pace(group, host_offset, current, self._wait) if group else self.offset

    def _review(self, now: int, host_offset: int) -> None:
        self._next_review = now + max(_REVIEW_INTERVAL, _REVIEW_PER_INPUT * len(self._lanes))
        heard_since = now - _VOTER_MEMORY
        voters = {
            lane: typical_offset(lane)
            for lane in self._lanes
            if lane.offsets and lane.last_arrival > heard_since
        }
        offset, spread = self._elect(voters, host_offset, self.offset), self._spread
        step = now - offset - slot_time(self.front or 0, self.rate)
        followed = (lane for lane, own in voters.items() if abs(own - offset) <= spread)
        if step < -spread and not self.absolute and all(lane.is_continuous for lane in followed):
            # A backlog, not another clock: no stamp is sent twice. On the host's time, the cadence holds too.
            offset = self.offset if abs(self.offset - host_offset) <= spread else offset
        elif not -spread <= step <= _HORIZON:
            if abs(offset - self.offset) > spread and not self.absolute and not self._jump_proposed:
                self._jump_proposed = True  # the inputs must say so twice
                return
            for lane in self._lanes:
                self.forget(lane)
            self._move_to(nearest_slot(now - offset, self.rate))
            self.jumps += 1
        self._jump_proposed = False
        self._follow(offset, voters, host_offset)

    def _move_to(self, number: int) -> None:
        for slot in list(self._slots.values()):
            self._retire(slot)
        self._floor = number
        for cursor in self._cursors:
            cursor.next = number

    def _follow(self, offset: int, voters: dict[Lane, int], host_offset: int, at_once: bool = False) -> None:
        """Take on a pace, judge each input against it, and give each output the pace of its own inputs."""
        is_steady = at_once or abs(offset - self.offset) < _STEADY
        before, self.offset, spread = self.offset, offset, self._spread
        for lane, own in voters.items():
            disagrees = abs(offset - own) > spread or (
                own < offset and is_steady and is_ahead(own, offset, host_offset)
            )
            lead = offset - own if disagrees and (lane.suspect or at_once) else 0
            lane.suspect = disagrees
            if lead or lane.lead:
                if lead > 0 >= lane.lead and not at_once:
                    self.forget(lane)
                lane.lead = lead
                self.set_connected(lane, lane.connected)
        for cursor in self._cursors:
            if self.absolute or (len(cursor.lanes) == len(self._lanes) and cursor.wait == self._wait):
                cursor.offset = offset
            elif own_offsets := sorted(
                voters[lane] for lane in cursor.lanes if lane in voters and not lane.suspect
            ):
                cursor.offset = elect_pace(
                    own_offsets, host_offset, None if at_once else cursor.offset, cursor.wait
                )
            else:
                cursor.offset += offset - before

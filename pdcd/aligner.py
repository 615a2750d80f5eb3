"""Sorts frames into time slots. No I/O: it is handed frames and the time, and answers with slots.

`now` is monotonic nanoseconds, so a step of the host's clock disturbs no wait. The host's clock
enters only as `host_offset`: the monotonic time minus UTC.
"""

from collections import deque
from dataclasses import dataclass, field
from statistics import median_low

from c37118.timing import SECOND, nearest_slot, slot_time
from pdcd.timeline import elect_offset

_HORIZON = 60 * SECOND  # frames further ahead of the next slot are refused
_DISAGREEMENT = 2 * SECOND  # beyond the wait: this is no longer delay, but another clock
_REVIEW_INTERVAL = SECOND // 4
_VOTER_MEMORY = 5 * SECOND
_LEAP = (
    4 * SECOND // 10
)  # a stamp that runs this far ahead of its input's last one needs the next to confirm it
_RECENT_FRAMES = 5


@dataclass(slots=True)
class Slot:
    number: int
    frames: list[bytes | None]  # by input
    first_arrival: int | None = None
    arrived: int = 0  # a bit for each input
    moved: int = 0  # and for those whose stamp was far from this slot's


Arrival = tuple[int, int, bytes, int, bool]  # input, slot number, frame, time, and whether it was moved


@dataclass(slots=True)
class Lane:
    """What the aligner knows of one input."""

    bit: int
    connected: bool = False
    late: int = 0
    early: int = 0
    duplicate: int = 0
    discarded: int = 0  # placed, but then taken out again
    offsets: deque[int] = field(default_factory=lambda: deque(maxlen=_RECENT_FRAMES))
    last_arrival: int = 0
    lead: int = 0  # ns by which its clock is ahead of the stream's (negative: behind); 0 while they agree
    newest: int = 0  # slot of its last frame
    newest_offset: int | None = None
    unconfirmed: Arrival | None = None
    is_continuous: bool = False  # its stamps have not stepped back since one of its frames was used
    suspect: bool = False  # it disagreed at the last review; once might be a burst


class Aligner:
    def __init__(self, inputs: int, rate: int, wait_ns: int, absolute: bool = False) -> None:
        self.lanes = [Lane(1 << index) for index in range(inputs)]
        self.jumps = 0  # of the stream's time
        self.offset = 0  # a slot is due at its time stamp plus this
        self._rate = rate
        self._wait = wait_ns
        self._absolute = absolute
        self._spread = _DISAGREEMENT + wait_ns
        self._jitter = min(
            SECOND // rate, wait_ns // 2
        )  # how long before it is due a frame may start the wait
        self._horizon = _HORIZON * rate // SECOND
        self._slots: dict[int, Slot] = {}
        self._next: int | None = None  # the slot that leaves next; None until there is a time to follow
        self._awaited = 0  # a bit for each connected input whose clock agrees
        self._held: list[Arrival] = []  # frames that came before that
        self._next_review = 0
        self._jump_proposed = False

    def set_connected(self, index: int, connected: bool) -> None:
        lane = self.lanes[index]
        lane.connected = connected
        self._awaited = self._awaited | lane.bit if connected and not lane.lead else self._awaited & ~lane.bit

    def forget(self, index: int) -> None:
        """Take an input's waiting frames out, as when its layout has changed."""
        lane = self.lanes[index]
        kept = [held for held in self._held if held[0] != index]
        lane.discarded += len(self._held) - len(kept)
        self._held = kept
        lane.discarded += lane.unconfirmed is not None
        lane.unconfirmed = None
        for slot in self._slots.values():
            if slot.arrived & lane.bit:
                slot.frames[index] = None
                slot.arrived ^= lane.bit
                slot.moved &= ~lane.bit
                lane.discarded += 1

    def add(self, index: int, time_ns: int, frame: bytes, now: int, moved: bool = False) -> bool:
        """Returns whether a slot may have become complete, or the next deadline may have moved."""
        lane, offset = self.lanes[index], now - time_ns
        lane.offsets.append(offset)
        lane.last_arrival = now
        number = nearest_slot(time_ns, self._rate)
        changed = len(lane.offsets) == 1
        if number != lane.newest + 1 or lane.unconfirmed:
            if unconfirmed := lane.unconfirmed:
                lane.unconfirmed = None
                if number > unconfirmed[1]:
                    lane.newest, lane.newest_offset = (
                        unconfirmed[1],
                        unconfirmed[3] - slot_time(unconfirmed[1], self._rate),
                    )
                    changed |= self._place(*unconfirmed)
                else:
                    lane.early += 1
            # Taken at its word, one wrong second would later displace the true frame of that time.
            if (
                lane.newest_offset is not None
                and offset < lane.newest_offset - _LEAP
                and number > lane.newest + 1
            ):
                lane.unconfirmed = (index, number, frame, now, moved)
                return changed
            lane.is_continuous &= number > lane.newest - self._rate
        lane.newest, lane.newest_offset = number, offset
        return self._place(index, number, frame, now, moved) or changed

    def _place(self, index: int, number: int, frame: bytes, now: int, moved: bool) -> bool:
        lane = self.lanes[index]
        if self._next is None:
            if len(self._held) < self._horizon * len(self.lanes):
                self._held.append((index, number, frame, now, moved))
            else:
                lane.early += 1
            return False
        if number < self._next:
            lane.late += 1
            return False
        if lane.lead > 0 or number > self._next + self._horizon:
            lane.early += 1
            return False
        slot = self._slots.get(number)
        is_new = slot is None
        if slot is None:
            slot = self._slots[number] = Slot(number, [None] * len(self.lanes), now)
        elif slot.arrived & lane.bit:
            lane.duplicate += 1
            return False
        slot.frames[index] = frame
        slot.arrived |= lane.bit
        if moved:
            slot.moved |= lane.bit
        lane.is_continuous = True
        return is_new or slot.arrived & self._awaited == self._awaited

    def take_complete(self) -> list[Slot]:
        """The slots, in order, that every awaited input is in."""
        finished = []
        while self._next is not None and (slot := self._slots.get(self._next)):
            if not slot.arrived or slot.arrived & self._awaited != self._awaited:
                break
            finished.append(self._pop())
        return finished

    def take_due(self, now: int, host_offset: int) -> list[Slot]:
        """The slots, in order, that are complete or whose wait has ended. Call it at `next_deadline`."""
        if self._next is None:
            if (start := self._start_time()) is None or now < start:
                return []
            self._start(now, host_offset)
        elif now >= self._next_review:
            self._review(now, host_offset)
        finished = self.take_complete()
        while self._head_deadline() <= now:
            finished += [self._pop(), *self.take_complete()]
        return finished

    def next_deadline(self) -> int | None:
        return self._start_time() if self._next is None else min(self._head_deadline(), self._next_review)

    def _pop(self) -> Slot:
        assert self._next is not None
        number, self._next = self._next, self._next + 1
        return self._slots.pop(number, None) or Slot(number, [None] * len(self.lanes))

    def _due(self, number: int) -> int:
        return slot_time(number, self._rate) + self.offset

    def _head_deadline(self) -> int:
        """Slots leave in order, so a later slot's wait can end the next one's."""
        assert self._next is not None
        number = self._next
        if self._absolute:
            return self._due(number) + self._wait
        start = self._wait_start(number)
        while self._due(number := number + 1) - self._jitter < start:
            start = min(start, self._wait_start(number))
        return start + self._wait

    def _wait_start(self, number: int) -> int:
        """The first arrival; but the time it is due if nothing came, or something came from the future."""
        slot, due = self._slots.get(number), self._due(number)
        if slot is None or slot.first_arrival is None or slot.first_arrival < due - self._jitter:
            return due
        return slot.first_arrival

    def _start_time(self) -> int | None:
        """The first choice of time waits, as a slot would, until every connected input has been heard."""
        if self._absolute:
            return 0
        if not self._held:
            return None
        all_heard = all(lane.offsets for lane in self.lanes if lane.connected)
        return self._held[0][3] + (0 if all_heard else self._wait)

    def _start(self, now: int, host_offset: int) -> None:
        firsts: dict[int, int] = {}  # by each input's first frame, which a burst cannot distort
        for index, number, _, arrival, _ in self._held:
            firsts.setdefault(index, arrival - slot_time(number, self._rate))
        offsets = list(firsts.values())
        self.offset = (
            host_offset
            if self._absolute
            else elect_offset(offsets, host_offset, None, self._spread, self._wait)
        )
        self._judge(firsts, at_once=True)
        credible = [
            number
            for _, number, _, arrival, _ in self._held
            if abs(arrival - self._due(number)) <= self._spread
        ]
        self._next = min(credible, default=nearest_slot(now - self.offset, self._rate))
        self._next_review = now + _REVIEW_INTERVAL
        held, self._held = self._held, []
        for frame in held:
            self._place(*frame)

    def _review(self, now: int, host_offset: int) -> None:
        assert self._next is not None
        self._next_review = now + _REVIEW_INTERVAL
        voters = {
            index: median_low(lane.offsets)
            for index, lane in enumerate(self.lanes)
            if lane.offsets and now - lane.last_arrival < _VOTER_MEMORY
        }
        if self._absolute:
            offset = host_offset
        else:
            offset = elect_offset(list(voters.values()), host_offset, self.offset, self._spread, self._wait)
        step = now - offset - slot_time(self._next, self._rate)
        followed = [self.lanes[index] for index, own in voters.items() if abs(own - offset) <= self._spread]
        if step < -self._spread and not self._absolute and all(lane.is_continuous for lane in followed):
            # A backlog, not another clock: no stamp is sent twice. On the host's time, the cadence holds too.
            offset = self.offset if abs(self.offset - host_offset) <= self._spread else offset
        elif not -self._spread <= step <= _HORIZON:
            inputs_moved = abs(offset - self.offset) > self._spread and not self._absolute
            if inputs_moved and not self._jump_proposed:  # they must say so twice
                self._jump_proposed = True
                return
            self._jump(nearest_slot(now - offset, self._rate))
        self._jump_proposed = False
        self.offset = offset
        self._judge(voters)

    def _jump(self, number: int) -> None:
        for slot in self._slots.values():
            for lane, frame in zip(self.lanes, slot.frames, strict=True):
                lane.discarded += frame is not None
        self._slots.clear()
        self._next = number
        self.jumps += 1

    def _judge(self, offsets: dict[int, int], at_once: bool = False) -> None:
        for index, offset in offsets.items():
            lane, lead = self.lanes[index], self.offset - offset
            disagrees = abs(lead) > self._spread
            was_ahead = lane.lead > 0
            lane.lead = lead if disagrees and (lane.suspect or at_once) else 0
            lane.suspect = disagrees
            if lane.lead > 0 and not was_ahead and not at_once:
                self.forget(index)
            self.set_connected(index, lane.connected)

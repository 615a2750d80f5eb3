"""One input's clock, judged against itself alone: does each stamp keep the input's own pace?

A frame's *offset* is its arrival on the monotonic clock minus its stamp, in nanoseconds. Delay only ever
adds to it. So the lowest offset that an input has shown is its clock's error plus its least latency, and
that is its *pace*. Against the pace, a stamp can do two things that delay cannot explain:

- It skips instants, and comes sooner than the pace allows. That is a jump forward.
- It goes back to instants that the input has sent already. That is a jump back.

Such a stamp and those that follow on from it are a `Jump`, and are not used. The jump ends when a stamp
fits the pace again, or when the aligner decides that it has become the new pace.
"""

from array import array
from bisect import bisect_right
from collections import deque
from dataclasses import dataclass

from c37118.timing import SECOND, slot_time

_MARGIN = SECOND // 10  # a smaller jump cannot be told from jitter
_STEADY_AFTER = 3 * SECOND // 10
_VOTES_AFTER = SECOND // 2  # at one pace; a stray frame must not move an output
_RECENT_FRAMES = 5
_RECENT_REVIEWS = 8
_GAPS_KEPT = 256
_REORDER_AT_START = SECOND // 2  # how far before an input's first stamp an overtaken frame may lie
_OUTAGE = SECOND  # of silence
_NEW_ROUTE = 2 * SECOND
# The pace follows offsets that rise, by one part in so many: quickly while they stay near it, as those of a
# slow clock do, and slowly through a backlog.
_FOLLOWING_A_CLOCK = 20
_FOLLOWING_A_BACKLOG = 1000


@dataclass(slots=True)
class Jump:
    """A run of stamps that does not fit its input's pace. Times are monotonic."""

    offset: int  # the lowest in the run
    newest: int  # slot
    since: int
    pace_heard_at: int  # when the last frame came that did fit
    usual_offset: int  # the lowest of the seconds before it, which a burst has not raised
    earlier_frames: int  # of the jumps that came straight before this one
    follows_new_route: bool = False  # it began with the end of an outage, or as another path came up
    frames: int = 1
    looks_right: bool = False  # its newest frame has come just when one at the pace would


class InputClock:
    """What an input's stamps and their arrivals have shown of its clock."""

    __slots__ = (
        "_counted_to",
        "_former_pace",
        "_gaps",
        "_lows",
        "_new_route_until",
        "_pace_at_review",
        "_pace_since",
        "_reviewed_at",
        "_steady_since",
        "has_vote",
        "is_synchronised",
        "jump",
        "last_arrival",
        "may_reorder",
        "newest",
        "offsets",
        "pace",
        "rate",
        "recent_offset",
        "stride",
        "synchronised_at",
        "typical_offset",
    )

    def __init__(self) -> None:
        self.rate = 1  # of the slots
        self.stride = 1  # slots from one of its frames to the next
        self.offsets: deque[int] = deque(maxlen=_RECENT_FRAMES)  # empty until it has sent a frame
        self.may_reorder = False  # it has several paths, or one of its frames was overtaken
        self.begin(0, 0)
        self.offsets.clear()

    def begin(self, number: int, now: int) -> None:
        """Forget the past, and take this frame's offset as the pace."""
        offset = now - slot_time(number, self.rate)
        self._former_pace: int | None = self.pace if self.offsets else None
        self.offsets.clear()
        self.offsets.append(offset)
        self.newest = number  # the latest slot that it has sent at its pace
        self._counted_to = number  # where it would be, if each older frame since then stood for a new one
        self.last_arrival = now
        self.jump: Jump | None = None
        self._new_route_until = 0
        self.pace: int = offset
        self._pace_at_review = offset
        self._pace_since = self._steady_since = self._reviewed_at = now
        self.recent_offset = offset  # the lowest of the last seconds
        self.typical_offset = offset  # the median of the last frames
        self.has_vote = False
        self.is_synchronised = False  # by its own word
        self.synchronised_at: int | None = None  # when a frame at this pace last said so
        self._lows: deque[int] = deque(maxlen=_RECENT_REVIEWS)
        #: Instants that it has passed over. A frame for one of them may have been overtaken.
        #: Each gap is two entries, in rising order: its first slot, and the slot after its last.
        self._gaps = array("q", [number - _REORDER_AT_START * self.rate // SECOND, number])

    @property
    def pace_heard_at(self) -> int:
        """When the last frame came that kept the pace."""
        return self.jump.pace_heard_at if self.jump else self.last_arrival

    @property
    def jump_length(self) -> int:
        """For how many nanoseconds of frames its stamps have been off its pace."""
        return self._span(self.jump.frames * self.stride) if self.jump else 0

    @property
    def jumps_to_former_pace(self) -> bool:
        """Whether its jump leads back to the pace that it had before the present one."""
        if self.jump is None or self._former_pace is None:
            return False
        return abs(self.jump.offset - self._former_pace) <= 2 * _MARGIN

    def is_steady(self, now: int) -> bool:
        """Return whether it has sent in real time for a moment. A burst or a fast replay has no pace yet."""
        return now - self._steady_since >= _STEADY_AFTER

    def take(self, number: int, now: int) -> bool:
        """Take a frame's slot and arrival, and return whether it keeps the pace. If not, it is in `jump`."""
        offset = now - slot_time(number, self.rate)
        self._lower_pace(min(self.offsets), now)
        if self.jump is None and self._jumps(number, offset, now):
            self.jump = Jump(offset, number, now, self.last_arrival, self.recent_offset, earlier_frames=0)
            ends_an_outage = now - self.last_arrival > _OUTAGE + self._span(2 * self.stride)
            self.jump.follows_new_route = ends_an_outage or now < self._new_route_until
        elif self.jump and not self._is_back(self.jump, number, offset, now):
            self._go_on(self.jump, number, offset, now)
        else:
            self._keep_pace(number, offset, now)
        self.last_arrival = now
        return self.jump is None

    def expect_new_route(self, now: int) -> None:
        """Note another path. Its frames may overtake those of the others, which looks like a jump forward."""
        self.may_reorder = True
        self._new_route_until = now + _NEW_ROUTE

    def is_ahead_of_pace(self, offset: int, now: int) -> bool:
        """Return whether a frame with this offset has come sooner than its pace allows."""
        return bool(self.offsets) and offset < self.pace - _MARGIN and self.is_steady(now)

    def _jumps(self, number: int, offset: int, now: int) -> bool:
        beyond_next = self._span(number - self.newest - self.stride)
        if beyond_next > _MARGIN:
            return self.is_ahead_of_pace(offset, now)
        if number > self.newest or beyond_next >= -_MARGIN or offset <= self.typical_offset + _MARGIN:
            return False
        return not self._is_in_gap(number) or (not self.may_reorder and self._is_next_frames_turn(now))

    def _is_in_gap(self, number: int) -> bool:
        return bisect_right(self._gaps, number) % 2 == 1

    def _is_next_frames_turn(self, now: int) -> bool:
        """A frame that has jumped comes instead of the next one. An overtaken frame comes as well."""
        interval = self._span(self.stride)
        offset = now - slot_time(max(self.newest, self._counted_to) + self.stride, self.rate)
        is_due = self.pace - interval // 4 <= offset <= self.typical_offset + _MARGIN
        return is_due and now - self.last_arrival > interval // 2 and self.is_steady(now)

    def _is_back(self, jump: Jump, number: int, offset: int, now: int) -> bool:
        """Return whether this frame ends the jump. Arrival times can mislead, so the frames are counted too.

        One frame comes for each instant. So however they are delayed, their count says which instant is true.
        """
        if number <= self.newest or offset < self.pace - _MARGIN:
            return False
        beyond_true = self._span(number - self.newest - (jump.earlier_frames + jump.frames + 1) * self.stride)
        if beyond_true == 0:
            return number != jump.newest + self.stride
        if self._follows_on(jump, number):
            # Frames that were sent again have caught up, or the frames after a jump forward were lost. In a
            # burst a jumped frame can look right by chance, but two in real time cannot.
            is_real_time = now - self.last_arrival > self._span(self.stride) // 2
            return self._looks_right(jump, offset) and (
                jump.offset > self.pace or (jump.looks_right and is_real_time)
            )
        if self._looks_right(jump, offset) or abs(beyond_true) <= _MARGIN:
            return True
        return beyond_true > 0 and abs(offset - self.typical_offset) < abs(offset - jump.offset)

    def _follows_on(self, jump: Jump, number: int) -> bool:
        return abs(self._span(number - jump.newest - self.stride)) <= _MARGIN or number == jump.newest

    def _looks_right(self, jump: Jump, offset: int) -> bool:
        return self.pace - _MARGIN <= offset <= jump.usual_offset + _MARGIN

    def _go_on(self, jump: Jump, number: int, offset: int, now: int) -> None:
        if self._follows_on(jump, number) or abs(offset - jump.offset) <= _MARGIN:
            jump.offset = min(jump.offset, offset)
            jump.looks_right = self._looks_right(jump, offset)
            if number > jump.newest:
                jump.newest = number
                jump.frames += 1
        else:
            earlier_frames = jump.earlier_frames + jump.frames
            self.jump = Jump(offset, number, now, jump.pace_heard_at, jump.usual_offset, earlier_frames)

    def _keep_pace(self, number: int, offset: int, now: int) -> None:
        jump, self.jump = self.jump, None
        if number <= self.newest:
            self._counted_to = max(self.newest, self._counted_to) + self.stride
            return
        self._counted_to = number
        if number > self.newest + self.stride:
            # The frames of a jump stand for the first of the skipped instants, so those cannot come any more.
            first = self.newest + 1 + (jump.earlier_frames + jump.frames if jump else 0) * self.stride
            if first < number:
                self._gaps.extend((first, number))
                del self._gaps[: -2 * _GAPS_KEPT]
        elif jump and self._is_in_gap(jump.newest):
            self.may_reorder = True
        self.newest = number
        self.offsets.append(offset)
        self._lower_pace(offset, now)

    def _lower_pace(self, offset: int, now: int) -> None:
        if offset < self.recent_offset:
            self.recent_offset = offset
        if offset < self.pace:
            self.pace = offset
            if offset < self._pace_at_review - _MARGIN:
                self._pace_at_review = offset
                self._steady_since = now

    def _span(self, slots: int) -> int:
        return slots * SECOND // self.rate

    def review(self, now: int, says_synchronised: bool, at_once: bool = False) -> None:
        """Bring its figures up to date. Call it a few times a second, once it has sent a frame."""
        ordered = sorted(self.offsets)
        self.typical_offset = ordered[(len(ordered) - 1) // 2]
        self._lows.append(ordered[0])
        self._lower_pace(ordered[0], now)
        self.recent_offset = min(self._lows)
        following = _FOLLOWING_A_CLOCK if ordered[0] - self.pace <= _MARGIN else _FOLLOWING_A_BACKLOG
        self.pace = self._pace_at_review = min(self.pace + (now - self._reviewed_at) // following, ordered[0])
        self._reviewed_at = now
        self.has_vote = self.has_vote or at_once or now - self._pace_since >= _VOTES_AFTER
        if self.jump is None:
            self.is_synchronised = says_synchronised
            if says_synchronised:
                self.synchronised_at = self.last_arrival

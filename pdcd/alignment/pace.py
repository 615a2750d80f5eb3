"""One input's clock, judged against itself alone: does each stamp keep the input's own pace?

A frame's *offset* is its arrival on the monotonic clock minus its stamp, in nanoseconds. Delay only ever
adds to it. So the lowest offset that an input has shown is its clock's error plus its least latency, and
that is its *pace*. Against the pace, a stamp can do two things that delay cannot explain:

- It skips instants, and comes sooner than the pace allows. That is a jump forward.
- It goes back to instants that the input has sent already. That is a jump back.

Such a stamp and those that follow on from it are a `Jump`, and are not used. The jump ends when a stamp
fits the pace again, or when the aligner decides that it has become the new pace.
"""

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
_DRIFT = 1000  # the pace follows a slow clock by one part in this many


@dataclass(slots=True)
class Jump:
    """A run of stamps that does not fit its input's pace. Times are monotonic."""

    offset: int  # the lowest in the run
    newest: int  # slot
    since: int
    pace_heard_at: int  # when the last frame came that did fit
    frames: int = 1


class InputClock:
    """What an input's stamps and their arrivals have shown of its clock."""

    __slots__ = (
        "_gaps",
        "_lows",
        "_pace_at_review",
        "_pace_since",
        "_reviewed_at",
        "_steady_since",
        "has_vote",
        "is_synchronised",
        "jump",
        "last_arrival",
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
        self.begin(0, 0)
        self.offsets.clear()

    def begin(self, number: int, now: int) -> None:
        """Forget the past, and take this frame's offset as the pace."""
        offset = now - slot_time(number, self.rate)
        self.offsets.clear()
        self.offsets.append(offset)
        self.newest = number  # the latest slot that it has sent at its pace
        self.last_arrival = now
        self.jump: Jump | None = None
        self.pace = self._pace_at_review = offset
        self._pace_since = self._steady_since = self._reviewed_at = now
        self.recent_offset = offset  # the lowest of the last seconds
        self.typical_offset = offset  # the median of the last frames
        self.has_vote = False
        self.is_synchronised = False  # by its own word
        self.synchronised_at: int | None = None  # when a frame at this pace last said so
        self._lows: deque[int] = deque(maxlen=_RECENT_REVIEWS)
        #: Instants that it has passed over. A frame for one of them was overtaken, and has not jumped back.
        self._gaps = deque([range(number - _REORDER_AT_START * self.rate // SECOND, number)], _GAPS_KEPT)

    @property
    def pace_heard_at(self) -> int:
        """When the last frame came that kept the pace."""
        return self.jump.pace_heard_at if self.jump else self.last_arrival

    @property
    def jump_length(self) -> int:
        """For how many nanoseconds of frames its stamps have been off its pace."""
        return self._span(self.jump.frames * self.stride) if self.jump else 0

    def is_steady(self, now: int) -> bool:
        """Return whether it has sent in real time for a moment. A burst or a fast replay has no pace yet."""
        return now - self._steady_since >= _STEADY_AFTER

    def take(self, number: int, now: int) -> bool:
        """Take a frame's slot and arrival, and return whether it keeps the pace. If not, it is in `jump`."""
        offset = now - slot_time(number, self.rate)
        self._lower_pace(min(self.offsets), now)
        if self.jump and self._goes_on(self.jump, number, offset):
            self.jump.offset = min(self.jump.offset, offset)
            self.jump.newest = max(self.jump.newest, number)
            self.jump.frames += 1
        elif self._jumps(number, offset, now):
            self.jump = Jump(offset, number, now, self.pace_heard_at)
        else:
            self._keep_pace(number, offset, now)
        self.last_arrival = now
        return self.jump is None

    def _jumps(self, number: int, offset: int, now: int) -> bool:
        if self._span(number - self.newest - self.stride) > _MARGIN:
            return offset < self.pace - _MARGIN and self.is_steady(now)
        return self._span(self.newest - number) > _MARGIN and not any(number in gap for gap in self._gaps)

    def _goes_on(self, jump: Jump, number: int, offset: int) -> bool:
        if self._span(jump.newest - number) > _MARGIN:
            return False
        if number > self.newest and jump.offset > self.pace and offset <= self.pace + _MARGIN:
            return False  # frames that were sent again have caught up
        if self._span(number - jump.newest - self.stride) <= _MARGIN:
            return True
        # It skips. One frame comes for each instant, so their count says where the pace has got to, whatever
        # has delayed them. If some were lost too, the nearer offset decides.
        if abs(self._span(number - self.newest - (jump.frames + 1) * self.stride)) <= _MARGIN:
            return False
        return jump.offset - _MARGIN <= offset and abs(offset - jump.offset) < abs(offset - self.pace)

    def _keep_pace(self, number: int, offset: int, now: int) -> None:
        self.jump = None
        if number <= self.newest:
            return
        if number > self.newest + self.stride:
            self._gaps.append(range(self.newest + 1, number))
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
        self.pace = self._pace_at_review = min(self.pace + (now - self._reviewed_at) // _DRIFT, ordered[0])
        self._reviewed_at = now
        self.has_vote = self.has_vote or at_once or now - self._pace_since >= _VOTES_AFTER
        if self.jump is None:
            self.is_synchronised = says_synchronised
            if says_synchronised:
                self.synchronised_at = self.last_arrival

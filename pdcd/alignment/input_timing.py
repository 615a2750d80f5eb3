"""What the aligner knows of one input. Others may read it; only this package changes it."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple, Protocol

from c37118.envelope import STAMP
from pdcd.alignment.slots import Slot

_RECENT_FRAMES = 5  # whose offsets are kept


class _Window(Protocol):
    next: int
    offset: int
    wait: int


class Arrival(NamedTuple):
    """A frame on its way into a slot."""

    timing: "InputTiming"
    number: int  # of the slot
    frame: bytes
    now: int  # monotonic nanoseconds
    moved: bool = False  # its stamp is far from the slot's time
    is_spare: bool = False  # a flawed copy; another path may still bring a better one


class InputTiming:
    """One input's place in the slots, its clock against the stream's, and its counters.

    A frame's *offset* is its arrival on the monotonic clock minus its time stamp, in nanoseconds.
    """

    __slots__ = (
        "_on_group_complete",
        "connected",
        "discarded",
        "duplicate",
        "early",
        "filled",
        "group",
        "in_step",
        "index",
        "invalid",
        "is_continuous",
        "is_derived",
        "is_ordered",
        "last_arrival",
        "last_invalid_slot",
        "last_unsynchronised_slot",
        "late",
        "lead",
        "missing",
        "newest",
        "offsets",
        "sampling_mask",
        "slots_by_stamp",
        "stride",
        "suspect",
        "unconfirmed",
        "unsynchronised",
        "window",
    )

    def __init__(
        self,
        on_group_complete: Callable[[], None] = lambda: None,
        *,
        is_ordered: bool = False,
        is_derived: bool = False,
    ) -> None:
        self._on_group_complete = on_group_complete
        self.is_ordered = is_ordered  # a frame that it has passed over will never come
        self.is_derived = is_derived  # computed from the other inputs, so its arrival says nothing of time
        self.connected = False

        # Its place in the slots.
        self.index = -1
        self.group = 0  # shared with the inputs that are in exactly the same wait windows
        self.stride = 1  # slots from one of its frames to the next
        #: Of its wait windows, the one that waits longest. The counters are against that one.
        self.window: _Window | None = None
        self.newest = 0  # the slot of its last frame
        self.in_step = False  # nothing is amiss, so a frame for its next slot needs no checks
        self.slots_by_stamp: dict[bytes, Slot] = {}  # shared with the inputs of the same TIME_BASE
        self.sampling_mask = 0  # 3: only every fourth frame is timed, which is enough for a fast input

        # Its clock.
        self.offsets: deque[int] = deque(maxlen=_RECENT_FRAMES)
        self.last_arrival = 0
        self.lead = 0  # ns by which its clock is ahead of the stream's (negative: behind); 0 while they agree
        self.suspect = False  # it disagreed at the last review; once might be a burst
        self.unconfirmed: Arrival | None = None  # a frame that leapt ahead, until the next one agrees
        self.is_continuous = False  # its stamps have not stepped back since one of its frames was used

        # Its counters, in frames. docs/metrics.md says what each counts.
        self.late = self.early = self.duplicate = self.missing = self.filled = 0
        self.invalid = self.unsynchronised = 0
        self.discarded = 0  # placed, but then taken out again
        self.last_invalid_slot = self.last_unsynchronised_slot = -1

    @property
    def is_awaited(self) -> bool:
        """Whether slots wait for its frames."""
        return self.connected and not self.lead

    @property
    def typical_offset(self) -> int:
        """The median offset of its recent frames. It must have sent some."""
        return sorted(self.offsets)[(len(self.offsets) - 1) // 2]

    def place_usual_frame(self, frame: bytes, now: int) -> bool:
        """Place a frame that follows this input's last one, in a slot that another input has opened.

        Return False, having done nothing, for any other frame; that one is for `Aligner.add`. This is a
        concentrator's hottest code, so it knows the slot by the bytes of the stamp, and decodes nothing.
        """
        slot = self.slots_by_stamp.get(frame[STAMP])
        if slot is None or not self.in_step:
            return False
        number, index = slot.number, self.index
        if number != self.newest + self.stride or slot.frames[index] is not None:
            return False
        if number < self.window.next:  # type: ignore[union-attr]  # an input that is in step has a window
            return False
        slot.frames[index] = frame
        slot.arrivals[index] = now
        self.newest = number
        if not (number // self.stride + index) & self.sampling_mask:
            self.last_arrival = now
            self.offsets.append(now - slot.time_ns)
        if owed := slot.owed:
            owed[self.group] = still_owed = owed[self.group] - 1
            if still_owed <= 0:
                self._on_group_complete()
        return True

"""What the aligner knows of one input. Others may read it; only this package changes it."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from c37118.envelope import STAMP
from pdcd.alignment.pace import InputClock
from pdcd.alignment.slots import Slot


class _Window(Protocol):
    next: int
    wait: int

    @property
    def offset(self) -> int: ...
    def can_use(self, number: int) -> bool: ...


class Arrival(NamedTuple):
    """A frame on its way into a slot."""

    timing: "InputTiming"
    number: int  # of the slot
    frame: bytes
    now: int  # monotonic nanoseconds
    moved: bool = False  # its stamp is far from the slot's time
    is_spare: bool = False  # a flawed copy; another path may still bring a better one


class InputTiming(InputClock):
    """One input's clock, its place in the slots, and its counters. It calls back its owner:

    - `on_group_complete`, when a frame that `place_usual_frame` has placed may have completed a slot;
    - `on_judged`, once for each frame given to `Aligner.add`, with whether its time is wrong;
    - `says_synchronised`, to learn what the newest frame says of its own clock.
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
        "is_derived",
        "is_ordered",
        "last_invalid_slot",
        "last_unsynchronised_slot",
        "late",
        "lead",
        "missing",
        "on_judged",
        "sampling_mask",
        "says_synchronised",
        "slots_by_stamp",
        "unsynchronised",
        "window",
        "windows",
    )

    def __init__(
        self,
        on_group_complete: Callable[[], None] = lambda: None,
        on_judged: Callable[[bytes, bool], None] = lambda frame, is_wrong: None,
        says_synchronised: Callable[[], bool] = lambda: True,
        *,
        is_ordered: bool = False,
        is_derived: bool = False,
    ) -> None:
        super().__init__()
        self._on_group_complete = on_group_complete
        self.on_judged = on_judged
        self.says_synchronised = says_synchronised
        self.is_ordered = is_ordered  # a frame that it has passed over will never come
        self.is_derived = is_derived  # computed from the other inputs, so its arrival says nothing of time
        self.connected = False
        #: While no output uses it: nanoseconds by which its clock is ahead (negative: behind). Else 0.
        self.lead = 0

        # Its place in the slots.
        self.index = -1
        self.group = 0  # shared with the inputs that exactly the same wait windows wait for
        self.windows: list[_Window] = []  # those that use its frames
        #: The window that its counters are against: the one that waits longest, of those that use it if any.
        self.window: _Window | None = None
        self.in_step = False  # nothing is amiss, so a frame for its next slot needs no checks
        self.slots_by_stamp: dict[bytes, Slot] = {}  # shared with the inputs of the same TIME_BASE
        self.sampling_mask = 0  # 3: only every fourth frame is timed, which is enough for a fast input

        # Its counters, in frames. docs/metrics.md says what each counts.
        self.late = self.early = self.duplicate = self.missing = self.filled = 0
        self.invalid = self.unsynchronised = 0
        self.discarded = 0  # placed, but then taken out again
        self.last_invalid_slot = self.last_unsynchronised_slot = -1

    @property
    def has_wrong_time(self) -> bool:
        """Whether its newest frame has jumped, or its clock is wrong for every output."""
        return self.jump is not None or self.lead != 0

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

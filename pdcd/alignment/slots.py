"""The aligner's parts: a slot, what is known of each input, and each output's place in the stream."""

from array import array
from collections import deque
from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdcd.model.arrays import Mask

RECENT_FRAMES = 5


class Slot:
    """Holds the frames as received, by input."""

    __slots__ = ("arrivals", "countdowns", "frames", "keys", "moved", "number", "spare", "time_ns", "times")

    def __init__(self, number: int, time_ns: int, inputs: int) -> None:
        self.number = number
        self.time_ns = time_ns
        self.frames: list[bytes | None] = [None] * inputs
        self.arrivals = array("q", bytes(8 * inputs))  # 0: not yet
        self.times = np.frombuffer(self.arrivals, np.int64)  # the same memory
        self.countdowns: list[int] = []  # while it is next to leave: the frames that each group still owes
        self.moved: set[int] = set()  # inputs whose stamp was far from this slot's
        self.spare: dict[int, bytes] = {}  # flawed copies, for when no better one comes
        self.keys: list[tuple[dict[bytes, Slot], bytes]] = []  # where it is known by a stamp's bytes


class Arrival(NamedTuple):
    timing: "InputTiming"
    number: int
    frame: bytes
    now: int
    moved: bool = False
    is_spare: bool = False


class InputTiming:
    """One input. Its counters are against `window`: of its outputs, the one that waits longest."""

    __slots__ = (
        "connected",
        "discarded",
        "duplicate",
        "early",
        "filled",
        "flagged",
        "group",
        "in_step",
        "index",
        "invalid",
        "is_continuous",
        "is_derived",
        "is_ordered",
        "last_arrival",
        "late",
        "lead",
        "missing",
        "newest",
        "offsets",
        "stride",
        "suspect",
        "unconfirmed",
        "unsynchronised",
        "window",
    )

    def __init__(self) -> None:
        self.index = -1
        self.window: WaitWindow | None = None
        self.group = 0  # shared with the inputs that are in exactly the same outputs
        self.stride = 1  # it has a frame for every so-manieth slot
        self.connected = False
        self.late = self.early = self.duplicate = self.missing = self.filled = 0
        self.invalid = self.unsynchronised = 0
        self.flagged: list[int] = [-1, -1]  # the newest slot that was counted as either
        self.discarded = 0  # placed, but then taken out again
        self.offsets: deque[int] = deque(maxlen=RECENT_FRAMES)
        self.last_arrival = 0
        self.lead = 0  # ns by which its clock is ahead of the stream's (negative: behind); 0 while they agree
        self.suspect = False  # it disagreed at the last review; once might be a burst
        self.newest = 0  # slot of its last frame
        self.in_step = False  # nothing is amiss, so a frame for its next slot needs no checks
        self.unconfirmed: Arrival | None = None
        self.is_ordered = False  # a frame that it has passed over will never come
        self.is_derived = False  # computed from the others, so its arrival says nothing of the time
        self.is_continuous = False  # its stamps have not stepped back since one of its frames was used


class AlignedSlot(NamedTuple):
    """A slot as one output gets it. Places count within the output's own inputs."""

    number: int
    frames: Sequence[bytes | None]
    missing: Mask
    first_arrival: int | None = None
    moved: Sequence[int] = ()
    following: Mapping[
        int, tuple[int, bytes]
    ] = {}  # for a missing input: its next frame, and that one's slot


class WaitWindow:
    """`look_ahead` is how many slots on to look for the frame that follows a missing one."""

    def __init__(self) -> None:
        self.next = -1  # the slot that leaves next; -1 until the aligner has placed it
        self.offset = 0  # a slot is due at its time stamp plus this
        self.set_inputs((), 0)

    def set_inputs(self, timings: Sequence[InputTiming], wait_ns: int, look_ahead: int = 0) -> None:
        self.timings = list(timings)
        self.wait = wait_ns
        self.look_ahead = look_ahead
        self.indices = np.empty(0, np.intp)
        self.strides: NDArray[np.int64] | None = None  # None: all are 1
        self._awaited: NDArray[np.intp] | None = None

    def reindex(self) -> None:
        self.indices = np.array([timing.index for timing in self.timings], np.intp)
        strides = np.array([timing.stride for timing in self.timings], np.int64)
        self.pick = itemgetter(*self.indices.tolist(), 0, 0)  # the two extras make it return a tuple always
        self.strides = strides if (strides > 1).any() else None
        self.awaited_changed()

    def awaited_changed(self) -> None:
        self._awaited = None

    def lacking(self, slot: Slot | None, number: int, has_later: bool) -> int | None:
        """How many awaited inputs are not in. None when nothing at all has come, so that it must wait."""
        if self._awaited is None:
            self._awaited = np.flatnonzero([timing.connected and not timing.lead for timing in self.timings])
            self._awaited_indices = self.indices[self._awaited]
            self._ordered = [
                timing for place in self._awaited.tolist() if (timing := self.timings[place]).is_ordered
            ]
        awaited = self._awaited_indices
        if self._ordered and self.strides is None:
            passed = [timing.index for timing in self._ordered if timing.newest > number]
            if len(passed) == len(awaited):
                return 0
            awaited = awaited[~np.isin(awaited, passed)] if passed else awaited
        if self.strides is not None:
            strides = self.strides[self._awaited]
            bridged = self._awaited[(number % strides != 0) & (strides <= self.look_ahead + 1)]
            if any(self.timings[place].newest < number for place in bridged.tolist()):
                return None  # the slower input's next frame is needed, to interpolate
            awaited = awaited[number % strides == 0]
            if not len(awaited) and len(self._awaited):  # between the frames of slower inputs
                return 0 if slot or has_later else None
        if slot is None or not (len(awaited) or slot.times[self.indices].any()):
            return None
        return len(awaited) - int(np.count_nonzero(slot.times[awaited]))

    def first_arrival(self, slot: Slot) -> int | None:
        times = slot.times[self.indices]
        times = times[times != 0]
        return int(times.min()) if len(times) else None

"""One output's place in the stream of slots: which inputs it waits for, and for how long."""

from collections.abc import Sequence
from operator import itemgetter

import numpy as np

from c37118.row import Indices
from pdcd.alignment.input_timing import InputTiming
from pdcd.alignment.slots import Slot


class WaitWindow:
    """Slots leave a window in order. A slot leaves when it is complete, or else when its wait has ended.

    An input's *place* counts within the window, and its *index* among all the aligner's inputs.
    """

    def __init__(self) -> None:
        self.next = -1  # the slot that leaves next; -1 until the aligner has placed the window
        self.offset = 0  # a slot is due at its time stamp plus this, on the monotonic clock
        self.set_inputs((), 0)

    def set_inputs(self, timings: Sequence[InputTiming], wait_ns: int, look_ahead: int = 0) -> None:
        """Choose the inputs. `Aligner.arrange` must follow.

        `look_ahead` is how many slots on to look for the frame that follows a missing one.
        """
        self.timings = list(timings)
        self.wait = wait_ns
        self.look_ahead = look_ahead
        self.indices: Indices = np.empty(0, np.intp)
        self.forget_awaited()

    def reindex(self) -> None:
        """Follow a change of the inputs' indices or strides."""
        self.indices = np.array([timing.index for timing in self.timings], np.intp)
        # With one index, an itemgetter would not return a tuple. `frames_in` drops the two extra items.
        self._pick = itemgetter(*self.indices.tolist(), 0, 0)
        self.forget_awaited()

    def forget_awaited(self) -> None:
        """Hear that some input's `is_awaited` has changed."""
        self._awaited: _AwaitedInputs | None = None

    def frames_in(self, slot: Slot) -> list[bytes | None]:
        """Return the frames of this window's inputs, by place."""
        return list(self._pick(slot.frames))[:-2]

    def first_arrival(self, slot: Slot) -> int | None:
        """Return when the first frame of this window's inputs came, or None if none has."""
        arrivals = slot.arrival_array[self.indices]
        arrivals = arrivals[arrivals != 0]
        return int(arrivals.min()) if len(arrivals) else None

    def is_complete(self, slot: Slot | None, newest_slot: int) -> bool:
        """Return whether the next slot can leave before its wait ends. `slot` is None if it has no frames.

        `newest_slot` is the latest that any input has sent a frame for.

        It can when each awaited input that owes it a frame is in. If no input owes it a frame, something
        else must show that the slot's time has come, or empty slots would leave without end.
        """
        if self._awaited is None:
            self._awaited = _AwaitedInputs(self.timings, self.look_ahead)
        awaited = self._awaited
        if awaited.needs_a_later_frame(self.next):
            return False
        owing = awaited.owing(self.next)
        if len(owing):
            return slot is not None and int(np.count_nonzero(slot.arrival_array[owing])) == len(owing)
        if len(awaited.indices):  # they are all between their own instants, or have passed this slot
            return slot is not None or newest_slot > self.next
        return slot is not None and bool(slot.arrival_array[self.indices].any())


class _AwaitedInputs:
    """The inputs that a window waits for, and which of them owe a slot a frame."""

    def __init__(self, timings: Sequence[InputTiming], look_ahead: int) -> None:
        awaited = [timing for timing in timings if timing.is_awaited]
        self.indices: Indices = np.array([timing.index for timing in awaited], np.intp)
        self._strides = np.array([timing.stride for timing in awaited], np.int64)
        self._has_slower = bool((self._strides > 1).any())
        self._ordered = [timing for timing in awaited if timing.is_ordered]
        self._interpolated = [timing for timing in awaited if 1 < timing.stride <= look_ahead + 1]

    def owing(self, number: int) -> Indices:
        """A slower input owes nothing between its own instants; an ordered one, no slot it has passed."""
        owing = self.indices[number % self._strides == 0] if self._has_slower else self.indices
        if passed := [timing.index for timing in self._ordered if timing.newest > number]:
            owing = owing[~np.isin(owing, passed)]
        return owing

    def needs_a_later_frame(self, number: int) -> bool:
        """Between a slower input's instants, interpolation needs that input's next frame."""
        return any(number % timing.stride and timing.newest < number for timing in self._interpolated)

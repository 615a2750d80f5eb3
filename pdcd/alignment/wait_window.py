"""One output's place in the stream of slots: which inputs it waits for, and for how long."""

from collections.abc import Sequence
from operator import itemgetter

import numpy as np

from c37118.row import Indices
from pdcd.alignment.input_timing import InputTiming
from pdcd.alignment.slots import Slot
from pdcd.model.arrays import Integers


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
        self._strides: Integers | None = None
        self.forget_awaited()

    def reindex(self) -> None:
        """Follow a change of the inputs' indices or strides."""
        self.indices = np.array([timing.index for timing in self.timings], np.intp)
        strides = np.array([timing.stride for timing in self.timings], np.int64)
        self._strides = strides if (strides > 1).any() else None
        # With one index, an itemgetter would not return a tuple. `frames_in` drops the two extra items.
        self._pick = itemgetter(*self.indices.tolist(), 0, 0)
        self.forget_awaited()

    def forget_awaited(self) -> None:
        """Hear that some input's `is_awaited` has changed."""
        self._awaited_places: Indices | None = None

    @property
    def has_slower_inputs(self) -> bool:
        """Whether some input has no frame for some slots, because its rate is lower."""
        return self._strides is not None

    def frames_in(self, slot: Slot) -> list[bytes | None]:
        """Return the frames of this window's inputs, by place."""
        return list(self._pick(slot.frames))[:-2]

    def first_arrival(self, slot: Slot) -> int | None:
        """Return when the first frame of this window's inputs came, or None if none has."""
        arrivals = slot.arrival_array[self.indices]
        arrivals = arrivals[arrivals != 0]
        return int(arrivals.min()) if len(arrivals) else None

    def is_complete(self, slot: Slot | None, has_later_slot: bool) -> bool:
        """Return whether the next slot can leave before its wait ends. `slot` is None if it has no frames.

        It can when every awaited input that still owes it a frame is in. A slower input owes nothing between
        its own instants, and an ordered input nothing for a slot that it has passed. But something must
        show that the slot's time has come, or empty slots would leave without end.
        """
        awaited_places = self._find_awaited()
        owing = self._awaited_indices
        if self._strides is not None:
            strides = self._strides[awaited_places]
            is_own_instant = self.next % strides == 0
            bridged = awaited_places[~is_own_instant & (strides <= self.look_ahead + 1)]
            if any(self.timings[place].newest < self.next for place in bridged.tolist()):
                return False  # interpolation needs that slower input's next frame
            if len(owing) and not is_own_instant.any():
                return slot is not None or has_later_slot
            owing = owing[is_own_instant]
        elif self._ordered:
            passed = [timing.index for timing in self._ordered if timing.newest > self.next]
            if len(passed) == len(owing):
                return True
            if passed:
                owing = owing[~np.isin(owing, passed)]
        if slot is None:
            return False
        if not len(owing):
            return bool(slot.arrival_array[self.indices].any())
        return int(np.count_nonzero(slot.arrival_array[owing])) == len(owing)

    def _find_awaited(self) -> Indices:
        if self._awaited_places is None:
            self._awaited_places = np.flatnonzero([timing.is_awaited for timing in self.timings])
            self._awaited_indices = self.indices[self._awaited_places]
            self._ordered = [timing for timing in self.timings if timing.is_awaited and timing.is_ordered]
        return self._awaited_places

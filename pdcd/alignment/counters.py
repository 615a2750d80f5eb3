"""Counts the slots that have left, and what each input lacked in them."""

from collections.abc import Sequence

import numpy as np

from pdcd.alignment.slots import AlignedSlot
from pdcd.alignment.wait_window import WaitWindow
from synchrod.metrics import Histogram

_OPEN_SLOTS = 30 * 240  # the most that one window can be behind another: the longest wait at the highest rate


class SlotCounters:
    """Several windows send the same slot, and it is counted once."""

    def __init__(self) -> None:
        self.sent = 0
        self.incomplete = 0
        self.wait_seconds = Histogram()
        self.start_again()

    def start_again(self) -> None:
        """Forget which slots were counted, because the stream's time has jumped or its rate has changed."""
        self.newest_slot = -1
        self._newest_incomplete = -1

    def count_sent(self, slot: AlignedSlot, now: int) -> None:
        """Count a slot that an output has sent."""
        if slot.number > self.newest_slot:
            self.newest_slot = slot.number
            self.sent += 1
        if slot.first_arrival is not None:
            self.wait_seconds.observe((now - slot.first_arrival) / 1e9)

    def count_missing(self, window: WaitWindow, slot: AlignedSlot, filled_places: Sequence[int]) -> None:
        """Count a missing frame for each input that owed one, if this is the window that waits longest."""
        filled = set(filled_places)
        for place in np.flatnonzero(slot.missing).tolist():
            timing = window.timings[place]
            if timing.window is not window or slot.number % timing.stride:
                continue
            timing.missing += 1
            if place in filled:
                timing.filled += 1
            if slot.number > self._newest_incomplete and not timing.is_derived:
                self._newest_incomplete = slot.number
                self.incomplete += 1

    def count_withheld(self, window: WaitWindow, slot: AlignedSlot, places: Sequence[int]) -> None:
        """Count the frames at these places as discarded, if this is the window that waits longest."""
        for place in places:
            timing = window.timings[place]
            if timing.window is window and not slot.missing[place]:
                timing.discarded += 1

    def count_flagged(
        self, window: WaitWindow, number: int, invalid: Sequence[int], unsynchronised: Sequence[int]
    ) -> None:
        """Count the frames of the inputs at these places, unless another window has counted that slot."""
        for timing in (window.timings[place] for place in invalid):
            if _is_new(number, timing.last_invalid_slot):
                timing.last_invalid_slot = number
                timing.invalid += 1
        for timing in (window.timings[place] for place in unsynchronised):
            if _is_new(number, timing.last_unsynchronised_slot):
                timing.last_unsynchronised_slot = number
                timing.unsynchronised += 1


def _is_new(number: int, last_counted: int) -> bool:
    """A slot far before the last one is new too: the stream's time has jumped back."""
    return number > last_counted or number <= last_counted - _OPEN_SLOTS

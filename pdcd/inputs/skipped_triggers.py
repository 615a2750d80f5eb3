"""Keeps the triggers of an input's frames that lie between pdcd's slots.

Such a frame reaches no slot, so a short trigger in it would be lost. The next frame that does reach a slot
is *marked* with the trigger instead. Only the slot gets the marked frame: the archive and `forward` get the
frame as it came.
"""

import numpy as np

from c37118 import Config
from c37118.data_frames import read_stats, trigger_test, with_stats
from c37118.envelope import STAMP
from c37118.timing import SECOND
from pdcd.model import quality

_OLDEST = 2 * SECOND  # of stamps; after a longer outage, a trigger says nothing of the next frame


class SkippedTriggers:
    """The triggers that wait for a frame with a slot, for one configuration of an input."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._has_trigger = trigger_test(config)
        self._waiting: list[int] = []  # a STAT word for each block, or nothing
        self._waiting_ns = 0  # the stamp of the newest frame that had a trigger
        # Of the newest marked frame, which a better copy from another path may still replace.
        self._marked_stamp = b""
        self._marks: list[int] = []

    def collect(self, frame: bytes, time_ns: int) -> bool:
        """Keep the triggers of a frame that reaches no slot, and return whether it has any."""
        if not self._has_trigger(frame):
            return False
        stats = read_stats(frame, self._config)
        if self._waiting and abs(time_ns - self._waiting_ns) <= _OLDEST:
            stats = _with_triggers(self._waiting, stats)
        self._waiting = stats
        self._waiting_ns = time_ns
        return True

    def mark(self, frame: bytes, time_ns: int) -> bytes:
        """Return a frame that has a slot, with the waiting triggers in the blocks that have none."""
        if not self._waiting:
            return frame
        waiting, self._waiting = self._waiting, []
        if abs(time_ns - self._waiting_ns) > _OLDEST:
            return frame
        self._marks = waiting
        self._marked_stamp = frame[STAMP]
        return self.mark_copy(frame)

    def mark_copy(self, frame: bytes) -> bytes:
        """Return another path's copy of a frame, marked as the first copy was."""
        if frame[STAMP] != self._marked_stamp:
            return frame
        return with_stats(frame, self._config, _with_triggers(read_stats(frame, self._config), self._marks))


def _with_triggers(stats: list[int], others: list[int]) -> list[int]:
    """Return the STAT words, with the trigger of `others` in each block that has none of its own."""
    return list(quality.with_first_trigger(np.array(stats), np.array([stats, others])).tolist())

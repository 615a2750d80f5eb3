"""When to ask a streaming source for its configuration again. No I/O and no clock.

A source may change its layout and keep its frame size, without raising STAT bit 10. openPDC does so when
its PMUs are reordered. Only asking shows such a change, so a link *checks* the configuration now and then.
Data flows on meanwhile, and a check that gets no answer has no effect.

A few devices hang up or stop sending when they are asked. That can only be learnt by asking, so the first
check is a *trial*. If the stream breaks off during the trial, the source is not checked again.
"""

import math
import random
from dataclasses import replace

from c37118.config import Config

CHECK_INTERVAL = 20.0  # s, by default
_SHORTEST_INTERVAL = 5.0  # s before a check that is brought forward
_LONGEST_CATCH_UP = 0.1  # s that a serial line may need for the answer, besides its data


class ConfigCheck:
    """The times of one link's checks, at most `interval` seconds apart. An interval of 0 means none."""

    def __init__(self, interval: float) -> None:
        self.is_open = False  # the source has been asked, and has not answered
        self.has_done_harm = False
        self.confirmed_at = -math.inf  # when the source last described itself
        self._interval = interval
        self._due_at = math.inf
        self._asked_at = -math.inf
        self._trial_ends_at = -math.inf
        self._tried: set[object] = set()

    def is_due(self, now: float) -> bool:
        """Return whether it is time to ask."""
        return self._interval > 0 and not self.has_done_harm and now >= self._due_at

    def bring_forward(self) -> None:
        """Ask soon, because something has happened that often comes with a change."""
        self._due_at = min(self._due_at, self._asked_at + _SHORTEST_INTERVAL)

    def note_request(self, now: float, way: object, trial_time: float) -> None:
        """Open a check. The first that is made in each `way` is on trial for `trial_time` seconds."""
        self.note_data(since=now)
        self.is_open = True
        self._asked_at = now
        self._plan(now)
        if way not in self._tried:
            self._tried.add(way)
            self._trial_ends_at = now + trial_time

    def note_answer(self, now: float) -> None:
        """Close any open check, since the source has described itself."""
        self.is_open = False
        self.confirmed_at = now
        self._plan(now)

    def note_data(self, since: float) -> None:
        """Note that data has flowed after the time `since`. That ends a trial which had its answer before."""
        if self._asked_at <= self.confirmed_at < since:
            self._trial_ends_at = -math.inf

    def takes_blame(self, now: float) -> bool:
        """Return whether a break in the stream has come during a trial. If so, make no more checks."""
        if now >= self._trial_ends_at:
            return False
        self._trial_ends_at = -math.inf
        self.has_done_harm = True
        return True

    def _plan(self, now: float) -> None:
        self._due_at = now + self._interval * random.uniform(0.5, 1.0)  # a fleet must not ask in step


def line_has_room(bytes_per_second: float, config: Config, answer_size: int) -> bool:
    """Return whether a line of this speed can carry an answer of so many bytes without holding up data."""
    spare = bytes_per_second - config.data_frame_size * max(config.rate, 1)
    return answer_size <= spare * _LONGEST_CATCH_UP


def differ_only_in_place(one: Config, other: Config) -> bool:
    """Return whether two configurations are equal but for positions, which a GPS receiver may keep moving."""

    def without_places(config: Config) -> Config:
        return replace(config, pmus=[replace(p, latitude=0, longitude=0, elevation=0) for p in config.pmus])

    return without_places(one) == without_places(other)

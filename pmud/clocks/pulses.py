"""Turns PPS edges into a time base: tells true pulses from false ones, and names their seconds.

A pulse says exactly when a second begins, but not which second. A coarse clock, good to 0.45 s, names the
second. From then on the pulses are counted.

- Acquiring: three candidate pulses, evenly spaced a second apart, start a new time base.
- Tracking: a pulse that falls where the time base expects it, within the error bounds, is accepted. Any other
  pulse is rejected and becomes a candidate. So pulses that have moved for good are acquired anew.
- Checking the name: each accepted pulse is compared with the coarse clock. A disagreement ends the lock, and
  after three in a row the time base is shifted by whole seconds to agree.
- Holdover: the lock lasts for 2.5 s after the last good pulse. The time base runs on, with a growing bound.
"""

import math
from collections import deque
from typing import NamedTuple

from c37118.timing import SECOND, nearest_second
from pmud.clocks.base import ClockState
from pmud.clocks.marks import Mark, Pulse
from pmud.clocks.timebase import TimeBase
from synchrod.text import describe_duration

RECEIVER_ERROR_NS = 100.0  # of a GNSS receiver's pulse, when it has a fix
NAMING_LIMIT_NS = 0.45 * SECOND  # a coarser time cannot say which second a pulse begins
COARSE_EDGE = "the PPS edge is too sharp or too noisy to be timed within 26 µs"
_LOCK_LASTS_NS = 5 * SECOND // 2  # one missing pulse does not end the lock; two do
_TRUSTED_FOR_NS = 10 * SECOND  # after a longer holdover, the bound is too wide to tell a false pulse
_RATE_RANGE = 1.5e-3  # the share by which a second, counted in samples, may be too long or short
_MARGIN_NS = 3000.0  # allowed on top of the error bounds, before a pulse is called false
_MOST_CANDIDATES = 10  # in two seconds; more than that is some other signal


class CoarseTime(NamedTuple):
    """When a pulse came, by a clock that is only good enough to name its second."""

    time_ns: int
    error_ns: float


class PulseTracker:
    """Keeps a `TimeBase` from PPS pulses, and counts the pulses that it accepts and rejects."""

    def __init__(self, sample_rate: float, rate_tolerance: float, holdover_ppm: float) -> None:
        self.timebase = TimeBase(sample_rate, rate_tolerance, holdover_ppm)
        self.accepted = 0
        self.rejected = 0
        self._rate = sample_rate
        self._candidates: deque[Pulse] = deque(maxlen=_MOST_CANDIDATES + 1)
        self._is_named = False
        self._disputes = 0  # pulses in a row whose coarse time contradicts their count
        self._dispute_ns = 0.0
        self._moved_ns = 0.0  # by how much the latest pulses, which agree with each other, miss the time base
        self._locked_until_ns: int | None = None

    def clear(self) -> None:
        """Forget all pulses, so that the time base has to be acquired again."""
        self.timebase.clear()
        self._candidates.clear()
        self._is_named = False
        self._disputes = 0
        self._moved_ns = 0.0

    def forget_name(self) -> None:
        """Stop trusting which second the pulses begin, until the coarse clock names it again."""
        self._is_named = False

    def state(self) -> ClockState:
        """Return whether the pulses give lock. The state's error comes on top of the time base's."""
        until = self._locked_until_ns
        if not self.timebase.ready:
            return ClockState(False, math.inf, until, "no steady PPS pulses have been seen")
        if self._disputes:
            reason = f"the PPS pulses and the clock disagree by {describe_duration(self._dispute_ns / 1e9)}"
            return ClockState(False, self._dispute_ns, until, reason)
        if not self._is_named:
            return ClockState(
                False, math.inf, until, "no clock is good enough to say which second a pulse begins"
            )
        if self._moved_ns:
            return ClockState(False, self._moved_ns, until, "the PPS pulses have moved")
        return ClockState(True, 0.0, until, "the PPS pulses have stopped")

    def add(self, pulse: Pulse, coarse: CoarseTime) -> bool:
        """Accept or reject a pulse. Return False if time has stepped by more than the error bound."""
        pulse = pulse._replace(error_ns=pulse.error_ns + RECEIVER_ERROR_NS)
        if self.timebase.ready:
            mark = Mark(pulse.sample, nearest_second(self.timebase.time_of(pulse.sample)), pulse.error_ns)
            age_ns = mark.time_ns - self.timebase.newest_ns
            allowed_ns = self.timebase.error_ns(mark.time_ns) + pulse.error_ns + _MARGIN_NS
            if 0 < age_ns <= _TRUSTED_FOR_NS and self.timebase.miss_ns(mark) <= allowed_ns:
                self._candidates.clear()
                self.timebase.add(mark, _MARGIN_NS)
                self.accepted += 1
                self._check_name(mark, coarse)
                return True
            if age_ns <= _TRUSTED_FOR_NS:
                self.rejected += 1
        return self._try_to_acquire(pulse, coarse)

    def _check_name(self, mark: Mark, coarse: CoarseTime) -> None:
        """Compare an accepted pulse's second with the coarse clock, and renew the lock if all is well."""
        self._moved_ns = 0.0
        miss_ns = abs(coarse.time_ns - mark.time_ns)
        can_name = coarse.error_ns <= NAMING_LIMIT_NS
        if can_name and miss_ns > coarse.error_ns + 1e6:
            self._disputes += 1
            self._dispute_ns = miss_ns + coarse.error_ns
            if self._disputes >= 3 or not self._is_named:
                self.timebase.shift(nearest_second(coarse.time_ns) - mark.time_ns)
        else:
            self._disputes = 0
            if can_name:
                self._is_named = True
        if self._is_named and not self._disputes:
            self._locked_until_ns = mark.time_ns + _LOCK_LASTS_NS

    def _try_to_acquire(self, pulse: Pulse, coarse: CoarseTime) -> bool:
        """Start a new time base if this pulse ends an even series of three. Return False on a time step."""
        recent = [old for old in self._candidates if 0 < pulse.sample - old.sample < 2.1 * self._rate]
        self._candidates.append(pulse)
        a_second_earlier = [
            old for old in recent if abs((pulse.sample - old.sample) / self._rate - 1) <= _RATE_RANGE
        ]
        if len(recent) >= _MOST_CANDIDATES or not a_second_earlier:
            return True
        second_ns = nearest_second(coarse.time_ns)
        stepped = False
        if self.timebase.ready:
            counted = Mark(pulse.sample, nearest_second(self.timebase.time_of(pulse.sample)))
            miss_ns = self.timebase.miss_ns(counted)
            stepped = miss_ns > self.timebase.error_ns(counted.time_ns) + pulse.error_ns + _MARGIN_NS
            self._moved_ns = miss_ns + pulse.error_ns if stepped else 0.0
            if self._is_named and not stepped and self.timebase.error_ns(counted.time_ns) < NAMING_LIMIT_NS:
                second_ns = counted.time_ns
            else:
                stepped = True
        for middle in a_second_earlier:
            for first in recent:
                uneven_ns = abs(pulse.sample - 2 * middle.sample + first.sample) / self._rate * 1e9
                if uneven_ns <= first.error_ns + 2 * middle.error_ns + pulse.error_ns + _MARGIN_NS:
                    self._acquire(
                        (first, middle, pulse), second_ns, coarse, keeps_name=self._is_named and not stepped
                    )
                    return not stepped
        return True

    def _acquire(
        self, pulses: tuple[Pulse, ...], second_ns: int, coarse: CoarseTime, keeps_name: bool
    ) -> None:
        """Start the time base from three pulses, of which the last begins the second `second_ns`."""
        self.clear()
        self._is_named = keeps_name
        for back, pulse in zip((2, 1, 0), pulses, strict=True):
            mark = Mark(pulse.sample, second_ns - back * SECOND, pulse.error_ns)
            self.timebase.add(mark, math.inf)
        self.accepted += 3
        self._check_name(mark, coarse)

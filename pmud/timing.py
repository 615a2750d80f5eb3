"""Joins a source's marks and pulses with a clock, into one time base and one state.

Without PPS pulses, the source's marks make the time base, and the clock says how good their time is. With
pulses there are two time bases. The pulses make the exact one. The marks make a coarse one, which names the
pulses' seconds and stands in until the pulses have been acquired.

Both run on continuous time, which has no leap seconds. `Timing.leaps` puts them back into the stamps.
"""

import math
from dataclasses import replace

from c37118.leaps import Leaps
from pmud.clocks.base import Clock, ClockState
from pmud.clocks.pulses import CoarseTime, PulseTracker
from pmud.clocks.timebase import TimeBase
from pmud.sources.base import CRYSTAL_TOLERANCE, Block, Mark, Pulse, SourceInfo


class Timing:
    """The time of one source's samples, and how well it is known."""

    def __init__(self, info: SourceInfo, clock: Clock, holdover_ppm: float) -> None:
        self.leaps = Leaps()
        self.tracker: PulseTracker | None = None
        if info.has_pulses:
            tolerance = max(info.rate_tolerance, CRYSTAL_TOLERANCE)
            self.tracker = PulseTracker(info.sample_rate, tolerance, holdover_ppm)
        self._clock = clock
        self._has_own_time = info.has_own_time
        self._by_marks = TimeBase(info.sample_rate, info.rate_tolerance, holdover_ppm)
        self._clock_state = ClockState(reason="the source has not said how good its time is")

    @property
    def timebase(self) -> TimeBase:
        """The time base in use: that of the pulses once they are acquired, else that of the marks."""
        return self.tracker.timebase if self.tracker and self.tracker.timebase.ready else self._by_marks

    @property
    def state(self) -> ClockState:
        """The state that reports are marked with: that of the pulses if there are any, else the clock's."""
        clock = self._clock_state
        if self.tracker is None:
            return clock
        pulses = self.tracker.state()
        if not self.tracker.timebase.ready:
            pulses = replace(pulses, error_ns=clock.error_ns or 0.0)
        if clock.no_fix:
            return replace(pulses, locked=False, reason=clock.reason)
        if pulses.error_ns == math.inf and clock.reason and self.tracker.timebase.ready:
            return replace(pulses, reason=f"{pulses.reason}: {clock.reason}")
        return pulses

    def restart(self) -> None:
        """Forget all marks and pulses, because the samples are numbered anew."""
        self._by_marks.clear()
        if self.tracker:
            self.tracker.clear()

    def refresh(self, block: Block) -> None:
        """Read the clock's state, or the block's if the source has its own time, and note any leap second."""
        clock = self._clock.state()
        if not self._has_own_time:
            self._clock_state = clock
        elif block.state:
            self._clock_state = block.state
        if clock.is_disputed and self.tracker:
            self.tracker.forget_name()
        if (clock.leap or self.leaps.leap) and self.timebase.ready:
            self.leaps.announce(clock.leap, self.leaps.utc(self.timebase.newest_ns))

    def events(self, block: Block) -> list[tuple[int, Mark | Pulse]]:
        """Return a block's marks and pulses, each with the sample number before which it takes effect."""
        events: list[tuple[int, Mark | Pulse]] = [(math.ceil(mark.sample), mark) for mark in block.marks]
        if self.tracker and block.pulses:
            events += [(max(pulse.known_at, math.ceil(pulse.sample)), pulse) for pulse in block.pulses]
            events.sort(key=lambda event: event[0])
        return events

    def apply(self, event: Mark | Pulse) -> bool:
        """Take a mark or a pulse. Return False if the time in use has stepped, so samples may be lost."""
        if isinstance(event, Mark):
            time_ns = self.leaps.continuous(event.time_ns) if self._has_own_time else self.now(event.time_ns)
            agrees = time_ns is None or self._by_marks.add(event._replace(time_ns=time_ns))
            return agrees or self.timebase is not self._by_marks
        if self.tracker is None or self._clock_state.no_fix or not self._by_marks.ready:
            return True
        time_ns = self._by_marks.time_of(event.sample)
        error_ns = self._by_marks.error_ns(time_ns) + (self._clock_state.error_ns or 0.0)
        return self.tracker.add(event, CoarseTime(time_ns, error_ns))

    def now(self, host_ns: int) -> int | None:
        """Return the continuous time for a reading of the host's clock, or None around a leap second."""
        return self.leaps.continuous(self._clock.to_utc(host_ns))

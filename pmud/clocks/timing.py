"""Joins a source's marks and pulses with a clock, into one time base and one state."""

import math
from dataclasses import replace

from c37118.leaps import Leaps
from pmud.clocks.base import Clock, ClockState
from pmud.clocks.pulses import Coarse, PulseTracker
from pmud.clocks.timebase import TimeBase
from pmud.sources.base import CRYSTAL_TOLERANCE, Block, Mark, Pulse, SourceInfo


class Timing:
    """With pulses, the marks and the clock only name the seconds, and stand in until the pulses are found."""

    def __init__(self, info: SourceInfo, clock: Clock, holdover_ppm: float) -> None:
        self.leaps = Leaps()
        self.tracker: PulseTracker | None = None
        if info.has_pulses:
            tolerance = max(info.rate_tolerance, CRYSTAL_TOLERANCE)
            self.tracker = PulseTracker(info.sample_rate, tolerance, holdover_ppm)
        self._clock = clock
        self._has_own_time = info.has_own_time
        self._marked = TimeBase(info.sample_rate, info.rate_tolerance, holdover_ppm)
        self._clock_state = ClockState(reason="the source has not said how good its time is")

    @property
    def timebase(self) -> TimeBase:
        return self.tracker.timebase if self.tracker and self.tracker.timebase.ready else self._marked

    @property
    def state(self) -> ClockState:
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
        self._marked.clear()
        if self.tracker:
            self.tracker.clear()

    def refresh(self, block: Block) -> None:
        clock = self._clock.state()
        self._clock_state = (block.state or self._clock_state) if self._has_own_time else clock
        if clock.is_disputed and self.tracker:
            self.tracker.forget_name()
        if (clock.leap or self.leaps.leap) and self.timebase.ready:
            self.leaps.announce(clock.leap, self.leaps.utc(self.timebase.newest_ns))

    def events(self, block: Block) -> list[tuple[int, Mark | Pulse]]:
        """A block's marks and pulses, each with the number of the sample before which it takes effect."""
        events: list[tuple[int, Mark | Pulse]] = [(math.ceil(mark.sample), mark) for mark in block.marks]
        if self.tracker and block.pulses:
            events += [(max(pulse.known_at, math.ceil(pulse.sample)), pulse) for pulse in block.pulses]
            events.sort(key=lambda event: event[0])
        return events

    def apply(self, event: Mark | Pulse) -> bool:
        """False: the time in use has stepped, so samples may have been lost unseen."""
        if isinstance(event, Mark):
            time_ns = (
                self.now(event.time_ns) if not self._has_own_time else self.leaps.continuous(event.time_ns)
            )
            agrees = time_ns is None or self._marked.add(event._replace(time_ns=time_ns))
            return agrees or self.timebase is not self._marked
        if self.tracker is None or self._clock_state.no_fix or not self._marked.ready:
            return True
        time_ns = self._marked.time_of(event.sample)
        error_ns = self._marked.error_ns(time_ns) + (self._clock_state.error_ns or 0.0)
        return self.tracker.add(event, Coarse(time_ns, error_ns))

    def now(self, host_ns: int) -> int | None:
        """The time base's time for a reading of the host's clock; None around a leap second."""
        return self.leaps.continuous(self._clock.to_utc(host_ns))

"""Works out UTC from a GNSS receiver's reports and pulses. No I/O.

The reports give the fix and a coarse time, which lags by an unknown part of a second. The pulses give the
exact start of each second. A `PulseTracker` joins the two, with the microseconds of the host's monotonic
clock in the place of samples. So a step of the host's own clock changes nothing.

The host's clock is only a cross-check: if it is synchronised and in another second than the receiver, the
lock is withheld.
"""

import logging
import math
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from c37118.leaps import Leap, Leaps
from c37118.timing import SECOND
from pmud.clocks.base import Clock, ClockState, host_minus_monotonic
from pmud.clocks.marks import Pulse
from pmud.clocks.nmea import Report
from pmud.clocks.pulses import NAMING_LIMIT_NS, CoarseTime, PulseTracker
from synchrod.host_clock import HostClock, read_host_clock
from synchrod.text import describe_duration

log = logging.getLogger("pmud")

GPS_ERA_NS = 1024 * 7 * 86_400 * SECOND
_SENTENCE_LAG_NS = 360_000_000  # a sentence follows its second by 0 to twice this
_LAG_JITTER_NS = 100_000_000
_REPORT_LASTS_NS = 3 * SECOND
_TICKS = 1e6  # per second, on the pulses' time base
_HOST_TOLERANCE = 6e-4  # a crystal, plus the most that NTP slews it


class _ReportedTime(NamedTuple):
    """The receiver's latest coarse time, and the monotonic time at which it held."""

    time_ns: int
    monotonic_ns: int
    error_ns: float


class Receiver(Clock):
    """The clock that a receiver's reports and pulses make. Its link calls `on_report` and `on_pulse`.

    A date before `not_before_ns` is taken for a GPS week rollover, and moved on by 1024 weeks at a time.
    """

    def __init__(
        self,
        not_before_ns: int,
        holdover_ppm: float,
        pulse_error_ns: float,
        monotonic_ns: Callable[[], int] = time.monotonic_ns,
        host_offset: Callable[[], int] = host_minus_monotonic,
        read_host: Callable[[], HostClock] = read_host_clock,
    ) -> None:
        self.pulse_delay_ns = 0
        self.problem = "the receiver has not been heard yet"  # of the link to it
        self.pulse_problem = ""
        self._not_before_ns = not_before_ns
        self._pulse_error_ns = pulse_error_ns
        self.monotonic_ns = monotonic_ns
        self.host_offset = host_offset
        self._read_host = read_host
        self._tracker = PulseTracker(_TICKS, _HOST_TOLERANCE, holdover_ppm)
        self._leaps = Leaps()
        self._leap_seen: Leap | None = None
        self._has_fix = False
        self._fix_reported_at = -_REPORT_LASTS_NS
        self._coarse: _ReportedTime | None = None
        self._last_second = 0
        self._eras_added = 0
        self._lock = threading.Lock()

    def counters(self) -> dict[str, int]:
        """Return how many of the receiver's pulses were accepted, and how many rejected."""
        return {"pulses": self._tracker.accepted, "pulses_rejected": self._tracker.rejected}

    def on_report(self, report: Report, arrival_ns: int, is_exact: bool = False) -> None:
        """Take the fix and the time from a report that came at the monotonic time `arrival_ns`.

        With `is_exact`, the report gives the time of `arrival_ns` itself, and does not lag as a sentence
        does.
        """
        with self._lock:
            self.problem = ""
            if report.has_fix is not None:
                self._has_fix = report.has_fix
                self._fix_reported_at = arrival_ns
            if report.time_ns is None or not self._has_fix_at(arrival_ns):
                return
            utc_ns = self._past_rollovers(report.time_ns)
            if report.is_leap_second:
                self._leap_seen = Leap(utc_ns // SECOND * SECOND, 1)
            self._leaps.announce(self._read_host().leap or self._leap_seen, utc_ns)
            time_ns = self._leaps.continuous(utc_ns)
            if time_ns is not None and is_exact:
                self._coarse = _ReportedTime(time_ns, arrival_ns, 1e6)
            elif time_ns is not None and time_ns // SECOND != self._last_second:
                self._last_second = time_ns // SECOND
                time_ns += _SENTENCE_LAG_NS
                # Lag only ever adds, so a sentence that is a little slower than before is not believed.
                expected_ns = self._coarse_at(arrival_ns).time_ns if self._coarse else time_ns
                if 0 < expected_ns - time_ns < _LAG_JITTER_NS:
                    time_ns = expected_ns
                self._coarse = _ReportedTime(time_ns, arrival_ns, _SENTENCE_LAG_NS + 1e6)

    def on_pulse(self, monotonic_ns: int) -> None:
        """Take a pulse that came at this monotonic time. It is ignored without a fix and a date."""
        with self._lock:
            if self._has_fix_at(monotonic_ns) and self._coarse:  # many receivers pulse on without a fix
                pulse = Pulse((monotonic_ns - self.pulse_delay_ns) / 1e9 * _TICKS, self._pulse_error_ns)
                self._tracker.add(pulse, self._coarse_at(monotonic_ns))

    def _has_fix_at(self, monotonic_ns: int) -> bool:
        return self._has_fix and monotonic_ns - self._fix_reported_at < _REPORT_LASTS_NS

    def _past_rollovers(self, utc_ns: int) -> int:
        eras = max(0, -((utc_ns - self._not_before_ns) // GPS_ERA_NS))
        if eras and eras != self._eras_added:
            log.warning("the receiver's date lies before [clock] not_before; adding %d weeks", 1024 * eras)
        self._eras_added = eras
        return utc_ns + eras * GPS_ERA_NS

    def _coarse_at(self, monotonic_ns: int) -> CoarseTime:
        assert self._coarse is not None
        time_ns, then_ns, error_ns = self._coarse
        elapsed_ns = monotonic_ns - then_ns
        return CoarseTime(time_ns + elapsed_ns, error_ns + _HOST_TOLERANCE * abs(elapsed_ns))

    def _estimate(self, monotonic_ns: int) -> tuple[int, float] | None:
        """Return UTC at a monotonic time, and its error bound: by the pulses, else by the reports."""
        timebase = self._tracker.timebase
        if timebase.ready:
            time_ns = timebase.time_of(monotonic_ns / 1e9 * _TICKS)
            error_ns = timebase.error_ns(time_ns) + (self._tracker.state().error_ns or 0.0)
            return self._leaps.utc(time_ns), error_ns
        if self._coarse:
            time_ns, error_ns = self._coarse_at(monotonic_ns)
            return self._leaps.utc(time_ns), error_ns
        return None

    def to_utc(self, host_ns: int) -> int:
        """Return UTC by the receiver, or the host's time unchanged until the receiver has given a date."""
        with self._lock:
            estimate = self._estimate(host_ns - self.host_offset())
        if estimate is None:
            return host_ns
        utc_ns, _ = estimate
        return utc_ns

    def state(self) -> ClockState:
        """Return the pulses' state, but unlocked if there is no fix or the synchronised host disagrees."""
        with self._lock:
            now = self.monotonic_ns()
            utc_ns, error_ns = self._estimate(now) or (0, math.inf)
            state = replace(self._tracker.state(), error_ns=error_ns, leap=self._leaps.leap)
            if state.locked_until_ns is not None:
                until_ns = self._leaps.utc(state.locked_until_ns)
                state = replace(state, locked=state.locked and utc_ns <= until_ns, locked_until_ns=until_ns)
            if not self._has_fix_at(now):
                is_silent = now - self._fix_reported_at >= _REPORT_LASTS_NS
                reason = (
                    self.problem or f"the receiver {'does not report its fix' if is_silent else 'has no fix'}"
                )
                return replace(state, locked=False, reason=reason, no_fix=True)
            if not self._coarse:
                return replace(state, reason="the receiver gives no date")
            # At nominal frequency a slip of one second changes no angle, so nothing else would show it.
            host_error_ns = self._read_host().error_ns
            apart_ns = abs(utc_ns - now - self.host_offset())
            is_near_leap = self._leaps.continuous(utc_ns) is None
            if apart_ns > host_error_ns + error_ns + NAMING_LIMIT_NS / 2 and not is_near_leap:
                reason = (
                    f"the receiver and the synchronised host disagree by {describe_duration(apart_ns / 1e9)}"
                )
                return replace(
                    state, locked=False, error_ns=apart_ns + SECOND, reason=reason, is_disputed=True
                )
            return replace(state, reason=self.pulse_problem or state.reason)

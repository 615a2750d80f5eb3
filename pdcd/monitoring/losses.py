"""Finds out whether an input is losing frames, and why. It has no I/O, and is handed the time.

About once a second, the watch is shown the input's counters and the stamp of its newest frame. The stamps at
the two ends of an *interval* say how many frames were due in it, and the counter says how many came. So
frames that are only delayed, or replayed at another speed, are not lost. An interval lasts until a frame has
come, so a dropout lies in one interval, however long it is.

The last ten intervals are judged. The worst of them is forgiven, because one dropout or one reconnect is no
lasting fault. If the others lack frames too, the newest faulty intervals give the cause:

- `corrupt`: bad checksums explain at least half of the missing frames;
- `slowed`: the frames are evenly spaced, at a lower rate than the configuration says;
- `lossy`: anything else.

Once a loss is named, no interval is forgiven. The loss ends when the last ten are nearly complete.
"""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from c37118.timing import SECOND, describe_rate, slot_time

LOSS_STATES = ("lossy", "corrupt", "slowed")

_INTERVALS = 10  # that are judged
_INTERVALS_FOR_CAUSE = 4
_FAULTY_INTERVALS = 3  # that make a fault, unless it is heavy
_SHORTEST_HISTORY = 3 * SECOND  # of stamps, before anything is named
# Shares of the frames that were due.
_HEAVY = 0.2
_NAMED_ABOVE = 0.02
_CLEARED_BELOW = 0.01
_JUMP = SECOND // 10  # stamps that gain more on this host's clock in one interval may have jumped
_IDLE = 2 * SECOND
_EVEN_WITHIN = SECOND // 1000  # the error of a stamp
_USUAL_RATES = (10, 12, 15, 20, 25, 30, 50, 60, 100, 120, 200)


class Loss(NamedTuple):
    """A lasting loss of frames."""

    state: str  # one of `LOSS_STATES`
    problem: str  # the figure, the likely cause and the remedy


class _Interval(NamedTuple):
    span_ns: int  # between the stamps at its ends
    received: int
    missing: int  # negative if more came than were due, as when frames overtake each other
    crc_errors: int

    @property
    def faults(self) -> int:
        """The frames that are missing or were damaged. Another path may have replaced a damaged frame."""
        return max(self.missing, self.crc_errors) if self.crc_errors else self.missing


class LossWatch:
    """Watches one input. `loss` is its lasting loss of frames, or None."""

    __slots__ = (
        "_crc_errors",
        "_intervals",
        "_period_ns",
        "_rate",
        "_received",
        "_sampled_at",
        "_slowed_to",
        "_stamp_ns",
        "loss",
    )

    def __init__(self) -> None:
        self.loss: Loss | None = None
        # Plain tuples with the fields of `_Interval`, which are much cheaper to make.
        self._intervals: deque[tuple[int, int, int, int]] = deque(maxlen=_INTERVALS)
        self._rate = self._period_ns = 0  # as configured
        self._slowed_to = 0  # the rate that it really sends, while it is slowed
        # At the end of the newest interval.
        self._sampled_at = self._stamp_ns = self._received = self._crc_errors = 0

    @property
    def completeness(self) -> float | None:
        """The share of the frames due in the last ten intervals that came, or None before the first."""
        return _completeness(list(map(_Interval._make, self._intervals))) if self._intervals else None

    def is_idle(self, now: int) -> bool:
        """Return whether no sample has shown a new frame for two seconds, in monotonic nanoseconds."""
        return now - self._sampled_at > _IDLE

    def sample(self, now: int, rate: int, stamp_ns: int, received: int, crc_errors: int) -> None:
        """Take the configured rate, the newest stamp and the counters, at `now` in monotonic nanoseconds."""
        frames = received - self._received
        span_ns = stamp_ns - self._stamp_ns
        if rate != self._rate:
            self._start_again(rate)
        elif not frames:
            return
        elif span_ns > 0 and rate:
            missing = round(span_ns / self._period_ns) - frames
            elapsed_ns = now - self._sampled_at
            if missing > 0 and span_ns > elapsed_ns + _JUMP:
                # No more frames can have been lost than there was time to send.
                missing = max(0, elapsed_ns // self._period_ns - frames)
            new_errors = crc_errors - self._crc_errors
            self._intervals.append((span_ns, frames, missing, new_errors))
            if missing > 0 or new_errors or self.loss:
                self._judge()
        self._sampled_at = now
        self._stamp_ns = stamp_ns
        self._received = received
        self._crc_errors = crc_errors

    def _start_again(self, rate: int) -> None:
        self.loss = None
        self._intervals.clear()
        self._rate = rate
        self._period_ns = slot_time(1, rate)
        self._slowed_to = 0

    def _judge(self) -> None:
        intervals = list(map(_Interval._make, self._intervals))
        faulty = [interval for interval in intervals if interval.faults > 0]
        if not self._is_lasting(intervals, faulty):
            self.loss = None
            self._slowed_to = 0
            return
        if intervals[-1].faults > 0:
            state = self._find_cause(faulty[-_INTERVALS_FOR_CAUSE:])
        else:  # a fault that is ending keeps its name
            state = self.loss.state if self.loss else ""
        if state:
            since_first_fault = intervals[intervals.index(faulty[0]) :]
            self.loss = Loss(state, self._describe(state, since_first_fault))

    def _is_lasting(self, intervals: Sequence[_Interval], faulty: Sequence[_Interval]) -> bool:
        if self.loss:
            return bool(faulty) and _faulty_share(intervals) >= _CLEARED_BELOW
        if len(faulty) < 2 or sum(interval.span_ns for interval in intervals) < _SHORTEST_HISTORY:
            return False
        all_but_worst = sorted(intervals, key=lambda interval: interval.faults)[:-1]
        return _faulty_share(all_but_worst) > (_NAMED_ABOVE if len(faulty) >= _FAULTY_INTERVALS else _HEAVY)

    def _find_cause(self, faulty: Sequence[_Interval]) -> str:
        """Return the state that the newest faulty intervals point to, or nothing if it is too soon to say."""
        crc_errors = sum(interval.crc_errors for interval in faulty)
        if 2 * crc_errors >= sum(interval.faults for interval in faulty):
            self._slowed_to = 0
            return "corrupt"
        rates = [self._even_rate(interval) for interval in faulty]
        if rates.count(rates[-1]) == _INTERVALS_FOR_CAUSE:
            self._slowed_to = rates[-1]
        elif self._slowed_to not in rates:
            self._slowed_to = 0
        if self._slowed_to:
            return "slowed"
        # The first interval of a fault is partly healthy, so it is not evenly spaced.
        may_be_slowed = rates[-1] != 0 and set(rates[1:]) == {rates[-1]}
        return "" if may_be_slowed and not self.loss else "lossy"

    def _even_rate(self, interval: _Interval) -> int:
        """Return the rate that a device can be set to and that gives exactly these frames, or 0."""
        spacing_ns = interval.span_ns / interval.received
        if spacing_ns > 1.5 * SECOND:
            rate = -round(spacing_ns / SECOND)
        else:
            rate = round(SECOND / spacing_ns)
            if rate not in _USUAL_RATES and self._rate % rate:
                return 0
        is_even = abs(slot_time(interval.received, rate) - interval.span_ns) <= _EVEN_WITHIN
        return rate if is_even else 0

    def _describe(self, state: str, intervals: Sequence[_Interval]) -> str:
        if state == "slowed":
            return (
                f"it sends {describe_rate(self._slowed_to)}, but its configuration says "
                f"{describe_rate(self._rate)}; its rate was probably changed without notice, or a gateway "
                "thins its frames: set the rate back, or restart its stream so that it announces the new one"
            )
        seconds = (
            sum(interval.received + interval.missing for interval in intervals) * self._period_ns / SECOND
        )
        lost = 1 - _completeness(intervals)
        figure = f"it has lost {100 * lost:.0f} % of its frames in the last {seconds:.0f} s"
        if state == "lossy":
            return (
                f"{figure}; the network probably drops them, or the device is overloaded: "
                "check the link's load and error counters, and the device's log"
            )
        crc_errors = sum(interval.crc_errors for interval in intervals)
        if lost >= _CLEARED_BELOW:
            figure += f", and {crc_errors} had a bad checksum"
        else:
            figure = f"{crc_errors} frames had a bad checksum in the last {seconds:.0f} s"
        return (
            f"{figure}; they are probably damaged on the way: "
            "check the cable, any serial converter or modem, and its baud rate"
        )


def _faulty_share(intervals: Sequence[_Interval]) -> float:
    faults = max(0, sum(interval.faults for interval in intervals))
    return faults / (faults + sum(interval.received for interval in intervals))


def _completeness(intervals: Sequence[_Interval]) -> float:
    received = sum(interval.received for interval in intervals)
    return received / (received + max(0, sum(interval.missing for interval in intervals)))

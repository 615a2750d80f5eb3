"""Applies the rules of `election.py`: gives each wait window its time, and each input its standing in it.

All inputs are reviewed a few times a second. An input that is new, or that has just taken on a new pace, is
judged at once, so that none of its frames passes unjudged. A better standing holds at once. A worse one must
be found twice in a row, because a burst of frames can make a right input look wrong for a moment.
"""

from collections.abc import Sequence

from c37118.timing import SECOND, nearest_slot, slot_time
from pdcd.alignment.election import (
    Authority,
    Host,
    OutputTime,
    Standing,
    as_absolute,
    by_host_alone,
    confirmed,
    elect,
    must_step_back,
    standing_of,
)
from pdcd.alignment.input_timing import InputTiming
from pdcd.alignment.wait_window import HORIZON, WaitWindow

_REVIEW_INTERVAL = SECOND // 4
_REVIEW_PER_INPUT = 500_000  # ns; a large fleet is reviewed less often
_LONGEST_REVIEW_INTERVAL = SECOND

_Elections = dict[object, tuple[OutputTime, list[Standing]]]


class Timekeeper:
    """Keeps the time of the windows. The aligner tidies the slots after it, when `has_changed` is set."""

    def __init__(self, rate: int, absolute: bool) -> None:
        self.absolute = absolute
        self.host = Host(0)
        self.steps = 0  # the reviews in which some window's time has jumped
        self.next_review = 0
        self.has_changed = False  # some standing, or some window's place
        self._rate = rate
        self._inputs: list[InputTiming] = []  # the real ones
        self._windows: Sequence[WaitWindow] = ()
        #: Has all real inputs, and sends nothing. It lends its time to a window whose own inputs have had no
        #: say, and judges the inputs that are in no window.
        self._everyone = WaitWindow()
        self._places: dict[InputTiming, list[tuple[WaitWindow, int]]] = {}
        self._has_loose_inputs = False

    def arrange(self, timings: Sequence[InputTiming], windows: Sequence[WaitWindow]) -> None:
        """Set the inputs and the windows. A review must follow before a new window is used."""
        self._inputs = [timing for timing in timings if not timing.is_derived]
        self._windows = windows
        self._everyone.set_inputs(self._inputs, max((window.wait for window in windows), default=0))
        self._places = {timing: [] for timing in timings}
        for window in sorted(windows, key=lambda window: window.wait):
            for place, timing in enumerate(window.timings):
                self._places[timing].append((window, place))
        self._has_loose_inputs = False
        for place, timing in enumerate(self._inputs):
            if not self._places[timing]:
                self._places[timing].append((self._everyone, place))
                self._has_loose_inputs = True
        for timing in timings:
            self._tell_input(timing)
        self.has_changed = True

    def position(self, now: int) -> int:
        """Return the slot that is due now, by the time of all inputs together."""
        return nearest_slot(now - self._everyone.offset, self._rate)

    def awaiting_windows(self, timing: InputTiming) -> frozenset[WaitWindow]:
        """Return the windows that wait for this input while it is connected."""
        places = self._places[timing]
        return frozenset(window for window, place in places if window.standings[place] <= Standing.AWAITED)

    def is_wrong_anywhere(self, timing: InputTiming) -> bool:
        """Return whether some window refuses this input's frames."""
        return any(window.standings[place] is Standing.WRONG for window, place in self._places[timing])

    def review(self, now: int, at_once: bool = False) -> None:
        """Elect each window's time, and judge each input. `at_once` takes every input at its first word."""
        interval = max(_REVIEW_INTERVAL, _REVIEW_PER_INPUT * len(self._inputs))
        self.next_review = now + min(interval, _LONGEST_REVIEW_INTERVAL)
        for timing in self._inputs:
            if timing.offsets:
                timing.review(now, timing.says_synchronised(), at_once)
        self.host = confirmed(self.host, self._inputs, now)
        needs_a_lender = any(_has_no_time_of_its_own(window) for window in self._windows)
        if needs_a_lender or self._has_loose_inputs:
            self._review_window(self._everyone, now, {})
        else:
            self._everyone.time = None
        elections: _Elections = {}
        started = [window for window in self._windows if window.time]
        for window in self._windows:
            self._review_window(window, now, elections)
        steps = [self._step_if_needed(window, now) for window in started]
        if any(steps):
            self.steps += 1

    def judge_newcomer(self, timing: InputTiming, now: int) -> None:
        """Judge an input that has sent its first frame, or the first at a new pace."""
        timing.review(now, timing.says_synchronised())
        # Where the host's time is a fair guess, the other inputs get until the next review to be heard.
        is_host_likely = self.absolute or self.host.earliest is not None
        has_stepped = False
        for window, place in self._places[timing]:
            if _has_no_time_of_its_own(window) and (not is_host_likely or _has_heard_all(window)):
                self._review_window(window, now, {})
                has_stepped |= self._step_if_needed(window, now, unplaced=timing)
            self._set_standing(window, place, _at_first_sight(self._standing(timing, window, now)))
        if has_stepped:
            self.steps += 1

    def promote(self, timing: InputTiming, now: int) -> None:
        """Give an input that is late or wrong a better standing, if its newest frame has earned one."""
        for window, place in self._places[timing]:
            if window.standings[place] > Standing.AWAITED:
                standing = self._standing(timing, window, now)
                if standing < window.standings[place]:
                    self._set_standing(window, place, standing)

    def _standing(self, timing: InputTiming, window: WaitWindow, now: int) -> Standing:
        assert window.time is not None
        return standing_of(timing, window.time, window.wait, self.host, now)

    def _review_window(self, window: WaitWindow, now: int, elections: _Elections) -> None:
        """Windows that are alike share one entry of `elections`."""
        is_first_say = _has_no_time_of_its_own(window)
        key = (window.time, window.wait, *window.timings)
        if key not in elections:
            time = self._elect(window, now)
            elections[key] = time, [standing_of(t, time, window.wait, self.host, now) for t in window.timings]
        window.time, proposed = elections[key]
        if proposed != window.standings or Standing.WRONG in proposed:
            for place, standing in enumerate(proposed):
                if self._is_settled(window, place, standing, now):
                    self._set_standing(window, place, standing)
                elif is_first_say:
                    self._set_standing(window, place, _at_first_sight(standing))
        window.proposed = proposed

    def _elect(self, window: WaitWindow, now: int) -> OutputTime:
        previous = window.time
        if previous is None or previous.authority is Authority.NOTHING_YET:
            lent = self._everyone.time if window is not self._everyone else None
            since = previous.elected_at if previous else now
            previous = (lent or by_host_alone(self.host, now))._replace(
                authority=Authority.NOTHING_YET, elected_at=since
            )
        clocks = [timing for timing in window.timings if not timing.is_derived]
        time = elect(previous, clocks, window.wait, self.host, now)
        return as_absolute(time, self.host, now) if self.absolute else time._replace(is_absolute=False)

    def _is_settled(self, window: WaitWindow, place: int, standing: Standing, now: int) -> bool:
        if standing <= max(window.standings[place], Standing.AWAITED):
            return True
        timing = window.timings[place]
        # Inputs that race, as in a fast replay, are far apart by chance. Only the host can convict those.
        can_be_judged = timing.is_steady(now) or self.host.convicts(timing.recent_offset)
        return can_be_judged and window.proposed[place] >= standing

    def _set_standing(self, window: WaitWindow, place: int, standing: Standing) -> None:
        timing = window.timings[place]
        if standing is not window.standings[place]:
            window.standings[place] = standing
            window.forget_roles()
            self.has_changed = True
        elif standing is not Standing.WRONG:
            return
        self._tell_input(timing)

    def _tell_input(self, timing: InputTiming) -> None:
        """Set what follows for an input from its standings."""
        places = self._places[timing]
        using = [window for window, place in places if window.standings[place] is not Standing.WRONG]
        if using and timing.lead > 0:  # its clock has come back without a jump
            timing.pace = timing.recent_offset
        timing.lead = 0
        if places and not using:
            last_window, _ = places[-1]
            timing.lead = last_window.offset - timing.typical_offset or 1
        timing.windows = [window for window in using if window is not self._everyone]
        own = timing.windows or [window for window, _ in places if window is not self._everyone]
        timing.window = own[-1] if own else None
        timing.in_step = False

    def _step_if_needed(self, window: WaitWindow, now: int, unplaced: InputTiming | None = None) -> bool:
        """Step forward if catching up would take a minute of empty slots, or back if it has run ahead.

        Return whether it has stepped. `unplaced` is an input whose newest frame is about to be placed.
        """
        assert window.time is not None
        if window is self._everyone:
            return False
        sent_offset = now - slot_time(window.next - 1, self._rate)
        is_far_behind = sent_offset - window.offset > HORIZON + window.wait
        if not is_far_behind and not must_step_back(sent_offset, window.time, window.timings, self.host, now):
            return False
        window.next = nearest_slot(now - window.offset, self._rate)
        for timing, standing in zip(window.timings, window.proposed, strict=True):
            if standing is Standing.LEADS and timing is not unplaced:
                window.next = max(window.next, timing.newest + 1)  # its frames so far were not kept
        window.steps += 1
        self.has_changed = True
        return True


def _at_first_sight(standing: Standing) -> Standing:
    """One frame does not show that an input is slow: it may be the oldest of a backlog."""
    return Standing.AWAITED if standing is Standing.NOT_AWAITED else standing


def _has_no_time_of_its_own(window: WaitWindow) -> bool:
    return window.time is None or window.time.authority is Authority.NOTHING_YET


def _has_heard_all(window: WaitWindow) -> bool:
    return all(timing.offsets or timing.is_derived or not timing.connected for timing in window.timings)

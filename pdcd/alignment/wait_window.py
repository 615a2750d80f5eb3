"""One output's place in the stream of slots: which inputs it waits for, and for how long."""

from collections.abc import Callable, Sequence
from operator import itemgetter

import numpy as np

from c37118.row import Indices
from c37118.timing import SECOND, slot_time
from pdcd.alignment.election import OutputTime, Standing
from pdcd.alignment.input_timing import InputTiming
from pdcd.alignment.slots import Slot

HORIZON = 60 * SECOND  # beyond the wait; a window keeps no frame that is further ahead of its next slot
_LOOK_AHEAD = 50  # slots whose waits can end that of an earlier one


class WaitWindow:
    """Slots leave a window in order. A slot leaves when it is complete, or else when its wait has ended.

    An input's *place* counts within the window, and its *index* among all the aligner's inputs.
    """

    def __init__(self) -> None:
        self.next = -1  # the slot that leaves next
        self.time: OutputTime | None = None  # None until the aligner has started the window
        self.steps = 0  # how often its time has jumped, forward or back
        self.timings: list[InputTiming] = []
        self.standings: list[Standing] = []  # by place
        self.proposed: list[Standing] = []  # at the last review; an input is demoted only if two agree
        self.set_inputs((), 0)

    def set_inputs(self, timings: Sequence[InputTiming], wait_ns: int, look_ahead: int = 0) -> None:
        """Choose the inputs. `Aligner.arrange` must follow.

        `look_ahead` is how many slots on to look for the frame that follows a missing one.
        """
        known = dict(zip(self.timings, self.standings, strict=True))
        self.timings = list(timings)
        self.standings = [known.get(timing, Standing.AWAITED) for timing in timings]
        self.proposed = list(self.standings)
        self.wait = wait_ns
        self.look_ahead = look_ahead
        self.indices: Indices = np.empty(0, np.intp)
        self.forget_roles()

    def reindex(self, rate: int) -> None:
        """Follow a change of the inputs' indices or strides."""
        self._rate = rate
        self._horizon_slots = (HORIZON + self.wait) * rate // SECOND
        self.indices = np.array([timing.index for timing in self.timings], np.intp)
        # With one index, an itemgetter would not return a tuple. `frames_in` drops the two extra items.
        self._pick = itemgetter(*self.indices.tolist(), 0, 0)
        self.forget_roles()

    def forget_roles(self) -> None:
        """Hear that some input's standing or connection has changed."""
        self._roles: _Roles | None = None

    @property
    def roles(self) -> "_Roles":
        """Its inputs, sorted by what they count for."""
        if self._roles is None:
            self._roles = _Roles(self.timings, self.standings, self.look_ahead)
        return self._roles

    @property
    def offset(self) -> int:
        """A slot is due at its stamp plus this, on the monotonic clock."""
        return self.time.offset if self.time else 0

    def can_use(self, number: int) -> bool:
        """Return whether this slot is still to leave, and within the horizon."""
        return 0 <= number - self.next <= self._horizon_slots

    def frames_in(self, slot: Slot) -> list[bytes | None]:
        """Return the frames of this window's inputs, by place."""
        return list(self._pick(slot.frames))[:-2]

    def first_arrival(self, slot: Slot | None) -> int | None:
        """Return when the first frame of a leading input came, or None if none has."""
        if slot is None:
            return None
        arrivals = slot.arrival_array[self.roles.leading]
        arrivals = arrivals[arrivals != 0]
        return int(arrivals.min()) if len(arrivals) else None

    def is_complete(self, slot: Slot | None) -> bool:
        """Return whether the next slot can leave before its wait ends. `slot` is None if it has no frames.

        It can when each awaited input that owes it a frame is in. But a leading input must show that the
        slot's time has come, or the output would run on ahead with empty slots, or with an early input's.
        """
        roles = self.roles
        if roles.needs_a_later_frame(self.next):
            return False
        owing = roles.owing(self.next, self._horizon_slots)
        if len(owing) and (slot is None or np.count_nonzero(slot.arrival_array[owing]) < len(owing)):
            return False
        if not roles.awaits_a_leader:
            return self.first_arrival(slot) is not None
        return slot is not None or any(timing.newest > self.next for timing in roles.awaited)

    def deadline(self, slot_at: Callable[[int], Slot | None], now: int) -> int:
        """Return when the wait for the next slot ends, or when to look again.

        A relative wait starts at the slot's first arrival, or when the slot is due if nothing has come.
        Slots leave in order, so a later slot whose wait has started sooner ends this wait too.
        """
        due = slot_time(self.next, self._rate) + self.offset
        if self.time and self.time.is_absolute:
            return due + self.wait
        jitter = min(SECOND // self._rate, self.wait // 2)  # a frame may start the wait so much before `due`
        if now < due - jitter + self.wait:
            return due - jitter + self.wait
        first = self.first_arrival(slot_at(self.next))
        start = due if first is None or first < due - jitter else first
        for number in range(self.next + 1, self.next + _LOOK_AHEAD):
            due = slot_time(number, self._rate) + self.offset
            if start + self.wait <= now or start <= due - jitter:
                break
            first = self.first_arrival(slot_at(number))
            if first is not None:
                start = min(start, due if first < due - jitter else first)
        return start + self.wait


class _Roles:
    """Which inputs of a window lead, which are awaited, and which are not used."""

    def __init__(
        self, timings: Sequence[InputTiming], standings: Sequence[Standing], look_ahead: int
    ) -> None:
        pairs = list(zip(timings, standings, strict=True))
        leaders = [timing for timing, standing in pairs if standing is Standing.LEADS]
        self.leading: Indices = np.array([timing.index for timing in leaders], np.intp)
        self.awaited = [
            timing for timing, standing in pairs if standing <= Standing.AWAITED and timing.connected
        ]
        # A virtual input's frames are made from slots that have left another window, so their time has come.
        self.awaits_a_leader = any(t.connected for t in leaders) or any(t.is_derived for t in self.awaited)
        self.wrong_places = [place for place, standing in enumerate(standings) if standing is Standing.WRONG]
        self._indices: Indices = np.array([timing.index for timing in self.awaited], np.intp)
        self._strides = np.array([timing.stride for timing in self.awaited], np.int64)
        self._has_slower = bool((self._strides > 1).any())
        self._ordered = [timing for timing in self.awaited if timing.is_ordered]
        self._interpolated = [timing for timing in self.awaited if 1 < timing.stride <= look_ahead + 1]

    def owing(self, number: int, horizon: int) -> Indices:
        """A slower input owes nothing between its own instants; an ordered one, no slot it has passed."""
        owing = self._indices[number % self._strides == 0] if self._has_slower else self._indices
        if passed := [timing.index for timing in self._ordered if 0 < timing.newest - number <= horizon]:
            owing = owing[~np.isin(owing, passed)]
        return owing

    def needs_a_later_frame(self, number: int) -> bool:
        """Between a slower input's instants, interpolation needs that input's next frame."""
        return any(number % timing.stride and timing.newest < number for timing in self._interpolated)

"""Whose time an output follows. docs/alignment.md states the same rules for the operator.

Everything here is an *offset*: the monotonic time minus a stamp (`pace.py`). A right stamp can arrive late
but never early, so a right input's offset is that of a right host plus its latency. Two questions are
answered for each output, from its own inputs:

1. **Which time is right?** The host's, while a synchronised input agrees with it. Otherwise that of the
   largest group of synchronised inputs. An input that is far from that time is wrong.
2. **Who starts the wait?** The promptest inputs, if the host shows that they are prompt and not early.
   Otherwise the middle one, because an input that is a little ahead looks just like a quick one. The frames
   of an input that is earlier than that are kept for their slots, so nobody loses a frame.

The functions keep no state, and look at no clock.
"""

from bisect import bisect_right
from collections.abc import Sequence
from enum import Enum, IntEnum, auto
from typing import NamedTuple

from c37118.timing import SECOND
from pdcd.alignment.pace import InputClock

# An input agrees with the host if its frames come at most so early, and at most so late.
_MOST_EARLY = 3 * SECOND
_MOST_LATE = 6 * SECOND  # the inputs of one group may be as far apart, or as far as the wait
_SLIGHTLY_EARLY = SECOND // 4  # what a host that keeps good time may still be off by
_PROMPT = range(-SECOND // 20, SECOND // 2)  # the latency of a right PMU on an ordinary link
_FAR_BEHIND = 60 * SECOND  # an input that has never been nearer than this is not just late
_HOPELESS = 2 * SECOND  # beyond the wait; slots do not wait for an input that is so late
_LONG_TIME = 30 * SECOND
_SILENT_AFTER = 3 * SECOND // 2  # and two of its own intervals
_PROBATION = 3 * SECOND  # that a jump must last to become the input's pace
_CONFIRMING_FRAMES = 3
_LONGEST_PAUSE = 3 * SECOND // 2  # an output that would have to stand still for longer steps back


class Host(NamedTuple):
    """This machine's clock."""

    offset: int  # the monotonic time minus its UTC
    is_disciplined: bool = False  # the kernel says that NTP or PTP keeps it right
    earliest: int | None = None  # a lower offset is certainly early; None unless an input confirms the host

    def agrees_with(self, offset: int) -> bool:
        """Return whether a right input could have this offset, if the host is right to a few seconds."""
        return -_MOST_EARLY <= offset - self.offset <= _MOST_LATE

    def convicts(self, offset: int) -> bool:
        """Return whether frames with this offset certainly come before their own stamps."""
        return self.earliest is not None and offset < self.earliest


class Authority(Enum):
    """What an output's time rests on."""

    NOTHING_YET = auto()  # none of its own inputs has had a say
    HOST = auto()
    INPUTS = auto()
    UNSYNCHRONISED = auto()


class Standing(IntEnum):
    """What an input counts for in one output, from the most to the least."""

    LEADS = 0  # its frame starts a slot's wait
    AWAITED = 1  # it is a little early or unsynchronised, or has not been heard
    NOT_AWAITED = 2  # its frames are used if they come in time, which they do not
    WRONG = 3  # its frames are not used


class OutputTime(NamedTuple):
    """The result of an election. Its numbers are offsets, but for `elected_at`."""

    authority: Authority
    offset: int  # a slot is due at its stamp plus this
    leads_from: int
    earliest: int  # an input outside these two has a wrong clock
    latest: int
    elected_offset: int  # `offset` as at the last election in which an input had a say
    elected_at: int
    unsynchronised_lead: bool = False  # because no synchronised input is heard
    is_absolute: bool = False  # waits count from the stamps, by the host's clock


def by_host_alone(host: Host, now: int) -> OutputTime:
    """Return the time of an output that has nothing else to follow yet."""
    offset = host.offset
    return OutputTime(
        Authority.NOTHING_YET, offset, offset, offset - _MOST_EARLY, offset + _FAR_BEHIND, offset, now
    )


def confirmed(host: Host, clocks: Sequence[InputClock], now: int) -> Host:
    """Return the host with `earliest` set, if a synchronised input of any output shows that it is not behind.

    A slow input can hide a host that is a little behind. So a frame that is only a little early is held
    against its input only if the host is disciplined too.
    """
    latencies = [clock.pace - host.offset for clock in clocks if _vouches(clock, now, at_once=False)]
    if host.is_disciplined and any(latency in _PROMPT for latency in latencies):
        return host._replace(earliest=host.offset - _SLIGHTLY_EARLY)
    if any(-_SLIGHTLY_EARLY <= latency <= _MOST_LATE for latency in latencies):
        return host._replace(earliest=host.offset - _MOST_EARLY)
    return host._replace(earliest=None)


def _vouches(clock: InputClock, now: int, at_once: bool) -> bool:
    """Its word outlasts its silence, since the host's clock does not go wrong when a link fails."""
    if clock.synchronised_at is None or now - clock.synchronised_at > _LONG_TIME:
        return False
    return at_once or clock.has_vote


def _is_heard(clock: InputClock, now: int, at_once: bool) -> bool:
    if not clock.offsets or not (at_once or clock.has_vote):
        return False
    return now - clock.pace_heard_at <= _SILENT_AFTER + 2 * SECOND * clock.stride // clock.rate


def elect(previous: OutputTime, clocks: Sequence[InputClock], wait: int, host: Host, now: int) -> OutputTime:
    """Return the time of an output with these inputs."""
    at_once = previous.authority is Authority.NOTHING_YET
    heard = [clock for clock in clocks if _is_heard(clock, now, at_once)]
    voters = [clock for clock in heard if clock.is_synchronised and not host.convicts(clock.recent_offset)]
    unsynchronised = [clock for clock in heard if not clock.is_synchronised]
    anchors = [c.pace for c in clocks if host.agrees_with(c.pace) and _vouches(c, now, at_once)]
    if anchors:
        earliest = max(anchors) - _MOST_LATE if host.earliest is None else host.earliest
        latest_voter = host.offset + _MOST_LATE + wait
        # While an input that is not early vouches for the host, one that is early has no vote on the pace.
        not_early = host.offset - _SLIGHTLY_EARLY
        first_voter = not_early if max(anchors) >= not_early else earliest
        voters = [c for c in voters if c.recent_offset >= first_voter and c.pace <= latest_voter]
        bounds = (earliest, host.offset + _FAR_BEHIND)
        if voters:
            return _paced_by(voters, Authority.HOST, bounds, wait, host, now)
        if not host.agrees_with(previous.elected_offset):
            previous = by_host_alone(host, now)
        previous = previous._replace(authority=Authority.HOST, earliest=bounds[0], latest=bounds[1])
    elif voters:
        return _by_majority(voters, Authority.INPUTS, previous, wait, host, now)
    elif unsynchronised and _has_nothing_else(previous, len(unsynchronised) == len(clocks), now):
        agreeing = [clock for clock in unsynchronised if host.agrees_with(clock.pace)]
        elected = _by_majority(
            agreeing or unsynchronised, Authority.UNSYNCHRONISED, previous, wait, host, now
        )
        return elected._replace(unsynchronised_lead=True)
    if host.convicts(previous.elected_offset) and previous.authority is not Authority.UNSYNCHRONISED:
        previous = by_host_alone(host, now)._replace(authority=Authority.HOST)
    return _held(previous, unsynchronised, wait)


def _has_nothing_else(previous: OutputTime, are_all_unsynchronised: bool, now: int) -> bool:
    if previous.authority is Authority.UNSYNCHRONISED or now - previous.elected_at > _LONG_TIME:
        return True
    return previous.authority is Authority.NOTHING_YET and are_all_unsynchronised


def _by_majority(
    voters: Sequence[InputClock], authority: Authority, previous: OutputTime, wait: int, host: Host, now: int
) -> OutputTime:
    """Follow the largest group. Of equal groups, follow the one that is nearest to the present time."""
    ordered = sorted(voters, key=lambda clock: clock.pace)
    paces = [clock.pace for clock in ordered]
    width = max(_MOST_LATE, wait)
    ends = [bisect_right(paces, pace + width) for pace in paces]
    start = max(range(len(paces)), key=lambda n: (ends[n] - n, -abs(paces[n] - previous.offset)))
    group = ordered[start : ends[start]]
    middle = group[len(group) // 2].pace
    return _paced_by(group, authority, (middle - width, middle + _FAR_BEHIND), wait, host, now)


def _paced_by(
    voters: Sequence[InputClock],
    authority: Authority,
    bounds: tuple[int, int],
    wait: int,
    host: Host,
    now: int,
) -> OutputTime:
    offsets = [clock.recent_offset for clock in voters]
    if any(offset - host.offset in _PROMPT for offset in offsets):
        leads_from = host.offset + _PROMPT.start
    else:
        leads_from = sorted(offsets)[len(offsets) // 2] - max(wait // 2, _SLIGHTLY_EARLY // 5)
    offset = min(clock.typical_offset for clock in voters if clock.recent_offset >= leads_from)
    return OutputTime(authority, offset, leads_from, *bounds, offset, now)


def _held(previous: OutputTime, unsynchronised: Sequence[InputClock], wait: int) -> OutputTime:
    """With no voter, the time runs on. An unsynchronised input can delay the output, but not hurry it."""
    base = previous.elected_offset
    leads_from = min(previous.leads_from, base - _SLIGHTLY_EARLY)
    offsets = [
        c.typical_offset for c in unsynchronised if leads_from <= c.recent_offset <= base + _MOST_LATE + wait
    ]
    return previous._replace(
        offset=min(offsets, default=base), leads_from=leads_from, unsynchronised_lead=True
    )


def as_absolute(time: OutputTime, host: Host, now: int) -> OutputTime:
    """Return the time for `wait_mode = "absolute"`. A host that the inputs contradict times no wait."""
    is_anchored = time.authority is Authority.HOST and time.elected_at == now
    if is_anchored or host.agrees_with(time.elected_offset):
        return time._replace(offset=host.offset, is_absolute=True)
    return time._replace(is_absolute=False)


def standing_of(clock: InputClock, time: OutputTime, wait: int, host: Host, now: int) -> Standing:
    """Return what an input counts for in an output with this time."""
    if not clock.offsets:
        return Standing.AWAITED
    offset = clock.recent_offset
    if clock.is_synchronised and host.convicts(offset):
        return Standing.WRONG
    if offset < time.earliest or clock.pace > time.latest:
        # One that agrees with the host is about to anchor the time, and is not wrong meanwhile.
        return Standing.NOT_AWAITED if clock.is_synchronised and host.agrees_with(offset) else Standing.WRONG
    if offset > time.offset + wait + _HOPELESS or clock.jump_length > _PROBATION:
        return Standing.NOT_AWAITED
    if offset >= time.leads_from and (clock.is_synchronised or time.unsynchronised_lead):
        return Standing.LEADS
    return Standing.AWAITED


def is_new_pace(clock: InputClock, is_wrong: bool, says_synchronised: bool, host: Host, now: int) -> bool:
    """Return whether an input's jump is to be believed from now on.

    `is_wrong` is the verdict on its old pace, and `says_synchronised` is the word of its newest frame.
    """
    jump = clock.jump
    assert jump is not None
    old_latency, new_latency = clock.pace - host.offset, jump.offset - host.offset
    has_locked = says_synchronised and not clock.is_synchronised
    may_be_route = jump.follows_new_route and jump.offset < clock.pace and host.agrees_with(jump.offset)
    if has_locked or (may_be_route and new_latency >= -_SLIGHTLY_EARLY):
        return True
    if jump.frames < _CONFIRMING_FRAMES:
        return False
    was_far_off = not -_MOST_EARLY <= old_latency <= 2 * _MOST_LATE
    is_put_right = was_far_off and host.earliest is not None and host.agrees_with(jump.offset)
    if is_wrong or is_put_right or not clock.is_steady(jump.since):
        return True
    leaves_the_host = host.agrees_with(clock.pace) and (
        abs(new_latency) > abs(old_latency) or new_latency < -_SLIGHTLY_EARLY <= old_latency
    )
    is_explained = clock.jumps_to_former_pace or may_be_route
    return clock.jump_length >= (_LONG_TIME if leaves_the_host and not is_explained else _PROBATION)


def must_step_back(
    sent_offset: int, time: OutputTime, accepted: Sequence[InputClock], host: Host, now: int
) -> bool:
    """Return whether an output has run so far ahead that it must repeat stamps. Otherwise it can pause.

    `sent_offset` is the monotonic time minus the newest stamp that it has sent. An output that only has to
    wait for slower inputs, or for a backlog, has not run ahead: the host, or an input's pace, is as far on.
    """
    if time.offset - sent_offset <= _LONGEST_PAUSE:
        return False
    paces = [
        c.pace
        for c in accepted
        if c.offsets and c.pace >= time.earliest and now - c.pace_heard_at < _LONG_TIME
    ]
    if time.authority is Authority.HOST:
        paces.append(host.offset)
    return all(pace - sent_offset > _LONGEST_PAUSE for pace in paces)

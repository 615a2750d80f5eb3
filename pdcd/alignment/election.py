"""Decides which inputs' time the concentrator follows, so that no single wrong clock can move it.

An input's *offset* is its frames' arrival, on the monotonic clock, minus their time stamp.
Inputs with about the same offset agree with each other. The host's offset is that of a frame
stamped by the host's clock that arrives at once.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence

_HOST_VOTES = 1.5  # enough to settle a tie or outvote one input, but not two
_PLAUSIBLE_DELAY = range(-20_000_000, 500_000_000)  # ns, if both the input's clock and the host's are right
_LEAST_WINDOW = 50_000_000  # ns
_SURELY_AHEAD = 750_000_000  # ns; no two classes of PMU differ by so much in their reporting delay
_FROM_THE_FUTURE = 50_000_000  # ns


def elect_clock(offsets: Sequence[int], host: int, current: int | None, spread: int) -> list[int]:
    """The offsets of the largest group on one clock, in order. The host's clock votes too.

    The current offset stays a candidate when its inputs have left it; if it wins, the group is empty.
    """
    ordered = sorted(offsets)

    def standing(centre: int) -> tuple[float, int]:
        size = bisect_right(ordered, centre + spread) - bisect_left(ordered, centre - spread)
        return size + _HOST_VOTES * (abs(centre - host) <= spread), -abs(
            centre - (host if current is None else current)
        )

    if ordered and ordered[-1] - ordered[0] <= spread and abs(ordered[0] - host) <= spread:
        return ordered  # the usual case: everyone agrees
    winner = max(ordered if current is None else [*ordered, current], key=standing)
    return ordered[bisect_left(ordered, winner - spread) : bisect_right(ordered, winner + spread)]


def elect_pace(ordered: Sequence[int], host: int, current: int | None, wait: int) -> int:
    """The offset from which one wait serves the most of these inputs."""
    window = max(wait, _LEAST_WINDOW)

    def standing(first: int) -> tuple[float, int]:
        served = bisect_right(ordered, first + window) - bisect_left(ordered, first)
        if first - host in _PLAUSIBLE_DELAY:
            return served + _HOST_VOTES, -first
        return served, -first if current is None else -abs(first - current)

    if ordered[-1] - ordered[0] <= window and ordered[0] - host in _PLAUSIBLE_DELAY:
        return ordered[0]
    return max(ordered, key=standing)


def is_ahead(offset: int, pace: int, host: int) -> bool:
    """Whether an input that is a little ahead of the others has a wrong clock, and is not just quick."""
    if offset - host in _PLAUSIBLE_DELAY:
        return False
    return pace - offset > _SURELY_AHEAD or (
        pace - host in _PLAUSIBLE_DELAY and host - offset > _FROM_THE_FUTURE
    )

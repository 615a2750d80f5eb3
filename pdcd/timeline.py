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


def elect_offset(offsets: Sequence[int], host: int, current: int | None, spread: int, wait: int) -> int:
    """The offset to follow. First the largest group on one clock, then the most of it that one wait serves.

    The host's clock votes too. The current offset stays a candidate when its inputs have left it.
    """
    ordered = sorted(offsets)

    def group(centre: int) -> list[int]:
        return ordered[bisect_left(ordered, centre - spread) : bisect_right(ordered, centre + spread)]

    def clock_standing(centre: int) -> tuple[float, int]:
        size = bisect_right(ordered, centre + spread) - bisect_left(ordered, centre - spread)
        return size + _HOST_VOTES * (abs(centre - host) <= spread), -abs(centre - (current or host))

    def pace_standing(first: int) -> tuple[float, int]:
        served = bisect_right(ordered, first + max(wait, _LEAST_WINDOW)) - bisect_left(ordered, first)
        if first - host in _PLAUSIBLE_DELAY:
            return served + _HOST_VOTES, -first
        return served, -first if current is None else -abs(first - current)

    winner = max(ordered if current is None else [*ordered, current], key=clock_standing)
    return max(group(winner), key=pace_standing, default=winner)

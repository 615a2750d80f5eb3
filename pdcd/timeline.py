"""Decides which inputs' time the concentrator follows, so that no single wrong clock can move it.

An input's *offset* is its frames' arrival, on the monotonic clock, minus their time stamp.
Inputs with about the same offset agree with each other. The host's offset is that of a frame
stamped by the host's clock that arrives at once.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence

_HOST_VOTES = 1.5  # enough to settle a tie or outvote one input, but not two


def elect_offset(offsets: Sequence[int], host: int, current: int | None, spread: int) -> int:
    """The offset to follow: that of the largest group within `spread`, with the host as a voter.

    The current offset stays a candidate when its inputs have left it, and wins ties.
    """
    ordered = sorted(offsets)

    def group(centre: int) -> tuple[int, int]:
        return bisect_left(ordered, centre - spread), bisect_right(ordered, centre + spread)

    def standing(centre: int) -> tuple[float, int]:
        first, end = group(centre)
        votes = end - first + _HOST_VOTES * (abs(centre - host) <= spread)
        return votes, -abs(centre - (host if current is None else current))

    winner = max(ordered if current is None else [*ordered, current], key=standing)
    members = ordered[slice(*group(winner))]
    if not members:
        return winner
    if abs(winner - host) <= spread:  # the promptest member, but not one stamped in the future
        return min(members, key=lambda offset: abs(offset - host))
    return members[(len(members) - 1) // 2]

"""Time stamps and the reporting grid, in integers only.

A rate is DATA_RATE as on the wire: frames per second, or seconds per frame when negative.
Slot 0 is 1970-01-01T00:00Z. Slow rates count from the full hour, which is the same grid
whenever the period divides an hour.
"""

import math

SECOND = 1_000_000_000  # ns


def _divide_rounding(dividend: int, divisor: int) -> int:
    return (2 * dividend + divisor) // (2 * divisor)


def join_time(soc: int, fracsec: int, time_base: int) -> int:
    """Return the nanoseconds since 1970 that a frame's SOC and FRACSEC stand for."""
    return soc * SECOND + _divide_rounding(fracsec * SECOND, time_base)


def split_time(time_ns: int, time_base: int) -> tuple[int, int]:
    """Return the SOC and FRACSEC nearest to a time. FRACSEC is always below the time base."""
    return divmod((time_ns * time_base + SECOND // 2) // SECOND, time_base)


def nearest_slot(time_ns: int, rate: int) -> int:
    """Return the number of the reporting instant nearest to a time."""
    if rate > 0:
        return _divide_rounding(time_ns * rate, SECOND)
    return _divide_rounding(time_ns, -rate * SECOND)


def slot_time(slot: int, rate: int) -> int:
    """Return the time of a reporting instant, in nanoseconds since 1970."""
    if rate > 0:
        return _divide_rounding(slot * SECOND, rate)
    return slot * -rate * SECOND


def describe_rate(rate: int) -> str:
    """Return a rate in words, such as "50 frames/s" or "one frame in 5 s"."""
    return f"{rate} frames/s" if rate > 0 else f"one frame in {-rate} s"


def nearest_second(time_ns: int) -> int:
    """Return the whole second nearest to a time, in nanoseconds since 1970."""
    return (time_ns + SECOND // 2) // SECOND * SECOND


def stride_of(own_rate: int, rate: int) -> int:
    """Return how many slots at `rate` lie from one instant that a stream shares with that grid to the next.

    On a grid of 50 frames/s, a stream of 10 frames/s has stride 5. So has a stream of 30 frames/s,
    because only every third of its instants is on the grid.
    """
    return -own_rate * rate if own_rate < 0 else rate // math.gcd(rate, own_rate)

"""How long to wait before dialling again."""

FIRST_DELAY = 0.25  # s
LONGEST_DELAY = 5.0  # s


def next_delay(delay: float | None) -> float:
    """Return the seconds to wait: twice the last delay up to the limit, or the first delay after None."""
    return FIRST_DELAY if delay is None else min(2 * delay, LONGEST_DELAY)

"""How long to wait before dialling again."""

FIRST_DELAY, LONGEST_DELAY = 0.25, 5.0  # s


def next_delay(delay: float | None) -> float:
    """None starts the series again."""
    return FIRST_DELAY if delay is None else min(2 * delay, LONGEST_DELAY)

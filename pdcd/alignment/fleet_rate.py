"""The rate of the slots, where the settings give none."""

from collections import Counter
from collections.abc import Iterable

from c37118 import Config

USUAL_RATE = 50
_HIGHEST_RATE = 240


def rate_for(configs: Iterable[Config], present_rate: int) -> int:
    """Return the usual rate if it suits half of the PMUs, and else the commonest among the others.

    The usual rate suits a PMU whose frames all fall on its slots, or that has a frame for each slot. Of
    equally common rates, the present one stays, or else the highest is taken.
    """
    pmus: Counter[int] = Counter()
    for config in configs:
        if 0 < config.rate <= _HIGHEST_RATE:
            pmus[config.rate] += len(config.pmus)
    unsuited = [rate for rate in pmus if USUAL_RATE % rate and rate % USUAL_RATE]
    if 2 * sum(pmus[rate] for rate in unsuited) <= pmus.total():
        return USUAL_RATE
    return max(unsuited, key=lambda rate: (pmus[rate], rate == present_rate, rate))

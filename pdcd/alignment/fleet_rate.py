"""The rate of the slots, where the settings give none."""

from collections import Counter
from collections.abc import Iterable

from c37118 import Config

USUAL_RATE = 50
_HIGHEST_RATE = 240


def rate_for(configs: Iterable[Config], present_rate: int, frames_filled: int) -> int:
    """Return the usual rate if it suits the inputs, and else the rate that most of their PMUs have.

    The usual rate suits an input that leaves none of its slots absent, with gaps of `frames_filled` filled.
    It stays if it suits half of the PMUs; or some, while it loses no frame of the others. Of equally common
    rates, the present one stays, or else the highest is taken.
    """
    pmus: Counter[int] = Counter()
    for config in configs:
        if 0 < config.rate <= _HIGHEST_RATE:
            pmus[config.rate] += len(config.pmus)
    slower = {rate for rate in pmus if USUAL_RATE % rate == 0}
    filled = {rate for rate in slower if USUAL_RATE // rate - 1 <= frames_filled}
    suited = filled | {rate for rate in pmus if rate % USUAL_RATE == 0}
    if suited and (2 * sum(pmus[rate] for rate in suited) >= pmus.total() or set(pmus) <= suited | slower):
        return USUAL_RATE
    return max(pmus, key=lambda rate: (pmus[rate], rate == present_rate, rate), default=present_rate)

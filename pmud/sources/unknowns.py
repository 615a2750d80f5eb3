"""Phase errors that a device has but cannot tell. Each counts as a time error until the settings give it."""

import math
from typing import Literal, NamedTuple

_HIGHEST_CORNER = 20.0  # Hz; an audio input passes at least everything above this


class Unknown(NamedTuple):
    """A phase error that stays in the time error bound until the [[channel]] entries give `key`."""

    key: Literal["skew_us", "angle"]
    error_ns: float
    advice: str  # what is not known, and what to do


def unknown_skew(longest: float) -> Unknown:
    """Return the unknown for inputs that may be sampled up to `longest` seconds from their assumed times."""
    return Unknown(
        "skew_us",
        1e9 * longest,
        f"the skew between the inputs is known only to {1e6 * longest:.0f} µs; measure it with pmud probe "
        "and one signal on all inputs, and give each [[channel]] its skew_us (0 if there is none)",
    )


def unknown_coupling(nominal: int) -> Unknown:
    """Return the unknown for inputs behind a high-pass filter, which advances the mains but not the PPS."""
    return Unknown(
        "angle",
        1e9 * math.atan(_HIGHEST_CORNER / nominal) / (2 * math.pi * nominal),
        "the inputs are AC coupled, which advances the phasors; give each [[channel]] the angle that "
        "pmud probe measures on the PPS channel (or set dc_coupled, for a sound card that is)",
    )

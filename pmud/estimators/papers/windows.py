"""Windows of any real length in samples. Each has an odd number of taps, so its centre is a sample."""

import math

import numpy as np

from pmud.estimators.base import Floats

#: Amplitudes of the cosines. MSD windows have the fastest side-lobe decay, MSL ones the lowest side lobe.
COSINE_SERIES = {
    "rectangle": (1.0,),
    "hann": (1 / 2, 1 / 2),
    "msd3": (3 / 8, 1 / 2, 1 / 8),
    "msd4": (10 / 32, 15 / 32, 6 / 32, 1 / 32),
    "msl2": (0.53836, 0.46164),
    "msl3": (0.4243801, 0.4973406, 0.0782793),
    "msl4": (0.3635819, 0.4891775, 0.1365995, 0.0106411),
    "hamming": (0.54, 0.46),
    "blackman-harris": (0.35875, 0.48829, 0.14128, 0.01168),
}
_KAISER_BETA = 8.0


def places(taps: Floats) -> Floats:
    """Return each tap's distance from the centre, in samples."""
    return np.arange(len(taps), dtype=np.float64) - len(taps) // 2


def box(length: float, centre: float = 0.0, half: int | None = None) -> Floats:
    """Return a rectangular window. A sample at an end is weighted by the share of it that lies inside."""
    half = math.ceil((length - 1) / 2 - 1e-9) if half is None else half
    ends: Floats = np.clip((length + 1) / 2 - np.abs(np.arange(-half, half + 1) - centre), 0, 1)
    return ends


def window(name: str, length: float) -> Floats:
    """Return the named window over `length` samples, which need not be a whole number."""
    ends = box(length)
    if name == "kaiser":
        return np.kaiser(len(ends), _KAISER_BETA)
    series = np.array(COSINE_SERIES[name])
    shape: Floats = np.cos(2 * np.pi * np.outer(places(ends), range(len(series))) / length) @ series
    if shape[0] < 1e-12:  # an end that adds nothing need not be waited for
        return shape[1:-1]
    return shape * ends


def symmetric(name: str, taps: int) -> Floats:
    """Return the named window as filter design has it, with the first and last tap on its very ends."""
    series = np.array(COSINE_SERIES[name])
    shape: Floats = np.cos(np.outer(np.linspace(-np.pi, np.pi, taps), range(len(series)))) @ series
    return shape


def triangle(half_length: float) -> Floats:
    """Return a triangle that falls from 1 at the centre to 0 at `half_length` samples on each side."""
    half = math.ceil(half_length - 1 - 1e-9)
    return 1 - np.abs(np.arange(-half, half + 1)) / half_length


def cascade(first: Floats, second: Floats) -> Floats:
    """Return the taps of two filters in series."""
    from scipy.signal import convolve

    joined: Floats = convolve(first, second)
    return joined

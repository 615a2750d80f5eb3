"""What a free-running ADC records, from closed forms."""

import numpy as np
from scipy.special import erf

SECOND = 10**9
EPOCH = 1_800_000_000  # 2027-01-15T08:00:00Z


def true_times(seconds, rate, ppm=50.0, drift_ppm_per_s=0.0, wander_ppm=0.0, start=0.3):
    """Seconds after EPOCH at which the samples are really taken."""
    own = np.arange(round(seconds * rate)) / rate
    gained = (
        ppm * own
        + drift_ppm_per_s * own**2 / 2
        - wander_ppm * 60 / (2 * np.pi) * np.cos(2 * np.pi * own / 60)
    )
    return start + own - 1e-6 * (gained - gained[0])


def pulses(time, rate, edges, width=0.1):
    """Each rises through half its height at its edge, behind a Gaussian filter one sample wide."""
    line = np.zeros(len(time))
    for edge in edges:
        near = slice(*time.searchsorted([edge - 0.01, edge + width + 0.01]))
        scaled = (time[near] - edge) * rate / np.sqrt(2)
        line[near] += (erf(scaled) - erf(scaled - width * rate / np.sqrt(2))) / 2
    return line


def claimed_bound(stat):
    """Seconds, from STAT bits 8-6."""
    code = np.asarray(stat).astype(int) >> 6 & 7
    return np.where(code == 7, np.inf, 10.0 ** (code - 8))

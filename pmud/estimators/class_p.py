"""Class P: two-cycle Taylor-Fourier filters, tuned to the signal's frequency.

Within the window, the phasor is taken to be a parabola in time. Three filters measure its value, slope and
curvature, and have nulls at DC, at each harmonic and at the fundamental's image. A window this short rejects
those only at the nulls, which move with the frequency. So a set of filters is designed for every 0.25 Hz
within 8 Hz of nominal, and the kernel tunes itself among them.
"""

import math
from functools import lru_cache

import numpy as np

from pmud.estimators.base import Floats, Task
from pmud.estimators.filter_bank import GAIN_POINTS, Design, FilterBank

_REACH = 8.0  # Hz; short of 10, so that a 60 Hz signal is never a good 50 Hz measurement
_SPACING = 0.25  # Hz between filters; the kernel blends neighbours
_HIGHEST_HARMONIC = 50
_USABLE_BAND = 0.45  # of the sample rate; an anti-alias filter leaves nothing above it
_TAPER = (1.0, 1.0, 0.5)  # power of the cosine taper for each derivative; a flatter one passes less noise
# How far a harmonic's null may give way. It matters only where aliases crowd together at low sample rates.
_SLACK = 1e-7


def look_ahead(nominal: int, rate: int) -> float:
    """Return the seconds of signal needed after a report's instant, which is one nominal cycle."""
    return 1 / nominal


def build(task: Task) -> FilterBank:
    """Return the class P estimator for a task. Its filters do not depend on the reporting rate."""
    return FilterBank(design(task.nominal, task.sample_rate), task)


@lru_cache(maxsize=4)
def design(nominal: int, sample_rate: float) -> Design:
    """Return the filters for every carrier. The result is cached and shared, so do not change it."""
    # The instant may lie half a sample before the centre, and the last sample must stay within a cycle of it.
    half = math.floor(sample_rate / nominal - 0.5)
    steps = round(_REACH / _SPACING)
    carriers = nominal + _SPACING * np.arange(-steps, steps + 1)
    prototypes = np.array([_prototypes(half, sample_rate, carrier) for carrier in carriers])
    turn = 2 * np.pi * np.outer(np.linspace(0, _REACH, GAIN_POINTS), np.arange(half + 1) / sample_rate)
    phasor_taps = prototypes[steps, 0]
    return Design(carriers, prototypes, _REACH, 2 * np.cos(turn) @ phasor_taps - phasor_taps[0])


def _prototypes(half: int, sample_rate: float, carrier: float) -> Floats:
    """Return the taps of least tapered energy that measure each derivative and null everything else.

    After demodulation, DC and the harmonics lie at multiples of the carrier. The fundamental's
    image lies at twice the carrier and is as large and as lively as the signal, so it gets a
    triple null: that is what lets one phase do as well as three.
    """
    from scipy.linalg import solve

    span = (half + 1) / sample_rate
    time = np.arange(half + 1) / (half + 1)  # in units of `span`
    count = np.where(time == 0, 1.0, 2.0)  # how often each kept tap occurs in the whole filter
    orders = np.arange(1, min(_HIGHEST_HARMONIC, int(_USABLE_BAND * sample_rate / carrier)) + 2)
    turn = 2 * np.pi * carrier * span * np.outer(orders, time)
    cosines, sines = np.cos(turn), np.sin(turn)
    even_image = [cosines[1], time * sines[1], time**2 * cosines[1]]
    odd_image = [sines[1], time * cosines[1], time**2 * sines[1]]
    # For each derivative: the rows to meet exactly, which of them is not 0, its value, and the harmonics.
    problems = (
        ([time**0, *even_image], 0, 1.0, cosines),
        ([time, *odd_image], 0, 1 / span, sines),
        ([time**0, time**2, *even_image], 1, 2 / span**2, cosines),
    )
    prototypes = np.empty((3, half + 1))
    for derivative, (exact, moment, value, harmonics) in enumerate(problems):
        rows = np.vstack([*exact, np.delete(harmonics, 1, axis=0)])
        taper = np.cos(np.pi / 2 * time) ** _TAPER[derivative]
        gram = (rows * count * taper) @ rows.T
        gram += np.diag((np.arange(len(rows)) >= len(exact)) * _SLACK * half)
        wanted = value * (np.arange(len(rows)) == moment)
        prototypes[derivative] = taper * (solve(gram, wanted, assume_a="sym") @ rows)
    return prototypes

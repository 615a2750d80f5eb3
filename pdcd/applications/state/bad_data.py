"""The chi-square test, and which measurements are to blame when it fails.

With right measurements, the sum of the squared residuals, in sigmas, follows a chi-square distribution. A
much larger sum shows bad data. To find it, each *explanation* is weighed: one wrong measurement, a PMU's
wrong clock, or all of a PMU's currents reversed. An explanation is a pattern of errors. Its *strength* is
what that pattern would add to the sum, and its *gain* is what the best multiple of it takes off the sum.
For a single measurement, the gain is the square of the textbook's normalised residual.
"""

from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import chdtri

from c37118.row import Values
from pdcd.applications.state.least_squares import Numbers
from pdcd.model.arrays import Integers, Mask

_BEYOND_CHANCE = 1e-9
_INVISIBLE = 1e-9  # a strength below which a residual is only rounding
_CANDIDATES = 40  # single measurements whose gain is computed exactly
_PMUS_TRIED = 8
#: An explanation that takes nearly as much off the sum of squares may be the true one: 3 sigmas.
_TIE = 9.0


class Limits(NamedTuple):
    """When a frame has bad data, and when a measurement is removed for it."""

    confidence: float = 0.99  # of the chi-square test
    residual: float = 6.0  # the least normalised residual of a culprit

    def fails(self, chi_square: float, degrees: int) -> bool:
        """Return whether a sum of squares is too large for its degrees of freedom."""
        return degrees > 0 and chi_square > _quantile(degrees, 1 - self.confidence)


def is_beyond_chance(chi_square: float, degrees: int) -> bool:
    """Return whether a sum of squares is NaN, or so large that noise gives it once in 10^9 frames."""
    return degrees > 0 and not chi_square <= _quantile(degrees, _BEYOND_CHANCE)


@lru_cache(maxsize=256)
def _quantile(degrees: int, tail: float) -> float:
    return float(chdtri(degrees, tail))


class Fit(Protocol):
    """A solver for one set of measurements. Residuals and errors are in units of each measurement's sigma."""

    degrees: int  # of freedom

    @property
    def redundancies(self) -> Values:
        """The strength of an error in each single measurement: 0 if it is critical, and at most 1."""

    def fit(self, measured: Numbers) -> tuple[Numbers, Numbers, float]:
        """Return the unknowns, the residuals, and the sum of squares."""

    def strengths(self, errors: Numbers) -> Values:
        """Return what each column of errors would add to the sum of squares."""


class Phasors(NamedTuple):
    """What must be known of each measurement to weigh the faults of a whole PMU."""

    scaled: Numbers  # in sigmas
    owners: Integers
    is_current: Mask


def _rough_gains(fit: Fit, residuals: Numbers) -> Values:
    """Return each single measurement's gain, as far as the fit's estimated redundancies tell it."""
    squares = np.abs(residuals) ** 2 * (fit.redundancies > _INVISIBLE)
    return np.asarray(squares / np.maximum(fit.redundancies, _INVISIBLE))


def suspect_pmus(fit: Fit, residuals: Numbers, owners: Integers) -> list[int]:
    """Return the PMUs with the largest normalised residuals, the worst first."""
    worst = np.argsort(-_rough_gains(fit, residuals))[:_CANDIDATES]
    return list(dict.fromkeys(owners[worst].tolist()))[:_PMUS_TRIED]


def culprits(fit: Fit, residuals: Numbers, limit: float, phasors: Phasors | None = None) -> list[int]:
    """Return the measurements of the best explanation, and of all that cannot be told from it.

    There are none if the best normalised residual is below `limit`. With `phasors`, wrong clocks and
    reversed currents are weighed too.
    """
    rough_gains = _rough_gains(fit, residuals)
    singles = np.argsort(-rough_gains)[:_CANDIDATES]
    singles = singles[rough_gains[singles] > 0.3 * rough_gains.max()]
    if not len(singles):
        return []
    # A column for each explanation: the single measurements, then the clocks, then the reversals.
    errors = np.zeros((len(residuals), len(singles)), residuals.dtype)
    errors[singles, np.arange(len(singles))] = 1
    if phasors:
        is_own = phasors.owners[:, np.newaxis] == suspect_pmus(fit, residuals, phasors.owners)
        all_phasors = phasors.scaled[:, np.newaxis] * is_own
        errors = np.hstack([errors, all_phasors, all_phasors * phasors.is_current[:, np.newaxis]])
    strengths = np.maximum(fit.strengths(errors), _INVISIBLE)
    multiples = errors.conj().T @ residuals / strengths
    gains = np.abs(multiples) ** 2 * strengths

    # A clock's error must be mended by a pure turn, and a reversal by a factor of -1, within the noise.
    turns, reversals = (1 - multiples[len(singles) :]).reshape(2, -1)
    misfits = np.concatenate([np.zeros(len(singles)), np.abs(np.abs(turns) - 1), np.abs(reversals + 1)])
    gains *= misfits < np.minimum(0.9, 0.002 + 4 / np.sqrt(strengths))
    if gains.max() < limit**2:
        return []
    is_likely = gains > max(gains.max() - _TIE, gains.max() / 2)
    return list(np.flatnonzero(errors[:, is_likely].any(axis=1)).tolist())

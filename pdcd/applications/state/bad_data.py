"""The chi-square test, and which measurements are to blame when it fails."""

from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import chdtri

from c37118.layout import Values
from pdcd.applications.state.least_squares import Numbers
from pdcd.model.arrays import Integers, Mask

MOST_ROUNDS = 10
_BEYOND_CHANCE = 1e-9
_INVISIBLE = 1e-9  # a strength below which a residual is only rounding
_CANDIDATES = 40
_PMUS_TRIED = 8
#: An explanation that takes nearly as much off the sum of squares may be the true one: 3 sigmas.
_TIE = 9.0


class Limits(NamedTuple):
    confidence: float = 0.99
    residual: float = 6.0

    def fails(self, chi_square: float, degrees: int) -> bool:
        return degrees > 0 and chi_square > _quantile(degrees, 1 - self.confidence)


def is_beyond_chance(chi_square: float, degrees: int) -> bool:
    return degrees > 0 and not chi_square <= _quantile(degrees, _BEYOND_CHANCE)


@lru_cache(maxsize=256)
def _quantile(degrees: int, tail: float) -> float:
    return float(chdtri(degrees, tail))


class Fit(Protocol):
    degrees: int

    @property
    def redundancies(self) -> Values: ...
    def fit(self, measured: Numbers) -> tuple[Numbers, Numbers, float]: ...
    def strengths(self, errors: Numbers) -> Values: ...


class Phasors(NamedTuple):
    """What lets faults of a whole PMU be weighed."""

    scaled: Numbers  # in sigmas
    owners: Integers
    is_current: Mask


def _roughly_normalised(fit: Fit, residuals: Numbers) -> Values:
    squares = np.abs(residuals) ** 2 * (fit.redundancies > _INVISIBLE)
    return np.asarray(squares / np.maximum(fit.redundancies, _INVISIBLE))


def suspect_pmus(fit: Fit, residuals: Numbers, owners: Integers) -> list[int]:
    """Those with the largest normalised residuals, the worst first."""
    worst = np.argsort(-_roughly_normalised(fit, residuals))[:_CANDIDATES]
    return list(dict.fromkeys(owners[worst].tolist()))[:_PMUS_TRIED]


def culprits(fit: Fit, residuals: Numbers, limit: float, phasors: Phasors | None = None) -> list[int]:
    """The row with the largest normalised residual, and all that cannot be told from it.

    A wrong clock, which turns all of a PMU's phasors, and a reversal of all its currents are weighed too.
    """
    rough = _roughly_normalised(fit, residuals)
    singles = np.argsort(-rough)[:_CANDIDATES]
    if not len(singles := singles[rough[singles] > 0.3 * rough.max()]):
        return []
    errors = np.zeros((len(residuals), len(singles)), residuals.dtype)
    errors[singles, np.arange(len(singles))] = 1
    if phasors:
        is_own = phasors.owners[:, np.newaxis] == suspect_pmus(fit, residuals, phasors.owners)
        whole = phasors.scaled[:, np.newaxis] * is_own
        errors = np.hstack([errors, whole, whole * phasors.is_current[:, np.newaxis]])
    strengths = np.maximum(fit.strengths(errors), _INVISIBLE)
    sizes = errors.conj().T @ residuals / strengths
    gains = np.abs(sizes) ** 2 * strengths
    turns, reversals = (1 - sizes[len(singles) :]).reshape(2, -1)  # the factors that would mend them
    misfits = np.concatenate([np.zeros(len(singles)), np.abs(np.abs(turns) - 1), np.abs(reversals + 1)])
    gains *= misfits < np.minimum(0.9, 0.002 + 4 / np.sqrt(strengths))
    if gains.max() < limit**2:
        return []
    is_likely = gains > max(gains.max() - _TIE, gains.max() / 2)
    return list(np.flatnonzero(errors[:, is_likely].any(axis=1)).tolist())

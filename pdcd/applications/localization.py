"""Whether an event is local, wide-spread, or more likely a fault of some PMUs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from c37118.layout import Values
from pdcd.model.arrays import Mask
from pdcd.settings.applications import EventSettings

SCOPES = LOCAL, WIDE, FAULT = ("local", "wide-spread", "suspected-fault")
_ALIKE = 0.9  # correlation at which PMUs of no known substation count as being in one
_UNMOVED = 0.1  # of the largest peak


class Evidence(NamedTuple):
    """For each PMU."""

    healthy: Mask
    excited: Mask
    peaks: Values
    excesses: Values  # what is left of each peak without the signal's usual level
    likeness: Values  # correlation with the PMU of the largest peak


class Verdict(NamedTuple):
    scope: str
    pmus: list[int]  # those that it lies at; or, if wide-spread, all in excursion
    strong: int  # the thesis's N2


def localize(
    evidence: Evidence, substations: Sequence[str], settings: EventSettings, is_shared: bool
) -> Verdict:
    """The thesis's rule, but a PMU that moves as much counts even if it stays below its own threshold.

    A signal that `is_shared` by the whole grid, as frequency is, cannot move at one PMU alone.
    """
    healthy, excited, peaks, excesses, likeness = evidence
    sites = np.array([name or f"\0{number}" for number, name in enumerate(substations)], object)

    def count(pmus: Mask) -> int:
        return len(set(sites[pmus])) if settings.count_by == "substation" else int(pmus.sum())

    def found(scope: str, pmus: Mask) -> Verdict:
        strong = excited & (peaks >= settings.peak_share * peaks[excited].max())
        return Verdict(scope, np.flatnonzero(pmus).tolist(), count(strong))

    largest = excesses[excited].max()
    moved = healthy & (excesses >= settings.peak_share * largest)
    few, is_one_site = max(1.0, settings.few_share * count(healthy)), len(set(sites[moved])) == 1
    if count(moved) > max(few, settings.local_share * count(excited)) and not (
        is_one_site and len(set(sites[healthy])) > 1
    ):
        return found(WIDE, excited | moved)
    if count(excited) > few:
        return found(LOCAL, moved)
    is_known = np.array(list(map(bool, substations)))
    if not is_one_site and (is_known[moved].all() or (likeness[moved] < _ALIKE).any()):
        return found(FAULT, moved)
    beside = healthy & ~moved & (np.isin(sites, sites[moved]) | (is_shared and healthy.sum() > 2))
    is_contradicted = moved.sum() == 1 and beside.any() and excesses[beside].max() < _UNMOVED * largest
    return found(FAULT if is_contradicted else LOCAL, moved)

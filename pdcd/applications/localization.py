"""Whether an event is local, wide-spread, or more likely a fault of some PMUs.

The rule is that of the thesis (Aalam 2023). An event is wide-spread if many PMUs have moved about as far
as the one that moved most. It is local if only a few have, and their neighbours felt it or they share a
substation. If a few unrelated PMUs move and nothing else does, the PMUs themselves are suspected.

Unlike in the thesis, a PMU counts as *moved* by the size of its peak, even if it stays below its own
threshold. Learned thresholds differ from PMU to PMU, so crossing one says little about where an event is.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from c37118.row import Values
from pdcd.model.arrays import Mask
from pdcd.settings.applications import EventSettings

SCOPES = LOCAL, WIDE, FAULT = ("local", "wide-spread", "suspected-fault")
_ALIKE = 0.9  # correlation at which PMUs of no known substation count as being in one
_UNMOVED = 0.1  # of the largest peak


class Evidence(NamedTuple):
    """What each PMU has shown during an event."""

    healthy: Mask  # it could be judged
    excited: Mask  # it was over its threshold
    peaks: Values  # of the statistic
    excesses: Values  # what is left of each peak without the signal's usual level
    likeness: Values  # correlation with the PMU of the largest peak


class Verdict(NamedTuple):
    """Where an event lies."""

    scope: str
    pmus: list[int]  # places in the evidence: those that moved, and if wide-spread also all in excursion
    strong: int  # how many in excursion have a peak near the largest; the thesis's N2


def localize(
    evidence: Evidence, substations: Sequence[str], settings: EventSettings, is_shared: bool
) -> Verdict:
    """Return the verdict on an event. `substations` has each PMU's, or "" where it is not known.

    A signal that `is_shared` by the whole grid, as frequency is, cannot move at one PMU alone.
    """
    healthy, excited, peaks, excesses, likeness = evidence
    # A PMU of no known substation is a site of its own, under a name that no substation can have.
    sites = np.array([name or f"\0{number}" for number, name in enumerate(substations)], object)

    def count_sites(pmus: Mask) -> int:
        return len(set(sites[pmus]))

    def count(pmus: Mask) -> int:
        return count_sites(pmus) if settings.count_by == "substation" else int(pmus.sum())

    def verdict(scope: str, pmus: Mask) -> Verdict:
        strong = excited & (peaks >= settings.peak_share * peaks[excited].max())
        return Verdict(scope, np.flatnonzero(pmus).tolist(), count(strong))

    largest = excesses[excited].max()
    moved = healthy & (excesses >= settings.peak_share * largest)
    few = max(1.0, settings.few_share * count(healthy))
    is_one_site = count_sites(moved) == 1

    have_many_moved = count(moved) > max(few, settings.local_share * count(excited))
    is_one_site_of_several = is_one_site and count_sites(healthy) > 1
    if have_many_moved and not is_one_site_of_several:
        return verdict(WIDE, excited | moved)
    if count(excited) > few:
        return verdict(LOCAL, moved)

    has_substation = np.array([name != "" for name in substations])
    if not is_one_site and (has_substation[moved].all() or (likeness[moved] < _ALIKE).any()):
        return verdict(FAULT, moved)

    # The witnesses are the PMUs that must have seen something too, if the event is real.
    witnesses = healthy & ~moved
    if not (is_shared and healthy.sum() > 2):
        witnesses &= np.isin(sites, sites[moved])
    if moved.sum() == 1 and witnesses.any() and excesses[witnesses].max() < _UNMOVED * largest:
        return verdict(FAULT, moved)
    return verdict(LOCAL, moved)

"""Notices the PMUs whose valid blocks the applications leave out, although a setting would admit them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from c37118.timing import stride_of
from pdcd.applications.backlog import rekeyed
from pdcd.applications.virtual_stat import has_time_flaw
from pdcd.model import quality
from pdcd.model.arrays import Integers, Mask
from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable
from pdcd.settings.applications import AnalyticsSettings
from synchrod.text import listing

_LEAST_S = 1  # of blocks that are left out, with no usable block between them, before a PMU is named
_FORGET_S = 3  # beyond its own interval, after which a PMU that sends no such blocks is not named
_MOST_NAMED = 12


class _Flaw(NamedTuple):
    words: str
    setting: str  # the key of [analytics] that admits it
    is_in: Callable[[Integers], Mask]


_FLAWS = (
    _Flaw("modified (STAT bit 9)", "use_modified", quality.is_modified),
    _Flaw("unsynchronised (STAT bit 13 or 12)", "use_unsynchronised", has_time_flaw),
)


class LeftOut:
    """Counts such blocks. Its arrays are by flaw and PMU."""

    def __init__(self) -> None:
        self._labels: list[str] = []
        self._totals = np.zeros((len(_FLAWS), 0), np.int64)
        self._in_a_row = self._totals.copy()  # since the PMU's last usable block
        self._idle_slots = self._totals.copy()  # since the last such block
        self.follow(SignalList((), 1), (), AnalyticsSettings())

    def follow(self, signals: SignalList, used_pmus: Sequence[int], settings: AnalyticsSettings) -> None:
        """Change to a new list of signals. Only the PMUs that some application uses are counted."""
        old, self._labels = self._labels, [pmu.label for pmu in signals.pmus]
        self._rate = signals.rate
        self._strides = np.array([stride_of(pmu.rate, signals.rate) for pmu in signals.pmus], np.int64)
        is_refused = [[not getattr(settings, flaw.setting)] for flaw in _FLAWS]
        self._is_counted = np.isin(np.arange(len(signals.pmus)), used_pmus) & np.array(is_refused)
        self._totals = rekeyed(self._totals, old, self._labels, 0)
        self._in_a_row = rekeyed(self._in_a_row, old, self._labels, 0) * self._is_counted
        self._idle_slots = rekeyed(self._idle_slots, old, self._labels, 0)

    def feed(self, table: PhasorTable, is_used: Mask) -> None:
        """Take a judged table, and which of its blocks the applications use."""
        if is_used.all():
            self._in_a_row[:] = 0
            return
        stats = table.stats
        is_valid = table.received & ~quality.is_invalid(stats)
        counts = np.array([(is_valid & flaw.is_in(stats)).sum(axis=0) for flaw in _FLAWS]) * self._is_counted
        self._totals += counts
        self._idle_slots = np.where(counts, 0, self._idle_slots + len(table))
        is_over = is_used.any(axis=0) | (self._idle_slots > _FORGET_S * self._rate + self._strides)
        self._in_a_row = np.where(is_over, 0, self._in_a_row + counts)

    @property
    def problems(self) -> list[str]:
        """The PMUs that are left out at present, and the setting that would admit them, in words."""
        is_named = self._in_a_row * self._strides >= _LEAST_S * self._rate
        return [
            f"the blocks of PMU {self._listed(pmus)} are {flaw.words}, and are left out;"
            f" [analytics] {flaw.setting} = true admits them"
            for flaw, pmus in zip(_FLAWS, is_named, strict=True)
            if pmus.any()
        ]

    def summary(self) -> list[str]:
        """Return what was left out of a recording, and the option that would admit it, in words."""
        return [
            f"{totals.sum()} blocks of PMU {self._listed(totals > 0)} are {flaw.words}, and were left out;"
            f" --{flaw.setting.replace('_', '-')} admits them"
            for flaw, totals in zip(_FLAWS, self._totals, strict=True)
            if totals.any()
        ]

    def _listed(self, pmus: Mask) -> str:
        return listing([self._labels[number] for number in np.flatnonzero(pmus)], _MOST_NAMED)

"""Finds the signals that each `[[limit]]` names, and reads them from the tables."""

import fnmatch
import math
import re
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from c37118.row import Values
from c37118.timing import SECOND, stride_of
from pdcd.applications.derived import DerivedChannel
from pdcd.model.arrays import Integers
from pdcd.model.channels import Kind
from pdcd.model.signals import Signal, SignalList, UnknownSignal
from pdcd.model.table import PhasorTable
from pdcd.settings.applications import LimitSettings
from synchrod.text import nearest

#: The signals that all limits together may watch. It bounds /status and the metrics.
MOST_SIGNALS = 20_000
_MOST_FAULTS_NAMED = 3


class Target(NamedTuple):
    """One signal under one limit."""

    limit: LimitSettings
    signal: str  # as tables spell it
    unit: str
    interval_ns: int = 0  # from one of its values to the next


class LimitSignals:
    """The `targets` of some limits: first the PMUs' columns, then the derived channels.

    A pattern is tried on the derived channels only if it matches no column. So "*.freq" does not take a
    control's difference of frequencies for a frequency.
    """

    def __init__(
        self, limits: Sequence[LimitSettings], signals: SignalList, channels: Sequence[DerivedChannel]
    ) -> None:
        self._signals = signals
        self._channels = channels
        self.problems: list[str] = []
        columns: list[tuple[LimitSettings, Signal]] = []
        derived: list[tuple[LimitSettings, int]] = []
        fault_count = 0
        for limit in limits:
            try:
                own_columns, own_channels = self._find(limit, wants_hint=fault_count < _MOST_FAULTS_NAMED)
                if len(columns) + len(derived) + len(own_columns) + len(own_channels) > MOST_SIGNALS:
                    raise UnknownSignal(
                        f"it is left out: all limits may watch {MOST_SIGNALS} signals at most"
                    )
            except UnknownSignal as error:
                fault_count += 1
                if fault_count <= _MOST_FAULTS_NAMED:
                    self.problems.append(f'[[limit]] "{limit.name}": {error}')
                continue
            columns += [(limit, signal) for signal in own_columns]
            derived += [(limit, place) for place in own_channels]
        if fault_count > _MOST_FAULTS_NAMED:
            self.problems.append(f"{fault_count - _MOST_FAULTS_NAMED} more [[limit]] watch nothing")
        self._arrange(columns, derived)

    def _arrange(
        self, columns: Sequence[tuple[LimitSettings, Signal]], derived: Sequence[tuple[LimitSettings, int]]
    ) -> None:
        rate = self._signals.rate
        intervals_ns = [stride_of(pmu.rate, rate) * SECOND // rate for pmu in self._signals.pmus]
        self.targets = []
        for limit, signal in columns:
            unit = "deg" if signal.kind is Kind.ANGLE else signal.unit
            self.targets.append(Target(limit, signal.name, unit, intervals_ns[signal.pmu]))
        slowest_ns = max(intervals_ns, default=0)  # a derived channel may depend on any PMU
        for limit, place in derived:
            channel = self._channels[place]
            self.targets.append(Target(limit, channel.name, channel.unit, slowest_ns))
        self._columns = np.array([signal.column for _, signal in columns], np.intp)
        self._scales = np.array(
            [180 / math.pi if signal.kind is Kind.ANGLE else 1.0 for _, signal in columns]
        )
        self._places = np.array([place for _, place in derived], np.intp)
        self._intervals_ns = np.array([target.interval_ns for target in self.targets], np.int64)
        self.pmus = sorted({signal.pmu for _, signal in columns})

    def _find(self, limit: LimitSettings, wants_hint: bool) -> tuple[list[Signal], list[int]]:
        """Return a limit's columns and the places of its derived channels, or raise UnknownSignal."""
        name = limit.signal
        if limit.is_pattern:
            matches = _pattern(name).match
            if columns := [signal for signal in self._all_columns if matches(signal.name)]:
                return columns, []
            if places := [place for place, channel in enumerate(self._channels) if matches(channel.name)]:
                return [], places
            raise UnknownSignal(f'no signal matches "{name}"')

        if name.casefold() in self._channel_places:
            return [], [self._channel_places[name.casefold()]]
        try:
            own = self._signals.of_pmu(self._signals.find_pmu(name))
        except UnknownSignal as error:
            if not self._channels or name.partition(".")[0].isdecimal():
                raise UnknownSignal(f'there is no signal "{name}", because {error}') from None
            choices = [channel.name for channel in self._channels]
        else:
            exact = [signal for signal in own if signal.name == name]
            if found := exact or [signal for signal in own if names_signal(limit, signal.name)]:
                return found[:1], []
            choices = [signal.name for signal in own]
        hint = f'; the nearest is "{nearest(name, choices)}"' if wants_hint else ""  # the search is slow
        raise UnknownSignal(f'there is no signal "{name}"{hint}')

    @cached_property
    def _all_columns(self) -> list[Signal]:
        return list(self._signals)

    @cached_property
    def _channel_places(self) -> dict[str, int]:
        return {channel.name.casefold(): place for place, channel in enumerate(self._channels)}

    def values(self, table: PhasorTable, derived: Values) -> Values:
        """Return the values by row and target, with angles in degrees."""
        values: Values = table.values.take(self._columns, axis=1) * self._scales
        if len(self._places):
            values = np.hstack([values, derived[:, self._places]])
        return values

    def intervals_ns(self, table: PhasorTable) -> Integers:
        """Return the time between each target's values. In a recording, a PMU's rate may have changed."""
        if table.strides is None:
            return self._intervals_ns
        by_pmu = table.strides.max(axis=0) * SECOND // self._signals.rate
        recorded = [by_pmu[self._signals.owner[self._columns]], np.full(len(self._places), by_pmu.max())]
        return np.asarray(np.maximum(self._intervals_ns, np.concatenate(recorded)))


def names_signal(limit: LimitSettings, signal: str) -> bool:
    """Return whether a limit's `signal` is this name or matches it, in any letter case."""
    if limit.is_pattern:
        return bool(_pattern(limit.signal).match(signal))
    return limit.signal.casefold() == signal.casefold()


@lru_cache(maxsize=1024)
def _pattern(text: str) -> re.Pattern[str]:
    """Only `*` is special, because a channel's name may have brackets and question marks."""
    return re.compile(fnmatch.translate(re.sub(r"[\[?]", r"[\g<0>]", text)), re.IGNORECASE)

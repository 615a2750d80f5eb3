"""Adds the phasors of `[[computed]]`. Each is a weighted sum of other phasors, after their corrections."""

import cmath
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from c37118 import Component, PhasorChannel
from pdcd.model import quality
from pdcd.model.channels import ChannelIdentity, Kind, channel_names
from pdcd.model.pmu import Pmu, as_floats
from pdcd.model.signals import SignalList, UnknownSignal
from pdcd.model.table import PhasorTable
from pdcd.settings.adjustments import ComputedSettings, id_of
from pdcd.stages.adjusting import AdjustingStage, named_pmu

_PSEUDO_PHASOR = 1 << 10  # CFG-3's flag for a phasor that is combined from others
_A = cmath.exp(2j * cmath.pi / 3)
#: The weights of the phases A, B and C in each sequence component.
SEQUENCE_WEIGHTS = {
    Component.POSITIVE: (1 / 3, _A / 3, _A**2 / 3),
    Component.NEGATIVE: (1 / 3, _A**2 / 3, _A / 3),
    Component.ZERO: (1 / 3, 1 / 3, 1 / 3),
}


class _Computed(NamedTuple):
    """An entry of the settings, with its parts found."""

    pmu: int
    channel: PhasorChannel
    parts: Sequence[int]  # numbers of phasors
    weights: Sequence[complex]


class Compute(AdjustingStage):
    """A computed phasor comes after its PMU's own phasors, and is NaN when a part is.

    Its block's STAT speaks for the parts in that block. A part in another PMU counts only while it is good.
    """

    def __init__(self, entries: Sequence[ComputedSettings]) -> None:
        self._entries = entries

    def configure(self, signals: SignalList) -> SignalList:
        """Return the signals with each computed phasor whose parts are all there."""
        computed = []
        self.problems = problems = []
        for entry in self._entries:
            try:
                number = named_pmu(signals, entry.channel, entry.station)
                if number is not None:
                    computed.append(_found(entry, signals, number))
            except UnknownSignal as error:
                problems.append(f'[[computed]] "{entry.channel}" is left out: {error}')
        computed.sort(key=lambda each: each.pmu)
        self._has_any = bool(computed)
        if not computed:
            return signals
        pmus = list(signals.pmus)
        for each in computed:
            pmus[each.pmu] = _with_phasor(pmus[each.pmu], each.channel)
        self._signals = SignalList(pmus, signals.rate, signals.stream_id)
        self._place_columns(computed, signals)
        self._parts = np.array([part for each in computed for part in each.parts])
        self._weights = np.array([weight for each in computed for weight in each.weights], complex)
        self._first_parts = [0, *accumulate(len(each.parts) for each in computed[:-1])]
        part_pmus = signals.owner[signals.magnitude][self._parts]
        self._foreign_parts = np.flatnonzero(part_pmus != [each.pmu for each in computed for _ in each.parts])
        self._foreign_pmus = part_pmus[self._foreign_parts]
        self._is_adjusted = np.isin(np.arange(len(pmus)), [each.pmu for each in computed])
        return self._signals

    def _place_columns(self, computed: Sequence[_Computed], source: SignalList) -> None:
        """Find the columns of the new magnitudes and angles, and for all others their column in `source`."""
        spans = [source.spans[each.pmu] for each in computed]
        before = [own.magnitudes.stop for own in spans] + [own.angles.stop for own in spans]
        self._columns = np.insert(np.arange(source.width), before, 0)
        self._magnitudes, self._angles = (np.array(before) + np.arange(len(before))).reshape(2, -1)

    def process(self, table: PhasorTable) -> PhasorTable:
        """Return a new table, with the computed phasors."""
        if not self._has_any:
            return table
        with np.errstate(invalid="ignore"):  # an infinite part gives NaN
            terms = table.phasors(self._parts) * self._weights
            if len(self._foreign_parts):
                is_good = quality.is_good(table.stats[:, self._foreign_pmus])
                terms[:, self._foreign_parts] *= np.where(is_good, 1, np.nan)
            phasors = np.add.reduceat(terms, self._first_parts, axis=1)
        phasors[~np.isfinite(phasors)] = np.nan
        table = table.columns(self._signals, self._columns)
        table.values[:, self._magnitudes] = np.abs(phasors)
        table.values[:, self._angles] = np.angle(phasors)
        if table.carried is not None:
            table.carried[:, self._magnitudes] = True
        table.note_adjusted(self._is_adjusted)
        return table


def _found(entry: ComputedSettings, signals: SignalList, number: int) -> _Computed:
    pmu, name = signals.pmus[number], entry.channel.partition(".")[2]
    if name.casefold() in (own.casefold() for own in channel_names(pmu.config).phasors):
        raise UnknownSignal(f"PMU {pmu.label} already sends a phasor of that name, so choose another")
    places = []
    for reference in entry.parts:
        owner = number if id_of(reference) == pmu.config.id else named_pmu(signals, reference, None)
        if owner is None:
            raise UnknownSignal(f"there is no PMU {id_of(reference)}")
        places.append((owner, signals.find_place(owner, reference)))
    parts = [signals.pmus[owner].config.phasors[place] for owner, place in places]
    if len({part.is_current for part in parts}) > 1:
        raise UnknownSignal("some of its parts are voltages and some are currents")
    if entry.sum:
        components = {part.component for part in parts}
        component = components.pop() if len(components) == 1 else Component.UNKNOWN
        weights: Sequence[complex] = [1] * len(parts)
    else:
        component = Component[entry.operation.upper()]
        weights = SEQUENCE_WEIGHTS[component]
    flags = _PSEUDO_PHASOR
    for part in parts:
        flags |= part.modifications
    channel = PhasorChannel(name, parts[0].is_current, component, modifications=flags)
    return _Computed(number, channel, [signals.phasor_number(*place) for place in places], weights)


def _with_phasor(pmu: Pmu, phasor: PhasorChannel) -> Pmu:
    identity = ChannelIdentity(Kind.MAGNITUDE, (phasor.name, phasor.is_current), 0, 1)
    return replace(
        pmu,
        config=as_floats(replace(pmu.config, phasors=[*pmu.config.phasors, phasor])),
        source_channels=pmu.channels._replace(phasors=(*pmu.channels.phasors, identity)),
    )

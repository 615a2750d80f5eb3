"""Which PMUs and channels the applications of some settings read.

A large fleet has tens of thousands of columns, and a limit on every frequency reads few of them. The daemon
sends the applications' process only the signals that `Needs` chooses. That list may have too many
channels, but never too few, and each signal has the same name in it as in the whole list.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from c37118.row import Indices
from pdcd.model.channels import Channels, channel_names
from pdcd.model.pmu import Pmu
from pdcd.model.signals import SignalList, label_of
from pdcd.settings.applications import Applications

#: The columns that every PMU has, whichever channels it keeps.
_ALWAYS_THERE = frozenset({"stat", "freq", "rocof"})


def derived_pmus(settings: Applications, signals: SignalList) -> list[int]:
    """Return the numbers of the PMUs that pairs, flows and controls read."""
    return _numbers(signals, _derived_references(settings))


def used_pmus(settings: Applications, signals: SignalList, limited: Sequence[int]) -> list[int]:
    """Return the numbers of the PMUs whose values are read. `limited` has those that the limits read."""
    has_one_pmu = len(signals.pmus) == 1  # then a column's name may lack the label
    if settings.events or (settings.modes and (has_one_pmu or not settings.modes.columns)):
        return list(range(len(signals.pmus)))
    return sorted({*limited, *_numbers(signals, _references(settings))})


def _derived_references(settings: Applications) -> Iterator[str | None]:
    for pair in settings.pair:
        yield from (*pair.between, pair.current)
    for flow in settings.flow:
        yield from (flow.voltage, flow.current, flow.far_voltage)
    for control in settings.control:
        yield from control.between


def _references(settings: Applications) -> Iterator[str | None]:
    """Yield each PMU or channel that the settings name, but for those of the limits."""
    yield from _derived_references(settings)
    if settings.modes:
        yield from settings.modes.columns
    if settings.state:
        yield from (phasor.channel for phasor in settings.state.phasor)
        yield from (breaker.channel for breaker in settings.state.breaker)


def _labels(references: Iterable[str | None]) -> set[str]:
    return {label_of(reference) for reference in references if reference}


def _numbers(signals: SignalList, references: Iterable[str | None]) -> list[int]:
    labels = _labels(references)
    return [number for number, pmu in enumerate(signals.pmus) if pmu.label in labels]


class _Choice(NamedTuple):
    whole: Pmu
    narrowed: Pmu
    places: Channels[int]  # of the channels that it keeps


class Needs:
    """Decides which channels each PMU keeps. Columns are named without their PMU's label, in lower case."""

    def __init__(self, settings: Applications) -> None:
        self.settings = settings
        self._choices: dict[str, _Choice] = {}  # by label; planning holds up the stream, so they are reused
        self._whole = _labels(_references(settings))
        self._keeps_voltages = bool(settings.events and "voltage" in settings.events.signals)
        self._named: dict[str, set[str]] = {}  # by label: the columns that limits name
        self._endings: set[str] = set()  # of the limits' patterns, after their last star
        for limit in settings.limit:
            if limit.is_pattern:
                self._endings.add(limit.signal.rpartition("*")[2].casefold())
            else:
                label, _, column = limit.signal.partition(".")
                self._named.setdefault(label.strip(), set()).add(column.casefold())
        self._may_match = cache(self._has_an_ending)

    def narrow(self, signals: SignalList) -> tuple[list[Pmu], Indices]:
        """Return the PMUs with only the channels that may be read, and their columns in `signals`."""
        if len(signals.pmus) == 1:  # a column may then be named without its label
            return list(signals.pmus), np.arange(signals.width)
        old, self._choices = self._choices, {}
        chosen: list[int] = []
        for pmu, spans in zip(signals.pmus, signals.spans, strict=True):
            choice = old.get(pmu.label)
            if choice is None or choice.whole != pmu:
                choice = self._choose(pmu)
            self._choices[pmu.label] = choice
            for span in (spans.magnitudes, spans.angles):
                chosen += [span.start + place for place in choice.places.phasors]
            chosen += [spans.analogs.start + place for place in choice.places.analogs]
            chosen += [spans.digitals.start + place for place in choice.places.digitals]
        is_needed = np.zeros(signals.width, bool)
        for columns in (signals.stat, signals.freq, signals.rocof, chosen):
            is_needed[columns] = True
        return [choice.narrowed for choice in self._choices.values()], np.flatnonzero(is_needed)

    def _has_an_ending(self, column: str) -> bool:
        """An ending may be longer than the column, and reach into the label."""
        return any(f".{column}".endswith(ending) or ending.endswith(f".{column}") for ending in self._endings)

    def _choose(self, pmu: Pmu) -> _Choice:
        config = pmu.config
        all_places = Channels[int](
            range(len(config.phasors)), range(len(config.analogs)), range(len(config.digitals))
        )
        if pmu.label in self._whole:
            return _Choice(pmu, pmu, all_places)
        names = channel_names(config)
        named = self._named.get(pmu.label, set())
        found = set(_ALWAYS_THERE)

        def is_needed(*columns: str) -> bool:
            folded = [column.casefold() for column in columns]
            found.update(folded)
            return any(column in named or self._may_match(column) for column in folded)

        phasors = [
            place
            for place, (name, phasor) in enumerate(zip(names.phasors, config.phasors, strict=True))
            if is_needed(f"{name}.mag", f"{name}.ang") or (self._keeps_voltages and not phasor.is_current)
        ]
        analogs = [place for place, name in enumerate(names.analogs) if is_needed(f"{name}.value")]
        digitals = all_places.digitals if is_needed(*names.digitals) else ()  # named by their places
        places = Channels(phasors, analogs, digitals)
        narrowed = pmu.with_channels(places)
        # A blank or repeated name depends on the other channels, and so does the hint for a misspelt name.
        new_names = channel_names(narrowed.config)
        kept_names = [*(names.phasors[p] for p in phasors), *(names.analogs[p] for p in analogs)]
        if [*new_names.phasors, *new_names.analogs] != kept_names or not named <= found:
            return _Choice(pmu, pmu, all_places)
        return _Choice(pmu, narrowed, places)

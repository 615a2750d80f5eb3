"""Which column is this? `SignalList` is the one answer, for live streams and for recordings.

A *signal* is one column of numbers: a STAT, a magnitude, an angle, a frequency, and so on. A PMU's signals
are not side by side in a row; see `c37118/row.py` for the order. Code reaches them in three ways:

- all of one kind at once: `values[:, signals.freq]`;
- those of one PMU: `signals.spans[number].magnitudes`, or `signals.of_pmu(number)`;
- one by the name that a user gave: `signals.find("7.VA.mag").column`.

When a source changes its channels, `map_from` finds each signal in the new list by its identity.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from c37118 import Config, PmuConfig
from c37118.row import Indices, RowLayout, Values
from pdcd.model.arrays import Mask
from pdcd.model.channels import ChannelIdentity, Kind, channel_names, main_phasor
from pdcd.model.pmu import Pmu
from synchrod.text import nearest

#: In the result of `SignalList.map_from`: the other list lacks this signal.
NOWHERE = -1


class UnknownSignal(ValueError):
    """A setting or an option names a PMU or a channel that is not there, or not yet."""


class Signal(NamedTuple):
    """One column of a table."""

    column: int
    pmu: int  # its PMU's number in the list
    name: str  # as in a CSV table, such as "7.VA.mag"
    kind: Kind
    unit: str  # of its values in a table; empty if it has none, or none is known
    identity: Hashable  # the same in every list that has this signal


class SignalList(RowLayout):
    """The signals of some PMUs, on a grid of `rate` slots a second. A list never changes."""

    def __init__(self, pmus: Iterable[Pmu], rate: int, stream_id: int | None = None) -> None:
        self.pmus = tuple(pmus)
        self.rate = rate
        self.stream_id = stream_id  # if the signals came in one stream, or will leave in one
        super().__init__(self.configs)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, SignalList):
            return NotImplemented
        return (self.pmus, self.rate, self.stream_id) == (other.pmus, other.rate, other.stream_id)

    def __hash__(self) -> int:
        return hash((len(self.pmus), self.width, self.rate, self.stream_id))

    def __iter__(self) -> Iterator[Signal]:
        """Yield every signal, in the order of a CSV table's columns."""
        for number in range(len(self.pmus)):
            yield from self.of_pmu(number)

    @property
    def configs(self) -> list[PmuConfig]:
        """Each PMU's configuration."""
        return [pmu.config for pmu in self.pmus]

    @cached_property
    def nominal(self) -> Values:
        """Each PMU's nominal frequency in Hz."""
        return np.array([pmu.config.nominal for pmu in self.pmus], float)

    def any_phasor(self, phasors: Mask) -> Mask:
        """Return, by row and PMU, whether a mask by row and phasor is true for any of the PMU's phasors."""
        pmus, first_phasors = self._first_phasors
        found = np.zeros((len(phasors), len(self.pmus)), bool)
        if len(pmus):
            found[:, pmus] = np.logical_or.reduceat(phasors, first_phasors, axis=1)
        return found

    @cached_property
    def _first_phasors(self) -> tuple[Indices, Indices]:
        """The PMUs that have phasors, and the number of each one's first."""
        return np.unique(self.owner[self.magnitude], return_index=True)

    def stream_config(self) -> Config:
        """Return the configuration of a C37.118 stream that carries these signals."""
        return Config(self.stream_id or 0, self.rate, self.configs)

    def of_pmu(self, number: int) -> list[Signal]:
        """Return one PMU's signals, in the order of a CSV table's columns."""
        pmu, spans = self.pmus[number], self.spans[number]
        names, identities = channel_names(pmu.config), pmu.channels
        signals = []

        def add(column: int, name: str, kind: Kind, unit: str = "", channel: Hashable = None) -> None:
            signals.append(
                Signal(column, number, f"{pmu.label}.{name}", kind, unit, (pmu.identity, kind, channel))
            )

        add(spans.stat.start, "stat", Kind.STAT)
        for place, (name, identity) in enumerate(zip(names.phasors, identities.phasors, strict=True)):
            unit = "A" if pmu.config.phasors[place].is_current else "V"
            add(spans.magnitudes.start + place, f"{name}.mag", Kind.MAGNITUDE, unit, identity)
            add(spans.angles.start + place, f"{name}.ang", Kind.ANGLE, "rad", identity)
        add(spans.freq.start, "freq", Kind.FREQUENCY, "Hz")
        add(spans.rocof.start, "rocof", Kind.ROCOF, "Hz/s")
        for place, (name, identity) in enumerate(zip(names.analogs, identities.analogs, strict=True)):
            unit = "deg" if identity.kind is Kind.ANALOG_ANGLE else ""
            add(spans.analogs.start + place, f"{name}.value", identity.kind, unit, identity)
        for place, (name, identity) in enumerate(zip(names.digitals, identities.digitals, strict=True)):
            add(spans.digitals.start + place, name, Kind.DIGITAL, "", identity)
        return signals

    def analogs_of_kind(self, *kinds: Kind) -> Indices:
        """Return the columns of the analogs that are of one of these kinds."""
        analogs = [analog for pmu in self.pmus if pmu.config.analogs for analog in pmu.channels.analogs]
        return self.analog.start + np.flatnonzero([analog.kind in kinds for analog in analogs])

    def find(self, name: str) -> Signal:
        """Return the signal with a name such as "7.VA.mag", in any letter case, or raise UnknownSignal.

        In a list of one PMU, the label may be left out.
        """
        first_label = self.pmus[0].label if self.pmus else "7"
        if len(self.pmus) == 1 and not name.startswith(f"{first_label}."):
            name = f"{first_label}.{name}"
        label, dot, _ = name.partition(".")
        if not dot or label not in self._numbers_by_label:
            raise UnknownSignal(
                f'there is no column "{name}"; a name starts with its PMU, as in {first_label}.freq'
            )
        signals = self.of_pmu(self._numbers_by_label[label])
        return signals[_place_of(name, [signal.name for signal in signals], "the recording")]

    def find_pmu(self, reference: str) -> int:
        """Return the number of the PMU that "7" or "7.VA" refers to, or raise UnknownSignal."""
        label = label_of(reference)
        if label not in self._numbers_by_label:
            raise UnknownSignal(f'there is no PMU "{label}"')
        return self._numbers_by_label[label]

    def find_phasor(self, reference: str, is_current: bool = False) -> int:
        """Return the number, among all the list's phasors, of a voltage or current such as "7.VA".

        "7" alone means that PMU's main voltage or current. Raises UnknownSignal.
        """
        quantity = "current" if is_current else "voltage"
        number = self.find_pmu(reference)
        config = self.pmus[number].config
        if reference.partition(".")[2].strip():
            place = self.find_place(number, reference)
            if config.phasors[place].is_current != is_current:
                raise UnknownSignal(f'"{reference}" is no {quantity}')
        elif (main := main_phasor(config, is_current)) is not None:
            place = main
        else:
            raise UnknownSignal(f"PMU {reference} has no {quantity}")
        return self.phasor_number(number, place)

    def find_place(self, number: int, reference: str) -> int:
        """Return the place, in this PMU, of a phasor such as "7.VA". Raises UnknownSignal."""
        pmu = self.pmus[number]
        name = reference.partition(".")[2].strip()
        return _place_of(name, channel_names(pmu.config).phasors, f"PMU {pmu.label}")

    def phasor_number(self, number: int, place: int) -> int:
        """Return the number, among all the list's phasors, of the phasor at this place in this PMU."""
        return int(self.spans[number].magnitudes.start - self.magnitude.start + place)

    def numbers_with_id(self, id: int) -> Sequence[int]:
        """Return the numbers of the PMUs that have this ID."""
        return self._numbers_by_id.get(id, ())

    def number_of(self, identity: Hashable) -> int | None:
        """Return the number of the PMU with this identity, or None if the list lacks it."""
        return self._numbers_by_identity.get(identity)

    def unchanged_pmus(self, earlier: "SignalList") -> tuple[list[int], list[int]]:
        """Return the numbers, here and in `earlier`, of the PMUs that have the same configuration in both."""
        numbers, earlier_numbers = [], []
        for number, pmu in enumerate(self.pmus):
            earlier_number = earlier.number_of(pmu.identity)
            if earlier_number is not None and earlier.pmus[earlier_number].config == pmu.config:
                numbers.append(number)
                earlier_numbers.append(earlier_number)
        return numbers, earlier_numbers

    def map_from(self, source: "SignalList") -> Indices:
        """Return, for each of our columns, the column of `source` with the same signal, or NOWHERE."""
        columns = np.full(self.width, NOWHERE, np.intp)
        for number, pmu in enumerate(self.pmus):
            source_number = source.number_of(pmu.identity)
            if source_number is not None:
                ours, theirs = self.shared_columns(number, source, source_number)
                columns[ours] = theirs
        return columns

    def shared_columns(
        self, number: int, source: "SignalList", source_number: int
    ) -> tuple[list[int], list[int]]:
        """Return the columns, here and in `source`, of the signals that a PMU has in both lists."""
        our_channels, their_channels = self.pmus[number].channels, source.pmus[source_number].channels
        phasors, analogs, digitals = map(_shared_places, our_channels, their_channels)
        only_one = [(0, 0)]
        sections = (only_one, phasors, phasors, only_one, only_one, analogs, digitals)  # as in BlockSpans
        ours, theirs = [], []
        for places, our_span, their_span in zip(
            sections, self.spans[number], source.spans[source_number], strict=True
        ):
            ours += [our_span.start + place for place, _ in places]
            theirs += [their_span.start + place for _, place in places]
        return ours, theirs

    @cached_property
    def _numbers_by_label(self) -> dict[str, int]:
        return {pmu.label: number for number, pmu in enumerate(self.pmus)}

    @cached_property
    def _numbers_by_id(self) -> dict[int, list[int]]:
        numbers: dict[int, list[int]] = {}
        for number, pmu in enumerate(self.pmus):
            numbers.setdefault(pmu.config.id, []).append(number)
        return numbers

    @cached_property
    def _numbers_by_identity(self) -> dict[Hashable, int]:
        return {pmu.identity: number for number, pmu in enumerate(self.pmus)}


def label_of(reference: str) -> str:
    """Return the label of the PMU that "7" or "7.VA" refers to."""
    return reference.partition(".")[0].strip()


def _shared_places(
    ours: Sequence[ChannelIdentity], theirs: Sequence[ChannelIdentity]
) -> list[tuple[int, int]]:
    their_places = {identity: place for place, identity in enumerate(theirs)}
    return [
        (place, their_places[identity]) for place, identity in enumerate(ours) if identity in their_places
    ]


def _place_of(name: str, names: Sequence[str], owner: str) -> int:
    if name in names:
        return names.index(name)
    folded = [each.casefold() for each in names]
    if name.casefold() in folded:
        return folded.index(name.casefold())
    hint = f'; the nearest is "{nearest(name, names)}"' if names else ""
    raise UnknownSignal(f'{owner} has no "{name}"{hint}')

"""What pairs, flows and controls share: each entry of the settings gives a few channels on every frame."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import Enum, auto
from typing import ClassVar, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from c37118.row import Values
from pdcd.model.records import Record
from pdcd.model.signals import SignalList, UnknownSignal
from pdcd.model.table import PhasorTable
from synchrod.tables.cells import number_or_null


class Quantity(Enum):
    """What a derived channel measures."""

    ANGLE = auto()  # degrees
    COUNT = auto()
    POWER = auto()  # W or var
    POWER_UNCERTAINTY = auto()  # W or var
    FREQUENCY_DIFFERENCE = auto()  # Hz
    DURATION = auto()  # s


class Result(NamedTuple):
    """One of the values that an application gives for each of its entries."""

    ending: str  # of the channel's name, after the entry's name and a dot
    status_key: str
    quantity: Quantity
    unit: str = ""


class DerivedChannel(NamedTuple):
    """One result of one entry, such as "tie.angle"."""

    name: str
    quantity: Quantity
    unit: str


class _Named(Protocol):
    @property
    def name(self) -> str: ...


_Entry = TypeVar("_Entry", bound=_Named)


class Derived(ABC, Generic[_Entry]):
    """Computes all entries of one kind. An entry that lacks a phasor gives NaN, and `problem` names it."""

    heading: ClassVar[str]  # of the entries in the settings file
    results: ClassVar[tuple[Result, ...]]

    def __init__(self, entries: Sequence[_Entry]) -> None:
        self._entries = tuple(entries)
        self.channels = [
            DerivedChannel(f"{entry.name}.{result.ending}", result.quantity, result.unit)
            for entry in entries
            for result in self.results
        ]
        self.problem = ""
        self._newest = np.full((len(entries), len(self.results)), np.nan)
        self._resolved: list[int] = []  # the places of the entries whose phasors are all there
        self._numbers = np.empty((0, 0), np.int64)  # what `_resolve` gave, with a column for each of those

    @abstractmethod
    def _resolve(self, entry: _Entry, signals: SignalList) -> Sequence[int]:
        """Return the numbers of the phasors and PMUs that an entry needs, or raise UnknownSignal."""

    @abstractmethod
    def _compute(self, table: PhasorTable, delay_s: float) -> Values:
        """Return the values by row, resolved entry and result."""

    def follow(self, signals: SignalList) -> None:
        """Look up each entry's phasors in a new list of signals."""
        self.problem = ""
        numbers = {}
        for place, entry in enumerate(self._entries):
            try:
                numbers[place] = self._resolve(entry, signals)
            except UnknownSignal as error:
                self.problem = self.problem or f'[[{self.heading}]] "{entry.name}": {error}'
        self._resolved = list(numbers)
        self._numbers = np.array(list(numbers.values()), np.int64).T

    def feed(self, table: PhasorTable, delay_s: float) -> Values:
        """Return the values by row and channel. `delay_s` has passed since the table's time."""
        values = np.full((len(table), *self._newest.shape), np.nan)
        if self._resolved:
            with np.errstate(invalid="ignore", divide="ignore"):
                values[:, self._resolved] = self._compute(table, delay_s)
        self._newest = values[-1]
        return values.reshape(len(values), -1)

    def status(self) -> list[Record]:
        """Return each entry's name and newest values."""
        keys = [result.status_key for result in self.results]
        return [
            {"name": entry.name} | dict(zip(keys, map(number_or_null, values), strict=True))
            for entry, values in zip(self._entries, self._newest.tolist(), strict=True)
        ]

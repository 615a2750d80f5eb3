"""What the applications that give values on every frame share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Generic, Protocol, TypeVar

import numpy as np

from c37118.layout import Values
from pdcd.model.records import Record
from pdcd.model.signals import SignalList, UnknownSignal
from pdcd.model.table import PhasorTable
from synchrod.tables.cells import number_or_null


class _Named(Protocol):
    @property
    def name(self) -> str: ...


_S = TypeVar("_S", bound=_Named)


class Derived(ABC, Generic[_S]):
    """An entry whose channels are not there gives NaN, and is named in `problem`."""

    table: ClassVar[str]
    #: The end of each channel's name, and its key in the status.
    quantities: ClassVar[dict[str, str]]

    def __init__(self, entries: Sequence[_S]) -> None:
        self.settings = tuple(entries)
        self.channels = [f"{entry.name}.{ending}" for entry in entries for ending in self.quantities]
        self.problem = ""
        self._newest = np.full((len(entries), len(self.quantities)), np.nan)

    @abstractmethod
    def _resolve(self, entry: _S) -> Sequence[int]:
        """The numbers by which `_compute` finds an entry's channels. Raises UnknownSignal."""

    @abstractmethod
    def _compute(self, table: PhasorTable, delay_s: float) -> Values:
        """By row, resolved entry and quantity."""

    def follow(self, signals: SignalList) -> None:
        self._signals, self.problem, found = signals, "", {}
        for place, entry in enumerate(self.settings):
            try:
                found[place] = self._resolve(entry)
            except UnknownSignal as error:
                self.problem = self.problem or f'[[{self.table}]] "{entry.name}": {error}'
        self._resolved, self._numbers = list(found), np.array(list(found.values()), np.int64).T

    def feed(self, table: PhasorTable, delay_s: float) -> Values:
        """By row and channel."""
        values = np.full((len(table), *self._newest.shape), np.nan)
        if self._resolved:
            with np.errstate(invalid="ignore", divide="ignore"):
                values[:, self._resolved] = self._compute(table, delay_s)
        self._newest = values[-1]
        return values.reshape(len(values), -1)

    def status(self) -> list[Record]:
        return [
            {"name": entry.name} | dict(zip(self.quantities.values(), map(number_or_null, row), strict=True))
            for entry, row in zip(self.settings, self._newest.tolist(), strict=True)
        ]

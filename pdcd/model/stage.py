"""`Stage`: one step that a table goes through."""

from abc import ABC, abstractmethod
from typing import Self

from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable


class Stage(ABC):
    """Changes tables, with no I/O and no clock.

    A stage is configured once. When the signals or the settings change, a new stage takes its place.
    """

    def configure(self, signals: SignalList) -> SignalList:
        """Prepare for tables of these signals, and return the signals of the tables that will result."""
        return signals

    @abstractmethod
    def process(self, table: PhasorTable) -> PhasorTable:
        """Return the resulting table. The stage may change the given table, and return it."""

    def take_over(self, earlier: Self) -> None:  # noqa: B027 - most stages remember nothing
        """After `configure`: keep what the stage that this one replaces has remembered."""

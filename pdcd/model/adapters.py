"""The two places where something plugs in: where frames enter pdcd, and where tables leave it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NoReturn, Protocol

from c37118 import Config
from c37118.net.link import LinkCounters
from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable
from synchrod.metrics import Status


class InputListener(Protocol):
    """What an input adapter reports to. As text, it is the input's name for the log."""

    #: Takes each data frame, whole and checked, in the layout of the last `on_config`.
    on_frame: Callable[[bytes], None]
    #: The adapter adds to these what it could not use.
    counters: LinkCounters

    @property
    def stored_config(self) -> Config | None:
        """The last known configuration, for a source that gives none."""

    @property
    def frames_received(self) -> int:
        """How many frames the input has accepted so far."""

    def on_config(self, config: Config) -> None:
        """Hear that the connection is up, or has changed, and that frames of this configuration follow."""

    def on_down(self, reason: str) -> None:
        """Hear that the connection has failed or ended, or is waiting for a caller."""

    def on_doubt(self) -> None:
        """Hear that the source has signalled a change, so that the stored configuration may be wrong."""


class InputAdapter(ABC):
    """Runs one connection to a source, and reports its configurations, its frames and its end.

    Frames stay C37.118 bytes until they are aligned. A protocol with no frames gathers each instant into one.
    """

    #: True if frames come strictly in order, so that a frame that was passed over need not be waited for.
    delivers_in_order: ClassVar[bool] = False

    @abstractmethod
    async def run(self) -> NoReturn:
        """Keep the connection up, connecting again as often as needed, until cancelled."""

    @abstractmethod
    def close(self) -> None:
        """Report no more frames, from this moment. `run` is cancelled next."""

    def refresh(self) -> None:  # noqa: B027 - optional
        """Read certificates again, at a reload of the settings that keeps this input."""

    def explain_down(self, reason: str) -> str:
        """Return why the connection is down now, given the reason that was last reported."""
        return reason

    @property
    def complaint(self) -> str:
        """The last thing that was wrong with what the source sent. /status gives it for a silent input."""
        return ""

    @property
    def warning(self) -> str:
        """What the operator should know of a connection that delivers. It makes the input `degraded`."""
        return ""

    @property
    def uses_stored_config(self) -> bool:
        """Whether the source has given no configuration, so that the stored one is in use."""
        return False

    @property
    def is_flapping(self) -> bool:
        """Whether the source keeps changing between configurations, which are then not worth storing."""
        return False


class OutputAdapter(ABC):
    """Takes signals and then their tables: a protocol's output, a chart of the page, or the applications.

    It is called on the event loop, so it never blocks. What it cannot send at once goes into a bounded queue.
    """

    @abstractmethod
    def configure(self, signals: SignalList) -> None:
        """Prepare for tables of these signals."""

    @abstractmethod
    def send(self, table: PhasorTable) -> None:
        """Take a table of one row. Others get the same table, so it must not be changed."""

    @abstractmethod
    def status(self) -> Status:
        """Return its counters, and what is wrong with it, ready for JSON."""

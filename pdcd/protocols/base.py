"""What a protocol has to provide: its settings, an adapter for an input, and adapters for its outputs."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Any, Generic, TypeVar

from c37118 import Config
from c37118.data_codec import DataCodec
from pdcd.model.adapters import InputAdapter, InputListener, OutputAdapter
from pdcd.model.records import Record
from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable
from pdcd.settings import InputSettings, OutputSettings, Settings
from synchrod.metrics import Status

_Input = TypeVar("_Input", bound=InputSettings)
_Output = TypeVar("_Output", bound=OutputSettings)


class StreamAdapter(OutputAdapter):
    """Sends one `[[output]]`'s stream. Its `status` has at least `sent`, `dropped` and `problem`."""

    @property
    @abstractmethod
    def address(self) -> str:
        """Where the stream goes. A port that the settings left open is filled in."""

    @property
    def has_listeners(self) -> bool:
        """Whether some client takes the data now, and would hear the notice of a new layout."""
        return False

    def check(self, config: Config) -> None:
        """Raise EncodeError if it cannot carry such a stream at all."""

    def limitation(self, config: Config) -> str:
        """Return what will keep some clients from getting such a stream, or nothing."""
        return ""


class FrameAdapter(StreamAdapter):
    """An output that sends C37.118 frames. Each table is encoded once, for all clients."""

    def configure(self, signals: SignalList) -> None:
        """Announce the signals as a configuration."""
        config = signals.stream_config()
        self.configure_frames(config)
        self._codec = DataCodec(config)

    def send(self, table: PhasorTable) -> None:
        """Send the row as a data frame."""
        (slot,) = table.slots.tolist()
        frames = self._codec.encode_rows([table.time_ns(slot)], table.time_quality.tolist(), table.values)
        self.send_frame(frames[0])

    @abstractmethod
    def configure_frames(self, config: Config) -> None:
        """Prepare for frames of this configuration, or raise EncodeError."""

    @abstractmethod
    def send_frame(self, frame: bytes) -> None:
        """Send one data frame, without blocking."""


class StreamProtocol(ABC, Generic[_Input, _Output]):
    """One protocol. A daemon has one instance, which holds what the protocol's inputs and outputs share."""

    input_settings: type[_Input]
    output_settings: type[_Output]

    @staticmethod
    @abstractmethod
    def claims(entry: Mapping[str, Any]) -> bool:
        """Return whether an `[[input]]` or `[[output]]`, as it stands in the file, is for this protocol."""

    @abstractmethod
    def make_input(self, settings: _Input, address: str, listener: InputListener) -> InputAdapter:
        """Return the adapter for one of an input's `addresses`. Nothing is opened until it runs."""

    @abstractmethod
    def changing_to(self, settings: Settings) -> AbstractAsyncContextManager[Sequence[StreamAdapter]]:
        """At the start and at each reload: open `outputs_of(settings)`, and give an adapter for each.

        An output that stays keeps its adapter, and so its clients. If opening fails, or the body of the
        `async with` does, the old outputs must go on. Otherwise those that have left are closed at its end.
        """

    @abstractmethod
    async def close(self) -> None:
        """Close all that is open."""

    def inputs_of(self, settings: Settings) -> list[_Input]:
        """Return the inputs that use this protocol."""
        return [entry for entry in settings.input if isinstance(entry, self.input_settings)]

    def outputs_of(self, settings: Settings) -> list[_Output]:
        """Return the outputs that use this protocol."""
        return [entry for entry in settings.output if isinstance(entry, self.output_settings)]

    def check_together(self, settings: Settings) -> None:
        """Raise ValueError if its inputs and outputs are each valid, but do not fit together."""

    def check_needs(self, settings: Settings) -> None:
        """For `pdcd check`: raise Failure if a package or a file that it would need is not there."""

    def describe(self, settings: Settings) -> list[str]:
        """Return lines for `pdcd check` about what its inputs and outputs share."""
        return []

    def doubts(self, settings: Settings) -> list[str]:
        """Return warnings about settings that are allowed, but probably not meant."""
        return []

    def announce(self, finding: Record) -> None:
        """Pass on a finding of the applications, if the protocol can and the settings ask for it."""

    def status(self) -> Status:
        """Return the keys that it adds at the top of /status."""
        return {}

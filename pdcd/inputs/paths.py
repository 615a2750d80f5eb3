"""One way to an input. An input with redundant links has several."""

from collections.abc import Callable
from typing import Protocol

from c37118 import Config
from c37118.net.link import LinkCounters
from pdcd.model.adapters import InputAdapter, InputListener
from pdcd.settings import InputSettings

MakeAdapter = Callable[[InputSettings, str, InputListener], InputAdapter]


class _Input(Protocol):
    settings: InputSettings
    counters: LinkCounters
    stored_config: Config | None
    received: int

    def receiver_for(self, path: "InputPath") -> Callable[[bytes], None]: ...
    def on_path_config(self, path: "InputPath") -> None: ...
    def on_path_down(self) -> None: ...
    def on_doubt(self) -> None: ...


class InputPath:
    """Listens to one adapter, keeps the state of its connection, and tells the input of each change."""

    def __init__(self, source: _Input, address: str, make_adapter: MakeAdapter) -> None:
        self.address = address
        self.config: Config | None = None
        self.is_up = False
        self.is_used = False  # it is up, and its frames mean what the input's configuration says
        self.connects = 0
        self.counters = source.counters
        self.on_frame = source.receiver_for(self)
        self._source = source
        self._reason_down = "not tried yet"
        self.adapter = make_adapter(source.settings, address, self)

    def __str__(self) -> str:
        has_other_paths = len(self._source.settings.addresses) > 1
        return f"{self._source}, by {self.address}" if has_other_paths else str(self._source)

    @property
    def why_down(self) -> str:
        """The reason why the path is down; empty while it is up."""
        return "" if self.is_up else self.adapter.explain_down(self._reason_down)

    @property
    def stored_config(self) -> Config | None:
        """The input's last known configuration."""
        return self._source.stored_config

    @property
    def frames_received(self) -> int:
        """The frames that the input has accepted, by any path."""
        return self._source.received

    def on_config(self, config: Config) -> None:
        """Count the path as up. The input decides whether it is used."""
        if not self.is_up:
            self.connects += 1
        self.is_up = True
        self.config = config
        self._source.on_path_config(self)

    def on_down(self, reason: str) -> None:
        """Count the path as down."""
        self.is_up = self.is_used = False
        self._reason_down = reason
        self._source.on_path_down()

    def on_doubt(self) -> None:
        """Have the input forget its stored configuration."""
        self._source.on_doubt()

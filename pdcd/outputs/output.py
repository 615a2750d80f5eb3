"""What every `[[output]]` has, and the output that forwards an input's frames as they are."""

import logging
from dataclasses import replace

from c37118 import Config, EncodeError
from c37118.envelope import restamp
from pdcd.protocols.base import FrameAdapter, StreamAdapter
from pdcd.settings import OutputSettings
from synchrod.metrics import Status

log = logging.getLogger("pdcd")

NOTHING_YET = "no input has given its configuration yet"
_WITH_NO_CLIENTS: Status = {"refused": 0, "ignored": 0, "client_count": 0, "clients": []}


class Output:
    """An output's settings and its protocol's adapter. `config` is what its clients were last told."""

    def __init__(self, adapter: StreamAdapter, settings: OutputSettings) -> None:
        self.adapter = adapter
        self.settings = settings
        self.config: Config | None = None
        self._problem = NOTHING_YET

    def _report(self, problem: str) -> None:
        if problem not in ("", NOTHING_YET, self._problem):
            log.warning("output %s: %s", self.adapter.address, problem)
        self._problem = problem

    def status(self) -> Status:
        """Return the output's entry in /status."""
        status: Status = {"url": self.adapter.address, "id": self.settings.id}
        status |= _WITH_NO_CLIENTS | self.adapter.status()
        status["pmus"] = [pmu.id for pmu in self.config.pmus] if self.config else []
        status["problem"] = "; ".join(filter(None, (status["problem"], self._problem)))
        return status


class Forwarder(Output):
    """Passes one input on at once, byte for byte but for the stream's ID."""

    adapter: FrameAdapter
    _is_ready = False

    def follow(self, input_config: Config) -> None:
        """Take on the input's configuration, before its first frame."""
        config = replace(input_config, id=self.settings.id)
        try:
            if config != self.config:
                self.adapter.configure_frames(config)
                self.config = config
        except EncodeError as error:
            self._is_ready = False
            self._report(f"it sends nothing: {error}")
        else:
            self._is_ready = True
            self._report(self.adapter.limitation(config))

    def send(self, frame: bytes) -> None:
        """Send one of the input's frames."""
        if self._is_ready:
            self.adapter.send_frame(restamp(frame, id=self.settings.id))

"""What a run of frames means: its input and the configuration in force."""

import base64
import json
from dataclasses import dataclass
from functools import cached_property

from c37118 import Config
from c37118.config_bytes import config_bytes, parse_config
from pdcd.archive.segments import key_of
from pdcd.model.pmu import AllOrSomePmus


@dataclass(frozen=True, eq=False)
class RecordedStream:
    """One input under one configuration. Frames whose time was judged wrong live are a stream apart."""

    input: str  # its name
    config: Config
    freq_is_deviation: AllOrSomePmus = False
    has_wrong_time: bool = False

    @cached_property
    def line(self) -> bytes:
        """The line of JSON that describes the stream in a segment."""
        fields = {
            "input": self.input,
            "id": self.config.id,
            "freq_is_deviation": self.freq_is_deviation,
            "config": base64.b64encode(config_bytes(self.config)).decode(),
        }
        if self.has_wrong_time:
            fields["wrong_time"] = True
        return json.dumps(fields).encode()

    @cached_property
    def frame_size(self) -> int:
        """The bytes in each of its data frames."""
        return self.config.data_frame_size

    @cached_property
    def key(self) -> int:
        """The number by which a run of frames refers to the stream."""
        return key_of(self.line)


def parse_line(line: bytes) -> RecordedStream:
    """Return the stream that a line describes, or raise ValueError."""
    try:
        fields = json.loads(line)
        if config := parse_config(base64.b64decode(fields["config"]), fields["id"]):
            pmus = fields["freq_is_deviation"]
            return RecordedStream(
                str(fields["input"]),
                config,
                freq_is_deviation=tuple(pmus) if isinstance(pmus, list) else bool(pmus),
                has_wrong_time=bool(fields.get("wrong_time")),
            )
    except (KeyError, TypeError):
        pass
    raise ValueError("a stream's description cannot be read")

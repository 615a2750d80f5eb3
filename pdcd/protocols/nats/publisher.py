"""An output on a subject. To the concentrator it looks like a server with no clients."""

import hashlib
import json
import time
from dataclasses import replace

from c37118 import Config, ConfigFrame, FrameType, TimeQuality
from c37118.codec import encode_config_frame
from c37118.config_bytes import config_bytes
from c37118.data_codec import DataCodec, check_data_size
from c37118.envelope import HEAD_SIZE, QUALITY_OFFSET
from c37118.timing import join_time
from pdcd.model.outgoing import block_record
from pdcd.protocols.nats.connection import Broker
from pdcd.protocols.nats.spool import Message, Spool
from pdcd.settings import OutputSettings
from synchrod.times import format_time

CONFIG_HEADER = "Synchrod-Config"
CONTENT_TYPES = {"c37118": "application/octet-stream", "json": "application/json"}
_CONFIG_REPEAT = 5  # s, so that it is soon there again after a purge


class _Edition:
    """One configuration of the stream, and how its frames become messages."""

    def __init__(self, config: Config, broker: Broker, settings: OutputSettings) -> None:
        assert settings.subject is not None
        self._codec, self._is_json = DataCodec(config), settings.encoding == "json"
        self._name = settings.subject
        # Redundant concentrators have counted their changes apart, but must agree on the digest.
        plain = replace(config, pmus=[replace(pmu, change_count=0) for pmu in config.pmus])
        self._payload = _config_json(plain) if self._is_json else config_bytes(plain)
        self._digest = hashlib.sha256(self._payload).hexdigest()[:16]
        self._headers = {"Content-Type": CONTENT_TYPES[settings.encoding], CONFIG_HEADER: self._digest}
        self._data_subject = broker.subject(self._name, "data")
        self._config_subject = broker.subject(self._name, "config", self._digest)

    def message(self, frame: bytes) -> Message:
        # An inserted leap second repeats the stamps of midnight.
        is_leap = (
            frame[QUALITY_OFFSET] & TimeQuality.LEAP_PENDING and int.from_bytes(frame[6:10]) % 86_400 == 0
        )
        id = f"{self._data_subject}/{format_time(self._time_ns(frame))}" + "/leap" * bool(is_leap)
        return Message(
            self._data_subject, id, frame, self._headers, self._json if self._is_json else None, self._config
        )

    def _config(self) -> Message:
        id = f"{self._config_subject}/{int(time.time()) // _CONFIG_REPEAT}"
        return Message(self._config_subject, id, self._payload, self._headers)

    def _time_ns(self, frame: bytes) -> int:
        return join_time(
            int.from_bytes(frame[6:10]), int.from_bytes(frame[11:14]), self._codec.config.time_base
        )

    def _json(self, frame: bytes) -> bytes:
        layout = self._codec.layout
        row = layout.decode(frame[HEAD_SIZE:-2])[0].tolist()
        record = {
            "time": format_time(self._time_ns(frame)),
            "id": self._codec.config.id,
            "quality": frame[QUALITY_OFFSET],
            "pmus": [
                block_record(pmu, (row[span] for span in spans))
                for pmu, spans in zip(layout.pmus, layout.spans, strict=True)
            ],
        }
        return json.dumps(record, separators=(",", ":")).encode()


def _config_json(config: Config) -> bytes:
    pmus = [
        {
            "id": pmu.id,
            "station": pmu.station,
            "nominal": pmu.nominal,
            "class": pmu.service_class or None,
            "phasors": [
                {"name": phasor.name, "unit": "A" if phasor.is_current else "V"} for phasor in pmu.phasors
            ],
            "analogs": [analog.name for analog in pmu.analogs],
            "digitals": [word.names for word in pmu.digitals],
        }
        for pmu in config.pmus
    ]
    return json.dumps({"id": config.id, "rate": config.rate, "pmus": pmus}).encode()


class Publisher:
    refused = ignored = 0

    def __init__(self, broker: Broker, settings: OutputSettings) -> None:
        self.url, self.settings = settings.url, settings
        self.config: Config | None = None
        self.clients: list[dict[str, object]] = []
        self.spool = Spool(broker, f"output {settings.url}")
        self._broker = broker
        self._edition: _Edition | None = None

    @property
    def sent(self) -> int:
        return self.spool.sent

    @property
    def dropped(self) -> int:
        return self.spool.dropped

    @property
    def problem(self) -> str:
        return self.spool.problem

    def check(self, config: Config) -> None:
        check_data_size(config)
        encode_config_frame(ConfigFrame(config, FrameType.CFG3))

    def configure(self, config: Config) -> None:
        self.check(config)
        self.config, self._edition = config, _Edition(config, self._broker, self.settings)

    def publish(self, frame: bytes) -> None:
        if self._edition:
            self.spool.add(self._edition.message(frame))

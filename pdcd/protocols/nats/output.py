"""An output on a subject: each frame becomes a message, and waits in a spool for the broker.

A message names its configuration by a digest, and the configuration is published on a subject that ends in
that digest. The broker drops a second copy of a slot by its ID (`message_ids.py`).
"""

import hashlib
import json
import time
from dataclasses import replace

from c37118 import Config, ConfigFrame, FrameType, TimeQuality
from c37118.codec import encode_config_frame
from c37118.config_bytes import config_bytes
from c37118.data_codec import check_data_size
from c37118.data_frames import frame_layout, read_stamp
from c37118.timing import join_time
from pdcd.model.records import block_record
from pdcd.protocols.base import FrameAdapter
from pdcd.protocols.nats.connection import Broker
from pdcd.protocols.nats.message_ids import MessageIds
from pdcd.protocols.nats.settings import NatsOutputSettings
from pdcd.protocols.nats.spool import Message, Spool
from synchrod.metrics import Status
from synchrod.times import format_time

CONFIG_HEADER = "Synchrod-Config"
CONTENT_TYPES = {"c37118": "application/octet-stream", "json": "application/json"}
_CONFIG_REPEAT = 5  # s, so that the configuration is soon there again after a purge
_DAY = 86_400  # s


class NatsOutput(FrameAdapter):
    """Publishes an output's frames. Each message names its configuration, so no notice is given."""

    def __init__(self, settings: NatsOutputSettings, broker: Broker) -> None:
        self.spool = Spool(broker, f"output {settings.address}")
        self._settings = settings
        self._broker = broker
        self._ids = MessageIds(broker.subject(settings.subject, "data"))

    @property
    def address(self) -> str:
        """Its subject, as in "nats:north"."""
        return self._settings.address

    def check(self, config: Config) -> None:
        """The data frame and the CFG-3 must both be possible."""
        check_data_size(config)
        encode_config_frame(ConfigFrame(config, FrameType.CFG3))

    def configure_frames(self, config: Config) -> None:
        """The configuration is published before the first of its frames."""
        self.check(config)
        self._messages = _MessageMaker(config, self._settings, self._broker, self._ids)

    def send_frame(self, frame: bytes) -> None:
        """Add the frame to the spool."""
        self.spool.add(self._messages.data_message(frame))

    def status(self) -> Status:
        """Return the spool's counters."""
        return {
            "sent": self.spool.sent,
            "dropped": self.spool.dropped,
            "problem": self.spool.problem,
            "spooled": len(self.spool),
            "duplicates": self.spool.duplicates,
        }


class _MessageMaker:
    """Makes the messages of one configuration."""

    def __init__(self, config: Config, settings: NatsOutputSettings, broker: Broker, ids: MessageIds) -> None:
        self._config = config
        self._ids = ids
        self._last_frame = b""
        self._last_id = ""
        self._is_json = settings.encoding == "json"
        self._layout = frame_layout(config)
        # Redundant concentrators have counted their changes apart, but must agree on the digest.
        plain = replace(config, pmus=[replace(pmu, change_count=0) for pmu in config.pmus])
        self._config_payload = _config_json(plain) if self._is_json else config_bytes(plain)
        digest = hashlib.sha256(self._config_payload).hexdigest()[:16]
        self._headers = {"Content-Type": CONTENT_TYPES[settings.encoding], CONFIG_HEADER: digest}
        self._data_subject = broker.subject(settings.subject, "data")
        self._config_subject = broker.subject(settings.subject, "config", digest)

    def data_message(self, frame: bytes) -> Message:
        if frame != self._last_frame:  # a datagram that came twice is no step back in time
            soc, fracsec, time_quality = read_stamp(frame)
            is_leap = soc % _DAY == 0 and bool(time_quality & TimeQuality.LEAP_PENDING)
            self._last_id = self._ids.next_id(join_time(soc, fracsec, self._config.time_base), is_leap)
            self._last_frame = frame
        convert = self._frame_as_json if self._is_json else None
        return Message(self._data_subject, self._last_id, frame, self._headers, convert, self._config_message)

    def _config_message(self) -> Message:
        id = f"{self._config_subject}/{int(time.time()) // _CONFIG_REPEAT}"
        return Message(self._config_subject, id, self._config_payload, self._headers)

    def _frame_as_json(self, frame: bytes) -> bytes:
        soc, fracsec, time_quality = read_stamp(frame)
        row = self._layout.decode(frame)[0].tolist()
        blocks = zip(self._config.pmus, self._layout.spans, strict=True)
        record = {
            "time": format_time(join_time(soc, fracsec, self._config.time_base)),
            "id": self._config.id,
            "quality": time_quality,
            "pmus": [block_record(pmu, spans, row) for pmu, spans in blocks],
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

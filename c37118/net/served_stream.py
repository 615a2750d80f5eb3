"""One stream as its server holds it: the configuration, the replies to commands, and the counters."""

import logging
import time
from typing import NamedTuple

from c37118.codec import encode_config_frame
from c37118.config import Config
from c37118.envelope import MAX_FRAME, restamp, wrap
from c37118.errors import EncodeError
from c37118.frames import ConfigFrame, FrameType
from c37118.net.data_gate import stat_offsets
from c37118.net.endpoint import Endpoint, LinkOptions
from c37118.openpdc import to_openpdc
from c37118.scales import integer_scales
from c37118.timing import SECOND

log = logging.getLogger("c37118")


class _Reply(NamedTuple):
    frames: bytes  # one frame, or the fragments of a CFG-3
    soc: int  # the second in their time stamps


class ServedStream:
    """What a server and all its subscribers share. `Server` explains the counters."""

    def __init__(self, endpoint: Endpoint, options: LinkOptions, header: str, queue_size: int) -> None:
        self.endpoint = endpoint
        self.options = options
        self.queue_size = queue_size
        self.config: Config | None = None
        self.sent = self.dropped = self.refused = self.ignored = 0
        self.stat_offsets: list[int] = []
        self.problem = ""
        self.has_scaled_integers = False
        self.stuck_host = ""  # was sent a CFG-3 in standard fragments, and has not turned data on since
        self._header = header
        self._replies: dict[FrameType, _Reply] = {}

    def set_config(self, config: Config) -> None:
        """Take a new configuration, and forget the replies that describe the old one."""
        self.config = config
        self.stat_offsets = stat_offsets(config)
        self.has_scaled_integers = bool(integer_scales(config) - {1.0})
        self.stuck_host = ""
        self._replies.clear()

    def count_dropped(self) -> None:
        """Count a datagram that could not be sent."""
        self.dropped += 1

    def refuse(self, peer: object, reason: str) -> None:
        """Count a peer that was turned away, and log the reason ever more rarely."""
        self.refused += 1
        if self.refused.bit_count() == 1:  # the 1st, 2nd, 4th, 8th and so on
            log.warning("%s: refused %s: %s", self.endpoint, peer, reason)

    def reply(self, type: FrameType) -> bytes:
        """Return the header or configuration frame of this type, or raise EncodeError.

        Encoding a fleet is slow, so the frame is kept and only the second in its time stamp is renewed.
        """
        now_ns = time.time_ns()
        soc = now_ns // SECOND
        known = self._replies.get(type)
        if known is None:
            frames = self._encode(type, now_ns)
        elif known.soc != soc:
            frames = restamp(known.frames, soc=soc)
        else:
            frames = known.frames
        self._replies[type] = _Reply(frames, soc)
        return to_openpdc(frames) if self.options.openpdc_fragments else frames

    def _encode(self, type: FrameType, now_ns: int) -> bytes:
        config = self.config
        assert config is not None  # commands wait until there is a configuration
        if type == FrameType.HEADER:
            return wrap(type, config.id, now_ns, config.time_base, 0, self._header.encode("ascii", "replace"))
        limit = self.options.frame_limit(self.endpoint) if self.endpoint.is_datagram else MAX_FRAME
        return encode_config_frame(ConfigFrame(config, type, now_ns), limit=limit)

    def unasked_type(self) -> FrameType:
        """Return the kind of configuration for a receiver that has asked for none: CFG-2 if possible."""
        if self.options.send_cfg3:
            return FrameType.CFG3
        try:
            self.reply(FrameType.CFG2)
        except EncodeError:  # too large for CFG-2, or with scales that only CFG-3 can give
            return FrameType.CFG3
        return FrameType.CFG2

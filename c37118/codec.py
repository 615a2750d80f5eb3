"""Whole frames to values and back.

A data frame can be read only with its stream's configuration, so a codec keeps the last CFG-2 or CFG-3
of each stream. CFG-3 says more than CFG-2: it has longer names, finer scales and angle offsets. A CFG-2
that only restates the CFG-3 in force therefore does not replace it. Any other CFG-2 does.
"""

from typing import NamedTuple

from c37118.config import Config
from c37118.config_codec import decode_config, decode_text, encode_config
from c37118.data_codec import DataCodec
from c37118.envelope import MAX_FRAME, MIN_FRAME, Envelope, unwrap, wrap
from c37118.errors import EncodeError, FrameError
from c37118.fragments import FIRST, LAST, MAX_CFG3_SIZE, WHOLE, cut
from c37118.frames import CommandFrame, ConfigFrame, DataFrame, Frame, FrameType, HeaderFrame
from c37118.timing import join_time

MAX_STREAMS = 4096  # configurations that one codec remembers
_DEFAULT_TIME_BASE = 1_000_000


class _Fragment(NamedTuple):
    id: int  # of the stream
    cont_idx: int


class Codec:
    """Encodes and decodes the frames of one link.

    A data frame cannot be read without its configuration, so the codec remembers each CFG-2 and
    CFG-3 that passes through it, by stream ID. `version` is written in every frame but CFG-3;
    both the 2005 and the 2011 edition use 1.
    """

    def __init__(self, config: Config | None = None, *, version: int = 1) -> None:
        if version not in (1, 2):
            raise EncodeError(f"the version must be 1 or 2, not {version}")
        self._version = version
        self._streams: dict[int, DataCodec] = {}
        # The IDs whose configuration is from a CFG-3, each with the CFG-2 that has restated it, if any.
        self._from_cfg3: dict[int, Config | None] = {}
        self._fragments = bytearray()
        self._next_fragment: _Fragment | None = None
        if config is not None:
            self._remember(ConfigFrame(config))

    def config(self, id: int) -> Config | None:
        """Return the configuration in force for the stream with this ID, or None if there is none."""
        stream = self._streams.get(id)
        return stream.config if stream else None

    def decode(self, frame: bytes) -> Frame | None:
        """Decode one whole frame, or raise FrameError. Return None while a CFG-3 lacks fragments."""
        envelope = unwrap(frame)
        id = envelope.id
        body = envelope.body
        if envelope.type == FrameType.DATA:
            if id not in self._streams:
                raise FrameError(f"a data frame of stream {id} came before its configuration")
            return self._streams[id].decode(envelope)
        time_ns = join_time(envelope.soc, envelope.fracsec, self._time_base(id))
        if envelope.type == FrameType.HEADER:
            return HeaderFrame(id, decode_text(body), time_ns, envelope.quality)
        if len(body) < 2:
            raise FrameError(f"a {envelope.type.name} frame has no body")
        if envelope.type == FrameType.COMMAND:
            return CommandFrame(id, int.from_bytes(body[:2]), body[2:], time_ns, envelope.quality)
        return self._decode_config(envelope)

    def encode(self, frame: Frame) -> bytes:
        """Return the bytes of a frame, or raise EncodeError. A large CFG-3 gives fragments, back to back."""
        if isinstance(frame, ConfigFrame):
            encoded = encode_config_frame(frame, self._version)
            self._remember(frame)
            return encoded
        if isinstance(frame, DataFrame):
            if frame.id not in self._streams:
                raise EncodeError(f"the codec has no configuration for stream {frame.id}")
            return self._streams[frame.id].encode(frame)
        if isinstance(frame, HeaderFrame):
            type = FrameType.HEADER
            body = frame.text.encode("ascii", "replace")
        elif 0 <= frame.command <= 0xFFFF:
            type = FrameType.COMMAND
            body = frame.command.to_bytes(2) + frame.extension
        else:
            raise EncodeError(f"command {frame.command} is outside 0 to 65535")
        time_base = self._time_base(frame.id)
        return wrap(type, frame.id, frame.time_ns, time_base, frame.quality, body, self._version)

    def _time_base(self, id: int) -> int:
        config = self.config(id)
        return config.time_base if config else _DEFAULT_TIME_BASE

    def _decode_config(self, envelope: Envelope) -> ConfigFrame | None:
        cfg3 = envelope.type == FrameType.CFG3
        body = self._join_fragments(envelope) if cfg3 else envelope.body
        if body is None:
            return None
        config = decode_config(envelope.id, body, cfg3)
        if config.id not in self._streams and len(self._streams) >= MAX_STREAMS:
            raise FrameError(f"more than {MAX_STREAMS} streams on one link")
        time_ns = join_time(envelope.soc, envelope.fracsec, config.time_base)
        frame = ConfigFrame(config, envelope.type, time_ns, envelope.quality)
        self._remember(frame)
        return frame

    def _join_fragments(self, envelope: Envelope) -> bytes | None:
        """Add a CFG-3 frame to those before it. Return the whole body, or None if more is to come."""
        index = int.from_bytes(envelope.body[:2])
        part = envelope.body[2:]
        expected = self._next_fragment
        self._next_fragment = None
        if index in (WHOLE, FIRST):
            self._fragments.clear()
        elif expected is None or expected.id != envelope.id or index not in (expected.cont_idx, LAST):
            raise FrameError(f"CFG-3 fragment {index} is out of order")
        if len(self._fragments) + len(part) > MAX_CFG3_SIZE:
            raise FrameError(f"the CFG-3 is larger than {MAX_CFG3_SIZE >> 20} MiB")
        self._fragments += part
        if index in (WHOLE, LAST):
            whole = bytes(self._fragments)
            self._fragments = bytearray()
            return whole
        self._next_fragment = _Fragment(envelope.id, index + 1)
        return None

    def _remember(self, frame: ConfigFrame) -> None:
        config = frame.config
        known = self.config(config.id)
        if frame.type == FrameType.CFG1:  # what the device could send, not what it sends
            return
        if frame.type == FrameType.CFG3:
            if config != known or config.id not in self._from_cfg3:
                self._from_cfg3[config.id] = None
        elif self._restates_cfg3(config):
            self._from_cfg3[config.id] = config
            return  # keep CFG-3's scales and long names
        else:
            self._from_cfg3.pop(config.id, None)
        if config != known:
            self._streams[config.id] = DataCodec(config, self._version)

    def _restates_cfg3(self, cfg2: Config) -> bool:
        """Return whether a CFG-2 agrees with the CFG-3 in force, and equals any CFG-2 since that CFG-3."""
        known = self.config(cfg2.id)
        if known is None or cfg2.id not in self._from_cfg3:
            return False
        return self._from_cfg3[cfg2.id] in (None, cfg2) and _have_same_outline(cfg2, known)


def _have_same_outline(cfg2: Config, cfg3: Config) -> bool:
    """Return whether two kinds of frame describe the same stream, as far as both can tell."""

    def outline(config: Config) -> object:
        blocks = [
            (p.id, p.format, p.nominal, p.change_count, len(p.phasors), len(p.analogs), len(p.digitals))
            for p in config.pmus
        ]
        return config.rate, config.time_base, blocks

    return outline(cfg2) == outline(cfg3)


def encode_config_frame(frame: ConfigFrame, version: int = 1, limit: int = MAX_FRAME) -> bytes:
    """Return a configuration as frames of at most `limit` bytes, or raise EncodeError.

    Only a CFG-3 can be cut into fragments, which are returned back to back.
    """
    if frame.type not in (FrameType.CFG1, FrameType.CFG2, FrameType.CFG3):
        raise EncodeError(f"{frame.type.name} is not a kind of configuration frame")
    config = frame.config
    if frame.type == FrameType.CFG3:
        bodies = cut(encode_config(config, cfg3=True), limit - MIN_FRAME - 2)  # 2 bytes for CONT_IDX
    else:
        bodies = [encode_config(config, cfg3=False)]
    size = len(bodies[0]) + MIN_FRAME
    if size > limit:
        raise EncodeError(f"the {frame.type.name} frame would take {size} bytes; the limit is {limit}")
    return b"".join(
        wrap(frame.type, config.id, frame.time_ns, config.time_base, frame.quality, body, version)
        for body in bodies
    )

"""Whole frames to values and back.

A data frame can be read only with its stream's configuration, so a codec keeps the last CFG-2 or CFG-3
of each stream. CFG-3 says more than CFG-2: it has longer names, finer scales and angle offsets. A CFG-2
that only restates the CFG-3 in force therefore does not replace it. Any other CFG-2 does.
A CFG-3 that lacks the scales of its integers gets them from the CFG-2 before or after it; see scales.py.
"""

from typing import NamedTuple

from c37118.config import Config
from c37118.config_codec import decode_config, encode_config
from c37118.data_codec import DataCodec
from c37118.envelope import MAX_FRAME, MIN_FRAME, Envelope, unwrap, wrap
from c37118.errors import EncodeError, FrameError
from c37118.fragments import FIRST, LAST, MAX_CFG3_SIZE, WHOLE, cut
from c37118.frames import CommandFrame, ConfigFrame, DataFrame, Frame, FrameType, HeaderFrame
from c37118.names import decode_text
from c37118.scales import completed, have_same_outline, lacks_scales
from c37118.timing import join_time

MAX_STREAMS = 4096  # configurations that one codec remembers
_DEFAULT_TIME_BASE = 1_000_000


class _Fragment(NamedTuple):
    id: int  # of the stream
    cont_idx: int


class _Description(NamedTuple):
    """A CFG-3 as it was sent, and the CFG-2 that has restated it since, if any."""

    cfg3: Config
    cfg2: Config | None = None


class _Parsed(NamedTuple):
    id: int
    body: bytes
    config: Config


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
        self._from_cfg3: dict[int, _Description] = {}  # the streams whose configuration is from a CFG-3
        self._last_parsed: dict[FrameType, _Parsed] = {}
        self._fragments = bytearray()
        self._next_fragment: _Fragment | None = None
        if config is not None:
            self._put_in_force(config)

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
            self._remember(frame, is_ours=True)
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
        config = self._parse(envelope.type, envelope.id, body)
        if config.id not in self._streams and len(self._streams) >= MAX_STREAMS:
            raise FrameError(f"more than {MAX_STREAMS} streams on one link")
        time_ns = join_time(envelope.soc, envelope.fracsec, config.time_base)
        frame = ConfigFrame(config, envelope.type, time_ns, envelope.quality)
        self._remember(frame, is_ours=False)
        return frame

    def _parse(self, type: FrameType, id: int, body: bytes) -> Config:
        """Return the configuration in a body. Parsing a fleet is slow, so a repeat is not parsed again."""
        last = self._last_parsed.get(type)
        if last is None or last.id != id or last.body != body:
            last = _Parsed(id, body, decode_config(id, body, type == FrameType.CFG3))
            self._last_parsed[type] = last
        return last.config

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

    def _remember(self, frame: ConfigFrame, is_ours: bool) -> None:
        """Put a CFG-2 or CFG-3 in force. A CFG-1 says what the device could send, not what it sends."""
        if frame.type == FrameType.CFG2:
            self._remember_cfg2(frame.config)
        elif frame.type == FrameType.CFG3:
            self._remember_cfg3(frame.config, is_ours)

    def _remember_cfg2(self, cfg2: Config) -> None:
        before = self._from_cfg3.pop(cfg2.id, None)
        if before and before.cfg2 in (None, cfg2) and have_same_outline(cfg2, before.cfg3):
            self._from_cfg3[cfg2.id] = _Description(before.cfg3, cfg2)
            self._put_in_force(completed(before.cfg3, cfg2))
        else:
            self._put_in_force(cfg2)

    def _remember_cfg3(self, cfg3: Config, is_ours: bool) -> None:
        before = self._from_cfg3.get(cfg3.id)
        if before and before.cfg3 == cfg3 and not lacks_scales(cfg3):
            return
        self._from_cfg3[cfg3.id] = _Description(cfg3)
        known = self.config(cfg3.id)
        means_its_scales = is_ours or (before is not None and not lacks_scales(before.cfg3))
        if known is None or means_its_scales:
            self._put_in_force(cfg3)
        else:
            self._put_in_force(completed(cfg3, known))

    def _put_in_force(self, config: Config) -> None:
        if config != self.config(config.id):
            self._streams[config.id] = DataCodec(config, self._version)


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

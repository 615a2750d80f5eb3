"""A configuration as the bytes of its frames, for keeping it in a file or a message."""

import contextlib
from dataclasses import replace

from c37118.codec import Codec, encode_config_frame
from c37118.config import Config
from c37118.config_codec import decode_config
from c37118.envelope import id_of, type_of, unwrap
from c37118.errors import EncodeError, FrameError
from c37118.frames import ConfigFrame, FrameType
from c37118.reader import FrameReader


def config_bytes(config: Config) -> bytes:
    """Return a CFG-2 frame if that can hold the whole configuration, and CFG-3 frames otherwise."""
    with contextlib.suppress(EncodeError):
        raw = encode_config_frame(ConfigFrame(config))
        if decode_config(config.id, unwrap(raw).body, cfg3=False) == config:
            return raw
    return encode_config_frame(ConfigFrame(config, FrameType.CFG3))


def parse_config(raw: bytes, id: int) -> Config | None:
    """Return the last configuration of the stream with this ID, or None if the frames have none.

    If the frames describe only one stream, its configuration is returned under the given ID.
    """
    codec, reader, ids = Codec(), FrameReader(), set()
    for frame in reader.feed(raw) + reader.finish():
        if type_of(frame) in (FrameType.CFG2, FrameType.CFG3):
            with contextlib.suppress(FrameError):
                codec.decode(frame)
                ids.add(id_of(frame))
    config = codec.config(id) or (codec.config(*ids) if len(ids) == 1 else None)
    return replace(config, id=id) if config else None

"""IEEE C37.118.2 (2005 and 2011): frames, codec, stream reader, and an asyncio client and server.

The names exported here are the public interface; the submodules are internal.
"""

from c37118.codec import Codec
from c37118.config import AnalogChannel, Component, Config, DigitalWord, Format, PhasorChannel, PmuConfig
from c37118.errors import EncodeError, FrameError, LinkError
from c37118.frames import (
    Command,
    CommandFrame,
    ConfigFrame,
    DataFrame,
    Frame,
    FrameType,
    HeaderFrame,
    Phasor,
    PmuData,
)
from c37118.net.client import Client
from c37118.net.endpoint import LinkOptions
from c37118.net.server import Server
from c37118.reader import FrameReader
from c37118.status import Stat, TimeQuality, describe_stat

__all__ = [
    "AnalogChannel",
    "Client",
    "Codec",
    "Command",
    "CommandFrame",
    "Component",
    "Config",
    "ConfigFrame",
    "DataFrame",
    "DigitalWord",
    "EncodeError",
    "Format",
    "Frame",
    "FrameError",
    "FrameReader",
    "FrameType",
    "HeaderFrame",
    "LinkError",
    "LinkOptions",
    "Phasor",
    "PhasorChannel",
    "PmuConfig",
    "PmuData",
    "Server",
    "Stat",
    "TimeQuality",
    "describe_stat",
]

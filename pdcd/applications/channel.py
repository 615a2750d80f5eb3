"""The messages between pdcd and the process that runs its applications, over a private pair of sockets."""

import pickle
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from c37118 import Config
from pdcd.model.pmu import Pmu
from pdcd.settings.applications import Applications

if TYPE_CHECKING:
    from pdcd.applications.state.network import Network


class Plan(NamedTuple):
    settings: Applications
    inputs: Sequence[tuple[Config, bool]]  # each with its freq_is_deviation
    members: Sequence[Pmu]
    rate: int
    network: "Network | None"


class Slot(NamedTuple):
    number: int
    frames: Sequence[bytes | None]
    moved: Sequence[int]
    shift_ns: int  # from the slot's time to UTC


def packed(message: object) -> bytes:
    body = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return len(body).to_bytes(4) + body


class Unpacker:
    def __init__(self) -> None:
        self._buffer = bytearray()

    def feed(self, data: bytes) -> Iterator[Any]:
        self._buffer += data
        while len(self._buffer) >= (end := 4 + int.from_bytes(self._buffer[:4])):
            message = pickle.loads(self._buffer[4:end])
            del self._buffer[:end]
            yield message

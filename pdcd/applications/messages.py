"""The messages between pdcd and the process that runs its applications, over a private pair of sockets.

pdcd sends a `Plan`, and then the slots as `Rows`. The process answers a plan with `VirtualConfigs`, and each
`Rows` with `VirtualFrames`. In between it sends a `Finding` or a `Report` when it has one. A process that
replaces another gets `Resume` after its first plan.
"""

import pickle
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from c37118 import Config
from pdcd.applications.findings import Key, Reading
from pdcd.model.pmu import Pmu
from pdcd.model.records import Record
from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable
from pdcd.settings.applications import Applications
from synchrod.metrics import Status

if TYPE_CHECKING:  # it needs SciPy, which only [state] should load
    from pdcd.applications.state.network import Network

_LENGTH_BYTES = 4


class Plan(NamedTuple):
    """What to run, and on which signals."""

    settings: Applications
    pmus: Sequence[Pmu]
    rate: int
    network: "Network | None"


class Resume(NamedTuple):
    """The findings of the limits and triggers that were open when the last process ended."""

    findings: Sequence[Record]


class Rows(NamedTuple):
    """A table without its signals. Bytes are quicker to send than arrays."""

    slots: list[int]  # rising
    values: list[bytes]  # by row
    present: list[bytes]  # by row
    time_quality: list[int]  # by row
    leap_shift_ns: int

    def as_table(self, signals: SignalList) -> PhasorTable:
        """Return the table again. Its values can only be read."""
        return PhasorTable(
            signals,
            np.array(self.slots),
            np.frombuffer(b"".join(self.values)).reshape(len(self.slots), -1),
            np.frombuffer(b"".join(self.present), bool).reshape(len(self.slots), -1),
            np.array(self.time_quality, np.uint8),
            leap_shift_ns=self.leap_shift_ns,
        )


class VirtualConfigs(NamedTuple):
    """The configuration of each virtual stream."""

    configs: Sequence[Config]


class VirtualFrames(NamedTuple):
    """The last row's frame for each virtual stream. It answers every `Rows`, also if there are none."""

    slot: int
    frames: Sequence[bytes]


class Finding(NamedTuple):
    """Something that an application has found, as docs/analytics.md describes it."""

    record: Record


class Report(NamedTuple):
    """The applications' part of /status, and the present values of the open limits and triggers."""

    status: Status
    readings: dict[Key, Reading]


Message = Plan | Resume | Rows | VirtualConfigs | VirtualFrames | Finding | Report


def packed(message: Message) -> bytes:
    """Return a message as bytes, after its length."""
    body = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return len(body).to_bytes(_LENGTH_BYTES) + body


class Unpacker:
    """Finds the messages in the bytes from the other side."""

    def __init__(self) -> None:
        self._buffer = bytearray()

    def feed(self, data: bytes) -> Iterator[Message]:
        """Yield the messages that these bytes complete."""
        self._buffer += data
        while True:
            end = _LENGTH_BYTES + int.from_bytes(self._buffer[:_LENGTH_BYTES])
            if len(self._buffer) < end:
                return
            message = pickle.loads(self._buffer[_LENGTH_BYTES:end])
            del self._buffer[:end]
            yield message

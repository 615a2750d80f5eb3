"""The C37.118 frames in a capture, or in a file of bare frames.

Reading has three steps. Packets are put together into the bytes of each *flow*: one direction between two
ports. Each flow's bytes are cut into frames. Each frame is decoded with the configuration that its sender
gave last. A capture holds other traffic too, so only a flow that has a good frame can have faults.
"""

import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from io import BufferedReader
from pathlib import Path
from typing import BinaryIO, NamedTuple, cast

from c37118 import Codec, Config, ConfigFrame, Frame, FrameError, FrameReader, FrameType
from c37118.envelope import id_of, type_of
from pdcd.formats.captures.flows import Flow, Reassembler
from pdcd.formats.captures.packets import ip_packets
from synchrod.errors import Failure
from synchrod.pcap import DAMAGE, is_capture
from synchrod.zipped import unzipped

log = logging.getLogger("pdcd")

_READ_SIZE = 1 << 16  # bytes
_SYNC_BYTE = b"\xaa"  # starts every frame
_BARE_FRAMES = Flow(True, bytes(4), 0, bytes(4), 0)  # stands for the one flow in a file of bare frames
_FAULTS_IN_FAILURE = 3
_FAULTS_IN_WARNINGS = 10


class CapturedFrame(NamedTuple):
    """One frame of any type, decoded and as its bytes."""

    sender: str  # address and port; empty in a file of bare frames
    frame: Frame
    config: Config | None  # in force for the frame's stream
    raw: bytes


class _Sender(NamedTuple):
    name: str
    codec: Codec  # remembers the sender's configurations


def starts_like_capture(start: bytes) -> bool:
    """Return whether a file with these first four bytes is a pcap, a pcapng or bare frames."""
    return is_capture(start) or start.startswith(_SYNC_BYTE)


class Capture:
    """A file that can be read more than once. After each reading, `faults` says what was skipped."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.faults: Counter[str] = Counter()

    def frames(
        self, with_data: bool = True, advance: Callable[[float], None] = lambda _: None
    ) -> Iterator[CapturedFrame]:
        """Yield every frame that can be decoded. `advance` is told how many more bytes have been read."""
        self.faults = Counter()
        senders: dict[tuple[bytes, int], _Sender] = {}  # by host and port
        describers: dict[tuple[bytes, int], _Sender] = {}  # by host and ID code: who gave the configuration
        for flow, raw in self._raw_frames(advance):
            is_data = type_of(raw) == FrameType.DATA
            if is_data and not with_data:
                continue
            stream_id = id_of(raw)
            address = (flow.source, flow.source_port)
            if address not in senders:
                senders[address] = _Sender("" if flow is _BARE_FRAMES else str(flow.sender), Codec())
            sender = senders[address]
            if is_data and sender.codec.config(stream_id) is None:  # such as data by UDP, described over TCP
                sender = describers.get((flow.source, stream_id), sender)
            try:
                frame = sender.codec.decode(raw)
            except FrameError as error:
                self.faults[str(error)] += 1
                continue
            if isinstance(frame, ConfigFrame):
                describers[flow.source, stream_id] = sender
            if frame is not None:
                yield CapturedFrame(sender.name, frame, sender.codec.config(stream_id), raw)

    def failure(self, cause: str) -> Failure:
        """Return the failure of a reading that gave nothing. It names the first faults, or else `cause`."""
        return Failure(f"{self.path}: {'; '.join(self._fault_texts()[:_FAULTS_IN_FAILURE]) or cause}")

    def warn_of_faults(self) -> None:
        """Log the first few faults of the last reading."""
        for fault in self._fault_texts()[:_FAULTS_IN_WARNINGS]:
            log.warning("%s: %s", self.path, fault)

    def _fault_texts(self) -> list[str]:
        return [f"{text} ({count} times)" if count > 1 else text for text, count in self.faults.items()]

    def _raw_frames(self, advance: Callable[[float], None]) -> Iterator[tuple[Flow, bytes]]:
        """Yield each frame that has a good checksum, with its flow."""
        readers: defaultdict[Flow, FrameReader] = defaultdict(FrameReader)
        flows_with_frames = set()
        for flow, data in self._payloads(advance):
            if not data:
                continue
            reader = readers[flow]
            frames = reader.feed(data)
            if not flow.is_tcp:  # a frame does not go on in the next datagram
                frames = frames + reader.finish()
            for frame in frames:
                flows_with_frames.add(flow)
                yield flow, frame
        for flow, reader in readers.items():
            for frame in reader.finish():
                yield flow, frame
            if flow in flows_with_frames or reader.unsupported:
                self.faults += Counter(
                    {
                        "a frame has a bad checksum": reader.crc_errors,
                        "a byte is part of no good frame": reader.junk_bytes,
                        "a frame is of the 2024 edition, which is not supported": reader.unsupported,
                    }
                )

    def _payloads(self, advance: Callable[[float], None]) -> Iterator[tuple[Flow, bytes]]:
        """Yield each flow's bytes in pieces, up to the end of the file or to damage in it."""
        reassembler = Reassembler()
        reported = 0  # bytes of the file that `advance` knows of
        with self.path.open("rb") as stored:
            try:
                for piece in _pieces(stored, reassembler):
                    yield piece
                    if stored.tell() - reported >= _READ_SIZE:
                        advance(stored.tell() - reported)
                        reported = stored.tell()
            except DAMAGE as error:
                self.faults[str(error)] += 1
        yield from reassembler.finish()


def _pieces(stored: BufferedReader, reassembler: Reassembler) -> Iterator[tuple[Flow, bytes]]:
    file = unzipped(stored)
    if is_capture(file.peek(4)):
        for packet in ip_packets(cast(BinaryIO, file)):
            yield from reassembler.add(packet)
    else:
        while data := file.read1(_READ_SIZE):
            yield _BARE_FRAMES, data

"""The C37.118 frames in a capture, or in a file of bare frames."""

from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple, cast

from c37118 import Codec, Config, ConfigFrame, Frame, FrameError, FrameReader, FrameType
from c37118.envelope import id_of, type_of
from pdcd.formats.captures.flows import Flow, Reassembler
from pdcd.formats.captures.packets import ip_packets
from synchrod.pcap import DAMAGE, is_capture
from synchrod.zipped import unzipped

_CHUNK = 1 << 16
_BARE = Flow(True, bytes(4), 0, bytes(4), 0)


class Captured(NamedTuple):
    sender: str  # address and port; empty in a file of bare frames
    frame: Frame
    config: Config | None  # in force for the frame's stream
    raw: bytes


class Capture:
    """Can be read more than once. After each reading, `faults` says what was skipped."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.faults: Counter[str] = Counter()

    def fault_texts(self) -> list[str]:
        return [f"{text} ({count} times)" if count > 1 else text for text, count in self.faults.items()]

    def frames(
        self, with_data: bool = True, advance: Callable[[float], None] = lambda _: None
    ) -> Iterator[Captured]:
        """`advance` is told how many more bytes of the file have been read."""
        self.faults = Counter()
        senders: dict[tuple[bytes, int], tuple[str, Codec]] = {}
        described: dict[tuple[bytes, int], tuple[str, Codec]] = {}  # by host and stream ID
        for flow, raw in self._raw_frames(advance):
            is_data, id = type_of(raw) == FrameType.DATA, id_of(raw)
            if is_data and not with_data:
                continue
            key = (flow.source, flow.source_port)
            if key not in senders:
                senders[key] = ("" if flow is _BARE else str(flow.sender), Codec())
            sender, codec = senders[key]
            if is_data and codec.config(id) is None:  # such as data by UDP, described over TCP
                sender, codec = described.get((flow.source, id), senders[key])
            try:
                frame = codec.decode(raw)
            except FrameError as error:
                self.faults[str(error)] += 1
                continue
            if isinstance(frame, ConfigFrame):
                described[flow.source, id] = senders[key]
            if frame is not None:
                yield Captured(sender, frame, codec.config(id), raw)

    def _raw_frames(self, advance: Callable[[float], None]) -> Iterator[tuple[Flow, bytes]]:
        readers: dict[Flow, FrameReader] = {}
        ours = set()  # the flows that carry C37.118; faults in other traffic are not faults
        for flow, data in self._payloads(advance):
            if data:
                reader = readers.get(flow) or readers.setdefault(flow, FrameReader())
                for frame in reader.feed(data) + ([] if flow.is_tcp else reader.finish()):
                    ours.add(flow)
                    yield flow, frame
        for flow, reader in readers.items():
            yield from ((flow, frame) for frame in reader.finish())
            if flow in ours or reader.unsupported:
                self.faults += Counter(
                    {
                        "a frame has a bad checksum": reader.crc_errors,
                        "a byte is part of no good frame": reader.junk_bytes,
                        "a frame is of the 2024 edition, which is not supported": reader.unsupported,
                    }
                )

    def _payloads(self, advance: Callable[[float], None]) -> Iterator[tuple[Flow, bytes]]:
        reassembler, position = Reassembler(), 0
        with self.path.open("rb") as stored:
            file = unzipped(stored)
            try:
                if is_capture(file.peek(4)):
                    pieces = (piece for p in ip_packets(cast(BinaryIO, file)) for piece in reassembler.add(p))
                else:
                    pieces = ((_BARE, chunk) for chunk in iter(lambda: file.read1(_CHUNK), b""))
                for piece in pieces:
                    yield piece
                    if stored.tell() - position >= _CHUNK:
                        advance(stored.tell() - position)
                        position = stored.tell()
            except DAMAGE as error:
                self.faults[str(error)] += 1
        yield from reassembler.finish()

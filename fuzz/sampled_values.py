"""IEC 61850-9-2: frames arrive whole, so what must not matter here is which frames came before."""

import contextlib
import struct
from collections.abc import Iterator

from fuzz.inputs import pack, unpack
from pmud.sources.base import SourceError
from pmud.sources.sv_frames import ETHER_TYPE, Asdu, SvDecoder, sv_values
from pmud.sources.sv_stream import Subscription, SvStream

_RAW, _PDU, _ASDU, _PATCH = range(4)
_RATE = 4000
_MOST_SHAPES = 64


def _item(tag: int, content: bytes) -> bytes:
    length = bytes([len(content)]) if len(content) < 0x80 else b"\x82" + len(content).to_bytes(2)
    return bytes([tag]) + length + content


def _pdu(*asdus: bytes) -> bytes:
    sequence = b"".join(_item(0x30, asdu) for asdu in asdus)
    return _item(0x60, _item(0x80, bytes([len(asdus)])) + _item(0xA2, sequence))


def _ethernet(pdu: bytes, tags: bytes = b"") -> bytes:
    return bytes(12) + tags + struct.pack(">5H", ETHER_TYPE, 0x4000, len(pdu) + 8, 0, 0) + pdu


def _frame(mode: int, body: bytes, previous: bytes) -> bytes:
    if mode == _PATCH and previous:  # pairs of place and value: a near miss for the decoder's cache
        frame = bytearray(previous)
        for place, value in zip(body[::2], body[1::2], strict=False):
            frame[place % len(frame)] = value
        return bytes(frame)
    return _ethernet(body) if mode == _PDU else _ethernet(_pdu(body)) if mode == _ASDU else body


def _decode(decoder: SvDecoder, frame: bytes) -> list[Asdu] | None:
    try:
        return decoder.decode(frame)
    except ValueError as error:
        if type(error) is not ValueError:  # a subclass, such as UnicodeError, is an accident
            raise
        return None


def check(data: bytes) -> None:
    plan, records = unpack(data)
    decoder, frames = SvDecoder(), [b""]
    for mode, body in records:
        frames.append(frame := _frame(mode % 4, body, frames[-1]))
        asdus = _decode(decoder, frame)
        assert asdus == _decode(SvDecoder(), frame), "the decoder depends on earlier frames"
        assert len(decoder._shapes) <= _MOST_SHAPES
        for asdu in asdus or ():
            assert asdu.samples in frame
            assert sv_values([asdu.samples], 1, False).shape == (len(asdu.samples) / 8, 1)

    stream = SvStream(Subscription(_RATE, currents=1, voltages=1), lambda: 1e6, must_verify=False)
    with contextlib.suppress(SourceError):
        for number, frame in enumerate(frames[1:]):
            stream.add(frame, number * plan[-1] * 10**6 // 800)
            while block := stream.take(flush=number == len(records) - 1):
                assert len(block.samples) == 2
                assert block.samples.shape[1] <= sum(map(len, frames)) // 16, "it made up samples"


def seeds() -> Iterator[bytes]:
    def asdu(count: int, channels: int = 2) -> bytes:
        fields = {0x80: b"MU", 0x82: count.to_bytes(2), 0x83: bytes(4), 0x84: bytes(8), 0x85: b"\2"}
        samples = struct.pack(">iI", -count, 0) * channels
        return b"".join(_item(*field) for field in fields.items()) + _item(0x87, samples)

    yield pack(*((_ASDU, asdu(count)) for count in (_RATE - 1, 0, 2, 1, 1)))
    yield pack((_ASDU, asdu(5)), (_PATCH, bytes([38, 6])), (_PATCH, bytes([30, 1])))
    yield pack((_PDU, _pdu(asdu(1), asdu(2))), (_PDU, _pdu(asdu(3, channels=16))))
    yield pack((_RAW, _ethernet(_pdu(asdu(1)), b"\x88\xa8\0\1\x81\0\x80\5") + bytes(6)), (_PATCH, b"\0\1"))

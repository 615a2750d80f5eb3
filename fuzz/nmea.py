"""NMEA 0183: no input is an error, and any time that comes out is a possible one."""

from collections.abc import Iterator, Sequence
from functools import reduce
from operator import xor

from c37118.timing import SECOND
from fuzz.inputs import chunks, pack, unpack
from pmud.clocks.nmea import NmeaReader, Report
from synchrod.times import parse_time

_RAW, _SEALED = range(2)
_LONGEST_SENTENCE = 410  # bytes
_EARLIEST, _LATEST = parse_time("1980-01-01"), parse_time("2101-01-01T00:00:01")


def _sealed(body: bytes) -> bytes:
    return b"$%s*%02X\r\n" % (body, reduce(xor, body, 0))


def _read(stream: Sequence[bytes]) -> tuple[list[Report], int]:
    reader, reports = NmeaReader(), []
    for chunk in stream:
        reports += reader.feed(chunk)
        assert len(reader._rest) <= _LONGEST_SENTENCE
    return reports, reader.bad_checksums


def check(data: bytes) -> None:
    plan, records = unpack(data)
    pieces = [_sealed(body) if mode % 2 == _SEALED else body for mode, body in records]
    reports, bad_checksums = _read([b"".join(pieces)])
    assert _read(chunks(pieces, plan)) == (reports, bad_checksums), "the reader depends on the chunks"
    for report in reports:
        assert report.time_ns is None or _EARLIEST <= report.time_ns < _LATEST
        if report.is_leap_second:
            assert report.time_ns is not None
            assert report.time_ns // SECOND % 86_400 == 0
    after = _read([*pieces, _sealed(b"GPZDA,000000,01,01,1980,,")])[0]
    assert after == [*reports, Report(None, _EARLIEST)], "what came before hid a good sentence"


def seeds() -> Iterator[bytes]:
    bodies = [
        b"GNRMC,223745.00,A,4404.1,N,12118.8,W,0.0,,110720,,,D,V",
        b"GPRMC,235960.5,V,,,,,,,311216,,,N",
        b"GPZDA,235960.123456789,31,12,2016,00,00",
        b"GPGGA,120213,4404.1,N,12118.8,W,1,08,0.9,545.4,M,46.9,M,,",
        b"GPGLL,4404.1,N,12118.8,W,120213,A,A",
        b"GNGNS,120213,4404.1,N,12118.8,W,ANN,08,0.9,545.4,46.9,,",
        b"PGRMC," + b"," * 400,
    ]
    for body in bodies:
        yield pack((_SEALED, body))
        yield pack((_RAW, b"\xb5b$GP"), (_SEALED, body), (_RAW, b"$" + body + b"*00"))

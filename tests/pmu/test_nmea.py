"""Properties of the NMEA reader. Real receivers' logs are in test_gnss.py."""

from datetime import datetime
from functools import reduce
from operator import xor

from hypothesis import given
from hypothesis import strategies as st

from pmud.clocks.nmea import NmeaReader, Report

SECOND = 10**9
moments = st.datetimes(datetime.fromisoformat("1980-01-01"), datetime.fromisoformat("2079-12-31"))
noise = st.binary(max_size=30).map(lambda raw: raw.replace(b"*", b"")) | st.sampled_from(
    [b"$", b"$GPRMC,1200", b"$GPZDA," + b"9" * 500]
)
fields = st.sampled_from(["", "A", "V", "1", "12", "31", "-1", "2016", "311216", "235960.5", "9" * 25, "²"])


def sentence(text):
    body = text.encode("latin-1")
    return b"$%s*%02X" % (body, reduce(xor, body))


def read(stream, size):
    reader = NmeaReader()
    reports = [report for at in range(0, len(stream), size) for report in reader.feed(stream[at : at + size])]
    return reports, reader.bad_checksums


@given(st.lists(st.tuples(noise, moments, st.booleans()), max_size=5), st.integers(1, 600))
def test_times_are_read_in_any_chunks_amid_noise(parts, size):
    stream, expected = b"", []
    for junk, moment, is_rmc in parts:
        form = "GNRMC,%H%M%S.%f,A,,,,,,,%d%m%y,,,A" if is_rmc else "GPZDA,%H%M%S.%f,%d,%m,%Y,,"
        stream += junk + sentence(moment.strftime(form))
        since = moment - datetime.fromisoformat("1970-01-01")
        time_ns = (since.days * 86_400 + since.seconds) * SECOND + since.microseconds * 1000
        expected.append(Report(True if is_rmc else None, time_ns))
    assert read(stream, size) == (expected, 0)


@given(st.sampled_from(["RMC", "ZDA", "GGA", "GLL", "GNS"]), st.lists(fields, min_size=1, max_size=14))
def test_any_fields_give_a_possible_time_or_none(kind, values):
    reports, bad_checksums = read(sentence(",".join(["GP" + kind, *values])), 7)
    assert (len(reports) <= 1, bad_checksums) == (True, 0)
    assert all(report.time_ns is None or 315e6 < report.time_ns / SECOND < 4134e6 for report in reports)


@given(st.data(), st.integers(0, 7))
def test_a_flipped_bit_never_changes_the_time(draw, bit):
    good = sentence("GNRMC,223745.00,A,,,,,,,110720,,,A")
    damaged = bytearray(good)
    damaged[draw.draw(st.integers(0, len(good) - 1))] ^= 1 << bit
    assert read(bytes(damaged), 5)[0] in ([], read(good, 5)[0])  # a checksum's letter may change case

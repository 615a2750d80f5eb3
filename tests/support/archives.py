"""Archives made without a daemon from frames that `wire` encodes, and a reader written from the manual."""

import base64
import csv
import hashlib
import io
import json
import struct
import zlib

import numpy as np
import zstandard

from c37118.config_bytes import parse_config
from pdcd.archive.streams import RecordedStream
from pdcd.archive.writer import Batch, SegmentWriter
from pdcd.settings import ArchiveSettings
from tests.support import wire
from tests.support.processes import command

NOON = 1_800_014_400  # 2027-01-15T12:00:00Z
FIRST = NOON * 50


def stream(id, name=None, **options):
    return RecordedStream(name or f"input {id}", parse_config(wire.cfg2(id, **options), id))


def size_at(id, slot):
    """Exact in 32 bits, and different for every frame nearby."""
    return 1000.0 * id + slot % 4000 / 4


def frames(id, slots, phasors=1, **options):
    return b"".join(wire.data(id, slot, ((size_at(id, slot), 0.5),) * phasors, **options) for slot in slots)


class Scribe:
    """A writer on a made-up clock."""

    def __init__(self, folder, **settings):
        self.now = float(NOON)
        self.writer = SegmentWriter(ArchiveSettings(path=folder, **settings), lambda: self.now)
        self.writer.is_durable = False

    def write(self, *pairs, silent=(), step=0.4):
        self.writer.write(Batch((*(pair[0] for pair in pairs), *silent), pairs))
        self.now += step

    def record(self, streams, first, seconds):
        for start in range(first, first + 50 * seconds, 20):
            self.write(*((each, frames(each.config.id, range(start, start + 20))) for each in streams))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.writer.close()


def exported(*arguments):
    done = command("pdcd", "export", *arguments)
    assert done.returncode == 0, done.stderr
    return list(csv.DictReader(io.StringIO(done.stdout)))


def slots_of(arrays, rate=50):
    return np.rint(arrays["time"].astype(np.int64) / 1e6 * rate).astype(np.int64)


def read_by_the_book(path):
    """Each input's configuration frame and data frames, as docs/archive.md says to find them."""
    data, at, streams, found = path.read_bytes(), 0, {}, {}
    while at + 32 <= len(data):
        magic, version, kind, packed, size, count, _, _, checksum, own = struct.unpack_from(
            ">4sBBHIIIIII", data, at
        )
        payload = data[at + 32 : at + 32 + size]
        if len(payload) < size:
            break
        assert (magic, version, own, checksum) == (
            b"SYNA",
            1,
            zlib.crc32(data[at : at + 28]),
            zlib.crc32(payload),
        )
        payload, at = zstandard.decompress(payload) if packed else payload, at + 32 + size
        if kind == 1:
            streams |= {hashlib.sha256(line).digest()[:8]: json.loads(line) for line in payload.split(b"\n")}
        if kind == 2:
            table = list(struct.iter_unpack(">8sIH", payload[4 : 4 + 14 * int.from_bytes(payload[:4])]))
            rest = payload[4 + 14 * len(table) :]
            assert count == sum(entry[1] for entry in table)
            for length in sorted({entry[2] for entry in table}):
                total = sum(number for _, number, own in table if own == length)
                group, rest = np.frombuffer(rest[: total * length], np.uint8), rest[total * length :]
                rows = (
                    group.reshape(length, total).T.cumsum(axis=0).astype(np.uint8)
                    if packed
                    else group.reshape(total, length)
                )
                for key, number, _ in (entry for entry in table if entry[2] == length):
                    about = streams[key]
                    own = found.setdefault((about["input"], base64.b64decode(about["config"])), [])
                    own += map(bytes, rows[:number])
                    rows = rows[number:]
    return found

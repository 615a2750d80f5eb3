"""Segments on disk: what is in them, and what damage costs."""

import itertools
import os
import shutil
import zlib
from pathlib import Path

import numpy as np
import pytest

import pdcd
from pdcd.archive.packing import pack_segment
from pdcd.archive.retention import Retention
from pdcd.settings import ArchiveSettings
from synchrod.errors import Failure
from tests.support import wire
from tests.support.archives import FIRST, NOON, Scribe, frames, read_by_the_book, size_at, slots_of, stream

FIXTURE = Path(__file__).parent / "version-1"
both_forms = pytest.mark.parametrize("packed", [False, True])


def one_segment(folder, packed, seconds=30):
    with Scribe(folder) as scribe:
        scribe.record([stream(1), stream(2)], FIRST, seconds)
    (path,) = folder.iterdir()
    if packed:
        pack_segment(path)
    return path


@both_forms
def test_frames_are_kept_byte_for_byte_as_the_page_says(tmp_path, packed):
    found = read_by_the_book(one_segment(tmp_path, packed))
    assert [(name, config[14:-2]) for name, config in found] == [
        (f"input {id}", wire.cfg2(id, unit=100_000)[14:-2]) for id in (1, 2)
    ]
    assert [b"".join(own) for own in found.values()] == [
        frames(id, range(FIRST, FIRST + 1500)) for id in (1, 2)
    ]


def test_packing_shrinks_it_and_keeps_its_age(tmp_path):
    path = one_segment(tmp_path, packed=False)
    os.utime(path, (1000, 1000))
    before = path.stat().st_size
    pack_segment(path)
    assert path.stat().st_size < before / 3
    assert (path.stat().st_mtime, list(tmp_path.iterdir())) == (1000, [path])


def test_an_archive_of_version_1_opens_whole():
    """A packed segment, and an open one that a power cut has torn; PMU 2 gains a phasor between them."""
    arrays = pdcd.load(FIXTURE)
    slots = slots_of(arrays)
    assert slots.tolist() == list(range(FIRST, FIRST + 200))
    assert arrays["1.V0.mag"].tolist() == [size_at(1, slot) for slot in slots]
    assert arrays["2.V0.ang"] == pytest.approx(np.degrees(0.5))
    assert np.isnan(arrays["2.V1.mag"]).tolist() == [True] * 100 + [False] * 100


@both_forms
@pytest.mark.parametrize("harm", ["flip", "zero", "cut"])
def test_damage_costs_only_the_blocks_that_it_hits(tmp_path, caplog, packed, harm):
    whole = one_segment(tmp_path / "a", packed).read_bytes()
    for place in np.linspace(0, len(whole) - 1, 41).astype(int):
        length = {"flip": 1, "zero": 200, "cut": 7}[harm]
        patch = {"flip": bytes([whole[place] ^ 0x40]), "zero": bytes(length), "cut": b""}[harm]
        (tmp_path / "b.seg").write_bytes(whole[:place] + patch + whole[place + length :])
        caplog.clear()
        arrays = pdcd.load(tmp_path / "b.seg")
        slots = slots_of(arrays)
        assert arrays["2.V0.mag"].tolist() == [size_at(2, slot) for slot in slots]
        assert 1500 - len(slots) <= 2 * (120 if packed else 20)
        assert slots[-1] < FIRST + 1499 or len(slots) == 1500 or "left out" in caplog.text


def test_a_damaged_segment_is_not_packed(tmp_path):
    path = one_segment(tmp_path, packed=False)
    damaged = bytearray(path.read_bytes())
    damaged[5000] ^= 1
    path.write_bytes(damaged)
    with pytest.raises(ValueError, match="damaged"):
        pack_segment(path)
    assert (path.read_bytes(), len(list(tmp_path.iterdir()))) == (damaged, 1)


@pytest.mark.parametrize("tail", [b"SYNA\x01\x02", bytes(5000)])
def test_a_torn_end_is_no_damage(tmp_path, caplog, tail):
    path = one_segment(tmp_path, packed=False, seconds=2)
    path.write_bytes(path.read_bytes() + tail)
    assert len(pdcd.load(path)["time"]) == 100
    pack_segment(path)
    assert (len(pdcd.load(path)["time"]), caplog.text) == (100, "")


def test_a_later_version_is_refused(tmp_path):
    path = one_segment(tmp_path, packed=False, seconds=2)
    head = bytearray(path.read_bytes()[:28])
    head[4] = 2
    path.write_bytes(head + zlib.crc32(head).to_bytes(4) + path.read_bytes()[32:])
    with pytest.raises(ValueError, match="format is version 2"):
        pdcd.load(tmp_path)


def test_each_segment_can_be_read_alone(tmp_path):
    with Scribe(tmp_path / "a", segment_s=2) as scribe:
        scribe.record([stream(1)], FIRST, 8)
    paths = sorted((tmp_path / "a").iterdir())
    assert [path.name[:9] for path in paths] == [f"0000000{n}-" for n in (1, 2, 3, 4)]
    alone = [slots_of(pdcd.load(shutil.copy(path, tmp_path / "copy.seg"))) for path in paths]
    assert list(itertools.chain(*alone)) == list(range(FIRST, FIRST + 400))


def test_one_writer_at_a_time(tmp_path):
    with Scribe(tmp_path), pytest.raises(Failure, match="another pdcd is writing"):
        Scribe(tmp_path)
    Scribe(tmp_path).writer.close()


def test_it_goes_on_when_its_folder_is_moved_away(tmp_path):
    with Scribe(tmp_path / "a") as scribe:
        scribe.record([stream(1)], FIRST, 2)
        (tmp_path / "a").rename(tmp_path / "b")
        scribe.record([stream(1)], FIRST + 100, 2)
    assert [slots_of(pdcd.load(tmp_path / name))[0] for name in "ba"] == [FIRST, FIRST + 100]


def test_retention_takes_the_oldest_and_spares_other_files(tmp_path):
    def retain(settings, now):
        return Retention(lambda: now).apply(settings)

    with Scribe(tmp_path, segment_s=2) as scribe:
        for day in range(1, 7):
            scribe.record([stream(1)], FIRST + 50 * 86_400 * day, 2)
    paths, kept = sorted(tmp_path.iterdir()), tmp_path / "the-big-event.seg"
    shutil.copy(paths[0], kept)
    for day, path in enumerate([kept, *paths]):
        os.utime(path, (0, NOON + 86_400 * day))
    now, size = NOON + 86_400 * 6, paths[-1].stat().st_size
    assert retain(ArchiveSettings(path=tmp_path), now)[1] == 0
    assert retain(ArchiveSettings(path=tmp_path, max_age_days=3.5), now)[1] == 2
    assert retain(ArchiveSettings(path=tmp_path, max_size_gb=2.5 * size / 1e9), now)[1] == 2
    assert retain(ArchiveSettings(path=tmp_path, max_size_gb=1e-9, max_age_days=1), now + 1e9) == (size, 1)
    assert sorted(tmp_path.iterdir()) == [paths[-1], kept]


def test_a_long_run_of_zeros_is_damage_and_no_torn_end(tmp_path, caplog):
    path = one_segment(tmp_path, packed=False)
    path.write_bytes(path.read_bytes()[:30_000].ljust(path.stat().st_size, b"\0"))
    pdcd.load(tmp_path, end="2027-01-15T12:00:01")
    assert "damaged bytes" in caplog.text
    with pytest.raises(ValueError, match="damaged"):
        pack_segment(path)

import random
from binascii import crc_hqx
from itertools import pairwise

from hypothesis import given
from hypothesis import strategies as st

from c37118 import FrameReader
from c37118.reader import _after_zeros
from tests.support import wire

FALSE_SYNC = b"\xaa\x01\xff\xff"
FRAMES = [wire.cfg2(7), *(wire.data(7, slot) for slot in range(6)), wire.command(7, 2)]


def read(chunks):
    reader = FrameReader()
    frames = [frame for chunk in chunks for frame in reader.feed(chunk)] + reader.finish()
    return frames, reader.crc_errors, reader.junk_bytes


def corrupted(frame, at):
    return frame[:at] + bytes([frame[at] ^ 0x10]) + frame[at + 1 :]


junk = st.one_of(
    st.binary(max_size=30),
    st.sampled_from([FALSE_SYNC, b"\xaa", b"\xaa\x31", b"\xaa\x01\x00\x20", b"\xaa\x01\x00\x03"]),
    st.builds(lambda frame, size: frame[:size], st.sampled_from(FRAMES), st.integers(1, 12)),
    st.builds(corrupted, st.sampled_from(FRAMES), st.integers(0, 17)),
)


@given(st.lists(st.tuples(st.lists(junk, max_size=2), st.sampled_from(FRAMES)), max_size=12), st.data())
def test_any_chunking_gives_the_same_frames_and_counts(parts, draw):
    stream = b"".join(b"".join(noise) + frame for noise, frame in parts)
    cuts = sorted(draw.draw(st.lists(st.integers(0, len(stream)), max_size=20)))
    whole = read([stream])
    assert whole[0] == [frame for _, frame in parts]
    assert whole[2] == sum(len(piece) for noise, _ in parts for piece in noise)
    assert read(stream[a:b] for a, b in pairwise([0, *cuts, len(stream)])) == whole
    assert read(bytes([byte]) for byte in stream) == whole


def test_a_false_sync_delays_no_frame():
    reader = FrameReader()
    for frame in FRAMES:
        assert reader.feed(FALSE_SYNC + frame[4:6]) == []
        assert reader.feed(frame[:-1]) == []
        assert reader.feed(frame[-1:]) == [frame]


def test_each_bad_checksum_is_counted_once():
    bad = [corrupted(frame, 20) for frame in FRAMES[2:4]]
    assert read([*FRAMES[:2], *bad, FRAMES[4]]) == ([*FRAMES[:2], FRAMES[4]], 2, 68)


def test_a_frame_inside_known_data_is_data():
    plain, nested = (wire.frame(1, 7, body) for body in (bytes(18), wire.command(7, 1)))
    assert read([plain + nested])[0] == [plain, nested]


def test_the_largest_frames_with_random_content():
    generator = random.Random(1)
    frames = [wire.frame(0x52, 7, generator.randbytes(65_519)) for _ in range(3)]
    stream = b"junk".join(frames)
    assert read(stream[at : at + 1400] for at in range(0, len(stream), 1400))[0] == frames


def test_the_2024_edition_is_counted_and_skipped():
    reader = FrameReader()
    assert reader.feed(wire.frame(0x83, 7, bytes(20)) + FRAMES[1]) == [FRAMES[1]]
    assert (reader.unsupported, reader.junk_bytes) == (1, 0)


def test_a_flood_of_false_syncs_costs_linear_work_and_bounded_memory(monkeypatch):
    summed = []
    monkeypatch.setattr(
        "c37118.reader.crc_hqx", lambda data, crc: summed.append(len(data)) or crc_hqx(data, crc)
    )
    reader = FrameReader()
    for _ in range(50):
        reader.feed(FALSE_SYNC * 1000)
    assert reader.feed(FRAMES[1]) == [FRAMES[1]]
    assert sum(summed) < 100 * 200_000  # checking each claim in full would sum 16,000 times the input
    assert reader.junk_bytes == 200_000


@given(st.integers(0, 0xFFFF), st.integers(0, 0xFFFF))
def test_the_checksum_shortcut(crc, count):
    assert _after_zeros(crc, count) == crc_hqx(bytes(count), crc)


def test_a_real_stream_in_any_chunks(data):
    stream = (data / "captures" / "stream.bin").read_bytes()
    for size in (7, 1460, len(stream)):
        frames, errors, skipped = read(stream[at : at + size] for at in range(0, len(stream), size))
        assert (len(frames), errors, skipped) == (1342 + 3 + 8, 0, 0)

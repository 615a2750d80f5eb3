"""From an aligned slot to a checked and filled table."""

import math
import struct
from types import SimpleNamespace

import numpy as np
import pytest

from c37118 import Codec, Stat
from pdcd.alignment.input_timing import InputTiming
from pdcd.alignment.slots import AlignedSlot, LaterFrame
from pdcd.model.pmu import InputDescription
from pdcd.outputs.feed import Feed
from pdcd.outputs.sources import sources_of
from pdcd.settings import Settings
from tests.support import wire


def sources(raw_configs, **options):
    configs = [Codec().decode(raw).config for raw in raw_configs]
    descriptions = [InputDescription("input", config.id, config, **options) for config in configs]
    return sources_of([SimpleNamespace(description=each, timing=InputTiming()) for each in descriptions], 50)


def settings(method):
    return Settings(fill={"method": method, "max_gap": 3})


def merger(method="predict", configs=None, **options):
    tables = []
    feed = Feed(tables.append, is_for_output=True)
    feed.plan(settings(method), sources(configs or (wire.cfg2(1), wire.cfg2(2)), **options), 200)
    return feed, tables


def merge(merger, number, *frames, moved=(), following=None):
    """Each block's STAT, magnitude, angle, frequency and ROCOF; and the row."""
    feed, tables = merger
    later = {place: LaterFrame(*found) for place, found in (following or {}).items()}
    missing = np.array([not frame for frame in frames])
    flaws = feed.take(AlignedSlot(number, frames, missing, None, moved, later), 0)
    (values,), (quality,) = tables[-1].values, tables[-1].time_quality
    filled = [place in flaws.filled for place in range(len(frames))]
    return values.reshape(5, -1).T, SimpleNamespace(values=values, quality=quality, filled=filled)


def test_predict_follows_the_true_angle_and_is_bounded():
    under_test = merger()
    merge(under_test, 10, wire.data(1, 10), wire.data(2, 10, [(100.0, 3.1)], freq=50.5, stat=0x0080))
    for gap in range(1, 6):
        (good, lost), row = merge(under_test, 10 + gap, wire.data(1, 10 + gap), None)
        assert list(good) == [0, 230, 0.5, 50, 0.25]
        assert list(row.filled) == [False, gap <= 3]
        if gap <= 3:
            angle = 3.1 + 2 * math.pi * 0.5 * gap / 50 - 2 * math.pi
            np.testing.assert_allclose(lost, [0x0280, 100, angle, 50.5, 0], atol=1e-6)
        else:
            assert lost[0] == 0x8000
            assert np.isnan(lost[1:]).all()
    merge(under_test, 16, None, wire.data(2, 16))
    assert list(merge(under_test, 17, None, None)[1].filled) == [True, True]


@pytest.mark.parametrize(
    ("method", "expected"), [("hold", [0x0200, 230, 0.5, 50.5, 0.25]), ("none", [0x8000, *[math.nan] * 4])]
)
def test_the_other_methods(method, expected):
    under_test = merger(method)
    merge(under_test, 1, wire.data(1, 1, freq=50.5), None)
    blocks, _ = merge(under_test, 2, None, None)
    np.testing.assert_array_equal(blocks[0], expected)
    assert blocks[1][0] == Stat.ABSENT  # it never sent anything to fill from


@pytest.mark.parametrize(
    "flaw",
    [{"stat": 0x8000}, {"stat": 0x4000}, {"stat": 0x2000}, {"stat": 0x0200}, {"quality": 7}, {"freq": 0.02}],
)
def test_nothing_is_filled_from_doubtful_data(flaw):
    under_test = merger()
    merge(under_test, 1, wire.data(1, 1), None)
    merge(under_test, 2, wire.data(1, 2, **flaw), None)
    assert merge(under_test, 3, None, None)[0][0][0] == Stat.ABSENT


def test_a_frames_time_quality_survives_in_its_stat():
    blocks, row = merge(merger(), 1, wire.data(1, 1, quality=0x0F), wire.data(2, 1, quality=0x10))
    assert (blocks[0][0], blocks[1][0], row.quality) == (Stat.SYNC_LOST, 0, 0x10)


def test_integers_are_scaled_and_picked_frames_are_marked():
    configs = [wire.cfg2(1, format=0, unit=200_000), wire.cfg2(2, rate=100)]
    integers = wire.frame(1, 1, struct.pack(">Hhhhh", 0, 0, 100, -250, 3))
    blocks, _ = merge(merger(configs=configs), 1, integers, wire.data(2, 1))
    np.testing.assert_allclose(blocks, [[0, 200, math.pi / 2, 49.75, 0.03], [0x0200, 230, 0.5, 50, 0.25]])


def test_a_frame_moved_far_says_so():
    row = merge(merger(), 1, wire.data(1, 1), wire.data(2, 1), moved=[1])[1]
    assert list(row.values[:2]) == [0, Stat.SORTED_BY_ARRIVAL]


def test_interpolation_follows_a_ramp_across_the_wrap():
    def truth(slot):
        time = slot / 50
        return [100 + slot, 3.0 + 2 * math.pi * (8 * time + time**2 / 2), 58 + time]

    def frame(slot, **flaw):
        magnitude, angle, freq = truth(slot)
        return wire.data(2, slot, [(magnitude, math.remainder(angle, 2 * math.pi))], freq, **flaw)

    under_test = merger("interpolate")
    merge(under_test, 1, None, frame(1))
    for slot in (2, 3, 4):  # the angle turns by more than half a circle on the way
        stat, magnitude, angle, freq, _ = merge(under_test, slot, None, None, following={1: (5, frame(5))})[
            0
        ][1]
        assert stat == Stat.MODIFIED
        assert [magnitude, math.remainder(angle - truth(slot)[1], 2 * math.pi), freq] == pytest.approx(
            [100 + slot, 0, truth(slot)[2]], abs=1e-5
        )
    merge(under_test, 5, None, frame(5))
    for following in ({}, {1: (7, frame(7, stat=0x2000))}, {1: (10, frame(10))}):  # none, a bad one, too far
        assert merge(under_test, 6, None, None, following=following)[0][1][1] == 105


def test_an_idle_block_that_calls_itself_good_is_flagged():
    idle = wire.frame(1, 1, struct.pack(">Hffhh", 0, 0, 0, 15536, 0))
    blocks, _ = merge(
        merger(configs=[wire.cfg2(1, format=7), wire.cfg2(2)]), 1, idle, wire.data(2, 1, freq=0.02)
    )
    assert list(blocks[:, 0]) == [Stat.ERROR] * 2


def test_a_frequency_sent_as_a_deviation_an_angle_beyond_pi_and_an_unknown_stat():
    blocks, _ = merge(
        merger(freq_is_deviation=True),
        1,
        wire.data(1, 1, [(1, 4.0)], freq=0.25),
        wire.data(2, 1, stat=0xFFFF),
    )
    np.testing.assert_allclose(blocks[0][:4], [0, 1, 4 - 2 * math.pi, 50.25])
    assert blocks[1][0] == 0xFFFF & ~Stat.CONFIG_CHANGE


def test_a_pmu_is_still_filled_after_its_neighbours_and_its_place_have_changed():
    under_test = feed, _ = merger()
    merge(under_test, 1, wire.data(1, 1), wire.data(2, 1, [(100.0, 0.0)]))
    feed.plan(settings("hold"), sources([wire.cfg2(3), wire.cfg2(2), wire.cfg2(1, unit=7, format=13)]), 200)
    blocks, row = merge(under_test, 2, None, None, None)
    assert row.filled == [False, True, False]  # 3 is new, and 1 has another configuration
    assert list(blocks[1][:2]) == [Stat.MODIFIED, 100]

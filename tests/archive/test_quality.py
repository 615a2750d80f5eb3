"""Recordings are judged as the live stream is."""

import math

import pytest

import pdcd
from tests.support import wire
from tests.support.archives import FIRST, Scribe, stream

NO_PHASOR = [(math.nan, math.nan)]


@pytest.fixture(params=["archive", "capture"])
def load(request, tmp_path):
    """Record PMU 1's frames in one of the two ways, and read them back."""

    def load(*frames):
        path = tmp_path / request.param
        if request.param == "capture":
            path.write_bytes(b"".join([wire.cfg2(1), *frames]))
        else:
            with Scribe(path) as scribe:
                scribe.write((stream(1), b"".join(frames)))
        return pdcd.load(path)

    return load


def test_a_block_that_lacks_a_phasor_or_its_frequency_is_in_error(load):
    arrays = load(
        wire.data(1, FIRST, NO_PHASOR, freq=math.nan),
        wire.data(1, FIRST + 1, NO_PHASOR),
        wire.data(1, FIRST + 2, freq=math.nan),
    )
    assert arrays["1.stat"].tolist() == [0x4000] * 3


def test_a_table_is_judged_by_the_columns_that_it_has(tmp_path):
    """PMU 1 lacks its frequency and first magnitude in one row. PMU 2 has no such columns at all."""
    rows = [f"0.{20 * n:03},230,5,50,10" for n in range(30)]
    rows[1] = "0.020,,5,,10"
    (tmp_path / "t.csv").write_text("\n".join(["time,1.V.mag,1.I.mag,1.freq,2.V.ang", *rows, ""]))
    for channels in ((), ["I"]):
        arrays = pdcd.load(tmp_path / "t.csv", channels=channels)
        assert arrays["1.stat"].tolist() == [0, 0x4000, *[0] * 28]
        assert set(arrays["2.stat"]) == {0}


def test_a_second_near_the_end_of_soc_is_impossible(load, caplog):
    arrays = load(wire.data(1, 50 * 0xFF000000), wire.data(1, 50 * 0xFF000001))
    assert arrays["time"].astype("datetime64[s]").astype(int).tolist() == [0xFF000000]
    assert "impossible time stamps (1)" in caplog.text


@pytest.mark.parametrize(
    ("first", "second", "winner"),
    [
        ({"stat": 0x4000}, {"stat": 0x0200}, 2),
        ({"stat": 0x4000}, {"stat": 0x2000}, 2),
        ({"stat": 0x0200}, {"stat": 0x2000}, 2),
        ({"stat": 0xC000}, {"stat": 0x4000}, 2),
        ({"stat": 0x4000}, {"freq": 0.0}, 2),  # copies are ranked by STAT as it was sent
        ({"stat": 0x0200}, {"stat": 0x4000}, 1),
        ({"stat": 0x2000}, {}, 2),
        ({"freq": 0.0}, {}, 2),
        ({"stat": 0x2000}, {"stat": 0x1000}, 1),
    ],
)
def test_the_better_of_two_copies_wins(load, first, second, winner):
    arrays = load(wire.data(1, FIRST, [(1.0, 0.0)], **first), wire.data(1, FIRST, [(2.0, 0.0)], **second))
    assert arrays["1.V0.mag"].tolist() == [winner]


def test_an_inserted_leap_second_gives_way_to_the_true_second(load):
    midnight = FIRST + 50 * 12 * 3600
    arrays = load(
        wire.data(1, midnight, [(1.0, 0.0)], quality=0x10), wire.data(1, midnight, [(2.0, 0.0)], quality=0x20)
    )
    assert arrays["1.V0.mag"].tolist() == [2]

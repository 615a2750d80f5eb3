"""Integer scales where CFG-2 and CFG-3 disagree."""

import struct

import pytest

from c37118 import Codec, Config, ConfigFrame, Format, FrameType, PhasorChannel, PmuConfig
from tests.support import wire

COUNTS = wire.frame(1, 7, struct.pack(">HHhHhhh", 0, 1000, 0, 1000, 0, 0, 0))


def described(kind, scales, id=7):
    pmu = PmuConfig(id, "", [PhasorChannel("V", scale=scale) for scale in scales], format=Format.POLAR)
    return Codec().encode(ConfigFrame(Config(7, 50, [pmu]), kind))


def cfg2(*scales, id=7):
    return described(FrameType.CFG2, scales, id)


def cfg3(*scales):
    return described(FrameType.CFG3, scales)


def magnitudes(*frames):
    codec = Codec()
    *_, last = map(codec.decode, frames)
    return [phasor.magnitude for phasor in last.pmus[0].phasors]


@pytest.mark.parametrize("name", ["int-polar", "int-rect", "float-polar", "float-rect"])
@pytest.mark.parametrize("order", [(0, 1), (1, 0), (0, 1, 1), (1, 0, 1, 0)])
def test_openpdcs_recordings_give_the_values_that_went_in(data, name, order):
    frames = wire.split((data / "openpdc" / f"openpdc-{name}.bin").read_bytes())
    assert magnitudes(*(frames[index] for index in order), frames[2]) == pytest.approx(
        [130_000, 100], rel=1e-3
    )


@pytest.mark.parametrize(
    ("frames", "expected"),
    [
        pytest.param([cfg3(1, 1)], [1000, 1000], id="no CFG-2"),
        pytest.param([cfg3(1, 1), cfg2(1, 1)], [1000, 1000], id="truly 1.0"),
        pytest.param([cfg3(1, 1), cfg2(0, 0)], [1000, 1000], id="blank CFG-2"),
        pytest.param([cfg3(0, 0), cfg2(2, 3)], [2000, 3000], id="blank CFG-3"),
        pytest.param([cfg2(2, 3), cfg3(4, 5), cfg2(2, 3)], [4000, 5000], id="truly different"),
        pytest.param([cfg2(2, 3), cfg3(1, 5), cfg2(2, 3)], [1000, 5000], id="one truly 1.0"),
        pytest.param([cfg2(2, 3, id=8), cfg3(1, 1)], [1000, 1000], id="another PMU's CFG-2"),
        pytest.param([cfg2(2, 3), cfg3(2, 3), cfg3(1, 1)], [1000, 1000], id="changed to 1.0"),
        pytest.param([cfg3(1, 1), cfg2(2, 3), cfg3(1, 1), cfg2(4, 5)], [4000, 5000], id="changed in CFG-2"),
    ],
)
def test_cfg2_gives_the_scales_only_if_cfg3_has_none(frames, expected):
    assert magnitudes(*frames, COUNTS) == pytest.approx(expected)

"""Per-channel settings and triggers, as a client sees them."""

import math

import numpy as np
import pytest

from c37118 import Codec, Component, Stat
from pmud.clocks.base import ClockState, FixedClock
from pmud.framing import Framer
from pmud.pipeline import Pipeline
from pmud.sources.base import Block, Channel, Mark, SourceInfo
from pmud.triggers import TriggerSettings
from pmud.wiring import ChannelSettings, Wired

TIME = np.arange(4 * 4800) / 4800


class Samples:
    def __init__(self, rows):
        self.info = SourceInfo(4800, tuple(Channel(f"in{n + 1}") for n in range(len(rows))))
        self._rows = np.array(rows, float)

    def read(self, wanted):
        return Block(0, self._rows, [Mark(0, 0)])


def stream(rows, channels=(), triggers=()):
    source = Wired(Samples(rows), [ChannelSettings(**entry) for entry in channels])
    pipeline = Pipeline(source.info, FixedClock(ClockState(True, None)), "p", 50, 50)
    framer = Framer(pipeline, 1, "", "positive", [TriggerSettings(**entry) for entry in triggers])
    codec = Codec(framer.config)
    frames = [codec.decode(raw) for raw in framer.encode(pipeline.process(source.read(0)))]
    return framer.config.pmus[0], {round(frame.time_ns / 1e9, 2): frame.pmus[0] for frame in frames}


def wave(rms=1.0, degrees=0.0, frequency=50.0, late=0.0):
    return rms * np.sqrt(2) * np.cos(2 * np.pi * frequency * (TIME + late) + np.radians(degrees))


def test_each_correction_restores_the_true_phasor():
    rows = [
        wave(0.5 / 1.01, 0, 51),
        wave(1, -2, 51),
        wave(1, 0, 51, late=40e-6),
        wave(1, 0, 51, late=-900e-6),
        wave(-1, 0, 51),
    ]
    corrections = [
        {"ratio": 2, "gain": 1.01},
        {"angle": 2},
        {"skew_us": 40},
        {"delay_us": 900},
        {"ratio": -1},
    ]
    _, blocks = stream(rows, [{"input": n + 1, **entry} for n, entry in enumerate(corrections)])
    np.testing.assert_allclose(blocks[1.0].phasors, [[1, 0]] * 5, atol=1e-5)


def test_groups_analogs_and_digitals():
    rows = [
        TIME + wave(),
        TIME > 1.01,
        *(wave(size, -120 * phase) for size in (100, 200, 5) for phase in range(3)),
    ]
    channels = [{"input": 1, "name": "TAP", "kind": "analog", "ratio": 10, "offset": -4}]
    channels += [
        {"input": 2, "name": f"CB{n}", "kind": "digital", "threshold": 0.5 if n % 16 == 1 else 2}
        for n in range(18)
    ]
    for place, (group, kind) in enumerate((("BUS", "voltage"), ("LINE", "voltage"), (None, "current"))):
        channels += [
            {"input": 3 + 3 * place + n, "kind": kind, "phase": "ABC"[n], "group": group} for n in range(3)
        ]
    pmu, blocks = stream(rows, channels)
    described = [(phasor.name, phasor.is_current, phasor.component) for phasor in pmu.phasors[-4:]]
    assert described == [
        ("in11", True, Component.C),
        ("BUS1", False, 1),
        ("LINE1", False, 1),
        ("I1", True, 1),
    ]
    assert [phasor.magnitude for phasor in blocks[1.0].phasors[-3:]] == pytest.approx([100, 200, 5])
    assert (pmu.analogs[0].name, blocks[2.0].analogs) == ("TAP", pytest.approx((16,)))
    assert (pmu.digitals[1].names[:3], pmu.digitals[1].in_use) == (("CB16", "CB17", ""), 3)
    assert (blocks[1.0].digitals, blocks[1.02].digitals) == ((0, 0), (2, 2))


def test_a_missing_digital_is_not_passed_off_as_open():
    _, blocks = stream(
        [wave(), np.where(TIME < 1, 1, math.nan)], [{"input": 1}, {"input": 2, "kind": "digital"}]
    )
    assert (blocks[0.5].stat, blocks[1.5].stat) == (0, Stat.ERROR)


@pytest.mark.parametrize(
    ("size", "cycles", "trigger", "reason"),
    [
        (0.7, 0, {"signal": "in1", "below": 0.8, "above": 1.2}, 1),
        (1.3, 0, {"signal": "IN1", "below": 0.8, "above": 1.2}, 2),
        (1, -0.05, {"signal": "freq", "below": 49.7}, 4),
        (1, -0.05, {"signal": "rocof", "above": 5}, 5),
    ],
)
def test_a_trigger_is_raised_with_its_reason_and_held(size, cycles, trigger, reason):
    during = (TIME >= 1) & (TIME < 1.1)
    _, blocks = stream(
        [wave(np.where(during, size, 1), 360 * cycles * np.clip((TIME - 1) / 0.1, 0, 1))], triggers=[trigger]
    )
    raised = [time for time, block in blocks.items() if block.stat]
    assert {blocks[time].stat for time in raised} == {Stat.TRIGGER | reason}
    assert (raised[0], raised[-1]) == pytest.approx((1.01, 2.09), abs=0.011)
    assert len(raised) >= 54

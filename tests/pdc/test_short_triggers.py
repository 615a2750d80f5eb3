"""A lower rate loses no trigger, and leaves alone a PMU that has that rate already."""

import struct

import numpy as np
import pytest

from c37118 import Codec, PhasorChannel, PmuConfig, Stat
from pdcd.model.pmu import Pmu
from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable
from pdcd.outputs.selection import chosen_signals
from pdcd.outputs.shape import StreamShape
from pdcd.protocols.c37118.settings import C37118OutputSettings
from pdcd.settings import FillSettings
from pdcd.stages.fill import Fill
from tests.support import wire
from tests.support.scripted import BOOTED, EPOCH, SECOND, Bench

TRIGGER_BITS = 0x080F


def output(own_rates, source_rate, rate, downsample, triggers, fill="none"):
    """The output's signals, and its rows by slot. `triggers` has the first PMU's STAT by source slot."""
    config = [PmuConfig(id, "", [PhasorChannel("V")], service_class="M", window_us=1000) for id in (1, 2)]
    source = SignalList(
        [Pmu(str(c.id), c, own) for c, own in zip(config, own_rates, strict=True)], source_rate
    )
    settings = C37118OutputSettings(url="127.0.0.1", id=9, rate=rate, downsample=downsample)
    shape = StreamShape(chosen_signals(settings, source.pmus, source_rate).signals, rate, downsample, 0)
    shape.follow(source)
    filling = Fill(FillSettings(method=fill))
    filling.configure(source)
    rows = {}
    for slot in range(10 * source_rate):
        table = PhasorTable.absent(source, np.array([slot]))
        for number, own in enumerate(own_rates):
            if slot * own % source_rate == 0 if own > 0 else slot % (-own * source_rate) == 0:
                stat = triggers.get(slot, 0) if number == 0 else 0
                table.values[0, source.columns_of([number])] = [stat, 100 + slot, 0.5, 50, 0]
                table.present[0, number] = True
        sent = shape.process(filling.process(table))
        rows |= dict(zip(sent.slots.tolist(), sent.values, strict=True))
    return shape.signals, rows


@pytest.mark.parametrize(("source_rate", "rate"), [(50, 10), (50, 1), (50, 20), (60, 25), (50, 40)])
def test_a_trigger_in_any_one_frame_is_sent_with_its_reason(source_rate, rate):
    for slot in range(100, 112):
        _, rows = output([source_rate] * 2, source_rate, rate, "pick", {slot: 0x0805})
        found = {sent: int(row[0]) & TRIGGER_BITS for sent, row in rows.items() if int(row[0]) & TRIGGER_BITS}
        assert set(found.values()) == {0x0805}
        assert all(-1 / source_rate < sent / rate - slot / source_rate < 1 / rate + 0.02 for sent in found)
        assert not any(int(row[1]) & TRIGGER_BITS for row in rows.values())


@pytest.mark.parametrize(("source_rate", "rate"), [(50, 10), (60, 25)])
def test_the_filter_gives_each_trigger_its_own_reason(source_rate, rate):
    triggers = {2: 0x0807, 201: 0x0803, 214: 0x0805}
    _, rows = output([source_rate] * 2, source_rate, rate, "filter", triggers)
    for slot in (201, 214):
        assert int(rows[-(-slot * rate // source_rate)][0]) & TRIGGER_BITS == triggers[slot]
    assert {int(row[0]) & TRIGGER_BITS for row in rows.values()} == {0, *triggers.values()}


@pytest.mark.parametrize("fill", ["none", "hold"])
@pytest.mark.parametrize("downsample", ["pick", "filter"])
@pytest.mark.parametrize(("own_rate", "rate"), [(10, 10), (5, 10), (10, 20), (-2, 10)])
def test_a_pmu_that_loses_no_frame_stays_as_it_is(own_rate, rate, downsample, fill):
    signals, rows = output([own_rate, 50], 50, rate, downsample, {100: 0x0804}, fill)
    kept, lowered = signals.configs
    assert (kept.service_class, kept.window_us, kept.phasors[0].modifications) == ("M", 1000, 0)
    assert lowered.phasors[0].modifications
    step = rate // own_rate if own_rate > 0 else -own_rate * rate
    for slot in range(0, 9 * rate, step):
        stat = 0x0804 if slot == 2 * rate else 0
        assert rows[slot][signals.columns_of([0])].tolist() == [stat, 100 + slot * 50 / rate, 0.5, 50, 0]
    assert rows[5 * rate][1] == Stat.MODIFIED


def test_a_pmu_with_the_outputs_rate_is_marked_if_alignment_drops_its_frames():
    signals, rows = output([20, 50], 50, 20, "pick", {})
    assert signals.configs[0].phasors[0].modifications
    assert int(rows[100][0]) & Stat.MODIFIED


def test_another_rate_of_an_input_is_no_new_layout():
    settings = C37118OutputSettings(url="127.0.0.1", id=9)
    before, after = (chosen_signals(settings, [Pmu("1", PmuConfig(1, ""), own)], 50) for own in (50, 10))
    assert before == after


class TwoBlocks(Bench):
    """Its last input has two PMUs and a rate of its own. `stats` has their STAT by slot, as aligned."""

    def __init__(self, own_rate, rate, **settings):
        self.stats, self.own_rate = {}, own_rate
        super().__init__(2, [([0, 1], 0.2)], rate, **settings)
        block = wire.cfg2(2)[20:-4]
        body = struct.pack(">IH", 1_000_000, 2) + 2 * block + struct.pack(">h", own_rate)
        for path in self.inputs[1].paths:
            path.on_config(Codec().decode(wire.frame(0x31, 2, body)).config)

    def frame(self, count, stats):
        one, other = (wire.data(2, EPOCH * self.own_rate + count, stat=s, rate=self.own_rate) for s in stats)
        return wire.frame(0x01, 2, one[14:-2] + other[14:-2], *struct.unpack_from(">II", one, 6))

    def run(self, frames):
        """`frames` lists each frame's count, path and STAT words. The other input opens every slot first."""

        def arrival(count, path, stats):
            raw = self.frame(count, stats)
            return count / self.own_rate + 0.03 + path / 1e4, lambda: self.inputs[1].paths[path].on_frame(raw)

        def opening(slot):
            raw = wire.data(1, EPOCH * self.rate + slot, rate=self.rate)
            return slot / self.rate + 0.02, lambda: self.inputs[0].paths[0].on_frame(raw)

        actions = [arrival(*frame) for frame in frames] + [opening(slot) for slot in range(8 * self.rate)]
        self.play(end=9, actions=actions)
        assert self.now > BOOTED + 8 * SECOND
        return {slot: stats for slot, stats in self.stats.items() if any(stats)}

    def _note(self, released):
        for _, slot in released:
            if raw := slot.frames[1]:
                self.stats[slot.number - EPOCH * self.rate] = struct.unpack_from(">H16xH", raw, 14)


@pytest.mark.parametrize(
    ("own_rate", "rate", "slots"), [(50, 10, (21, 41)), (60, 50, (85, 170)), (30, 50, (170, 340))]
)
def test_the_triggers_of_frames_between_slots_reach_the_next_slot(own_rate, rate, slots):
    bench = TwoBlocks(own_rate, rate)
    stats = {101: (0x0803, 0), 202: (0, 0x0806)}
    frames = [(count, 0, stats.get(count, (0, 0))) for count in range(8 * own_rate)]
    assert bench.run(frames) == dict(zip(slots, stats.values(), strict=True))
    archived = [raw for raw in wire.split(bytes(bench._archive.frames)) if raw[5] == 2]
    assert sorted(archived) == sorted(bench.frame(count, stats) for count, _, stats in frames)


def test_forwarded_frames_stay_as_they_came():
    bench, forwarded = TwoBlocks(50, 10), []
    bench.inputs[1].forwarders = (forwarded.append,)
    frames = [(count, 0, (0x0803 if count == 101 else 0, 0)) for count in range(200)]
    assert bench.run(frames) == {21: (0x0803, 0)}
    assert forwarded == [bench.frame(count, stats) for count, _, stats in frames]


def test_a_trigger_is_not_carried_across_an_outage():
    frames = [(count, 0, (0x0803 if count == 101 else 0, 0)) for count in (*range(102), *range(300, 400))]
    assert TwoBlocks(50, 10).run(frames) == {}


def test_the_better_copy_of_a_redundant_path_gives_and_takes_a_trigger():
    bench = TwoBlocks(50, 10, url=["127.0.0.1:1", "127.0.0.1:2"])
    stats = {(101, 0): (0x8000, 0), (101, 1): (0x0803, 0), (105, 0): (0x8000, 0)}
    frames = [(count, path, stats.get((count, path), (0, 0))) for count in range(200) for path in (0, 1)]
    assert bench.run(frames) == {21: (0x0803, 0)}

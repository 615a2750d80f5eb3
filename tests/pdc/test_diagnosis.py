"""Doubtful values are named, and healthy ones are not. Time is that of the frames, so nothing here waits."""

import cmath
import math
import random
import re
from types import SimpleNamespace

import numpy as np
import pytest

from c37118 import Codec, Component, PhasorChannel
from pdcd.alignment.input_timing import InputTiming
from pdcd.diagnosis.fleet import FleetDiagnosis
from pdcd.diagnosis.phase_sets import phase_sets
from pdcd.formats.recordings import open_recording
from pdcd.model.historian import Request
from pdcd.model.pmu import InputDescription
from pdcd.outputs import sampler
from pdcd.outputs.sources import sources_of
from pdcd.outputs.value_watch import ValueWatch
from pdcd.settings import Settings
from tests.support import made_up_grid as grid
from tests.support import pdc, wire
from tests.support.archives import FIRST
from tests.support.processes import eventually


class Fleet:
    def __init__(self, *raw_configs, **settings):
        configs = [Codec().decode(raw).config for raw in raw_configs]
        self.inputs = [
            SimpleNamespace(
                description=InputDescription(f"input {each.id}", each.id, each), timing=InputTiming()
            )
            for each in configs
        ]
        self.watch, self.slot, self.ever = ValueWatch(), FIRST, set()
        self.plan(**settings)

    def plan(self, **settings):
        self.watch.plan(Settings(**settings), sources_of(self.inputs, 50))

    def run(self, seconds, frame_of):
        """`frame_of` gets an ID, a slot and the seconds since the start. Returns the standing doubts."""
        timings = [each.timing for each in self.inputs]
        for slot in range(self.slot, end := self.slot + round(50 * seconds)):
            if slot % 10 and slot % 50 != 3:  # the others are not sampled, and take time to make
                continue
            frames = [frame_of(each.description.id, slot, (slot - FIRST) / 50) for each in self.inputs]
            self.watch.offer(slot, timings, frames)
            self.watch.judge_due()
            self.ever |= set(self.doubts)
        self.slot = end
        return set(self.doubts)

    @property
    def doubts(self):
        return {
            f"{each.pmu.label}.{each.kind}": each.text for own in self.watch.doubts.values() for each in own
        }


@pytest.fixture(autouse=True)
def no_holding(monkeypatch):
    monkeypatch.setattr(sampler, "_HOLD", 0)


def healthy(id, slot, seconds):
    return grid.data(id, slot, *grid.healthy(id, seconds))


def changed(change, ids=(2,), **options):
    def frame_of(id, slot, seconds):
        if id not in ids:
            return healthy(id, slot, seconds)
        return grid.data(id, slot, *change(*grid.healthy(id, seconds)), **options)

    return frame_of


def scaled(*factors):
    return changed(lambda phasors, freq: ([a * b for a, b in zip(phasors, factors, strict=True)], freq))


def frozen(id, slot, seconds):
    return grid.data(id, slot, *grid.healthy(id, 0 if id == 2 else seconds))


def one_frozen(id, slot, seconds):
    phasors, freq = grid.healthy(id, seconds)
    return grid.data(id, slot, [*phasors[:5], 400 if id == 2 else phasors[5]], freq)


def fleet_of(count, **settings):
    return Fleet(*map(grid.cfg2, range(1, count + 1)), **settings)


FAULTS = {
    "frozen": (frozen, "frozen", "VA, VB, VC, IA, IB, IC are frozen"),
    "one channel frozen": (one_frozen, "frozen", "of IC are frozen"),
    "stuck frequency": (changed(lambda p, f: (p, 50.0)), "frequency", "turns as at 50.0"),
    "reversed sign": (changed(lambda p, f: (p, 100 - f)), "frequency", "sign"),
    "mirrored angles": (
        changed(lambda p, f: ([abs(p[0]) / p[0] * abs(p[0]) * z / p[0] for z in p], f)),
        "frequency",
        "sign",
    ),
    "other nominal": (changed(lambda p, f: (p, f + 10)), "frequency", "nominal frequency of 50"),
    "degrees": (
        changed(lambda p, f: (p, f), angle_of=lambda z: math.degrees(cmath.phase(z))),
        "degrees",
        "radians",
    ),
    "degrees up to 360": (
        changed(lambda p, f: (p, f), angle_of=lambda z: math.degrees(cmath.phase(z)) % 360),
        "degrees",
        "radians",
    ),
    "swapped voltages": (changed(grid.swapped), "swapped-phases", "at 0°, VB"),
    "swapped currents": (changed(lambda p, f: ([*p[:3], p[4], p[3], p[5]], f)), "swapped-phases", "IA"),
    "dead voltage": (scaled(1, 0, 1, 1, 1, 1), "dead-phase", "VB 0 V"),
    "blown fuse": (scaled(0.4, 1, 1, 1, 1, 1), "dead-phase", "fuse"),
    "two dead voltages": (scaled(1, 0, 0, 1, 1, 1), "dead-phase", "VC 0 V"),
    "dead current": (scaled(1, 1, 1, 1, 1, 0.001), "dead-phase", "IC 0.4"),
    "dead current beside unequal ones": (
        scaled(1, 1, 1, 1.1, 0, cmath.rect(0.9, 0.1)),
        "dead-phase",
        "IB 0 A",
    ),
    "reversed current": (scaled(1, 1, 1, -1, 1, 1), "reversed-phase", "angle_deg = 180"),
}


@pytest.mark.parametrize(("frame_of", "kind", "words"), FAULTS.values(), ids=FAULTS)
def test_a_fault_is_named_alone_and_ends_with_its_cause(frame_of, kind, words):
    fleet = fleet_of(4)
    fleet.run(3, healthy)
    assert fleet.run(4, frame_of) == set()
    assert fleet.run(8, frame_of) == {f"2.{kind}"}
    assert words in fleet.doubts[f"2.{kind}"]
    assert fleet.run(20, lambda id, *time: healthy(id, *time) if id != 2 else None) == {f"2.{kind}"}
    assert fleet.run(3, healthy) == set()
    assert fleet.ever == {f"2.{kind}"}


@pytest.mark.parametrize(
    ("names", "sizes", "expected"),
    [
        (("V1", "V2"), (0.7, 80e3), {"7.swapped-phases"}),
        (("V0", "V1", "V2"), (5, 0.7, 80e3), {"7.swapped-phases"}),
        (("BUS V+", "BUS V-", "BUS V0"), (54e3, 27e3, 27e3), {"7.dead-phase"}),
        (("V1", "V2"), (132e3, 66e3), set()),  # two buses
        (("V1", "V2"), (33e3, 220e3), set()),
        (("V1", "V2", "V3"), (80e3, 80e3, 0), set()),  # three buses, and one is dead
        (("I1", "I2"), (1, 500), set()),  # two feeders
    ],
)
def test_sequence_components_by_their_names(names, sizes, expected):
    def frame_of(id, slot, seconds):
        (voltage, *_), freq = grid.healthy(id, seconds)
        return grid.data(id, slot, [size * voltage / 80e3 for size in sizes], freq)

    assert Fleet(grid.cfg2(7, names)).run(12, frame_of) == expected


@pytest.mark.parametrize(
    "names",
    [
        "VALPM VBLPM VCLPM",
        "UL1 UL2 UL3",
        "VR VY VB",
        "VAB VBC VCA",
        "U12 U23 U31",
        "Ur Us Ut",
        "BAY_A_VA BAY_A_VB BAY_A_VC",
    ],
)
def test_three_phases_are_found_by_name_in_any_order(names):
    first, second, third = map(PhasorChannel, names.split())
    assert phase_sets((third, PhasorChannel("SYNC"), first, second)) == [((2, 3, 0), False)]


def test_cfg3_says_which_phase_a_phasor_is_whatever_its_name():
    components = (Component.B, Component.A, Component.C)
    phasors = tuple(
        PhasorChannel(name, component=own) for name, own in zip(grid.NAMES, components, strict=False)
    )
    assert phase_sets(phasors) == [((1, 0, 2), False)]


def growing_radians(id, slot, seconds):
    turns = round(0.03 * seconds + 2)
    return grid.data(
        id, slot, *grid.healthy(id, seconds), angle_of=lambda z: cmath.phase(z) + math.tau * turns
    )


def dead_line(id, slot, seconds):
    noise = random.Random(slot * id)
    return grid.data(id, slot, [complex(noise.gauss(0, 1), noise.gauss(0, 1)) for _ in range(6)], 50.0)


def oscillating(hertz):
    def frame_of(id, slot, seconds):
        phasors, freq = grid.healthy(id, seconds)
        turn = cmath.rect(1, 0.01 * math.sin(math.tau * hertz * seconds))
        freq += 0.01 * hertz * math.cos(math.tau * hertz * seconds)
        return grid.data(id, slot, [each * turn for each in phasors], freq)

    return frame_of


def short_faults(id, slot, seconds):
    return (scaled(0.1, 1, 1, 9, 1, 1) if seconds % 10 < 3 else healthy)(id, slot, seconds)


@pytest.mark.parametrize(
    "frame_of",
    [
        healthy,
        growing_radians,
        dead_line,
        short_faults,
        oscillating(5),
        oscillating(4.97),
        oscillating(10),
        scaled(0, 0, 0, 0, 0, 0),
        scaled(1, 1.04, 0.95, 1, 0.5, 1.4),
        lambda id, slot, seconds: grid.data(id, slot, *grid.healthy(id, seconds, deviation=0.4 * id - 1)),
        lambda id, slot, seconds: healthy(id, slot, seconds) if slot % (50 * id) == 0 else None,
        changed(grid.swapped, stat=0x8000),
    ],
)
def test_what_is_no_fault_of_a_pmu_is_not_named(frame_of):
    fleet = fleet_of(4)
    fleet.run(40, frame_of)
    assert fleet.ever == set()


def turned(degrees_of, size_of=lambda id, seconds: 1, current_of=lambda id, seconds: 1, stat=0):
    def frame_of(id, slot, seconds):
        phasors, freq = grid.healthy(id, seconds)
        factor = cmath.rect(size_of(id, seconds), math.radians(degrees_of(id, seconds)))
        phasors = [
            each * factor * (current_of(id, seconds) if n > 2 else 1) for n, each in enumerate(phasors)
        ]
        return grid.data(id, slot, phasors, freq, stat=stat)

    return frame_of


def step_at_2(id, seconds):
    return 18 * (id == 2 and seconds > 5)


@pytest.mark.parametrize(
    ("frame_of", "expected"),
    [
        (turned(step_at_2), {"2.clock"}),
        (turned(lambda id, seconds: -170 * (id in (2, 3) and seconds > 5)), {"2.clock", "3.clock"}),
        (turned(lambda id, seconds: 0.36 * seconds * (id == 2)), {"2.clock"}),  # 20 ppm
        (turned(step_at_2, stat=0x2000), set()),  # it admits it
        (turned(lambda id, seconds: 40 * (seconds > 5)), set()),  # all move
        (turned(lambda id, seconds: 3 * id * (seconds > 5)), set()),  # a line trips
        (turned(step_at_2, size_of=lambda id, seconds: 1 - step_at_2(id, seconds) / 600), set()),
        (turned(step_at_2, current_of=lambda id, seconds: 1 + step_at_2(id, seconds) / 40), set()),
    ],
)
def test_a_clock_is_named_only_if_angles_move_and_nothing_else_does(frame_of, expected):
    fleet = fleet_of(5)
    fleet.run(25, frame_of)
    assert fleet.ever == expected


def test_a_doubt_about_a_clock_lasts_until_its_angles_are_back():
    fleet = fleet_of(3)
    assert fleet.run(100, turned(step_at_2)) == {"2.clock"}
    assert re.search(r"by \+1(7\.9|8\.[01])° .* by (99\d µs|1(\.0\d)? ms)", fleet.doubts["2.clock"])
    assert fleet.run(50, healthy) == {"2.clock"}
    assert fleet.run(40, healthy) == set()


def test_a_pmu_of_another_synchronous_area_is_not_named_when_the_frequencies_meet():
    def frame_of(id, slot, seconds):
        deviation = 0.03 if id != 2 else 0.08 if seconds < 5 else 0.035
        return grid.data(id, slot, *grid.healthy(id, seconds, deviation))

    fleet = fleet_of(4)
    fleet.run(60, frame_of)
    assert fleet.ever == set()


def test_planning_keeps_a_doubt_and_a_correction_or_ignore_ends_it():
    fleet, miswired = fleet_of(3), changed(grid.swapped, ids=(2, 3))
    assert fleet.run(6, miswired) == {"2.swapped-phases", "3.swapped-phases"}
    fleet.plan(checks={"mark": "3"})
    assert len(fleet.doubts) == 2
    assert list(fleet.watch.marks.values()) == [0x4000]
    exchange = [{"channel": "2.VB", "source": "2.VC"}, {"channel": "2.VC", "source": "2.VB"}]
    fleet.plan(checks={"ignore": ["3.Swapped-Phases"]}, correction=exchange)
    assert set(fleet.doubts) == {"2.swapped-phases"}
    assert fleet.run(7, miswired) == set()


def doubts_in(path, offset=0):
    """Each doubt that begins in a recording, sampled as the daemon samples it."""
    with open_recording(path, Request(for_applications=True)) as recording:
        diagnosis = FleetDiagnosis(recording.signals, Settings())
        stride = max(1, recording.signals.rate // 5)
        for table in recording.tables():
            for row in np.flatnonzero(table.slots % stride == offset).tolist():
                changes = diagnosis.take(table.rows(slice(row, row + 1)))
                yield from (doubt for doubt, has_begun in changes if has_begun)


@pytest.mark.parametrize("offset", [0, 3])  # at 3, both of its spikes of frequency are sampled
def test_of_new_england_s_35_pmus_only_the_clock_of_sub_12_is_named(data, offset):
    doubts = list(doubts_in(data / "recordings" / "isone-case3.csv.gz", offset))
    assert [(doubt.pmu.label, doubt.kind) for doubt in doubts] == [(id, "clock") for id in ("33", "34", "35")]
    assert "1970-01-01T00:01:41" < doubts[0].since < "1970-01-01T00:02:28"  # it has faults at 101 s and 144 s


@pytest.mark.parametrize(
    "name",
    [
        "recordings/single-pmu-2010-10-30.csv",
        "captures/C37.118_1PMU_TCP.pcap",
        "captures/C37.118_1PMU_UDP.pcap",
        "captures/C37.118_2PMUsInSync_TCP.pcap",
        "captures/C37.118_4in1PMU_TCP.pcap",
        "captures/synphasor_pkts.pcap",
        "openpdc/openpdc-int-polar.bin",
    ],
)
def test_real_devices_raise_no_doubt(data, name):
    assert list(doubts_in(data / name)) == []


@pytest.mark.parametrize(
    ("rest", "stat"),
    [
        (pdc.OUTPUT, 0),
        (pdc.OUTPUT + '[checks]\nmark = ["swapped-phases"]', 0x4000),
        (pdc.OUTPUT + 'forward = "7"', 0),
    ],
    ids=["aligned", "marked", "only forwarded"],
)
def test_the_daemon_names_a_doubt_everywhere_and_marks_it_only_if_asked(daemons, rest, stat):
    with wire.Device(grid.cfg2(7)) as device:
        daemon = pdc.start(daemons, f'{pdc.table(device)}\nname = "bay"', rest=rest)
        pdc.ready(daemon, device)
        slots = iter(range(FIRST - 10**8, FIRST))

        def send(count):
            sent = [next(slots) for _ in range(count)]
            device.send(*(changed(grid.swapped, ids=(7,))(7, slot, slot / 50) for slot in sent))
            return sent[-1]

        def said(route):
            send(10)
            return daemon.get(route)[1]

        eventually(lambda: '"state": "doubtful"' in (text := said("/status")) and ": two phases are" in text)
        daemon.wait_for_log('PMU 7 "SUB 7" is doubtful: two phases are probably swapped')
        labels = 'id="7",input="bay",pmu="7",station="SUB 7"'
        assert f'pdcd_pmu_doubtful{{check="swapped-phases",{labels}}} 1.0' in said("/metrics")
        eventually(lambda: f"pdcd_pmu_frequency_hertz{{{labels}}} 50.0" in said("/metrics"))
        assert daemon.log.count("two phases are probably swapped") == 1
        with wire.Consumer(daemon.port, 100) as consumer:
            consumer.start()
            pdc.ready(daemon)
            send(1)
            while pdc.stats(raw := consumer.read(), 1) == [0x8000]:
                send(10)
        assert pdc.stats(raw, 1) == [stat]

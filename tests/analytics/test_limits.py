"""Limits and triggers on made-up tables."""

from dataclasses import replace

import numpy as np
import pytest
from pydantic import ValidationError

from c37118 import AnalogChannel, PhasorChannel
from pdcd.applications import limit_signals
from pdcd.applications.engine import Engine
from pdcd.applications.needs import Needs
from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable
from pdcd.settings.applications import Applications
from tests.support.grids import members, rows, seconds

LOW = {"name": "low", "signal": "1.freq", "below": 59.5, "for_s": 0.5}
GAP = np.nan


class Bench:
    """An engine at 10 slots a second, which is given the tables in pieces."""

    def __init__(self, fleet=None, piece=1000, **settings):
        self.notices, self.slot, self.piece = [], 0, piece
        self.engine = Engine(self.notices.append)
        self.plan(fleet or members(1, 10), **settings)

    def plan(self, fleet, rate=10, **settings):
        self.signals = SignalList(fleet, rate)
        self.engine.plan(Applications.model_validate(settings), self.signals)

    def feed(self, count, voltage=2e5, **columns):
        values = rows(np.ones((count, len(self.signals.pmus))) * voltage, **columns)
        for start in range(0, count, self.piece):
            own = values[start : start + self.piece]
            table = PhasorTable.absent(self.signals, self.slot + start + np.arange(len(own)))
            table.values = own
            table.present[:] = table.stats != 0x8000
            good = self.engine.admit(table)
            self.virtual = self.engine.virtual_rows(good, 0.0)
            self.engine.watch(good)
        self.slot += count
        return self

    def play(self, *stretches):
        """Each stretch is a number of slots and their frequency."""
        freq = np.concatenate([np.full(count, value) for count, value in stretches])[:, np.newaxis]
        return self.feed(len(freq), freq=freq, stat=np.where(np.isnan(freq), 0x8000, 0))

    @property
    def spans(self):
        return [(seconds(each["start"]), each["end"] and seconds(each["end"])) for each in self.notices]

    @property
    def has_data(self):
        return [reading.has_data for reading in self.engine.readings().values()]


def test_a_limit_lasts_from_the_first_value_outside_to_the_first_inside():
    bench = Bench(limit=[LOW]).play((10, 60), (600, 59.4), (1, 58.9), (599, 59.4), (5, 60))
    assert bench.spans == [(1, None), (1, 121)]
    assert bench.notices[1] == {
        "type": "limit",
        "state": "ended",
        "start": "1970-01-01T00:00:01.000000Z",
        "end": "1970-01-01T00:02:01.000000Z",
        "name": "low",
        "signal": "1.freq",
        "unit": "Hz",
        "below": 59.5,
        "above": None,
        "worst": 58.9,
        "worst_time": "1970-01-01T00:01:01.000000Z",
        "cleared": True,
    }


@pytest.mark.parametrize("piece", [1, 7, 1000])
@pytest.mark.parametrize(
    ("stretches", "spans"),
    [
        ([(5, 59), (1, 60), (5, 59)], []),
        ([(6, 59)], [(0, None)]),
        ([(50, 59.5)], []),
        ([(6, 59), (20, 59.55), (3, 59), (1, 59.7)], [(0, None), (0, 2.9)]),
        ([(1, 59), (20, 59.55)], []),
        ([(6, 59), (3000, GAP), (1, 59), (1, 60)], [(0, None), (0, 300.7)]),
        ([(1, 59), (1, GAP)] * 4, [(0, None)]),
        ([(1, 59), (50, GAP), (1, 59), (1, 60)], []),
        ([(3, 59), (50, GAP), (3, 59)], [(0, None)]),
        ([(3, 59), (200, GAP), (6, 59)], [(20.3, None)]),
    ],
)
def test_the_delay_the_hysteresis_and_gaps(stretches, spans, piece):
    assert Bench(piece=piece, limit=[LOW | {"hysteresis": 0.1}]).play(*stretches).spans == spans


def test_the_size_of_the_tables_changes_no_finding():
    random = np.random.default_rng(1)
    freq = 60 + np.sin(np.arange(900) / 9)[:, np.newaxis] + random.normal(0, 0.2, (900, 4))
    stat = random.choice([0, 0x8000, 0x2000], (900, 4), p=[0.8, 0.1, 0.1])
    limit = LOW | {"signal": "*.freq", "above": 60.5, "hysteresis": 0.2, "for_s": 0.3}
    live, offline = (
        Bench(members(4, 10), piece, limit=[limit]).feed(900, freq=freq, stat=stat).notices
        for piece in (1, 900)
    )
    assert (live, len(live) > 100) == (offline, True)


def test_a_slow_pmu_has_the_same_delay_and_is_not_without_data():
    slow = [replace(members(1, 10)[0], rate=-2)]
    bench = Bench(slow, limit=[LOW | {"for_s": 4}]).play(*[(1, 59), (19, GAP)] * 2)
    assert bench.spans == []
    assert (bench.play((1, 59), (19, GAP)).spans, bench.has_data) == ([(0, None)], [True])
    assert bench.play((20, GAP)).has_data == [False]


@pytest.mark.parametrize("step", [36_000, -36_000])
def test_a_step_of_the_time_neither_opens_nor_clears(step):
    bench = Bench(limit=[LOW])
    bench.slot = 100_000
    bench.play((2, 59)).slot += step
    assert bench.play((2, 59)).spans == []
    bench.play((4, 59)).slot += step
    assert len(bench.play((2, 59)).spans) == 1
    start, end = bench.play((1, 60)).spans[1]
    assert end >= start


def test_an_open_limit_outlasts_its_signal_another_layout_and_another_rate():
    one, two = members(2, 10)
    limit = LOW | {"signal": "*.freq"}
    bench = Bench([one, two], limit=[limit]).feed(10, freq=[59, 60])
    bench.plan([two], limit=[limit])
    assert bench.feed(10).has_data == [False]
    bench.plan([two, one], rate=5, limit=[LOW | {"name": "other", "below": 1}, limit])
    bench.slot //= 2
    assert (bench.feed(5, freq=[60, 59]).has_data, bench.spans) == ([True], [(0, None)])
    assert bench.feed(1).spans[1:] == [(0, 3)]


def test_a_changed_limit_and_the_end_of_the_data_end_it_as_not_cleared():
    bench = Bench(limit=[LOW]).play((10, 59))
    bench.plan(members(1, 10), limit=[LOW | {"below": 59.4}])
    bench.play((10, 59), (10, GAP)).engine.finish()
    assert bench.spans == [(0, None), (0, 0.9), (1, None), (1, 1.9)]
    assert [each.get("cleared") for each in bench.notices] == [None, False, None, False]


def test_another_engine_takes_over_what_is_open():
    limits = [LOW | {"signal": "*.freq"}, LOW | {"name": "changed"}]
    first = Bench(members(2, 10), limit=limits).feed(10, freq=58, stat=[0x0800, 0])
    second = Bench(members(1, 10), limit=[limits[0], limits[1] | {"below": 50}])
    second.engine.resume(first.notices)
    second.slot = 100
    second.feed(10, freq=59, stat=0x0800)
    assert [(each["name"], each["cleared"]) for each in second.notices] == [("changed", False)]
    assert second.has_data == [True, False, True]
    assert second.feed(1).spans[1:] == [(0, 11), (0, 11)]
    assert second.notices[-1]["worst"] == 58


def test_angles_derived_channels_and_patterns():
    limits = [
        {"name": "angle", "signal": "2.v.ANG", "above": 25},
        {"name": "tie", "signal": "tie.angle", "below": -20, "above": 20},
        {"name": "power", "signal": "*.P", "above": 5e7},
        {"name": "volts", "signal": "*.V.mag", "above": 1e5},
        {"name": "hertz", "signal": "*.freq", "below": 59},
    ]
    bench = Bench(
        members(2, 10),
        limit=limits,
        pair=[{"name": "tie", "between": ["1", "2"]}],
        flow=[{"name": "line", "voltage": "1", "current": "1"}],
        control=[{"name": "pss", "between": ["1", "2"]}],
    ).feed(1, voltage=2e5 * np.exp(1j * np.radians([0, 30])))
    assert {each["signal"]: (round(each["worst"]), each["unit"]) for each in bench.notices} == {
        "2.V.ang": (30, "deg"),
        "tie.angle": (30, "deg"),
        "line.P": (6e7, "W"),
        "1.V.mag": (2e5, "V"),
        "2.V.mag": (2e5, "V"),
    }


def test_a_signal_that_is_not_there_is_named(monkeypatch):
    names = ["1.frq", "8.freq", "*.VA.mag", "x", "y"]
    assert Bench(limit=[LOW | {"name": name, "signal": name} for name in names]).feed(1).engine.problems == [
        '[[limit]] "1.frq": there is no signal "1.frq"; the nearest is "1.freq"',
        '[[limit]] "8.freq": there is no signal "8.freq", because there is no PMU "8"',
        '[[limit]] "*.VA.mag": no signal matches "*.VA.mag"',
        "2 more [[limit]] watch nothing",
    ]
    monkeypatch.setattr(limit_signals, "MOST_SIGNALS", 5)
    assert "5 signals at most" in Bench(limit=[LOW | {"signal": "*"}]).engine.problems[0]


def test_a_thousand_limits():
    limits = [LOW | {"signal": f"{id}.freq"} for id in range(1, 1001)]
    bench = Bench(members(1000, 10), limit=limits).feed(6, freq=59)
    assert [each["signal"] for each in bench.notices] == [limit["signal"] for limit in limits]


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ([{"name": "a", "signal": "1.freq"}], "below, above or both"),
        ([LOW | {"above": 59}], "less than above"),
        ([LOW | {"above": 60.5, "hysteresis": 0.5}], "nothing would clear"),
        ([LOW | {"hysteresis": -1}], "greater than or equal to 0"),
        ([LOW, LOW | {"signal": "1.FREQ"}], 'the name "low"'),
        ([LOW, LOW | {"signal": "*.freq"}], 'the name "low"'),
    ],
)
def test_a_limit_that_cannot_work_is_refused(limits, words):
    with pytest.raises(ValidationError, match=words):
        Applications(limit=limits)


@pytest.mark.parametrize("piece", [1, 1000])
@pytest.mark.parametrize("flaw", [0, 0x0200, 0x2000, 0x4000])
def test_each_trigger_is_one_finding_whatever_its_block_is_good_for(flaw, piece):
    stat = np.array([0, 0x0804, 0x8000, 0x0801, 0, 0x080C, 0, 0x8800, 0xFFFF] + [0x0807] * 600) | flaw
    bench = Bench(piece=piece).feed(len(stat), stat=stat[:, np.newaxis])
    bench.engine.finish()
    assert bench.spans[1::2] == [(0.1, 0.4), (0.5, 0.6), (0.9, 60.8)]
    assert [(each["pmu"], each["reason"], each["cleared"]) for each in bench.notices[1::2]] == [
        (1, "frequency high or low", True),
        (1, "user-defined reason 12", True),
        (1, "digital input", False),
    ]
    assert bench.notices[0]["synchronised"] == (flaw != 0x2000)


def test_a_trigger_outlasts_its_pmus_absence():
    one, two = members(2, 10)
    bench = Bench([one, two]).feed(5, stat=[0x0800, 0])
    bench.plan([two])
    assert bench.feed(5).has_data == [False]
    bench.plan([two, one])
    assert bench.feed(5, stat=[0, 0x0800]).feed(1).spans == [(0, None), (0, 1.5)]


@pytest.mark.parametrize(
    ("stat", "setting"),
    [(0x0200, "use_modified"), (0x2000, "use_unsynchronised"), (0x1000, "use_unsynchronised")],
)
def test_blocks_that_are_left_out_are_named_while_that_lasts(stat, setting):
    fleet = members(2, 10)
    bench = Bench(fleet, 2, limit=[LOW])
    assert bench.feed(4, stat=stat).engine.problems == []
    (problem,) = bench.feed(20, freq=59, stat=stat).engine.problems
    assert ("of PMU 1 are" in problem, f"{setting} = true" in problem, bench.spans) == (True, True, [])
    assert bench.feed(1).engine.problems == []
    assert bench.feed(20, stat=stat).feed(50, stat=0x8000).engine.problems == []
    bench.feed(20, stat=stat).plan(fleet, limit=[LOW], analytics={setting: True})
    assert (len(bench.feed(20, freq=59, stat=stat).spans), bench.engine.problems) == (1, [])


@pytest.mark.parametrize(
    ("stats", "virtual_stat", "freq"),
    [
        ([0, 0, 0], 0x0200, 60),
        ([0, 0, 0x2000], 0x0200, 59.5),
        ([0x1000, 0, 0], 0x2200, 60.5),
        (0x2000, 0x2200, 60),
    ],
)
def test_a_result_of_unsynchronised_blocks_says_so(stats, virtual_stat, freq):
    analytics = {"use_unsynchronised": True, "virtual_id": 900}
    bench = Bench(members(3, 10), analytics=analytics, pair=[{"name": "tie", "between": ["1", "2"]}])
    (row,) = bench.feed(1, stat=stats, freq=[59, 60, 61]).virtual
    assert row[:2].tolist() == [virtual_stat, freq]


@pytest.mark.parametrize(
    ("settings", "kept"),
    [
        ({"limit": [LOW | {"signal": "*.freq"}]}, ["", "", ""]),
        ({"limit": [LOW | {"signal": "*.i.mag"}]}, ["I", "I", ""]),
        ({"limit": [LOW | {"signal": "*2.V.ang"}]}, ["V", "V", "V"]),
        ({"limit": [LOW | {"signal": "2.I.ang"}]}, ["", "I", ""]),
        ({"limit": [LOW | {"signal": "2.J.ang"}]}, ["", "V I", ""]),
        ({"limit": [LOW | {"signal": "3.V_2.mag"}]}, ["", "", "V V T"]),
        ({"limit": [LOW | {"signal": "*.T.value"}]}, ["", "", "T"]),
        ({"events": {}}, ["V", "V", "V V"]),
        ({"flow": [{"name": "a", "voltage": "1", "current": "1"}]}, ["V I", "", ""]),
    ],
)
def test_only_the_needed_channels_go_to_the_process(settings, kept):
    one, two, three = members(3, 10)
    config = replace(three.config, phasors=[PhasorChannel("V")] * 2, analogs=[AnalogChannel("T")])
    whole = SignalList([one, two, replace(three, config=config)], 10)
    needs = Needs(Applications.model_validate(settings))
    needs.narrow(SignalList([two, three], 10))
    pmus, columns = needs.narrow(whole)
    needed = SignalList(pmus, 10)
    assert [" ".join(each.name for each in (*pmu.phasors, *pmu.analogs)) for pmu in needed.configs] == kept
    assert all(whole.find(signal.name).column == columns[signal.column] for signal in needed)

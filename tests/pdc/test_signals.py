"""Columns are found by name, kind and identity, and never by position."""

import numpy as np
import pytest

from c37118 import AnalogChannel, Config, DigitalWord, PhasorChannel, PmuConfig, Stat
from pdcd.model.channels import Kind
from pdcd.model.pmu import InputDescription, pmus_of
from pdcd.model.signals import NOWHERE, SignalList, UnknownSignal
from pdcd.model.table import PhasorTable
from pdcd.stages.select import Select

VA, VB, IA = PhasorChannel("VA"), PhasorChannel("VB"), PhasorChannel("IA", is_current=True)


def signals_of(**inputs):
    described = [InputDescription(name, pmu.id, Config(pmu.id, 50, [pmu])) for name, pmu in inputs.items()]
    return SignalList([pmu for pmus in pmus_of(described, 50) for pmu in pmus], 50)


def test_each_column_has_a_name_a_kind_and_a_unit():
    signals = signals_of(
        north=PmuConfig(7, "", [VA, IA]),
        south=PmuConfig(7, "", [], [AnalogChannel("tie.angle"), AnalogChannel("x.ang")], [DigitalWord()]),
    )
    assert [(signal.name, signal.column, signal.kind, signal.unit) for signal in signals] == [
        ("7.stat", 0, Kind.STAT, ""),
        ("7.VA.mag", 2, Kind.MAGNITUDE, "V"),
        ("7.VA.ang", 4, Kind.ANGLE, "rad"),
        ("7.IA.mag", 3, Kind.MAGNITUDE, "A"),
        ("7.IA.ang", 5, Kind.ANGLE, "rad"),
        ("7.freq", 6, Kind.FREQUENCY, "Hz"),
        ("7.rocof", 8, Kind.ROCOF, "Hz/s"),
        ("7_2.stat", 1, Kind.STAT, ""),
        ("7_2.freq", 7, Kind.FREQUENCY, "Hz"),
        ("7_2.rocof", 9, Kind.ROCOF, "Hz/s"),
        ("7_2.tie.angle.value", 10, Kind.ANALOG_ANGLE, "deg"),
        ("7_2.x.ang.value", 11, Kind.ANALOG, ""),
        ("7_2.digital1", 12, Kind.DIGITAL, ""),
    ]
    assert signals.find("7.ia.ANG").column == 5
    with pytest.raises(UnknownSignal, match=r'the nearest is "7\.freq"'):
        signals.find("7.frq")


def test_signals_are_followed_when_pmus_and_channels_change_places():
    before = signals_of(north=PmuConfig(1, "", [VA, VB]), south=PmuConfig(2, "", [VA]))
    after = signals_of(south=PmuConfig(2, "", [IA, VA]), north=PmuConfig(1, "", [VB]))
    names = {signal.column: signal.name for signal in after} | {NOWHERE: None}
    columns = before.map_from(after)
    assert {signal.name: names[columns[signal.column]] for signal in before} == {
        signal.name: None if signal.name.startswith("1.VA") else signal.name for signal in before
    }


def test_channels_that_share_a_name_are_not_guessed_once_their_number_changes():
    before, after = (signals_of(north=PmuConfig(1, "", [VA] * count)) for count in (2, 3))
    assert list(before.map_from(after)[before.magnitude]) == [NOWHERE] * 2


def test_a_selection_marks_what_its_source_has_lost():
    wanted = signals_of(a=PmuConfig(1, "", [VA, VB]), b=PmuConfig(2, "", [VA]), c=PmuConfig(3, "", [VA]))
    source = signals_of(c=PmuConfig(3, "", [VA]), a=PmuConfig(1, "", [VB]))
    stage = Select(wanted)
    stage.configure(source)
    row = np.array([[0, 0, 300, 100, 0.3, 0.1, 50, 50, 0, 0]], float)
    table = stage.process(
        PhasorTable(source, np.array([1]), row, np.ones((1, 2), bool), np.zeros(1, np.uint8))
    )
    assert table.stats.tolist() == [[Stat.ERROR, Stat.ABSENT, 0]]
    assert table.present.tolist() == [[True, False, True]]
    np.testing.assert_array_equal(table.values[0, wanted.magnitude], [np.nan, 100, np.nan, 300])

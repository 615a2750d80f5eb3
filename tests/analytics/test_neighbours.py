import json

import numpy as np
import pytest

from c37118.layout import wrap_angle
from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable
from pdcd.settings import FillSettings
from pdcd.stages.fill import Fill
from tests.support.grids import isone, members, rows
from tests.support.processes import command

# The sheet's RMS errors of V, 0.001° and mHz, by gap: while quiet, and while oscillating.
TABLE = {
    1: ([9.6, 4.5, 0.42], [10, 8.7, 0.63]),
    5: ([11, 6.1, 0.43], [18, 12, 0.63]),
    30: ([16, 9.4, 0.48], [23, 19, 0.64]),
}


def filled(layout, values, missing, method="neighbours"):
    """`missing` is by row and PMU. The filler never sees what is missing, nor a later row."""
    filler = Fill(FillSettings(method=method, max_gap=30))
    filler.configure(layout)
    values = np.where(missing[:, layout.owner], layout.absent(), values)
    slots = np.arange(1, len(values) + 1)
    return filler.process(PhasorTable(layout, slots, values, ~missing, np.zeros(len(slots), np.uint8))).values


def rms_errors(data, gap, stretch, method="neighbours"):
    """A whole substation is lost at a time, since its PMUs share their voltage."""
    fleet, _, values = isone(data)
    layout, sites = (
        SignalList(fleet, 30),
        np.array([m.config.station.split(":")[1] for m in fleet]),
    )
    values, errors = values[stretch[0] * 30 - 300 : stretch[1] * 30], []
    for site in dict.fromkeys(sites):
        for start in range(300, len(values) - gap, 37 * 5):
            truth, missing = values[start - 300 : start + gap], np.zeros((300 + gap, len(fleet)), bool)
            missing[300:, sites == site] = True
            miss = (filled(layout, truth, missing, method) - truth)[300:]
            parts = (miss[:, layout.magnitude][:, ::2], miss[:, layout.angle][:, ::2], miss[:, layout.freq])
            errors.append([part[:, sites == site].ravel() for part in parts])
    size, angle, freq = (np.concatenate(part) for part in zip(*errors, strict=True))
    return np.sqrt(
        [np.mean(size**2), np.mean(np.degrees(wrap_angle(angle)) ** 2) * 1e6, np.mean(freq**2) * 1e6]
    )


@pytest.mark.parametrize("gap", TABLE)
def test_the_recording_is_filled_as_well_as_the_sheet_does(data, gap):
    for stretch, expected in zip([(10, 48), (75, 100)], TABLE[gap], strict=True):
        assert (rms_errors(data, gap, stretch) <= 1.5 * np.array(expected)).all()


def test_fifty_times_closer_than_holding(data):
    held, ours = (
        np.hypot(*(rms_errors(data, 30, stretch, method)[1] for stretch in [(10, 48), (75, 100)]))
        for method in ("hold", "neighbours")
    )
    assert held / ours >= 50


def swinging():
    time = np.arange(400)[:, np.newaxis] / 30
    angles = 2 * np.pi * 0.02 * time + 0.02 * np.sin(2 * np.pi * 0.8 * time) * np.linspace(0.2, 1, 8)
    noise = 1e-5 * np.random.default_rng(0).normal(size=angles.shape)
    return SignalList(members(8, 30), 30), rows(2e5 * np.exp(1j * (angles + noise)), freq=60.02)


def test_a_neighbour_that_jumps_is_screened_out():
    layout, values = swinging()
    values[380:, layout.angle.start + 4] += 0.2
    result = filled(layout, values, np.outer(np.arange(400) >= 370, np.arange(8) == 7))
    assert np.abs(wrap_angle(result - values)[:, layout.angle][:, 14]).max() < 2e-4
    assert set(result[370:, 7]) == {0x0200}


def test_with_no_neighbours_it_predicts_and_a_long_gap_is_absent():
    layout, values = swinging()
    missing = np.outer(np.arange(400) >= 350, np.ones(8, bool))
    result = filled(layout, values, missing)
    np.testing.assert_array_equal(result, filled(layout, values, missing, "predict"))
    assert (set(result[350:380, 0]), set(result[380:, 0])) == ({0x0200}, {0x8000})


def test_real_gaps_are_all_reported(data):
    done = command("pdcd", "completeness", data / "recordings" / "single-pmu-2010-10-30.csv", "--json")
    gaps = [gap["frames"] for gap in json.loads(done.stdout)["pmus"][0]["gaps"]]
    assert gaps == [41, 1, 486, 75, 77, 6, 2, 1, 53, 25, 276, 2, 1, 212]


def test_a_step_that_the_past_knows_nothing_of_carries_over_whole():
    random, layout = np.random.default_rng(0), SignalList(members(8, 30), 30)
    wander = np.cumsum(random.normal(size=(400, 1)), axis=0) * [*[1] * 7, 20] + random.normal(size=(400, 8))
    is_late = (np.arange(400) >= 396)[:, np.newaxis]
    freq = 60 - 0.1 * is_late + 1e-3 * random.normal(size=(400, 8))
    values = rows((2e5 + wander) * (1 - 0.1 * is_late), freq=freq)
    result = filled(layout, values, is_late & (np.arange(8) == 7))[-1]
    assert result[layout.magnitude] == pytest.approx(values[-1, layout.magnitude], rel=0.002)
    assert result[layout.freq] == pytest.approx(59.9, abs=0.005)

"""Out-of-step, line flows and control signals, against closed forms."""

import itertools

import numpy as np
import pytest

from c37118 import Config, PmuConfig
from pdcd.model.pmu import InputDescription, pmus_of
from tests.support.grids import Run, isone, members, rows, seconds

TIME = np.arange(45) / 30
PAIR = {"name": "line", "between": ["1", "2"]}


def slipping(reactances=(0.1, 0.1), speed=180, line=0.221, time=TIME):
    """The voltages at a line's ends, between two sources that drift apart."""
    near, far = np.exp(1j * np.radians(30 + speed * time)), 1
    current = (near - far) / (1j * sum(reactances) + line * np.exp(1j * np.radians(84.3)))
    ends = np.column_stack([near - 1j * reactances[0] * current, far + 1j * reactances[1] * current])
    return 2e5 * ends * np.exp(2j * np.pi * 0.3 * time)[:, np.newaxis]


def watched(voltages, pair=PAIR, **columns):
    return Run(members(2, 30), 30, pair=[pair]).feed(rows(voltages, **columns))


def test_a_slip_is_foreseen_and_flagged_within_a_frame():
    warning, slip = watched(slipping()).findings
    assert (warning["state"], seconds(warning["start"])) == ("warning", pytest.approx(0.6, abs=0.04))
    assert (slip["state"], seconds(slip["start"])) == ("slip", pytest.approx(0.833, abs=0.034))
    assert slip["centre_percent"] == pytest.approx(50, abs=0.5)


@pytest.mark.parametrize(
    ("reactances", "line", "hertz"),
    [((0.3, 0.11), 0.221, 0.5), ((0.3, 0.3), 0.05, 0.1), ((0.3, 0.3), 0.1, 2)],
)
def test_every_slip_counts_however_deep_its_dip(reactances, line, hertz):
    time = np.maximum(np.arange(-60, 90 / hertz), 0) / 30
    voltages = slipping(reactances, 360 * hertz, line, time)
    voltages[20, 0] *= 20
    centres = [found["centre_percent"] for found in watched(voltages).findings if found["state"] == "slip"]
    assert centres == pytest.approx([50 + 50 * (reactances[1] - reactances[0]) / line] * 3, abs=8)


def test_an_end_with_only_an_induced_voltage_makes_no_slip():
    assert watched(np.column_stack([2e5 + 0 * TIME, 300 * np.exp(6j * TIME)])).findings == []


def test_a_centre_beyond_the_line_is_not_flagged():
    run = watched(slipping((0.55, 0.05)))
    assert (run.findings, np.abs(run.values["line.angle"]).max() < 29) == ([], True)


def test_no_recorded_pair_is_flagged(data):
    fleet, slots, values = isone(data)
    ends = itertools.combinations([2, 3, 6, 9, 12, 15, 18, 22, 26, 29, 32, 33], 2)
    run = Run(fleet, 30, pair=[{"name": f"{a}-{b}", "between": [str(a), str(b)]} for a, b in ends])
    largest = max(np.abs(v).max() for name, v in run.feed(values, slots).values.items() if "angle" in name)
    assert (run.findings, 10 < largest < 25) == ([], True)


@pytest.mark.parametrize("stat", [0x0200, 0x2000, 0x8000])
def test_untrusted_frames_make_no_slip(stat):
    run = watched(slipping(), stat=np.outer(TIME > 0.3, [stat, 0]))
    assert (run.findings, np.isnan(run.values["line.angle"][10:]).all()) == ([], True)


def test_a_fault_a_dead_end_and_an_open_line_make_no_slip():
    random = np.exp(1j * np.random.default_rng(0).uniform(-np.pi, np.pi, (45, 2)))
    for size in (0.5, 0.01):
        assert watched(np.where((TIME > 0.3)[:, np.newaxis], [1, size] * random, 1) * 2e5).findings == []
    assert watched(slipping(), PAIR | {"current": "1.I"}, current=1.0).findings == []


def test_a_transformer_shift_is_removed():
    run = watched(np.ones((45, 1)) * [2e5, 1e4 * np.exp(1j * np.radians(155))], PAIR | {"shift_deg": 150})
    assert run.values["line.angle"] == pytest.approx(5)


LINE = {"r_ohm": 0.226, "x_ohm": 0.347, "b_us": 2 * np.pi * 50 * 10.6e-3, "length_km": 15}
ENDS = np.array([12244.160 * np.exp(1j * np.radians(1.901508)), 11547.005])


def flows(ends, **errors):
    both = [
        {"name": "start", "voltage": "1", "far_voltage": "2"} | LINE | errors,
        {"name": "end", "voltage": "2", "far_voltage": "1"} | LINE | errors,
    ]
    return Run(members(2, 50), 50, flow=both).feed(rows(np.atleast_2d(ends))).values


def test_the_line_of_the_paper():
    found = flows(ENDS)
    assert found["start.P"] + 1j * found["start.Q"] == pytest.approx(4.16915e6 + 2.23850e6j, abs=1e3)
    assert -found["end.P"] - 1j * found["end.Q"] == pytest.approx(4e6 + 2e6j, abs=1e3)


def test_the_uncertainty_is_the_worst_that_the_errors_do():
    errors = [(1 + size) * np.exp(1j * angle) for size in (-1e-3, 1e-3) for angle in (-1e-3, 1e-3)]
    stated = flows(ENDS, magnitude_error_percent=0.1, angle_error_mrad=1)
    spoiled = flows(ENDS * np.array(list(itertools.product(errors, errors))))
    for part in "PQ":
        worst = np.abs(spoiled[f"end.{part}"] - stated[f"end.{part}"]).max()
        assert stated[f"end.d{part}"] == pytest.approx(worst, rel=0.01)


def test_a_recorded_line_from_its_voltages_alone(data):
    fleet, slots, values = isone(data)
    line = {"far_voltage": "32", "r_ohm": 5.076, "x_ohm": 40.427, "g_us": -3, "b_us": 594}
    both = [{"name": "direct", "voltage": "2", "current": "2"}, {"name": "model", "voltage": "2"} | line]
    found = Run(fleet, 30, flow=both).feed(values, slots).values
    assert np.abs(found["direct.P"]).mean() == pytest.approx(55e6, rel=0.25)
    assert np.sqrt(np.mean((found["direct.P"] - found["model.P"]) ** 2)) < 0.5e6


def test_a_control_signal_is_carried_over_its_delay():
    def truth(time):
        phase = 2 * np.pi * 0.6 * time
        return 0.2 * np.sin(phase), 0.2 * 0.6 * np.cos(phase), -0.2 * 0.6 * 1.2 * np.pi * np.sin(phase)

    angle, freq, rocof = (np.outer(part, [0, 1]) for part in truth(TIME))
    both = [PAIR | {"name": "plain"}, PAIR | {"predict": True, "extra_delay_ms": 40}]
    run = Run(members(2, 30), 30, control=both)
    found = run.feed(rows(2e5 * np.exp(1j * angle), freq=60 + freq, rocof=rocof), delay=0.06).values
    later = truth(TIME + 0.1)
    assert found["plain.angle"] == pytest.approx(np.degrees(angle[:, 1]))
    assert found["line.angle"] == pytest.approx(np.degrees(later[0]), abs=0.11)  # 4.3° without
    assert found["line.freq"] == pytest.approx(later[1], abs=0.009)
    assert np.isnan(run.feed(rows(np.ones((1, 2))), delay=3.0).values["line.angle"]).all()


def test_a_missing_channel_is_named():
    run = Run(members(2, 30), 30, flow=[{"name": "a", "voltage": "1.V", "current": "1.IA"}])
    assert run.engine.problems == ['[[flow]] "a": PMU 1 has no "IA"; the nearest is "I"']
    assert np.isnan(run.feed(rows(np.ones((1, 2)))).values["a.P"]).all()


def test_a_pmu_that_has_not_answered_keeps_its_label_from_a_namesake():
    config = Config(7, 50, [PmuConfig(7, "second")])
    inputs = [InputDescription("silent", 7, None), InputDescription("heard", 7, config)]
    assert [[pmu.label for pmu in pmus] for pmus in pmus_of(inputs, 50)] == [[], ["7_2"]]

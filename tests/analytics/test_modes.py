import numpy as np
import pytest

from pdcd.applications.fitting import fit_residues, pencil, prony
from tests.support.grids import Run, ambient, isone, members, rows, seconds

TIME = np.arange(300) / 30
TWO_MODES = np.exp(-0.0447 * TIME) * np.cos(4.07 * TIME) + 0.7 * np.exp(-1.118 * TIME) * np.cos(
    6.673 * TIME + 1
)
POLES = np.array([-0.0447 + 4.07j, -1.118 + 6.673j])


@pytest.mark.parametrize("method", ["prony", "pencil"])
def test_the_recorded_oscillation_grows_and_then_decays(data, method):
    fleet, slots, values = isone(data)
    run = Run(fleet, 30, modes={"columns": ["3.freq"], "method": method})
    windows = run.feed(values[65 * 30 : 115 * 30], slots[65 * 30 : 115 * 30]).windows
    assert [seconds(window["start"]) for window in windows] == [65, 75, 85, 95, 105]
    assert [w["frequency"] for w in windows] == pytest.approx([1.141, 1.134, 1.133, 1.148, 1.162], abs=0.01)
    damping = [window["damping_percent"] for window in windows]
    assert damping == pytest.approx([-1.70, -0.72, 0.12, 0.94, 1.66], abs=0.4)
    assert max(damping[:2]) < 0 < min(damping[3:])


@pytest.mark.parametrize("method", [prony, pencil])
def test_two_exact_modes(method):
    fit = fit_residues(method(TWO_MODES, 4), TWO_MODES[:, np.newaxis], 30)
    modes = fit.within(0.1, 4)
    assert fit.poles[modes] == pytest.approx(POLES, abs=1e-7)
    assert 2 * fit.residues[modes, 0] == pytest.approx([1, 0.7 * np.exp(1j)], abs=1e-6)


@pytest.mark.parametrize("method", [prony, pencil])
def test_two_modes_at_40_db(method):
    random, misses = np.random.default_rng(1), []
    for _ in range(100):
        signal = TWO_MODES + 0.01 * np.sqrt(np.mean(TWO_MODES**2)) * random.normal(size=300)
        fit = fit_residues(method(signal), signal[:, np.newaxis], 30)
        modes = fit.within(0.1, 4)[:2]
        hertz = np.abs(fit.frequencies[modes] - POLES.imag / 2 / np.pi)
        misses.append([*hertz, *np.abs(fit.damping_percent[modes] + 100 * POLES.real / np.abs(POLES))])
    assert (np.percentile(misses, 95, axis=0) <= [0.001, 0.02, 0.05, 2]).all()


def swinging(rate, damping, length=40, hertz=0.7):
    time = np.arange(length * rate)[:, np.newaxis] / rate
    pole = 2 * np.pi * hertz * (1j - damping / np.sqrt(1 - damping**2))
    noise = 1e-4 * np.random.default_rng(2).normal(size=(len(time), 3))
    return 60 + noise + 0.02 * (np.exp(pole * time) * [1, -0.5, 0.25j]).real


@pytest.mark.parametrize("rate", [10, 50, 120])
def test_amplitude_and_shape_at_any_rate(rate):
    window = Run(members(3, rate), rate, modes={}).feed(rows(2e5, freq=swinging(rate, 0.01))).windows[0]
    assert (window["frequency"], window["damping_percent"]) == pytest.approx((0.7, 1), abs=0.03)
    assert (window["column"], window["amplitude"]) == ("1.freq", pytest.approx(0.02, rel=0.02))
    shape = [part["size"] * np.exp(1j * np.radians(part["angle"])) for part in window["shape"]]
    assert shape == pytest.approx([1, -0.5, 0.25j], abs=0.01)


@pytest.mark.parametrize("step", [10, 2])
def test_an_alarm_takes_consecutive_windows_that_agree(step):
    def alarms(freq, stat=0):
        return Run(members(3, 30), 30, modes={"step_s": step}).feed(rows(2e5, freq=freq, stat=stat)).findings

    (alarm,) = alarms(swinging(30, 0.005))
    assert (seconds(alarm["start"]), seconds(alarm["end"])) == (0, 40)
    assert alarm["frequency"] == pytest.approx(0.7, abs=0.005)
    assert alarms(swinging(30, 0.06)) == []
    assert alarms(np.vstack([swinging(30, 0, 10, hertz) for hertz in (0.5, 0.9, 1.4, 0.7)])) == []
    for untrusted in (0x0200, 0x2000, 0x4000, 0x8000):
        assert alarms(swinging(30, 0.005), untrusted) == []


@pytest.mark.parametrize(("seed", "swing_hz"), [(0, 0.001), (1, 0.002), (2, 0.004)])
def test_an_hour_of_ambient_noise_raises_no_alarm(seed, swing_hz):
    voltage, freq, rocof = ambient(3600, 30, 6, seed, swing_hz)
    run = Run(members(6, 30), 30, modes={}).feed(rows(voltage, freq=freq, rocof=rocof))
    assert (len(run.windows) > 300, run.findings) == (True, [])


def test_angles_are_unwrapped_and_referred_to_each_other():
    time = np.arange(300)[:, np.newaxis] / 30
    angles = 2 * np.pi * 0.3 * time + 0.02 * np.sin(2 * np.pi * 0.9 * time) * [1, -1]
    run = Run(members(2, 30), 30, modes={"columns": ["1.V.ang", "2.V.ang"]})
    (window,) = run.feed(rows(2e5 * np.exp(1j * angles))).windows
    assert (window["frequency"], window["amplitude"]) == pytest.approx((0.9, np.degrees(0.02)), rel=0.01)


def test_a_small_oscillation_that_is_there_from_the_start_is_told_in_the_end():
    freq = 60 + (swinging(30, 0, 200) - 60) / 6
    assert len(Run(members(3, 30), 30, modes={}).feed(rows(2e5, freq=freq)).findings) == 1


def single(signal, rate=30, column="1.freq", **settings):
    signal = signal[:, np.newaxis]
    values = rows(2e5 * np.exp(1j * signal)) if "ang" in column else rows(2e5, freq=60 + signal)
    return Run(members(1, rate), rate, modes={"columns": [column]} | settings).feed(values)


@pytest.mark.parametrize("at", [2, 5])
def test_a_ring_down_that_begins_inside_the_window(at):
    after = np.maximum(TIME - at, 0)
    noise = 1e-4 * np.random.default_rng(0).normal(size=300)
    (window,) = single(0.05 * np.exp(-0.353 * after) * np.sin(4.4 * after) + noise).windows
    assert (window["frequency"], window["damping_percent"]) == pytest.approx((0.7, 8), rel=0.05)
    assert seconds(window["onset"]) == pytest.approx(at, abs=0.2)


def test_a_fast_oscillation_is_not_folded_into_the_band():
    tone = 0.05 * np.sin(2 * np.pi * 13 * np.arange(2400) / 30)
    assert not any(window["credible"] for window in single(tone, window_s=20).windows)


def test_a_wandering_angle_raises_no_alarm():
    for seed in range(5):
        angle = 2 * np.pi * np.cumsum(ambient(600, 10, 1, seed)[1][:, 0] - 60) / 10
        assert single(angle, 10, "1.V.ang").findings == []


def test_findings_that_end_with_the_data_are_in_utc_after_a_leap_second():
    def times(leap_shift_ns):
        values = rows(2e5, freq=swinging(30, 0.005))
        values[35 * 30 :, 3] *= 0.9  # the first PMU's voltage
        run = Run(members(3, 30), 30, modes={}, events={"signals": ["voltage"]})
        found = run.feed(values, 3000 + np.arange(len(values)), leap_shift_ns=leap_shift_ns).findings
        assert [finding["type"] for finding in found] == ["oscillation", "event"]
        return np.array([seconds(finding[key]) for finding in found for key in ("start", "end")])

    assert times(-(10**9)) == pytest.approx(times(0) - 1)

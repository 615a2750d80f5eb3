import numpy as np
import pytest

from pdcd.applications.statistics import sliding_statistics
from pdcd.applications.thresholds import Thresholds
from pdcd.settings.applications import EventSettings
from tests.support.grids import Run, ambient, isone, members, rows, seconds


def haar_energy(window, levels=3):
    """The transform itself, as the thesis states it."""
    total, approximation = 0, window
    for _ in range(levels):
        even, odd = approximation[::2], approximation[1::2]
        total, approximation = total + np.sum((even - odd) ** 2 / 2), (even + odd) / np.sqrt(2)
    return np.sqrt(total / len(window))


def test_the_statistics_are_those_of_the_transform():
    values = 2e5 + np.random.default_rng(0).normal(size=(330, 1)).cumsum(axis=0)
    wavelet, deviation = sliding_statistics(values, 30, 300)[:, -1, 0]
    assert (wavelet, deviation) == pytest.approx((haar_energy(values[-296:, 0]), values[-300:].std()))


def test_a_constant_has_no_energy():
    assert not sliding_statistics(np.full((330, 2), [60.0, 205_000.1]), 30, 300).any()


# The sheet's table. For each stretch of time: the first crossing, N1 and N2; or nothing.
@pytest.mark.parametrize(
    ("statistic", "signal", "limit", "expected"),
    [
        ("wavelet", "voltage", 30, [(49.9, 3, 3), (64.0, 29, 3), None]),
        ("deviation", "voltage", 135, [(54.3, 3, 3), (71.5, 21, 3), None]),
        ("wavelet", "frequency", 0.001, [None, (69.8, 29, 9), (144.9, 3, 3)]),
        ("deviation", "frequency", 0.004, [None, (75.6, 19, 13), (146.8, 3, 3)]),
    ],
)
def test_the_recording_with_the_thesis_thresholds(data, statistic, signal, limit, expected):
    fleet, slots, values = isone(data)
    settings = {"threshold": "fixed", statistic: {signal: limit}, "peak_share": 0.4}
    stretches = [(0, 48), (38, 60), (51, 130), (130, 160)]
    for (start, end), wanted in zip(stretches, [None, *expected], strict=True):
        part = slice(30 * start, 30 * end)
        found = Run(fleet, 30, events=settings).feed(values[part], slots[part]).findings
        if wanted is None:
            assert found == []
            continue
        (event,) = found
        assert (seconds(event["start"]), event["in_excursion"], event["strong"]) == pytest.approx(
            wanted, abs=1
        )
        if signal == "voltage" or start == 130:
            assert (event["scope"], event["substations"]) == (
                "local",
                ["Sub 12" if start == 130 else "Sub 2"],
            )


@pytest.mark.parametrize(("method", "volts"), [("percentile", 103), ("3sd-printed", 91)])
def test_the_thesis_thresholds_over_the_whole_recording(data, method, volts):
    fleet, _, values = isone(data)
    voltages = values[:, len(fleet) : 3 * len(fleet) : 2]
    thresholds = Thresholds(EventSettings(threshold=method))
    thresholds.follow([(member.label, "voltage") for member in fleet])
    thresholds.begin([sliding_statistics(voltages[end - 330 : end], 30, 300) for end in range(330, 5401, 30)])
    assert thresholds.limits[0] == pytest.approx(volts, rel=0.05)


@pytest.mark.parametrize("settings", [{}, {"learn_s": 45}, {"count_by": "substation"}])
def test_the_defaults_on_the_recording(data, settings):
    fleet, slots, values = isone(data, 1)
    found = Run(fleet, 30, events=settings).feed(values, slots).findings
    assert (found[0]["signal"], 48 < seconds(found[0]["start"]) < 51) == ("voltage", True)
    voltage = {(e["scope"], *e["substations"], *e["pmus"]) for e in found if e["signal"] == "voltage"}
    assert voltage == {("local", "Sub 2", 3, 4, 5)}
    assert (found[-1]["signal"], found[-1]["pmus"]) == ("frequency", [33, 34, 35])


def test_the_pieces_do_not_matter(data):
    fleet, slots, values = isone(data, 1)
    whole, single = (
        Run(fleet, 30, events={}, modes={}).feed(values[:3600], slots[:3600], piece) for piece in (5000, 1)
    )
    assert whole.findings == single.findings != []
    assert whole.windows == single.windows


@pytest.mark.parametrize(("rate", "seed"), [(10, 0), (25, 1), (30, 2), (60, 3), (120, 4)])
def test_an_hour_of_ambient_noise_is_silent(rate, seed):
    voltage, freq, rocof = ambient(3600, rate, 6, seed)
    run = Run(members(6, rate), rate, events={}).feed(rows(voltage, freq=freq, rocof=rocof))
    assert (run.engine.events.judged, run.notices) == (18, [])


STATIONS = [f"Sub:{1 + number // 2}:Ln:{number}" for number in range(20)]


def stepped(pmus, rate=30, at=30, length=60, stat=0):
    voltage, freq, rocof = ambient(length, rate, 20, 5)
    voltage[at * rate :, pmus] *= 0.98
    stats = np.zeros(voltage.shape)
    stats[at * rate :, pmus] = stat
    values = rows(voltage, freq=freq, rocof=rocof, stat=stats)
    return Run(members(20, rate, STATIONS), rate, events={}).feed(values).findings


@pytest.mark.parametrize("rate", [10, 30, 120])
@pytest.mark.parametrize(("at", "length"), [(15, 60), (30, 60), (52, 60), (250, 300)])
def test_a_step_is_found_wherever_it_lies(rate, at, length):
    (event,) = stepped([4, 5], rate, at, length)
    assert at <= seconds(event["start"]) <= at + 0.5
    assert (event["signal"], event["scope"], event["pmus"]) == ("voltage", "local", [5, 6])


@pytest.mark.parametrize(
    ("pmus", "scope"),
    [([2, 9], "suspected-fault"), ([2], "suspected-fault"), (list(range(14)), "wide-spread")],
)
def test_scopes(pmus, scope):
    (event,) = stepped(pmus)
    assert (event["scope"], event["pmus"]) == (scope, [number + 1 for number in pmus])


@pytest.mark.parametrize("stat", [0x0200, 0x1000, 0x2000, 0x4000, 0x8000])
def test_untrusted_data_decides_nothing(stat):
    assert stepped([4, 5], stat=stat) == []


def found_in(voltage, freq):
    run = Run(members(voltage.shape[1], 30), 30, events={"signals": ["voltage", "frequency"]})
    return [
        (int(seconds(e["start"])), e["scope"], e["pmus"]) for e in run.feed(rows(voltage, freq=freq)).findings
    ]


def dip(length, at):
    after = np.maximum(np.arange(length * 30) / 30 - at, 0)[:, np.newaxis]
    return 0.2 * (np.exp(-after / 3) - np.exp(-after / 20))


@pytest.mark.parametrize(("length", "at"), [(60, 4), (60, 10), (60, 15), (30, 10), (200, 150)])
def test_a_dip_of_the_whole_system_however_early_and_whatever_swings_with_it(length, at):
    voltage, freq, _ = ambient(length, 30, 10)
    after = np.maximum(np.arange(len(freq)) / 30 - at, 0)
    freq += dip(length, at)
    freq[:, 1] += 0.04 * np.exp(-after / 3) * np.sin(7 * after)
    start, scope, pmus = found_in(voltage, freq)[0]
    assert (at <= start <= at + 2, scope, len(pmus)) == (True, "wide-spread", 10)


def test_an_event_that_lasts_hides_no_other():
    voltage, freq, _ = ambient(260, 30, 10)
    freq[2400::240, 3] += 1
    voltage[3000:, 2] *= 0.97
    voltage[3240:, 7] *= 0.99
    found = found_in(voltage, freq + dip(260, 200))
    assert found[:3] == [(80, "suspected-fault", [4]), (100, "local", [3]), (108, "local", [8])]
    assert (200 <= found[3][0] <= 203, found[3][1]) == (True, "wide-spread")


def test_a_bus_that_comes_to_life_is_learned_anew():
    voltage, freq, _ = ambient(200, 30, 3)
    voltage[: 45 * 30, 0] = 0
    run = Run(members(3, 30), 30, events={}).feed(rows(voltage, freq=freq))
    assert [(int(seconds(e["start"])), seconds(e["end"]) < 65) for e in run.findings] == [(45, True)]

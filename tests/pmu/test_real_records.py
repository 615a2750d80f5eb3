"""Every record in the reference data gives the values that its SOURCES.md lists, or says why it has none."""

import numpy as np
import pytest

from c37118 import Stat
from pmud.estimate import Request, estimate_file
from pmud.files import open_recording
from tests.support.pipelines import table
from tests.support.processes import command

# Channel, its first and last sample, RMS in primary units, Hz; and the tolerances that the stretch allows.
LISTED = {
    "ge_c60_fault.cfg": ("F5-VA", 0, 319, 58.730 * 190740 / 57.8, 50.038, 1e-3, 0.003),
    "ge_850_steady.cfg": ("J2 -VA", 0, 1599, 129.13 * 399.3 / 110, 50.0275, 1e-3, 0.003),
    "abb_ret670_opening.cfg": ("HV Bus VR", 2400, 3599, 130_717, 59.9945, 1e-3, 0.003),
    "generator_fault.cfg": ("VA_GC1", 0, 1151, 7563.5, 60.036, 1e-3, 0.01),
    "line220_fault_1991.cfg": ("UA", 0, 79, 135_368, 50.01, 1e-3, 0.02),
    "bus110_swing.cfg": ("1", 18_900, 19_139, 66_340, 49.88, 5e-3, 0.03),
    "multirate_blank_lines.cfg": ("UA", 0, 191, 5857, 50.02, 1e-3, 0.02),
    "ion7650_transient.CFG": ("U1", 1024, 2047, 348.91, 59.99, 5e-3, 0.05),
    "openpmu_mains_12k8.wav": ("ch1", 15 * 12_800, 16 * 12_800, 9763.6 / 32768, 50.1058, 1e-3, 0.001),
    "enf_whu_001_ref.wav": ("ch1", 4000, 4800, 11923.7 / 32768, 50.0376, 1e-3, 0.001),
    "enf_whu_092_ref.wav": ("ch1", 4000, 4800, 1333.8 / 32768, 50.0027, 1e-3, 0.001),
}
WITHOUT = {
    "dfr220_loose_markers.cff": "too short for a report",
    "format_example_float32.cff": "100 samples/s cannot be used",
    "ritm_binary32_idle.cfg": "4 of 4 reports are marked as invalid",
}


def test_no_record_is_left_out(data):
    names = {
        path.name for path in (data / "waveforms").iterdir() if path.suffix.lower() not in (".dat", ".md")
    }
    assert names == {*LISTED, *WITHOUT, "sv_92le_60hz.pcap"}


@pytest.mark.parametrize("name", LISTED)
def test_the_listed_values(data, name):
    channel, first, last, rms, frequency, rms_tolerance, frequency_tolerance = LISTED[name]
    path = data / "waveforms" / name
    result = table(path, "--channel", channel, "--start", "1970-01-01", "--rate", 240)
    sample_rate, cycle = open_recording(path).sample_rate, 1 / round(frequency, -1)
    seconds = np.array([text[:-1] for text in result["time"]], "datetime64[us]").astype(int) / 1e6
    middle, reach = (first + last) / 2 / sample_rate, max((last - first) / 2 / sample_rate - cycle, 0.003)
    inside = np.abs(seconds - middle) <= reach
    assert inside.any()
    assert not result["stat"][inside].any()
    magnitudes = next(column for title, column in result.items() if title.endswith(".mag"))
    assert magnitudes[inside].mean() == pytest.approx(rms, rel=rms_tolerance)
    assert result["freq"][inside].mean() == pytest.approx(frequency, abs=frequency_tolerance)


@pytest.mark.parametrize("name", WITHOUT)
def test_the_others_say_why(data, name):
    assert WITHOUT[name] in command("pmud", "estimate", data / "waveforms" / name).stderr


# The voltages and nominal Hz; with ride-through, the largest distance from it and the largest ROCOF in Hz/s.
FAULTS = {
    "ge_c60_fault.cfg": ("F5-VA,F6-VB,F7-VC", 50, 0.2, 6),
    "line220_fault_1991.cfg": ("UA,UB,UC", 50, 0.07, 1.5),
    "generator_fault.cfg": ("VA_GC1,VB_GC1,VC_GC1", 60, 0.07, 1.5),
    "abb_ret670_opening.cfg": ("HV Bus VR,HV Bus VS,HV Bus VT", 60, 0.02, 0.3),
}


def estimated(path, voltages, ride_through, folder):
    """Return the STAT, the phasors' columns, the frequency and ROCOF of `pmud estimate`."""
    names = voltages.split(",")
    phases = names if len(names) == 3 else []
    request = Request(
        path, "p", None, None, 0, names, phases, False, None, None, None, None, None, ride_through
    )
    estimate_file(request, folder / "out.csv")
    rows = np.genfromtxt(folder / "out.csv", delimiter=",", skip_header=1)
    return rows[:, 1].astype(int), rows[:, 2:-2], rows[:, -2], rows[:, -1]


@pytest.mark.parametrize("name", FAULTS)
def test_ride_through_steadies_the_frequency_of_a_real_fault(data, tmp_path, name):
    voltages, nominal, most_hertz, most_rocof = FAULTS[name]
    stat, phasors, freq, rocof = estimated(data / "waveforms" / name, voltages, True, tmp_path)
    plain_stat, plain_phasors, plain_freq, plain_rocof = estimated(
        data / "waveforms" / name, voltages, False, tmp_path
    )
    is_valid, is_held = stat & Stat.VALIDITY == 0, stat & Stat.MODIFIED != 0
    assert np.abs(freq[is_valid] - nominal).max() < most_hertz
    assert np.abs(rocof[is_valid]).max() < most_rocof
    assert np.abs(plain_rocof[plain_stat & Stat.VALIDITY == 0]).max() > 5 * most_rocof
    np.testing.assert_array_equal(phasors, plain_phasors)
    np.testing.assert_array_equal(freq[~is_held], plain_freq[~is_held])


# The second record has a few small but abrupt changes of its voltage, of 0.3 % or less.
@pytest.mark.parametrize(("name", "share"), [("ge_850_steady.cfg", 0), ("openpmu_mains_12k8.wav", 0.01)])
def test_ride_through_holds_next_to_nothing_of_steady_mains(data, tmp_path, name, share):
    stat, *_ = estimated(data / "waveforms" / name, LISTED[name][0], True, tmp_path)
    assert np.mean(stat & Stat.MODIFIED != 0) <= share


def test_the_option_of_the_command(data):
    path = data / "waveforms" / "generator_fault.cfg"
    result = table(path, "--channel", "VA_GC1", "--ride-through")
    assert 0 < np.count_nonzero(result["stat"].astype(int) & Stat.MODIFIED) < 12

"""Recordings as CSV: the two real ones, our own, and as spreadsheets save them."""

import csv
import gzip
import json

import numpy as np
import pytest

import pdcd
from tests.support.archives import FIRST, Scribe, exported, stream
from tests.support.processes import command


def test_the_iso_new_england_recording(data):
    path = data / "recordings" / "isone-case3.csv.gz"
    with gzip.open(path, "rt") as file:
        truth = np.array(list(csv.reader(file))[3:], float)
    arrays = pdcd.load(path)
    assert np.rint(arrays["time"].astype(np.int64) * 30e-6).tolist() == list(range(5400))
    for pmu in (2, 17, 35):
        found = [arrays[f"{pmu}.{name}"] for name in ("freq", "V.mag", "V.ang", "I.mag", "I.ang")]
        np.testing.assert_allclose(
            np.column_stack(found), truth[:, 5 * pmu - 4 : 5 * pmu + 1] * [1, 1000, 1, 1, 1], rtol=1e-12
        )
    assert (arrays["1.stat"] == 0x8000).tolist() == (truth[:, 1] == 0).tolist()
    assert np.isnan(arrays["1.freq"]).sum() == 63


def test_the_single_pmu_recording_and_its_gaps(data):
    path = data / "recordings" / "single-pmu-2010-10-30.csv"
    (pmu,) = json.loads(command("pdcd", "completeness", path, "--json").stdout)["pmus"]
    assert [gap["frames"] for gap in pmu["gaps"]] == [41, 1, 486, 75, 77, 6, 2, 1, 53, 25, 276, 2, 1, 212]
    with path.open(encoding="utf-8-sig") as file:
        truth = list(csv.DictReader(file))
    arrays = pdcd.load(path)
    for ours, theirs in (
        ("Voltage.mag", "VoltageMag"),
        ("Current.ang", "CurrentAng"),
        ("freq", "Frequency"),
        ("rocof", "DFDT"),
    ):
        np.testing.assert_allclose(arrays[f"1.{ours}"], [float(row[theirs]) for row in truth], rtol=1e-12)
    times = np.array([row["Timestamp"] for row in truth], "datetime64[us]")
    assert np.abs(arrays["time"] - times).max() < np.timedelta64(400, "us")


def test_our_own_csv_reads_back_the_same(tmp_path):
    with Scribe(tmp_path / "a") as scribe:
        scribe.record([stream(7)], FIRST, 12)  # PMU 9's columns are empty for the first 600 rows
        scribe.record([stream(7), stream(9)], FIRST + 600, 2)
    command("pdcd", "export", tmp_path / "a", "-o", tmp_path / "a.csv")
    assert exported(tmp_path / "a.csv") == exported(tmp_path / "a")


def test_a_capture_is_a_recording(data):
    path = data / "captures" / "C37.118_2PMUsInSync_TCP.pcap"
    decoded = list(csv.DictReader(command("pdcd", "decode", path, "--format", "csv").stdout.splitlines()))
    assert exported(path) == decoded


ROWS = [(n, 230.5 + n, -10.25, 49.75) for n in range(30)]


def load(tmp_path, head, row, encoding="utf-8", order=1):
    lines = [row.format(f"{20 * n:03}", *values) for n, *values in ROWS[::order]]
    if ";" in row:
        lines = [line.replace(".", ",", 99) if "," in row else line for line in lines]
    (tmp_path / "t.csv").write_text("\r\n".join([head, *lines, ""]), encoding)
    return pdcd.load(tmp_path / "t.csv")


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("time,1.V.mag,1.V.ang,1.freq", "2027-01-15T12:00:00.{}Z,{},{},{}"),
        ("TIME,1.V.MAG,1.V.ANG,1.FREQ", "2027-01-15 13:00:00.{}+01:00,{},{},{}"),
        ("Bus 4, January\n\ntime,V.mag,V.ang,freq", "2027/1/15 12:00:00.{},{},{},{}"),
        ("Time;V Magnitude (V);V Angle (deg);Frequency [Hz]", "2027-01-15 12:00:00,{};{};{};{}"),
        ("Timestamp\tVM\tVA\tF", "15.01.2027 12:00:00.{}\t{}\t{}\t{}"),
        ("Timestamp,v_mag,v_angle,freq,note", "1/15/2027 12:00:00.{} PM,{},{},{},fine"),
        ("Timestamp,VM,VA,F", "15-Jan-2027 12:00:00.{},{},{},{}"),
        ("Date,Time,VM,VA,F", "15/01/2027,12:00:00.{},{},{},{}"),
        ("time,VM,VA,F,Status", "1800014400.{},{},{},{},0x0000"),
        ("Time_ms,VMAG,VANG,FREQ,dF/dt,Breaker Status", "1800014400{},{},{},{},0,16384"),
        (
            "Local Time,UTC Time,X:V,X:VH,X:F,X:S",
            "2027-01-15 07:00:00.{0},2027-01-15 12:00:00.{0},{1},{2},{3},0",
        ),
        ("time (ms),VM,VA,F", "1800014400{},{},{},{}"),
        (",North,,\nt,VM,VA,F\n,V,deg,Hz", "1800014400.{},{},{},{}"),
    ],
)
@pytest.mark.parametrize(("encoding", "order"), [("utf-8-sig", 1), ("utf-16", -1)])
def test_spellings_of_one_table(tmp_path, head, row, encoding, order):
    arrays = {name.lower(): values for name, values in load(tmp_path, head, row, encoding, order).items()}
    assert (
        arrays["time"] == np.datetime64("2027-01-15T12:00") + np.arange(30) * np.timedelta64(20, "ms")
    ).all()
    found = np.column_stack([arrays[f"1.{name}"] for name in ("v.mag", "v.ang", "freq", "stat")])
    np.testing.assert_allclose(found, [(*values, 0) for _, *values in ROWS])


def test_units_and_a_subset_of_columns(tmp_path):
    arrays = load(tmp_path, "time,5.V.mag (kV),5.I.ang (rad),6.freq", "0.{},{},0.5,{}{!s:.0}")
    assert (arrays["5.V.mag"][0], arrays["5.I.ang"][0]) == (230_500, pytest.approx(28.6479, abs=1e-4))
    assert np.isnan(arrays["5.freq"]).all()
    assert set(arrays["6.stat"]) == {0x8000}  # -10.25 is no frequency, and it has nothing else


@pytest.mark.parametrize(
    ("head", "row", "cause"),
    [
        ("time,VM,VA,F", "03/04/2027 12:00:00.{},{},{},{}", "cannot be told apart"),
        ("time,VM,VA,F", "25:53.{},{},{},{}", "save it in full"),
        ("time,VM,VA,F", "2027-01-15 12:00:00{:.0},{},{},{}", "fractions of a second"),
        ("time,VM,VA,F", "2027-02-30 12:00:00.{},{},{},{}", "impossible date"),
        ("n,VM,VA,F", "{},{},{},{}", "no column of times"),
        ("time,a,b,c", "0.{},{},{},{}", "no column is named"),
        ("time,F,VM,F", "0.{},{},{},{}", "one quantity"),
        ("time,VM (Hz),VA,F", "0.{},{},{},{}", "no unit of such a column"),
        ("time,V1 Real,V1 Imag,F", "0.{},{},{},{}", "a real part"),
        ("time,VA,VB,Temp F", "0.{},{},{},{}", "no column is named"),
        ("time,F,V.mag,V.ang", "0.{},{},{},{}", "cannot be negative"),
        ("time,A Freq,C Bus Angle,B Freq", "0.{},{},{},{}", "name of a PMU"),
        ("Timestamp (EST),VM,VA,F", "2027-01-15 12:00:00.{},{},{},{}", "--origin"),
        *(
            (f"{name},VM,VA,F", "2027-01-15 12:00:00.{},{},{},{}", "save them in UTC")
            for name in ("time_cet", "LocalTime", "time (+01:00)", "time (Europe/Berlin)", "Time (Eastern)")
        ),
        ("TimeZone,time,VM,VA,F", "CET,2027-01-15 12:00:00.{},{},{},{}", "save them in UTC"),
        ("time,VM,VA,F", "24/03/15 12:00:00.{},{},{},{}", "day and the year"),
        ("time,VM,VA,F", "46402.50000{},{},{},{}", "grid|in days"),
        ("time,VM,VA,stat", "0.{},{},{},{}", "status word"),
    ],
)
def test_what_is_refused_says_why(tmp_path, head, row, cause):
    with pytest.raises(ValueError, match=cause):
        load(tmp_path, head, row)


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("local time", "2027-01-15 13:00:00.{}+01:00"),
        ("time,stamp", "12:00:00,2027-01-15 12:00:00.{}"),
        ("tz,time", "UTC,2027-01-15 12:00:00.{}"),
        ("installed,time", "2001-01-20,2027-01-15 12:00:00.{}"),
        ("updated,time", "2001-01-20 00:00:00,2027-01-15 12:00:00.{}"),
    ],
)
def test_other_dates_and_zones_beside_a_full_time_change_nothing(tmp_path, head, row):
    assert load(tmp_path, head + ",VM,VA,F", row + ",{},{},{}")["time"][0] == np.datetime64("2027-01-15T12")


def test_an_origin_dates_a_table(tmp_path):
    load(tmp_path, "time,VM,VA,F", "5.{},{},{},{}")
    assert (
        exported(tmp_path / "t.csv", "--origin", "2027-04-03T10:00")[1]["time"]
        == "2027-04-03T10:00:00.020000Z"
    )


def test_each_phasor_gets_the_status_of_its_pmu(tmp_path):
    head = "time,North Status,North Freq,North Bus 1 Mag,"
    head += "South Status,South Frequency,South Voltage (kV) Magnitude"
    arrays = load(tmp_path, head, "0.{0},8192,{3},{1},0000,{3},{1}")
    assert (set(arrays["1.stat"]), set(arrays["2.stat"]), arrays["2.Voltage.mag"][0]) == (
        {8192},
        {0},
        230_500,
    )
    arrays = load(tmp_path, "time,stat,13.8kV.mag,13.8kV.ang,freq", "0.{},C000,{},{},{}")
    assert (set(arrays["1.stat"]), arrays["1.13.8kV.mag"][0]) == ({0xC000}, 230.5)
    assert set(load(tmp_path, "time,VM,VA,F,stat", "0.{},{},{},{},")["1.stat"]) == {0x4000}


def test_a_cut_row_is_never_read(tmp_path):
    load(tmp_path, "time,VM,VA,F", "0.{},{},{},{}")
    whole = (tmp_path / "t.csv").read_text()
    (tmp_path / "t.csv").write_text(whole + "0.600,26")
    assert len(pdcd.load(tmp_path / "t.csv")["time"]) == 30
    (tmp_path / "t.csv").write_text(whole.replace("250.5,", ""))
    with pytest.raises(ValueError, match="line 22 has 3 cells"):
        pdcd.load(tmp_path / "t.csv")

"""Both programs read the dates and zones of a table alike."""

import math
import re
from datetime import datetime, timedelta

import numpy as np
import pytest

import pdcd
from pmud.files import open_recording
from synchrod.errors import Failure
from synchrod.tables.delimited import open_table
from synchrod.tables.time_column import TimeColumn
from synchrod.times import parse_time
from tests.support.archives import exported
from tests.support.pipelines import table as estimated
from tests.support.processes import command

NOON = "2027-01-15T12:00:00"
ISO = "{0:%Y-%m-%d %H:%M:%S.%f}"


def write(path, head, row, first, step_us, values):
    """Write a table whose `row` is a format for each row's time, and whose last column holds `values`."""
    times = [datetime.fromisoformat(first) + timedelta(microseconds=n * step_us) for n in range(len(values))]
    lines = [f"{row.format(time)},{value}" for time, value in zip(times, values, strict=True)]
    path.write_text("\n".join([head, *lines, ""]), "utf-8")
    return path


def waveform(folder, head, row, first=NOON):
    volts = [round(math.cos(math.pi * n / 20), 6) for n in range(400)]
    return write(folder / "wave.csv", head.format(name="U", unit="V"), row, first, 500, volts)


def phasors(folder, head, row, first=NOON):
    return write(folder / "phasors.csv", head.format(name="freq", unit="Hz"), row, first, 20_000, [50.5] * 40)


def test_local_time_is_refused_by_both_and_each_names_its_own_option(tmp_path):
    head = "Local time (CET),{name}"
    for program, verb, path, option, other in (
        ("pdcd", "export", phasors(tmp_path, head, ISO), "--origin", "--start"),
        ("pmud", "estimate", waveform(tmp_path, head, ISO), "--start", "--origin"),
    ):
        result = command(program, verb, path)
        assert (result.returncode, result.stdout) == (1, "")
        assert f"save them in UTC, or give the first row's in UTC ({option})" in result.stderr
        assert other not in result.stderr
    result = estimated(tmp_path / "wave.csv", "--start", "2027-01-15T11:00Z")
    assert result["time"][0] == "2027-01-15T11:00:00.020000Z"
    np.testing.assert_allclose(result["freq"], 50, atol=1e-3)
    rows = exported(tmp_path / "phasors.csv", "--origin", "2027-01-15T11:00Z")
    assert rows[1]["time"] == "2027-01-15T11:00:00.020000Z"


def pmud_reads(path):
    recording = open_recording(path)
    assert [channel.name for channel in recording.channels] == ["U"]
    assert (recording.sample_rate, np.hstack(list(recording.pieces())).shape) == (
        pytest.approx(2000),
        (1, 400),
    )
    return recording


def pdcd_times(path):
    return pdcd.load(path)["time"].astype("datetime64[ns]").astype(np.int64).tolist()


def times_from_origin(path, origin):
    table = open_table(path, sparse=True)
    column = TimeColumn(table, [("", name, "") for name in table.head[-1]], has_origin=True)
    times = column.of(next(table.batches(100)))
    # Seconds since 1970 in a float are good to 0.24 µs.
    return (np.round(times - times[0], -3) + parse_time(origin)).tolist()


def every_20_ms(first):
    return [parse_time(first) + n * 20_000_000 for n in range(40)]


@pytest.mark.parametrize(
    ("head", "row", "zone"),
    [
        ("Local time (CET),{name}", ISO, "Local"),
        ("time_cet,{name}", ISO, "cet"),
        ("Time (UTC+1),{name}", ISO, "UTC+1"),
        ("time,{name},{name} 2\nCET,{unit},{unit}", ISO + ",1", "CET"),
        ("time,timezone,{name}", ISO + ",Europe/Berlin", "Europe/Berlin"),
        ("utc_offset,time,{name}", "1," + ISO, "1"),
        ("time,zone,{name}", ISO + ",+01:00", "+01:00"),
        ("time,{name}", ISO + " CET", "CET"),
        ("time,{name}", ISO + " [America/New_York]", "America/New_York"),
        ("time,{name}", "{0:%m/%d/%Y %I:%M:%S.%f} PM EST", "EST"),
        ("Date (CET),Time,{name}", "{0:%d.%m.%Y,%H:%M:%S.%f}", "CET"),
        ("Time zone: CET\ntime,{name}", ISO, "CET"),
        ("# All times are local\ntime,{name}", ISO, "local"),
        ("Local time,{name}", "1800014400.{0:%f}", "Local"),
    ],
)
def test_no_stated_zone_passes_as_utc(tmp_path, head, row, zone):
    recording = open_recording(waveform(tmp_path, head, row))
    assert (recording.zone, recording.start_ns, recording.channels[0].name) == (zone, None, "U")
    assert recording.sample_rate == pytest.approx(2000)
    path = phasors(tmp_path, head.replace("{name} 2", "V.mag").replace("{unit},{unit}", "Hz,V"), row)
    with pytest.raises(ValueError, match=re.escape(f'its times are "{zone}"')):
        pdcd.load(path)
    assert times_from_origin(path, "2027-01-15T11:00") == every_20_ms("2027-01-15T11:00")


@pytest.mark.parametrize(
    ("head", "row", "hour"),
    [
        ("time,{name}", ISO, 12),
        ("TEST TIME,{name}", ISO, 12),
        ("time,{name}\nUTC,{unit}", ISO, 12),
        ("time,tz,{name}", ISO + ",UTC", 12),
        ("Time zone: UTC\ntime,{name}", ISO, 12),
        ("Local time,{name}", ISO + "Z", 12),
        ("Local time,{name}", ISO + "+01:00", 13),
        ("time,{name}", ISO + " -0500", 7),
        ("time,{name}", ISO + " UTC+1", 13),
        ("time,{name}", ISO + " +0100 CET", 13),
        ("time,{name}", ISO + " GMT-1:00", 11),
        ("time,{name}", ISO + "+01:00[Europe/Berlin]", 13),
        ("time,timezone,{name}", ISO + "+01:00,CET", 13),
        ("UTC time,timezone,{name}", ISO + ",CET", 12),
        ("time,timezone,{name}", "1800014400.{0:%f},CET", 12),
        ("Local time,UTC time,{name}", "{0:%Y-%m-%d 07:%M:%S.%f}," + ISO, 12),
        ("time,{name}", "{0:%d.%m.%Y %H:%M:%S.%f}", 12),
        ("time,{name}", "{0:%m/%d/%Y %I:%M:%S.%f} PM", 12),
        ("time,{name}", "{0:%d-Jan-%Y %H:%M:%S.%f}", 12),
        ("Date,Time,{name}", "{0:%Y-%m-%d,%H:%M:%S.%f}", 12),
        ("Time (msec),{name}", "1800014400{0.microsecond:06}e-3", 12),
    ],
)
def test_both_find_the_same_utc(tmp_path, head, row, hour):
    first = f"2027-01-15T{hour:02}:00"
    assert pmud_reads(waveform(tmp_path, head, row, first)).start_ns == parse_time(NOON)
    assert pdcd_times(phasors(tmp_path, head, row, first)) == every_20_ms(NOON)


def test_pm_in_a_column_of_its_own_is_read(tmp_path):
    head, row, first = "Date,Time,,{name}", "{0:%Y-%m-%d,%I:%M:%S.%f},PM", "2027-01-15T15:00"
    assert pmud_reads(waveform(tmp_path, head, row, first)).start_ns == parse_time(first)
    assert pdcd_times(phasors(tmp_path, head, row, first)) == every_20_ms(first)


@pytest.mark.parametrize("date", ["%d/%m/%Y ", "%m/%d/%Y ", "%y/%m/%d ", "1/0/1900 ", ""])
@pytest.mark.parametrize("day", ["2027-03-04", "2027-03-12", "2027-01-01"])
def test_doubtful_dates_still_time_the_rows_across_midnight(tmp_path, date, day):
    head, row, first = "time,{name}", f"{{0:{date}%H:%M:%S.%f}}", f"{day}T23:59:59.9"
    assert pmud_reads(waveform(tmp_path, head, row, first)).start_ns in (None, parse_time(first))
    assert times_from_origin(phasors(tmp_path, head, row, first), first) == every_20_ms(first)


@pytest.mark.parametrize("row", ["{0:%H:%M:%S.%f}", "0.{0:%f}", "{0:03/04/2027 %H:%M:%S.%f}"])
def test_a_zone_is_no_obstacle_to_a_waveform_that_gives_no_start(tmp_path, row):
    recording = pmud_reads(waveform(tmp_path, "Local time,{name}", row))
    assert (recording.zone, recording.start_ns) == ("", None)


@pytest.mark.parametrize(("head", "mark"), [("time,tz,{name}", ","), ("time,{name}", " ")])
def test_a_change_of_zone_is_refused_even_with_the_first_time_given(tmp_path, head, mark):
    paths = [make(tmp_path, head, ISO + mark + "GMT") for make in (waveform, phasors)]
    for path in paths:
        path.write_text(path.read_text().replace("GMT", "BST").replace("BST", "GMT", 20))
    message = 'line 22: its times change from "UTC" to "BST"'
    with pytest.raises(Failure, match=message):
        open_recording(paths[0])
    with pytest.raises(ValueError, match='its times are "BST"'):
        pdcd.load(paths[1])
    with pytest.raises(ValueError, match=message):
        times_from_origin(paths[1], NOON)


@pytest.mark.parametrize(
    ("first", "short"), [("12:00:59.9", "2027-01-15 12:01"), ("23:59:59.9", "2027-01-16")]
)
def test_zero_seconds_may_be_left_out_of_an_iso_time(tmp_path, first, short):
    first = f"2027-01-15T{first}"
    paths = [make(tmp_path, "time,{name}", ISO, first) for make in (waveform, phasors)]
    for path in paths:
        path.write_text(path.read_text().replace(ISO.format(datetime.fromisoformat(short)), short))
    assert pmud_reads(paths[0]).start_ns == parse_time(first)
    assert pdcd_times(paths[1]) == every_20_ms(first)
    paths[1].write_text(paths[1].read_text().replace(f"{short},", "2027-01-15,"))
    with pytest.raises(ValueError, match="line 7: '2027-01-15' is not a time"):
        pdcd.load(paths[1])


def test_a_waveform_keeps_its_nanoseconds_at_a_million_samples_a_second(tmp_path):
    lines = [f"{NOON}.{123 + 1000 * n:09}Z,{n % 7}" for n in range(3000)]
    (tmp_path / "fast.csv").write_text("\n".join(["time,U", *lines]))
    recording = open_recording(tmp_path / "fast.csv")
    assert (recording.start_ns, recording.length) == (parse_time(NOON) + 123, 3000)
    assert recording.sample_rate == pytest.approx(1e6, rel=1e-12)


def test_a_number_is_never_taken_for_the_date(tmp_path):
    path = write(tmp_path / "t.csv", "time,freq,rocof", "{0:%H:%M:%S.%f},50", NOON, 20_000, ["1.5e-03"] * 40)
    assert open_recording(path).start_ns is None
    assert pdcd.load(path)["1.rocof"][0] == 0.0015


def test_a_date_in_the_first_row_alone_serves_all_rows(tmp_path):
    first = "2027-01-15T23:59:59.9"
    paths = [make(tmp_path, "Time,Date,{name}", "{0:%H:%M:%S.%f},", first) for make in (waveform, phasors)]
    for path in paths:
        path.write_text(path.read_text().replace(",,", ",2027-01-15,", 1))
    assert pmud_reads(paths[0]).start_ns == parse_time(first)
    assert pdcd_times(paths[1]) == every_20_ms(first)


@pytest.mark.parametrize(("head", "mark"), [("Time (CET),U\nhh:mm:ss,V", ","), ("Time(CET) U", " ")])
def test_a_zone_counts_in_a_head_that_is_not_understood(tmp_path, head, mark):
    path = waveform(tmp_path, head, ISO)
    path.write_text(path.read_text().replace(",", mark))
    assert open_recording(path).zone == "CET"


@pytest.mark.parametrize("name", ["Tz", "Time offset"])
def test_numbers_that_vary_are_no_zone_whatever_their_name(tmp_path, name):
    head, row = f"time,{{name}},{name}", ISO + ",50.5"
    wave = write(tmp_path / "w.csv", head.format(name="U"), row, NOON, 500, [n % 7 - 3 for n in range(400)])
    recording = open_recording(wave)
    assert ([channel.name for channel in recording.channels], recording.zone) == (["U", name], "")
    path = write(tmp_path / "p.csv", head.format(name="freq"), row, NOON, 20_000, range(40))
    assert pdcd_times(path) == every_20_ms(NOON)

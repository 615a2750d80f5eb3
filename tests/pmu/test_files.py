import warnings

import comtrade as reference
import numpy as np
import pytest
import soundfile

from pmud.files import open_recording
from synchrod.errors import Failure
from synchrod.times import format_time
from tests.support import comtrade

SCALES = np.array([[10], [0.08]])  # to primary volts and amperes
EVEN = np.arange(1000) / 2000


def samples_of(path):
    return np.hstack(list(open_recording(path).pieces()))


@pytest.mark.parametrize("data_type", ["ASCII", "BINARY", "BINARY32", "FLOAT32"])
def test_each_data_type_in_primary_units(tmp_path, data_type):
    path = comtrade.write(tmp_path, data_type=data_type)
    np.testing.assert_allclose(samples_of(path), comtrade.signal(EVEN) * SCALES)
    assert [(c.name, c.is_current) for c in open_recording(path).channels] == [("VA", False), ("IA", True)]

    data = comtrade.dat_bytes(EVEN, data_type)
    head = f"--- file type: CFG ---\n{path.read_text()}--- file type: DAT {data_type}: {len(data)} ---\r\n"
    (tmp_path / "one.cff").write_bytes(head.encode() + data)
    np.testing.assert_array_equal(samples_of(tmp_path / "one.cff"), samples_of(path))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_as_windows_saves_it(tmp_path, encoding):
    path = comtrade.write(tmp_path)
    expected = samples_of(path)
    for part in (path, path.with_suffix(".dat")):
        text = part.read_text().replace("VA", "Süd").replace(",", " , ").replace("\n", "\r\n\r\n") + "\x1a"
        part.unlink()
        part.with_suffix(part.suffix.upper()).write_bytes(text.encode(encoding))
    np.testing.assert_array_equal(samples_of(tmp_path / "record.DAT"), expected)
    assert open_recording(tmp_path / "record.CFG").channels[0].name == "Süd"


@pytest.mark.parametrize(
    ("options", "start", "locked"),
    [
        ({}, "2020-02-13T10:00:00.000000Z", False),
        ({"year": "", "start": "02/03/95,10:00:00.25"}, "1995-02-03T10:00:00.250000Z", False),
        ({"year": 2013, "tail": "+5h30,+5h30\n0,0"}, "2020-02-13T04:30:00.000000Z", True),
        ({"year": 2013, "tail": "+99,+99\n0,0"}, "2020-02-13T10:00:00.000000Z", False),
        ({"year": 2013, "tail": "-4,-4\nB,0"}, "2020-02-13T14:00:00.000000Z", False),
    ],
)
def test_start_and_time_quality(tmp_path, options, start, locked):
    recording = open_recording(comtrade.write(tmp_path, **options))
    assert (format_time(recording.start_ns), recording.clock.locked) == (start, locked)


def test_rounded_time_stamps_give_the_true_rate(tmp_path):
    time = np.arange(8000) / 1601.33
    assert open_recording(comtrade.write(tmp_path, time, [(0, 8000)])).sample_rate == pytest.approx(
        1601.33, 1e-6
    )


@pytest.mark.parametrize("by_stamps", [False, True])
def test_several_rates_are_made_even(tmp_path, monkeypatch, by_stamps):
    monkeypatch.setattr("pmud.files.comtrade_dat.VALUES_PER_PIECE", 150)
    time = np.cumsum([0] + [1 / 4000] * 399 + [1 / 1000] * 300 + [1 / 100] * 10)
    path = comtrade.write(tmp_path, time, [(0, 710)] if by_stamps else [(4000, 400), (1000, 700), (100, 710)])
    recording, samples = open_recording(path), samples_of(path)
    assert (recording.sample_rate, recording.length) == (pytest.approx(4000), samples.shape[1])
    truth = comtrade.signal(np.arange(1595) / 4000)
    np.testing.assert_allclose(samples[:, :1595] / SCALES, truth, atol=10)
    assert np.isnan(samples[:, 1601:]).all()  # 100 samples/s say nothing of the waveform


@pytest.mark.parametrize("rate", [2000, 0])
def test_missing_values_and_rows_stay_missing(tmp_path, rate):
    path = comtrade.write(tmp_path, rates=[(rate, 1000)])
    rows = [line.split(",") for line in path.with_suffix(".dat").read_text().splitlines()]
    rows[10][2], rows[20][3], rows[40][2] = "99999", "", "1e7"
    del rows[30]
    path.with_suffix(".dat").write_text("\n".join(map(",".join, rows)))
    assert np.argwhere(np.isnan(samples_of(path))).tolist() == [[0, 10], [0, 30], [0, 40], [1, 20], [1, 30]]


@pytest.mark.parametrize("rate", [2000, 0])
def test_lost_first_rows_do_not_move_the_rest(tmp_path, rate):
    path = comtrade.write(tmp_path, rates=[(rate, 1000)])
    start_ns = open_recording(path).start_ns
    path.with_suffix(".dat").write_bytes(b"\n".join(comtrade.dat_bytes(EVEN).split(b"\n")[30:]))
    recording = open_recording(path)
    assert recording.start_ns + recording.length * 500_000 == start_ns + 500_000_000


def test_a_cut_flac_gives_what_it_has(tmp_path, caplog):
    soundfile.write(tmp_path / "a.flac", np.random.default_rng(1).uniform(-1, 1, 100_000), 4000)
    (tmp_path / "a.flac").write_bytes((tmp_path / "a.flac").read_bytes()[:-20_000])
    assert samples_of(tmp_path / "a.flac").shape[1] > 80_000
    assert "cut short" in caplog.text


@pytest.mark.parametrize("data_type", ["ASCII", "BINARY"])
def test_a_short_file_is_reported_and_not_padded(tmp_path, caplog, data_type):
    path = comtrade.write(tmp_path, data_type=data_type)
    path.with_suffix(".dat").write_bytes(comtrade.dat_bytes(EVEN[:501], data_type)[:-5])
    assert samples_of(path).shape == (2, 500)
    assert "holds 500 of the 1000 samples" in caplog.text


@pytest.mark.parametrize(
    ("part", "old", "new", "message"),
    [
        ("cfg", "0.01,0,0", "0,01,0,0", "line 3 should be an analog channel"),
        ("cfg", "3,2A,1D", "4,3A,1D", "line 5 should be an analog channel"),
        ("cfg", "ASCII", "XML", "should be the file type"),
        ("cfg", "ASCII", "BINARY", "the CFG is not its own"),
        ("dat", "\n7,3000,", "\n7,3000,x", "row 7"),
        ("dat", "\n7,3000,", "\n7,3000,1,", "row 7 has more than"),
        ("dat", "\n7,3000,", "\n7,", "row 7 has fewer"),
        ("dat", ",", ";", "row 1 has 1 comma-separated"),
    ],
)
def test_a_wrong_record_is_refused_with_the_place(tmp_path, part, old, new, message):
    path = comtrade.write(tmp_path).with_suffix(f".{part}")
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(Failure, match=message):
        samples_of(path)


def test_a_cut_wav_is_reported(tmp_path, caplog):
    soundfile.write(tmp_path / "a.wav", np.full(1000, 0.5), 4000)
    (tmp_path / "a.wav").write_bytes((tmp_path / "a.wav").read_bytes()[:-1000])
    assert samples_of(tmp_path / "a.wav").tolist() == [[0.5] * 500]
    assert "cut short" in caplog.text


@pytest.mark.parametrize(
    ("name", "factor"),
    [
        ("ge_850_steady.cfg", 125 / 5),
        ("abb_ret670_opening.cfg", 1),
        ("generator_fault.cfg", 1000),
        ("ion7650_transient.CFG", 1),
        ("line220_fault_1991.cfg", 1),
        ("bus110_swing.cfg", 1000),
    ],
)
def test_real_records_agree_with_the_comtrade_package(data, name, factor):
    path = data / "waveforms" / name
    with warnings.catch_warnings(action="ignore"):
        theirs = reference.load(str(path), use_double_precision=True, encoding="latin-1").analog[0]
    np.testing.assert_allclose(samples_of(path)[0, : len(theirs)], np.array(theirs) * factor, atol=1e-9)

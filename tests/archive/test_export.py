"""Archives as tables, read back by other people's programs."""

import json
import math
import struct

import comtrade
import numpy as np
import pyarrow.parquet as pq
import pytest

import pdcd
from c37118 import Codec, Config, DataFrame, DigitalWord, Phasor, PhasorChannel, PmuConfig, PmuData
from pdcd.archive.packing import pack_segment
from pdcd.archive.streams import RecordedStream
from pdcd.commands import export as commands
from pdcd.formats import parquet
from pdcd.formats.recordings import open_recording
from pdcd.model.historian import Request
from tests.support import wire
from tests.support.archives import FIRST, NOON, Scribe, exported, frames, size_at, slots_of, stream
from tests.support.processes import command


@pytest.fixture
def archive(tmp_path):
    """PMU 2 misses slots 20 to 29 and gains a phasor at 40; slots 60 to 79 are lost, and 5 comes late."""
    one, two, wider = stream(1), stream(2), stream(2, phasors=2)
    with Scribe(tmp_path / "archive", segment_s=1) as scribe:
        scribe.write(
            (one, frames(1, [FIRST + n for n in range(40) if n != 5])),
            (two, frames(2, range(FIRST, FIRST + 20))),
        )
        scribe.write((two, frames(2, range(FIRST + 30, FIRST + 40))), silent=[one], step=1)
        for start in (FIRST + 40, FIRST + 80):
            scribe.write(
                (one, frames(1, range(start, start + 20))),
                (wider, frames(2, range(start, start + 20), 2)),
                step=1,
            )
        scribe.write((one, frames(1, [FIRST + 5])), silent=[wider])
    pack_segment(min((tmp_path / "archive").iterdir()))
    return tmp_path / "archive"


SLOTS = [FIRST + n for n in (*range(60), *range(80, 100))]


def test_csv(archive):
    rows = exported(archive)
    assert ",".join(rows[0]) == (
        "time,1.stat,1.V0.mag,1.V0.ang,1.freq,1.rocof,2.stat,2.V0.mag,2.V0.ang,2.V1.mag,2.V1.ang,2.freq,2.rocof"
    )
    assert [float(row["1.V0.mag"]) for row in rows] == [size_at(1, slot) for slot in SLOTS]
    degrees = repr(math.degrees(0.5))
    assert list(rows[20].values()) == [
        "2027-01-15T12:00:00.400000Z",
        "0",
        "1005.0",
        degrees,
        "50.0",
        "0.25",
        *[""] * 7,
    ]
    assert [bool(row["2.V1.mag"]) for row in rows] == [False] * 40 + [True] * 40


def test_a_range_some_pmus_and_some_channels(archive):
    options = (
        "--start",
        "2027-01-15T13:00:00.9+01:00",
        "--end",
        "2027-01-15 12:00:01.1",
        "--pmu",
        "pmu 2",
        "--channel",
        "v1",
    )
    rows = exported(archive, *options)
    assert list(rows[0]) == ["time", "2.stat", "2.V1.mag", "2.V1.ang", "2.freq", "2.rocof"]
    assert [float(row["2.V1.mag"]) for row in rows] == [size_at(2, FIRST + n) for n in range(45, 55)]
    assert [row["time"][17:] for row in exported(archive, "--seconds", 0.04)] == ["01.960000Z", "01.980000Z"]
    assert [row["time"][17:] for row in exported(archive, "--rate", 2)] == [
        "00.000000Z",
        "00.500000Z",
        "01.000000Z",
    ]


def test_json_lines(archive, tmp_path):
    assert command("pdcd", "export", archive, "-o", tmp_path / "out.jsonl").returncode == 0
    blocks = [json.loads(line) for line in (tmp_path / "out.jsonl").read_text().splitlines()]
    assert len(blocks) == 150
    assert blocks[0] == {
        "time": "2027-01-15T12:00:00.000000Z",
        "id": 1,
        "station": "PMU 1",
        "stat": 0,
        "phasors": [{"name": "V0", "mag": 1000.0, "ang": math.degrees(0.5)}],
        "freq": 50.0,
        "rocof": 0.25,
        "analogs": [],
        "digitals": [],
    }


def assert_right(table):
    assert [round(time.timestamp() * 50) for time in table["time"].to_pylist()] == SLOTS
    assert table["2.V0.mag"].to_pylist() == [None if 20 <= s - FIRST < 30 else size_at(2, s) for s in SLOTS]
    assert table["2.stat"].to_pylist() == [None if 20 <= s - FIRST < 30 else 0 for s in SLOTS]
    assert set(table["1.V0.ang"].to_pylist()) == {math.degrees(0.5)}


def test_pyarrow_reads_the_parquet(archive, tmp_path):
    done = command(
        "pdcd", "export", archive, "--format", "parquet", "-o", tmp_path / "out", "--plot", tmp_path / "a.svg"
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert_right(pq.read_table(tmp_path / "out"))
    assert json.loads(pq.read_metadata(tmp_path / "out").metadata[b"synchrod"])["stations"]["2"] == "PMU 2"
    assert "nothing recorded" in (tmp_path / "a.svg").read_text()


def test_a_large_parquet_is_a_folder_of_parts(archive, tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "row_group_cells", lambda _: 100)
    monkeypatch.setattr(parquet, "_MOST_COLUMN_CHUNKS", 40)
    commands.export(archive, Request(), None, None, tmp_path / "out.parquet", None)
    assert len(list((tmp_path / "out.parquet").iterdir())) == 4
    assert_right(pq.read_table(tmp_path / "out.parquet"))


def test_the_comtrade_package_reads_the_phasor_schema(archive, tmp_path):
    assert command("pdcd", "export", archive, "-o", tmp_path / "event.cfg").returncode == 0
    record = comtrade.load(str(tmp_path / "event.cfg"), use_double_precision=True)
    assert (record.rev_year, record.total_samples, record.frequency) == ("2013", 100, 50)
    assert str(record.start_timestamp) == "2027-01-15 12:00:00"
    assert list(record.time) == pytest.approx(np.arange(100) / 50)
    analogs = {
        (c.name, c.ph, c.uu): np.array(v)
        for c, v in zip(record.cfg.analog_channels, record.analog, strict=True)
    }
    is_there = np.array([FIRST + n in SLOTS and not 20 <= n < 30 for n in range(100)])
    truth = np.where(is_there, [size_at(2, FIRST + n) for n in range(100)], np.nan)
    np.testing.assert_array_equal(analogs["PMU 2:V0", "m", "V"], truth)
    for key, value in (
        (("PMU 2:V0", "a", "rad"), 0.5),
        (("PMU 2:Frequency", "F", "Hz"), 50),
        (("PMU 2:df/dt", "dF", "Hz/s"), 0.25),
    ):
        assert set(analogs[key][is_there]) == {value}
    bits = dict(zip(record.status_channel_ids, record.status, strict=True))
    assert list(bits)[:5] == ["TQ_CNT0", "TQ_CNT1", "TQ_CNT2", "TQ_CNT3", "TQ_LSPND"]
    assert list(bits["PMU 2:DTVLD"]) == list(~is_there)


def test_arrays(archive):
    arrays = pdcd.load(archive, "2027-01-15T12:00:00.38", "2027-01-15T12:00:00.42Z", pmus=[2], channels="V0")
    assert list(arrays) == ["time", "2.stat", "2.V0.mag", "2.V0.ang", "2.freq", "2.rocof"]
    assert arrays["time"].tolist() == [np.datetime64("2027-01-15T12:00:00.38").item()]
    everything = pdcd.load(archive)
    assert everything["2.stat"][19:21].tolist() == [0, 0x8000]
    assert np.isnan(everything["2.freq"][20])


def test_completeness(archive):
    report = json.loads(command("pdcd", "completeness", archive, "--json").stdout)
    assert [(pmu["expected"], pmu["received"], pmu["availability_percent"]) for pmu in report["pmus"]] == [
        (100, 80, 80),
        (100, 70, 70),
    ]
    assert [(gap["start"][17:], gap["frames"]) for gap in report["pmus"][1]["gaps"]] == [
        ("00.400000Z", 10),
        ("01.200000Z", 20),
    ]
    text = command("pdcd", "completeness", archive, "--start", "2027-01-15T11:59:58", "--seconds", 5).stdout
    assert "250        80   32.000 %" in text


@pytest.mark.parametrize(
    ("options", "status", "cause"),
    [
        (("--pmu", 9), 2, 'no PMU "9"; there are 1, 2'),
        (("--channel", "V2"), 2, "the nearest is"),
        (("--start", "2026-01-01", "--seconds", 5), 1, "it covers 2027-01-15T12:00:00"),
        (("--start", "2027-01-15T12:00:01.3", "--seconds", 0.1), 1, "no such frames"),
        (("--start", "noon"), 2, "--start"),
        (("--format", "parquet"), 2, "needs -o"),
    ],
)
def test_wrong_requests(archive, options, status, cause):
    done = command("pdcd", "export", archive, *options)
    assert (done.returncode, done.stdout) == (status, "")
    assert cause in done.stderr


def test_stat_says_what_the_concentrator_would(tmp_path, caplog):
    off_grid = wire.frame(0x01, 1, wire.data(1, 0)[14:-2], NOON, 63_000)
    kinds = [
        wire.data(1, FIRST, quality=4),
        wire.data(1, FIRST + 1, freq=0.0),
        wire.data(1, FIRST + 2, stat=0x4000)
        + wire.data(1, FIRST + 2, ((7.0, 0.0),))
        + wire.data(1, FIRST + 2),
        off_grid,
        wire.frame(0x01, 1, wire.data(1, 0)[14:-2], NOON, 1_500_000),
    ]
    with Scribe(tmp_path) as scribe:
        scribe.write((stream(1), b"".join(kinds)))
    arrays = pdcd.load(tmp_path)
    assert arrays["1.stat"].tolist() == [0x2000, 0x4000, 0, 0x1000]
    assert arrays["1.V0.mag"][2] == 7
    assert "that has one (2)" in caplog.text
    assert "impossible time stamps (1)" in caplog.text


def test_pmus_keep_their_identity(tmp_path):
    """Two devices share an ID; later one input is renamed, and an integer format's scale changes."""
    left, right, renamed = stream(1, "left"), stream(1, "right"), stream(1, "west")
    scaled = [stream(3, format=1, unit=unit) for unit in (100_000, 200_000)]

    def integers(slot):
        return wire.frame(0x01, 3, struct.pack(">HHhhh", 0, 115, 0, 0, 0), slot // 50, slot % 50 * 20_000)

    with Scribe(tmp_path) as scribe:
        for slot, first, third in ((FIRST, left, scaled[0]), (FIRST + 1, renamed, scaled[1])):
            scribe.write(
                (first, wire.data(1, slot, ((1.0, 0),))),
                (right, wire.data(1, slot, ((2.0, 0),))),
                (third, integers(slot)),
            )
    sizes = {name: values.tolist() for name, values in pdcd.load(tmp_path).items() if name.endswith("mag")}
    assert sizes == {"1.V0.mag": [1, 1], "1_2.V0.mag": [2, 2], "3.V0.mag": [115, 230]}


def test_pmus_of_different_rates_share_a_table(tmp_path):
    with Scribe(tmp_path / "a") as scribe:
        scribe.write(
            (stream(1), frames(1, range(FIRST, FIRST + 50))),
            (stream(2, rate=60), frames(2, range(60 * NOON, 60 * NOON + 60), rate=60)),
        )
    command("pdcd", "export", tmp_path / "a", "-o", tmp_path / "a.csv")
    for path in ("a", "a.csv"):
        assert len(pdcd.load(tmp_path / path)["time"]) == 100
        report = json.loads(command("pdcd", "completeness", tmp_path / path, "--json").stdout)
        assert [(pmu["expected"], pmu["received"]) for pmu in report["pmus"]] == [(50, 50), (60, 60)]


def bytes_read():
    with open("/proc/self/io") as counters:
        return int(counters.readline().split()[1])


def test_a_minute_is_found_without_reading_the_rest(tmp_path, caplog):
    """One PMU's clock is in 1970 throughout, and still its frames are kept."""
    good, lost = stream(1), stream(2)
    with Scribe(tmp_path, segment_s=60) as scribe:
        for start in range(0, 90_000, 100):
            scribe.write(
                (good, frames(1, range(FIRST + start, FIRST + start + 100))),
                (lost, frames(2, range(start, start + 100))),
                step=2,
            )
    for path in sorted(tmp_path.iterdir())[:-1]:
        pack_segment(path)
    pdcd.load(tmp_path, "2027-01-15T12:00", "2027-01-15T12:00:01")  # imports read files too
    before, arrays = bytes_read(), pdcd.load(tmp_path, "2027-01-15T12:10:30", "2027-01-15T12:11:30")
    assert bytes_read() - before < sum(path.stat().st_size for path in tmp_path.iterdir()) / 6
    assert slots_of(arrays).tolist() == list(range(FIRST + 31_500, FIRST + 34_500))
    assert len(pdcd.load(tmp_path)["time"]) == 180_000
    with open_recording(tmp_path, Request(one_era=True)) as recording:
        assert recording.first_slot == FIRST
    assert "stamped from 1970" in caplog.text


def test_a_segment_may_be_packed_or_deleted_while_it_is_read(tmp_path):
    with Scribe(tmp_path, segment_s=4) as scribe:
        scribe.record([stream(1)], FIRST, 12)
    paths = sorted(tmp_path.iterdir())
    with open_recording(tmp_path, Request()) as recording:
        tables = recording.tables(cells=50)
        first = next(tables)
        paths[0].unlink()
        pack_segment(paths[1])
        assert np.concatenate([first.slots, *(table.slots for table in tables)]).tolist() == list(
            range(FIRST, FIRST + 600)
        )


def configured(*pmus):
    return RecordedStream("pdc", Config(5, 50, pmus))


def encoded(stream, slot, *sizes):
    blocks = [
        PmuData([Phasor(size, 0) for size in own], 50, digitals=[1] * len(pmu.digitals))
        for own, pmu in zip(sizes, stream.config.pmus, strict=True)
    ]
    return stream, Codec(stream.config).encode(DataFrame(5, slot * 20_000_000, blocks))


def test_values_stay_under_their_own_pmu_and_channel(tmp_path):
    """Two blocks share an ID and two channels a name; then the first of each goes, and a digital word."""
    volts, amps = PhasorChannel("L1"), PhasorChannel("L1", is_current=True)
    before = configured(
        PmuConfig(1, "NORTH", [volts]), PmuConfig(1, "SOUTH", [volts, amps], digitals=[DigitalWord(["CB"])])
    )
    with Scribe(tmp_path / "a", segment_s=5) as scribe:
        scribe.write(encoded(before, FIRST, [110], [230, 5]), step=10)
        scribe.write(encoded(configured(PmuConfig(1, "SOUTH", [amps])), FIRST + 500, [6]))
    sizes = {
        name: np.nan_to_num(own).tolist() for name, own in pdcd.load(tmp_path / "a").items() if "mag" in name
    }
    assert sizes == {"1.L1.mag": [110, 0], "1_2.L1.mag": [230, 0], "1_2.L1_2.mag": [5, 6]}
    assert exported(tmp_path / "a", "--seconds", 1)[0]["1_2.L1.mag"] == "6.0"
    command("pdcd", "export", tmp_path / "a", "-o", tmp_path / "a.cfg")
    record = comtrade.load(str(tmp_path / "a.cfg"))
    assert record.status[record.status_channel_ids.index("SOUTH:PMUERR")][::500].tolist() == [0, 1]


def test_completeness_counts_at_the_rate_in_force(tmp_path):
    with Scribe(tmp_path) as scribe:
        scribe.write(
            (stream(1), frames(1, range(FIRST, FIRST + 100, 5))),
            (stream(2, rate=-5), frames(2, [FIRST + 100])),
        )
        scribe.write(
            (stream(1, rate=10), frames(1, range(10 * NOON + 20, 10 * NOON + 80), rate=10)),
            (stream(2, rate=-5), frames(2, [FIRST + 350, FIRST + 9_000_000])),
        )
    report = json.loads(command("pdcd", "completeness", tmp_path, "--json").stdout)
    assert [(pmu["expected"], pmu["received"]) for pmu in report["pmus"]] == [(156, 80), (2, 2)]

"""Keeping the data around findings from retention."""

import pytest
from pydantic import ValidationError

from pdcd.applications.keeping import Keeper
from pdcd.archive.kept import Period, add_periods, read_periods
from pdcd.archive.retention import Retention
from pdcd.archive.segments import own_segments
from pdcd.settings import ArchiveSettings
from synchrod.times import format_time, parse_time
from tests.archive.test_retention import DAY, Site
from tests.support import pdc
from tests.support.archives import FIRST, NOON, Scribe, exported, stream
from tests.support.processes import eventually
from tests.support.steered import steered


def numbers(folder):
    return [number for number, _ in own_segments(folder)]


def twenty_segments(folder):
    """Each has two seconds. Returns the size of one in GB."""
    for number in range(20):
        with Scribe(folder) as scribe:
            scribe.record([stream(1)], FIRST + 100 * number, 2)
    return own_segments(folder)[0][1].stat().st_size / 1e9


def test_kept_segments_stay_within_the_quota_until_they_are_released(tmp_path):
    size = twenty_segments(tmp_path)
    add_periods(tmp_path, [Period(NOON + 3, NOON + 6), Period(NOON + 12, NOON + 13)])
    settings = ArchiveSettings(path=tmp_path, max_size_gb=8.5 * size, keep_findings_s=1)
    retention = Retention()
    retention.apply(settings)
    assert (numbers(tmp_path), retention.kept_bytes) == ([2, 3, 7, 16, 17, 18, 19, 20], round(3e9 * size))
    assert len(exported(tmp_path, "--start", NOON + 3, "--end", NOON + 6)) == 150

    lines = (tmp_path / "kept.txt").read_text().splitlines()
    assert lines[1:] == [
        "2027-01-15T12:00:03Z 2027-01-15T12:00:06Z",
        "2027-01-15T12:00:12Z 2027-01-15T12:00:13Z",
    ]
    (tmp_path / "kept.txt").write_bytes(b"\xff no period\r\n1 2 3\r\n" + lines[2].encode() + b" # ours\r\n")
    smaller = settings.model_copy(update={"max_size_gb": 4.5 * size})
    retention.apply(smaller)
    assert numbers(tmp_path) == [7, 18, 19, 20]
    retention.apply(ArchiveSettings(path=tmp_path, max_size_gb=3.5 * size))
    assert numbers(tmp_path) == [18, 19, 20]


def test_beyond_their_bound_the_oldest_kept_segments_go(tmp_path, caplog):
    size = twenty_segments(tmp_path)
    add_periods(tmp_path, [Period(NOON, NOON + 16)])
    Retention().apply(ArchiveSettings(path=tmp_path, max_size_gb=6.5 * size, keep_findings_s=1))
    assert numbers(tmp_path) == [6, 7, 8, 18, 19, 20]
    assert caplog.text.count("keep_findings_gb is full") == 5


def test_age_does_not_delete_a_kept_segment(tmp_path):
    site = Site(tmp_path)
    add_periods(tmp_path, [Period(NOON + 2 * DAY, NOON + 2 * DAY + 1)])
    for site.day in range(1, 10):
        site.restart()
        site.record()
        site.retention.apply(ArchiveSettings(path=tmp_path, max_age_days=1.5, keep_findings_s=0))
    assert numbers(tmp_path) == [2, 8, 9]


def finding(start, end=None):
    return {"type": "limit", "start": format_time(start * 10**9), "end": end and format_time(end * 10**9)}


async def test_the_periods_of_short_open_and_endless_findings(tmp_path):
    keeper = Keeper()
    keeper.follow(ArchiveSettings(path=tmp_path / "later", keep_findings_s=10))
    keeper.add({"type": "out-of-step", "start": format_time(5 * 10**9)})
    keeper.add(finding(1000))
    keeper.add(finding(1000, 1030))
    keeper.add(finding(2000))
    for second in range(2000, 9000):
        keeper.advance(second * 10**9)
    keeper.add(finding(2000, 9000))
    keeper.add(finding(10_000))
    keeper.advance(10_050 * 10**9)
    assert "cannot write" in eventually(lambda: keeper.problem)
    (tmp_path / "later").mkdir()
    eventually(lambda: not keeper.problem)
    await keeper.close()
    assert read_periods(tmp_path / "later") == [
        (0, 16),
        (990, 1041),
        (1990, 2611),
        (8990, 9011),
        (9990, 10_061),
    ]


@pytest.mark.parametrize(
    "keys", [{"keep_findings_gb": 1}, {"keep_findings_s": 1, "keep_findings_gb": 2, "max_size_gb": 2}]
)
def test_a_bound_that_makes_no_sense_is_refused(keys):
    with pytest.raises(ValidationError, match="keep_findings_gb"):
        ArchiveSettings(path="a", **keys)


def test_a_daemon_keeps_a_trigger_and_so_does_the_next(daemons, tmp_path):
    rest = f'{pdc.OUTPUT}[analytics]\nlog = "found.jsonl"\n'
    rest += '[archive]\npath = "a"\nsegment_s = 1\nkeep_findings_s = 1\n'
    with steered(1) as (device,):
        first = pdc.start(daemons, pdc.table(device), rest=rest)
        eventually(lambda: first.status()["archive"]["written"] > 200)
        device.values = {"stat": 0x0800}
        start = parse_time(first.wait_for_log(r"has triggered: manual \(from (\S+)\)")[0]) / 1e9
        device.values = {}
        first.wait_for_log("ended: PMU 1")
        count = first.status()["archive"]["written"]
        eventually(lambda: first.status()["archive"]["written"] > count + 100)
        assert first.stop() == 0
        second = pdc.start(daemons, pdc.table(device), rest=f"{rest}max_age_days = 1e-6\n")
        eventually(lambda: (own := second.status()["archive"])["segments_deleted"] and own["kept_bytes"])
        assert second.stop() == 0
    assert numbers(tmp_path / "a")[0] > 1
    rows = exported(tmp_path / "a", "--start", f"{start - 1:.2f}", "--seconds", 2)
    assert (len(rows), rows[49]["1.stat"], rows[50]["1.stat"]) == (100, "0", "2048")

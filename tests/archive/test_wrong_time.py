"""A wrong clock costs the other PMUs nothing in a recording, with the live verdict or without."""

import json
from dataclasses import replace
from pathlib import Path

import pytest

import pdcd
from pdcd.archive.packing import pack_segment
from pdcd.commands.completeness import survey
from pdcd.formats.recordings import open_recording
from pdcd.model.historian import Request
from tests.support import wire
from tests.support.archives import FIRST, NOON, Scribe, frames, slots_of, stream

FIXTURE = Path(__file__).parent / "version-1-wrong-time"
DAY = 86_400


def wrong(id):
    return replace(stream(id), has_wrong_time=True)


def sends(lead=0, start=0, stop=99):
    """A PMU, as a function from the true second to its clock's lead; to None while it is silent."""
    return lambda second: lead if start <= second < stop else None


def jumps(lead, start, stop=99):
    return lambda second: lead if start <= second < stop else 0


def record(path, form, pmus, seconds=12, is_judged=False, **settings):
    """Record the PMUs, numbered from 1, in the order in which their frames would arrive."""
    batches = []
    for start in range(0, 50 * seconds, 10):
        batch = []
        for id, pmu in enumerate(pmus, 1):
            if (lead := pmu(start / 50)) is not None:
                first = FIRST + start + round(50 * lead)
                own = wrong(id) if is_judged and lead else stream(id)
                batch.append((own, frames(id, range(first, first + 10))))
        batches.append(batch)
    path = path / form
    if form == "capture":
        configs = [wire.cfg2(id + 1) for id in range(len(pmus))]
        path.write_bytes(b"".join(configs + [data for batch in batches for _, data in batch]))
        return path
    with Scribe(path, **settings) as scribe:
        for batch in batches:
            scribe.write(*batch, step=0.2)
    if form == "packed":
        for segment in list(path.iterdir()):
            pack_segment(segment)
    return path


def counts(path, **asked):
    """Each PMU's expected, received and good frames, in seconds."""
    request = Request(one_era=True, **asked)
    with open_recording(path, request) as recording:
        pmus = sorted(survey(recording, request)["pmus"], key=lambda pmu: pmu["id"])
    return [(pmu["expected"] / 50, pmu["received"] / 50, pmu["good"] / 50) for pmu in pmus]


def extent(path, **asked):
    with open_recording(path, Request(**asked)) as recording:
        return (recording.first_slot - FIRST) / 50, (recording.end_slot - FIRST) / 50


def test_only_the_line_of_a_wrong_stream_has_the_key():
    assert list(json.loads(stream(1).line)) == ["input", "id", "freq_is_deviation", "config"]
    assert wrong(1).line == stream(1).line[:-1] + b', "wrong_time": true}'


def test_the_sample_with_wrong_time_opens_whole(caplog):
    """For 4 s. PMU 2 is 2 s ahead in its second second, and PMU 3 is 18 s ahead throughout."""
    arrays = pdcd.load(FIXTURE)
    assert (slots_of(arrays) - FIRST).tolist() == [*range(200), *range(900, 1100)]
    assert arrays["2.stat"][:200].tolist() == [0] * 50 + [0x8000] * 50 + [0] * 100
    assert arrays["3.stat"].tolist() == [0x8000] * 200 + [0x2000] * 200
    assert not caplog.text
    assert counts(FIXTURE) == [(4, 4, 4), (4, 3, 3), (4, 0, 0)]


@pytest.mark.parametrize("stat", [0, 0x2000, 0xC000])
@pytest.mark.parametrize("order", [1, -1])
def test_any_other_copy_wins_without_a_warning(tmp_path, caplog, stat, order):
    false = b"".join(wire.data(1, FIRST + n, [(1.0, 0.0)], quality=0x20) for n in (0, 1, 1))
    true = wire.data(1, FIRST, [(2.0, 0.0)], stat=stat)
    with Scribe(tmp_path) as scribe:
        for pair in [(wrong(1), false), (stream(1), true)][::order]:
            scribe.write(pair)
    arrays = pdcd.load(tmp_path)
    assert arrays["1.V0.mag"].tolist() == [2, 1]
    assert arrays["1.stat"].tolist() == [stat, 0x2000]
    assert not caplog.text
    with open_recording(tmp_path, Request()) as recording:
        assert next(recording.tables()).time_quality.tolist() == [0, 0x20]


@pytest.mark.parametrize("form", ["open", "packed"])
@pytest.mark.parametrize("lead", [0.4, 4, 18, -18, DAY, -NOON])
def test_frames_judged_wrong_decide_no_extent_even_as_a_majority(tmp_path, form, lead):
    pmus = [sends(start=0.6, stop=11.4), sends(lead), sends(lead)]
    path = record(tmp_path, form, pmus, is_judged=True, segment_s=3)
    assert extent(path, one_era=True) == (0.6, 11.4)
    assert extent(path, seconds=2) == (9.4, 11.4)
    assert counts(path) == [(10.8, 10.8, 10.8), (10.8, 0, 0), (10.8, 0, 0)]
    assert counts(path, start_ns=(NOON + 2) * 10**9)[0] == (9.4, 9.4, 9.4)
    assert (pdcd.load(path)["2.stat"] == 0x2000).sum() == 600


def test_an_archive_of_nothing_but_wrong_frames_can_be_read(tmp_path):
    path = record(tmp_path, "open", [sends(18)], seconds=2, is_judged=True)
    assert extent(path, seconds=1) == (19, 20)
    assert counts(path) == [(2, 0, 0)]


@pytest.mark.parametrize("form", ["open", "packed", "capture"])
@pytest.mark.parametrize(
    ("pmus", "received"),
    [
        ([sends(), sends(), sends(18)], [12, 12, 0]),
        ([sends(), sends(18)], [12, 0]),
        ([sends(), sends(), sends(-18)], [12, 12, 0]),
        ([sends(), sends(), sends(4)], [12, 12, 8]),
        ([sends(), sends(), jumps(18, 6)], [12, 12, 6]),
        ([sends(), sends(), jumps(18, 11)], [12, 12, 11]),
        ([sends(), sends(), jumps(600, 5, 7)], [12, 12, 10]),
        ([sends(), sends(), sends(18, stop=6)], [12, 12, 0]),
        ([sends(stop=6), sends(stop=6), sends(18)], [6, 6, 0]),
        ([sends(start=6), sends(start=6), sends(8)], [6, 6, 4]),
        ([sends(stop=4), sends(stop=10), sends()], [4, 10, 12]),
        ([sends(start=2), sends(start=2), sends()], [10, 10, 12]),
        ([sends(stop=8), sends(start=4)], [8, 8]),
        ([sends(stop=5), sends(start=7)], [5, 5]),
    ],
)
def test_with_no_verdict_the_range_is_the_time_that_the_recording_ran(tmp_path, form, pmus, received):
    assert counts(record(tmp_path, form, pmus)) == [(12, seconds, seconds) for seconds in received]


def test_the_host_decides_between_two_clocks(tmp_path, caplog):
    assert counts(record(tmp_path, "open", [sends(), sends(-18)])) == [(12, 12, 12), (12, 0, 0)]
    assert "frames of PMU 2, stamped outside" in caplog.text


def test_the_last_seconds_of_a_capture_are_not_those_of_a_fast_clock(tmp_path):
    assert extent(record(tmp_path, "capture", [sends(), sends(), sends(18)], seconds=50), seconds=2) == (
        48,
        50,
    )


def test_captures_that_were_joined_keep_their_gaps(tmp_path):
    parts = [
        wire.cfg2(id) + frames(id, range(FIRST, FIRST + 50 * length)) for id, length in ((1, 12), (2, 6))
    ]
    (tmp_path / "joined").write_bytes(b"".join(parts))
    assert counts(tmp_path / "joined") == [(12, 12, 12), (12, 6, 6)]

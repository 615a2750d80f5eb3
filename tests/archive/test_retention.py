"""Deleting by age, when the host's clock or some PMUs are wrong."""

import os

import pytest

from pdcd.archive.packing import pack_segment
from pdcd.archive.retention import Retention
from pdcd.settings import ArchiveSettings
from tests.support.archives import NOON, Scribe, frames, stream

DAY = 86_400
IN_1970 = -20_000  # days


class Site:
    """An archive that keeps 3.5 days. Errors of clocks are in days."""

    def __init__(self, folder):
        self.folder = folder
        self.day = 0.0
        self.host_error = 0
        self.restart()

    def restart(self):
        started = self.day
        self.retention = Retention(self.host_time, lambda: (self.day - started) * DAY)

    def host_time(self):
        return NOON + (self.day + self.host_error) * DAY

    def record(self, pmu_errors=(0, 0, 0)):
        with Scribe(self.folder) as scribe:
            scribe.now = self.host_time()
            slots = [round((NOON + (self.day + error) * DAY) * 50) for error in pmu_errors]
            scribe.write(*((stream(id), frames(id, range(s, s + 20))) for id, s in enumerate(slots, 1)))
            path = scribe.writer.path
        os.utime(path, (0, self.host_time()))
        return path

    def run(self, days, pmu_errors=(0, 0, 0)):
        for _ in range(days):
            self.day += 1
            pack_segment(self.record(pmu_errors))
            self.kept()

    def kept(self):
        self.retention.apply(ArchiveSettings(path=self.folder, max_age_days=3.5))
        return [int(path.name[:8]) for path in sorted(self.folder.iterdir())]


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


FLEETS = [(0,), (0, 0, 40), (0, 0, IN_1970), (0, 4000), (0, IN_1970), (0, 0, 0, 40, 40, -40), (-2000,)]


@pytest.mark.parametrize("fleet", FLEETS)
@pytest.mark.parametrize("restarts", [False, True])
def test_old_segments_go_on_time(site, fleet, restarts):
    for day in range(1, 8):
        if restarts:
            site.restart()
        site.run(1, fleet)
        assert site.kept() == list(range(max(1, day - 3), day + 1))


@pytest.mark.parametrize("fleet", FLEETS)
def test_after_a_long_shutdown_they_go_once_the_pmus_confirm_the_date(site, fleet):
    site.run(3, fleet)
    site.day += 40
    site.restart()
    assert site.kept() == [1, 2, 3]
    site.record(fleet)
    assert site.kept() == [4]


@pytest.mark.parametrize("fleet", FLEETS)
@pytest.mark.parametrize("boots_so", [False, True])
def test_a_host_that_is_ahead_for_hours_deletes_nothing(site, fleet, boots_so):
    site.run(2, fleet)
    site.host_error = 40
    if boots_so:
        site.restart()
    for error in (40, 40, 40, 0):
        site.host_error = error
        site.day += 0.25
        site.record(fleet)
        assert site.kept()[:2] == [1, 2]


def test_nor_do_pmus_that_follow_the_hosts_step(site):
    site.run(3)
    site.host_error = 40
    site.record((40,))
    assert site.kept() == [1, 2, 3, 4]


@pytest.mark.parametrize("error", [40, IN_1970])
def test_nor_does_a_whole_fleet_that_leaps(site, error):
    site.run(1)
    site.run(1, (error,))
    site.run(1)
    assert site.kept() == [1, 2, 3]


@pytest.mark.parametrize("error", [4000, -40, IN_1970])
@pytest.mark.parametrize("restarts", [False, True])
def test_a_segment_written_under_a_wrong_clock_lives_its_time(site, error, restarts):
    site.host_error = error
    site.run(1)
    site.host_error = 0
    for day in range(2, 8):
        if restarts:
            site.restart()
        site.run(1)
        if day <= 4:
            assert site.kept()[0] == 1
    assert site.kept() == [4, 5, 6, 7]


def test_they_go_while_no_pmu_sends_and_even_if_unreadable(site):
    site.run(3)
    min(site.folder.iterdir()).write_bytes(b"junk")
    site.day += 4
    assert site.kept() == [3]

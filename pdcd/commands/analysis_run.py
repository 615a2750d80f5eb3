"""The applications, run on a recording as the daemon runs them on a stream."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from c37118.row import Values
from pdcd.applications.engine import Engine
from pdcd.commands.progress import with_progress
from pdcd.formats.recordings import open_recording
from pdcd.model.historian import Historian, Request
from pdcd.model.records import Record
from pdcd.model.table import PhasorTable
from pdcd.protocols.registry import OfflineSettings
from pdcd.settings import Settings
from pdcd.settings.applications import Applications
from synchrod.errors import Failure, UsageError
from synchrod.output import check_writable
from synchrod.plots import check_plot_path
from synchrod.settings import load_settings
from synchrod.text import listing

log = logging.getLogger("pdcd")


class Admitted(NamedTuple):
    """The options that admit further blocks, beside those that `[analytics]` admits."""

    modified: bool = False
    unsynchronised: bool = False

    def added_to(self, settings: Applications) -> Applications:
        """Return the applications' settings with these options in `[analytics]`."""
        changes = {
            "use_modified": self.modified or settings.analytics.use_modified,
            "use_unsynchronised": self.unsynchronised or settings.analytics.use_unsynchronised,
        }
        analytics = settings.analytics.model_copy(update=changes)
        return settings.applications.model_copy(update={"analytics": analytics})


@dataclass(frozen=True)
class Job:
    """The options that `pdcd events`, `pdcd modes` and `pdcd analyse` share."""

    path: Path
    request: Request
    config: Path | None
    as_json: bool
    plot: Path | None
    output: Path | None
    admitted: Admitted

    def check_outputs(self) -> None:
        """Refuse a result file or a plot that cannot be written, before the work and not after it."""
        check_writable(self.output)
        if self.plot:
            check_plot_path(self.plot)

    def settings(self) -> Applications:
        """Return the applications' settings from the settings file, or the defaults if there is none."""
        return self.admitted.added_to(self.given)

    @cached_property
    def given(self) -> Settings:
        """All that the settings file says."""
        return load_settings(self.config, OfflineSettings) if self.config else Settings()


class Run:
    """One pass of the applications over a recording. `findings` gets each finding in its final form."""

    def __init__(self, recording: Historian, settings: Applications, wants_triggers: bool) -> None:
        self.recording = recording
        self._uses_values = settings.uses_values
        self._wants_triggers = wants_triggers
        self.findings: list[Record] = []
        self.engine = Engine(self._note)
        self.engine.plan(settings, recording.signals)
        if self.engine.problems:
            raise UsageError(f"{recording.path}: {self.engine.problems[0]}")

    def _note(self, record: Record) -> None:
        if record["type"] == "trigger" and not self._wants_triggers:
            return
        if record["state"] not in ("started", "revised"):
            self.findings.append(record)

    def go(self, on_table: Callable[[PhasorTable, Values], None]) -> None:
        """Read the whole recording. `on_table` gets each table's good blocks, and its derived channels."""
        present_blocks = good_blocks = 0
        for recorded in with_progress(self.recording):
            table = self.engine.admit(recorded)
            present_blocks += int(recorded.present.sum())
            good_blocks += int(table.present.sum())
            derived = self.engine.derive(table)
            self.engine.watch(table)
            on_table(table, derived)
        self.engine.finish()
        self.findings.sort(key=lambda record: record["start"])
        if self._uses_values:
            self._check_used(good_blocks, present_blocks)
        if good_blocks:
            self._check_judged()

    def _check_used(self, good_blocks: int, present_blocks: int) -> None:
        """Say what was left out. With nothing to use and no trigger to tell of, that is a failure."""
        advice = self.engine.left_out.summary()
        if not good_blocks and not self.findings:
            reasons = ["it has no frames there that STAT marks as good and synchronised", *advice]
            raise Failure(f"{self.recording.path}: {'; '.join(reasons)}")
        if good_blocks < 0.99 * present_blocks:
            log.warning(
                "%d of %d frames are invalid, unsynchronised or filled, and were not used",
                present_blocks - good_blocks,
                present_blocks,
            )
        for line in advice:
            log.warning("%s", line)

    def _check_judged(self) -> None:
        """Finding nothing must not look like a quiet grid, if nothing could be looked at."""
        path = self.recording.path
        events, modes = self.engine.events, self.engine.modes
        if events and not events.judged:
            signals = " or ".join(events.settings.signals)
            raise Failure(
                f"{path}: no {signals} fills a window of {events.settings.window_s} s; see --window"
            )
        if modes and not modes.windows:
            raise Failure(
                f"{path}: it is shorter than a window of {modes.settings.window_s:g} s; see --window"
            )
        if blank := self.engine.limits.never_judged():
            log.warning("no values for %s, so no limit was judged there", listing(blank))
        if modes and modes.skipped:
            columns = ", ".join(modes.settings.columns) or "frequency"
            log.warning(
                "%d of %d windows lack %s, or have no mode in the band", modes.skipped, modes.windows, columns
            )


@contextmanager
def running(job: Job, settings: Applications, wants_triggers: bool = False) -> Iterator[Run]:
    """Open the job's recording, and yield a run that is ready to go."""
    request = replace(job.request, one_era=True, for_applications=True)
    with open_recording(job.path, request, job.given) as recording:
        yield Run(recording, settings, wants_triggers)

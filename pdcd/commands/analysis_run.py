"""The applications, run on a recording."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from c37118.layout import Values
from pdcd.applications.engine import Engine
from pdcd.commands.progress import with_progress
from pdcd.formats.recordings import open_recording
from pdcd.model import quality
from pdcd.model.historian import Historian, Request
from pdcd.model.records import Record
from pdcd.model.table import PhasorTable
from pdcd.protocols.registry import OfflineSettings
from pdcd.settings.applications import Applications
from synchrod.errors import Failure, UsageError
from synchrod.output import check_writable
from synchrod.plots import check_plot_path
from synchrod.settings import load_settings

log = logging.getLogger("pdcd")


@dataclass(frozen=True)
class Job:
    path: Path
    request: Request
    config: Path | None
    as_json: bool
    plot: Path | None
    output: Path | None

    def settings(self) -> Applications:
        check_writable(self.output)
        if self.plot:
            check_plot_path(self.plot)
        return load_settings(self.config, OfflineSettings).applications if self.config else Applications()


class Run:
    def __init__(self, recording: Historian, settings: Applications) -> None:
        self.recording, self.findings, self.engine = recording, list[Record](), Engine(self._note)
        self.engine.plan(settings, recording.signals)
        if self.engine.problems:
            raise UsageError(f"{recording.path}: {self.engine.problems[0]}")

    def _note(self, record: Record) -> None:
        if record["state"] not in ("started", "revised"):
            self.findings.append(record)

    def go(self, on_rows: Callable[[PhasorTable, Values], None] | None) -> None:
        known = trusted = 0
        for chunk in with_progress(self.recording):
            rows = quality.only_good(chunk)
            self.engine.watch(rows)
            derived = self.engine.derive(rows)
            known += int(chunk.present.sum())
            trusted += int(np.count_nonzero(~np.isnan(rows.values[:, self.recording.signals.stat])))
            if on_rows:
                on_rows(rows, derived)
        self.engine.finish()
        self.findings.sort(key=lambda record: record["start"])
        if not trusted:
            raise Failure(
                f"{self.recording.path}: it has no frames there that STAT marks as good and synchronised"
            )
        if trusted < 0.99 * known:
            log.warning(
                "%d of %d frames are invalid, unsynchronised or filled, and were not used",
                known - trusted,
                known,
            )
        self._check_judged()

    def _check_judged(self) -> None:
        """Finding nothing must not look like a quiet grid, if nothing could be looked at."""
        path, events, modes = self.recording.path, self.engine.events, self.engine.modes
        if events and not events.judged:
            signals = " or ".join(events.settings.signals)
            raise Failure(
                f"{path}: no {signals} fills a window of {events.settings.window_s} s; see --window"
            )
        if modes and not modes.windows:
            raise Failure(
                f"{path}: it is shorter than a window of {modes.settings.window_s:g} s; see --window"
            )
        if modes and modes.skipped:
            columns = ", ".join(modes.settings.columns) or "frequency"
            log.warning(
                "%d of %d windows lack %s, or have no mode in the band", modes.skipped, modes.windows, columns
            )


@contextmanager
def running(job: Job, settings: Applications) -> Iterator[Run]:
    with open_recording(job.path, replace(job.request, one_era=True)) as recording:
        yield Run(recording, settings)

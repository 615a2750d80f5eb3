"""Runs the checks of the PMUs' values on the live stream, and tells the log what they find."""

import logging
from collections.abc import Hashable, Iterable, Sequence

from c37118 import Stat
from pdcd.alignment.input_timing import InputTiming
from pdcd.diagnosis.fleet import Change, Doubt, FleetDiagnosis
from pdcd.outputs.sampler import Sampler
from pdcd.outputs.sources import Source
from pdcd.settings import Settings
from pdcd.settings.checks import covers
from pdcd.stages.chain import adjustment_problems
from pdcd.stages.mark_doubtful import Marks

log = logging.getLogger("pdcd")

_MOST_LOGGED = 20  # at a time; /status has them all


class ValueWatch:
    """Has the standing `doubts`, and the `marks` that they give. `problems` are those of the corrections."""

    def __init__(self) -> None:
        self.doubts: dict[InputTiming, list[Doubt]] = {}  # by input
        self.marks: Marks = {}
        self.problems: Sequence[str] = ()
        self._planned_for: object = None
        self._sampler: Sampler | None = None
        self._diagnosis: FleetDiagnosis | None = None
        self._marked: set[str] = set()
        self._input_of: dict[Hashable, InputTiming] = {}  # by a PMU's identity

    def plan(self, settings: Settings, sources: Sequence[Source]) -> None:
        """Follow a change of the real inputs or the settings."""
        plan = (list(sources), settings.pdc.rate, settings.checks, settings.correction, settings.computed)
        if plan == self._planned_for:
            return
        self._planned_for = plan
        self._marked = set(settings.checks.mark)
        self._input_of = {pmu.identity: source.input.timing for source in sources for pmu in source.pmus}
        earlier, self._sampler, self._diagnosis = self._diagnosis, None, None
        problems = []
        if self._input_of:
            sampler = Sampler(sources, settings.pdc.rate)
            problems = adjustment_problems(settings, sampler.signals)[:_MOST_LOGGED]
            if "*.*" not in settings.checks.ignore:
                self._sampler = sampler
                self._diagnosis = FleetDiagnosis(sampler.signals, settings)
        if earlier and self._diagnosis:
            self._diagnosis.take_over(earlier)
        for problem in problems:
            if problem not in self.problems:
                log.warning("%s", problem)
        self.problems = problems
        self._publish()

    def offer(self, number: int, timings: Iterable[InputTiming], frames: Iterable[bytes | None]) -> None:
        """Hear of some inputs' frames for a slot. They must have the layouts that were planned for."""
        if self._sampler:
            self._sampler.add(number, timings, frames)

    def judge_due(self) -> None:
        """Judge the samples that are ready. Call it when the outputs have just been served."""
        if not (self._sampler and self._diagnosis):
            return
        changes = [change for table in self._sampler.take_due() for change in self._diagnosis.take(table)]
        if changes:
            self._publish()
            _log(changes)

    def _publish(self) -> None:
        self.doubts = {}
        marks: dict[Hashable, int] = {}
        for doubt in self._diagnosis.doubts.values() if self._diagnosis else ():
            identity = doubt.pmu.identity
            self.doubts.setdefault(self._input_of[identity], []).append(doubt)
            if covers(self._marked, doubt.pmu.label, doubt.kind):
                bit = Stat.SYNC_LOST if doubt.kind == "clock" else Stat.ERROR
                marks[identity] = marks.get(identity, 0) | bit
        self.marks = marks


def _log(changes: Sequence[Change]) -> None:
    for doubt, has_begun in changes[:_MOST_LOGGED]:
        if has_begun:
            log.warning("%s (from %s)", doubt, doubt.since)
        else:
            log.info('%s passes the check "%s" again', doubt.subject, doubt.kind)
    if len(changes) > _MOST_LOGGED:
        log.warning("%d more doubts about PMUs have begun or ended; see /status", len(changes) - _MOST_LOGGED)

"""Turns the checks' evidence into doubts about PMUs, which begin and end.

The fleet is sampled about five times a second of the data's own time, so a fast replay is judged as the live
stream was. Each PMU's block is compared with its block in the sample before. A doubt begins when the
evidence has confirmed it without a break for some seconds, so that a fault in the grid does not raise one. It
ends when the evidence has refuted it without a break. Missing and invalid blocks say nothing either way.

A clock's fault shows only while the clock moves. So that doubt begins a second after a movement, unless
another check has meanwhile found the cause. It ends a minute after the last movement if the angles are back.
Otherwise it ends when the grid's own drift may hide their return.
"""

from collections.abc import Hashable, Iterator
from typing import NamedTuple, Self, get_args

import numpy as np

from c37118.layout import wrap_angle
from pdcd.diagnosis.clock_check import ClockCheck, Movement
from pdcd.diagnosis.device_checks import AnglesInDegrees, FrequencyAgainstAngle, FrozenValues
from pdcd.diagnosis.evidence import Evidence, Phasors, Sample, Step
from pdcd.diagnosis.wiring_checks import Wiring
from pdcd.model import quality
from pdcd.model.arrays import Mask
from pdcd.model.pmu import Pmu
from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable
from pdcd.settings import Settings
from pdcd.settings.checks import DoubtKind, covers
from pdcd.stages.chain import Chain
from pdcd.stages.check import Check
from pdcd.stages.correct import Correct

KINDS: tuple[DoubtKind, ...] = get_args(DoubtKind)

_BEGINS_AFTER = 5.0  # s
_FROZEN_AFTER = 10.0  # s
_ENDS_AFTER = 2.0  # s
_LONGEST_STEP = 10.0  # s between two blocks that are compared
_SPOILT_AFTER = 0.7  # s; a step of a clock disagrees with the frequency for less
_CLOCK_NAMED_AFTER = 1.2  # s
_CLOCK_QUIET = 60.0  # s
_CLOCK_FORGOTTEN = 900.0  # s
_CLOCK_BACK = np.radians(1.0)
#: These spoil a PMU's angles, so it is left out of the comparison of clocks.
_SPOILING = [KINDS.index(kind) for kind in ("frozen", "degrees", "frequency", "swapped-phases")]


class Doubt(NamedTuple):
    """Something that is probably wrong with a PMU."""

    pmu: Pmu
    kind: DoubtKind
    since: str  # the data's time, in ISO 8601
    text: str  # what is seen, the likely cause and the remedy

    def __str__(self) -> str:
        return f"{self.subject} is doubtful: {self.text}"

    @property
    def subject(self) -> str:
        """The PMU's name for people."""
        return f'PMU {self.pmu.label} "{self.pmu.config.station}"'


class Change(NamedTuple):
    """A doubt has begun or ended."""

    doubt: Doubt
    has_begun: bool


class FleetDiagnosis:
    """Judges tables of `signals`, as they were decoded. It applies the corrections itself."""

    def __init__(self, signals: SignalList, settings: Settings) -> None:
        #: By a PMU's identity and the kind.
        self.doubts: dict[tuple[Hashable, DoubtKind], Doubt] = {}
        self._signals = signals
        self._stages = Chain([Check(), Correct(settings.correction)])
        self._stages.configure(signals)
        self._phasors = phasors = Phasors(signals)
        self._checks = [
            check(phasors) for check in (AnglesInDegrees, FrozenValues, FrequencyAgainstAngle, Wiring)
        ]
        self._clock_check = ClockCheck(phasors)
        pmus = len(signals.pmus)
        ignored = set(settings.checks.ignore)
        self._is_watched = np.array(
            [[not covers(ignored, pmu.label, kind) for pmu in signals.pmus] for kind in KINDS], bool
        )
        self._before = Sample(signals.absent(), np.full(len(phasors.pmu), np.nan))
        self._slots_before = np.zeros(pmus, np.int64)
        # By kind and PMU: whether the doubt stands, and the seconds of evidence to the contrary.
        self._stands = np.zeros((len(KINDS), pmus), bool)
        self._contrary_s = np.zeros((len(KINDS), pmus))
        self._clock_errors = np.zeros(pmus)  # rad that a doubted clock has moved in all
        self._suspects: dict[int, tuple[float, Movement]] = {}  # by PMU: when it moved, and how

    def take_over(self, earlier: Self) -> None:
        """Keep what is known of the PMUs whose configuration has not changed."""
        numbers, earlier_numbers = self._signals.unchanged_pmus(earlier._signals)
        self._stands[:, numbers] = earlier._stands[:, earlier_numbers]
        self._stands &= self._is_watched
        self._contrary_s[:, numbers] = earlier._contrary_s[:, earlier_numbers]
        self._clock_errors[numbers] = earlier._clock_errors[earlier_numbers]
        for row, number in np.argwhere(self._stands).tolist():
            pmu = self._signals.pmus[number]
            key = (pmu.identity, KINDS[row])
            self.doubts[key] = earlier.doubts[key]._replace(pmu=pmu)

    def take(self, table: PhasorTable) -> list[Change]:
        """Judge a table of one row, which is changed, and return the doubts that have begun or ended."""
        sent_angles = table.values[0, self._signals.angle].copy()
        table = self._stages.process(table)
        slot, now = int(table.slots[0]), Sample(table.values[0], sent_angles)
        (stats,) = table.stats
        is_valid = ~quality.is_invalid(stats)
        seconds = (slot - self._slots_before) / self._signals.rate
        seconds[~is_valid | (seconds < 0) | (seconds > _LONGEST_STEP)] = 0
        step = Step(self._phasors, self._before, now, seconds)
        with np.errstate(all="ignore"):  # blocks that are not judged may hold anything
            changes = [*self._judge_values(step, table)]
            changes += self._judge_clocks(step, table, is_valid & ~quality.is_unsynchronised(stats))
        np.copyto(self._before.values, now.values, where=is_valid[self._signals.owner])
        np.copyto(self._before.sent_angles, sent_angles, where=is_valid[self._phasors.pmu])
        self._slots_before[is_valid] = slot
        return changes

    def _judge_values(self, step: Step, table: PhasorTable) -> Iterator[Change]:
        is_misread = np.zeros(len(step.seconds), bool)  # its angles are in degrees, which explains the rest
        for check in self._checks:
            for kind, (confirms, refutes) in check.examine(step).items():
                row = KINDS.index(kind)
                if kind == "degrees":
                    is_misread = confirms | self._stands[row]
                elif kind != "frozen":
                    confirms, refutes = confirms & ~is_misread, refutes | is_misread
                begins_after = _FROZEN_AFTER if kind == "frozen" else _BEGINS_AFTER
                for pmu in self._turning(row, Evidence(confirms, refutes), step, begins_after):
                    if self._stands[row, pmu]:
                        yield self._end(kind, pmu)
                    else:
                        yield self._begin(kind, pmu, check.explain(kind, pmu, step), table)

    def _turning(self, row: int, evidence: Evidence, step: Step, begins_after: float) -> list[int]:
        """Add the step's evidence, and return the PMUs whose doubt of this kind begins or ends."""
        stands, contrary_s = self._stands[row], self._contrary_s[row]
        if not (evidence.confirms.any() or stands.any() or contrary_s.any()):  # a healthy fleet
            return []
        is_contrary = np.where(stands, evidence.refutes, evidence.confirms & self._is_watched[row])
        contrary_s += step.seconds
        contrary_s[~is_contrary & (step.seconds > 0)] = 0
        is_due = contrary_s > np.where(stands, _ENDS_AFTER, begins_after)
        return list(np.flatnonzero(is_due & (step.seconds > 0)).tolist())

    def _judge_clocks(self, step: Step, table: PhasorTable, claims_lock: Mask) -> Iterator[Change]:
        row = KINDS.index("clock")
        has_evidence = self._stands[_SPOILING] | (self._contrary_s[_SPOILING] > _SPOILT_AFTER)
        is_spoilt = np.asarray(has_evidence.any(axis=0))
        is_usable = claims_lock & ~is_spoilt & (step.seconds > 0)
        seconds = int(table.slots[0]) / self._signals.rate
        movement = self._clock_check.examine(seconds, step.now.values, step.is_steady, is_usable)
        stands, quiet_s = self._stands[row], self._contrary_s[row]
        if stands.any() or self._suspects:
            self._clock_errors += self._clock_check.last_movements()
            quiet_s[stands] += step.seconds[stands]
        if movement:
            quiet_s[movement.pmus] = 0
            for pmu in movement.pmus[~stands[movement.pmus] & self._is_watched[row, movement.pmus]].tolist():
                if pmu not in self._suspects:
                    self._suspects[pmu] = (seconds, movement)
                    self._clock_errors[pmu] = movement.angle
        for pmu, (since, first) in list(self._suspects.items()):
            if abs(seconds - since) >= _CLOCK_NAMED_AFTER:
                del self._suspects[pmu]
                if not is_spoilt[pmu]:
                    yield self._begin("clock", pmu, first.explain(self._signals.nominal[pmu]), table)
        if stands.any():
            is_back = np.abs(wrap_angle(self._clock_errors)) < _CLOCK_BACK
            is_over = stands & (quiet_s > np.where(is_back, _CLOCK_QUIET, _CLOCK_FORGOTTEN))
            for pmu in np.flatnonzero(is_over).tolist():
                yield self._end("clock", pmu)

    def _begin(self, kind: DoubtKind, number: int, text: str, table: PhasorTable) -> Change:
        pmu = self._signals.pmus[number]
        self._set(kind, number, stands=True)
        doubt = self.doubts[pmu.identity, kind] = Doubt(pmu, kind, table.time_text(int(table.slots[0])), text)
        return Change(doubt, has_begun=True)

    def _end(self, kind: DoubtKind, number: int) -> Change:
        self._set(kind, number, stands=False)
        return Change(self.doubts.pop((self._signals.pmus[number].identity, kind)), has_begun=False)

    def _set(self, kind: DoubtKind, number: int, stands: bool) -> None:
        self._stands[KINDS.index(kind), number] = stands
        self._contrary_s[KINDS.index(kind), number] = 0

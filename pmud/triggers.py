"""Limits on a magnitude, the frequency or ROCOF that raise STAT's trigger bit.

A phase jump or a dip reads as a large swing of frequency, which must raise no trigger. So while a report's
window holds a step, the frequency and ROCOF from before the step are judged in place of its own. A very
sudden change of frequency can look like a step too. So the first report after a step is also judged by the
mean ROCOF across the step. Steps that follow each other for longer than `longest_step_ns` are not passed
over, or the triggers would be blind for as long as they go on.
"""

import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from c37118 import Stat
from c37118.timing import SECOND
from pmud.pipeline import Reports
from pmud.sources.base import Channel
from pmud.wiring import find_channel
from synchrod.settings import Section, Text

_LOW, _HIGH, _FREQUENCY, _ROCOF = 1, 2, 4, 5  # the standard's trigger reasons


class TriggerSettings(Section):
    """One [[trigger]] table. The bit stays set for `hold_s` seconds after a limit was last passed."""

    signal: Text
    below: float | None = None
    above: float | None = None
    hold_s: Annotated[float, Field(ge=1, le=3600)] = 1.0

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        if self.below is None and self.above is None:
            raise ValueError("needs a limit: below, above or both")
        if self.below is not None and self.above is not None and self.below >= self.above:
            raise ValueError("below must be less than above, or it would always be raised")
        if self.signal.lower() == "rocof" and self.below is not None:
            raise ValueError("rocof is compared without its sign, so it takes only above")
        return self


class _Reading(NamedTuple):
    time_ns: int
    freq: float  # Hz
    rocof: float  # Hz/s, without its sign


class Triggers:
    """Watches the reports for all triggers. `count` is how often the trigger bit has been raised.

    If `watches_frequency` is true, the reports must come from a pipeline that watches for steps.
    Raises ValueError for a signal that is not "freq", "rocof" or one of the stream's phasors.
    """

    def __init__(self, settings: Sequence[TriggerSettings], phasors: Sequence[str]) -> None:
        self.count = 0
        signals = [Channel(name) for name in (*phasors, "freq", "rocof")]
        self._limits = [(find_channel(signals, entry.signal), entry) for entry in settings]
        self._reasons = [(_LOW, _HIGH)] * len(phasors) + [(_FREQUENCY, _FREQUENCY), (_ROCOF, _ROCOF)]
        self.watches_frequency = any(column >= len(phasors) for column, _ in self._limits)
        self._calm = _Reading(0, math.nan, math.nan)  # the newest report with no step in its window
        self.longest_step_ns = 0
        self._step_began_ns: int | None = None  # while the reports hold a step
        self._raised_until_ns = 0
        self._last_ns = 0
        self._reason = 0

    def mark(self, reports: Reports) -> None:
        """Set the trigger bit and its reason in `reports.stat`. `reports` has every phasor of the stream.

        The reason is that of the first limit passed, until the bit falls again.
        """
        if not self._limits:
            return
        rows = np.abs(reports.phasors).tolist()
        for index, (time_ns, row) in enumerate(zip(reports.times_ns.tolist(), rows, strict=True)):
            if self.watches_frequency:
                reading = _Reading(time_ns, float(reports.freq[index]), abs(float(reports.rocof[index])))
                row += self._without_steps(reading, bool(reports.has_step[index]))
            self._raised_until_ns += min(0, time_ns - self._last_ns)  # a step back must not prolong it
            self._last_ns = time_ns
            for column, limit in self._limits:
                is_low = limit.below is not None and row[column] < limit.below
                if is_low or (limit.above is not None and row[column] > limit.above):
                    if time_ns > self._raised_until_ns:
                        low_reason, high_reason = self._reasons[column]
                        self._reason = low_reason if is_low else high_reason
                        self.count += 1
                    self._raised_until_ns = max(self._raised_until_ns, time_ns + round(limit.hold_s * SECOND))
            if time_ns <= self._raised_until_ns:
                reports.stat[index] |= Stat.TRIGGER | self._reason

    def _without_steps(self, reading: _Reading, has_step: bool) -> tuple[float, float]:
        """Return the frequency and the unsigned ROCOF by which the next report is judged."""
        before = self._calm
        began_ns = self._step_began_ns
        if has_step:
            self._step_began_ns = began_ns = reading.time_ns if began_ns is None else began_ns
            judged = before if abs(reading.time_ns - began_ns) <= self.longest_step_ns else reading
            return judged.freq, judged.rocof
        self._step_began_ns = None
        self._calm = reading
        if began_ns is not None and reading.time_ns > before.time_ns:
            mean_rocof = abs(reading.freq - before.freq) * SECOND / (reading.time_ns - before.time_ns)
            if mean_rocof > reading.rocof:
                return reading.freq, mean_rocof
        return reading.freq, reading.rocof

"""Limits on a magnitude, the frequency or ROCOF that raise STAT's trigger bit."""

from collections.abc import Sequence
from typing import Annotated, Self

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


class Triggers:
    """Watches the reports for all triggers. `count` is how often the trigger bit has been raised.

    Raises ValueError for a signal that is not "freq", "rocof" or one of the stream's phasors.
    """

    def __init__(self, settings: Sequence[TriggerSettings], phasors: Sequence[str]) -> None:
        self.count = 0
        signals = [Channel(name) for name in (*phasors, "freq", "rocof")]
        self._limits = [(find_channel(signals, entry.signal), entry) for entry in settings]
        self._reasons = [(_LOW, _HIGH)] * len(phasors) + [(_FREQUENCY, _FREQUENCY), (_ROCOF, _ROCOF)]
        self._raised_until_ns = 0
        self._last_ns = 0
        self._reason = 0

    def mark(self, reports: Reports) -> None:
        """Set the trigger bit and its reason in `reports.stat`. `reports` has every phasor of the stream.

        The reason is that of the first limit passed, until the bit falls again.
        """
        if not self._limits:
            return
        rows = np.column_stack([np.abs(reports.phasors), reports.freq, np.abs(reports.rocof)]).tolist()
        for index, (time_ns, row) in enumerate(zip(reports.times_ns.tolist(), rows, strict=True)):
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

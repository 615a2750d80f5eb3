"""Looks at the inputs at intervals: samples their counters, and logs each lasting change of a condition."""

import asyncio
import logging
from collections.abc import Collection, Hashable
from typing import NamedTuple, NoReturn

from pdcd.concentrator import Concentrator
from pdcd.monitoring.conditions import conditions, sample_losses

log = logging.getLogger("pdcd")

_INTERVAL = 1.0  # s between two samples of the counters
_INPUTS_PER_SECOND = 200  # the conditions of a large fleet are looked at less often


class _Look(NamedTuple):
    state: str
    loss: str  # the state of a loss of frames, which a worse state may hide


_GOOD = _Look("ok", "")


class ConditionLog:
    """Logs a state once it has been seen twice in a row, so that a single odd frame makes no line.

    A loss of frames has lasted for seconds when it is first seen, so it is logged at once.
    """

    def __init__(self) -> None:
        self._seen: dict[Hashable, _Look] = {}
        self._logged: dict[Hashable, _Look] = {}

    def note(self, source: Hashable, state: str, problem: str, loss: str) -> None:
        """Take one look at an input, and log its problem if its state or the cause of its loss is new."""
        look = _Look(state, loss)
        logged = self._logged.get(source, _GOOD)
        is_lasting = look == self._seen.get(source, _GOOD) or loss not in ("", logged.loss)
        self._seen[source] = look
        if state == "down":  # the input's adapters log that themselves
            self._logged[source] = _GOOD
        elif is_lasting and look != logged:
            self._logged[source] = look
            log.log(logging.WARNING if problem else logging.INFO, "%s: %s", source, problem or "good again")

    def keep_only(self, inputs: Collection[Hashable]) -> None:
        """Forget the inputs that have left the settings."""
        for source in self._seen.keys() - inputs:
            del self._seen[source]
            self._logged.pop(source, None)


async def log_conditions(concentrator: Concentrator) -> NoReturn:
    """Sample the inputs' counters every second and log their conditions, until cancelled."""
    condition_log = ConditionLog()
    waited = 0.0  # s since the last look at the conditions
    while True:
        await asyncio.sleep(_INTERVAL)
        sample_losses(concentrator.inputs, concentrator.clock())
        waited += _INTERVAL
        if waited < len(concentrator.inputs) / _INPUTS_PER_SECOND:
            continue
        waited = 0.0
        condition_log.keep_only(concentrator.inputs)
        for some in conditions(concentrator):
            for condition in some:
                condition_log.note(condition.source, condition.state, condition.problem, condition.loss)
            await asyncio.sleep(0)

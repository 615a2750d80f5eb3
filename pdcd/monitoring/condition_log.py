"""Logs each lasting change of an input's condition."""

import asyncio
import logging
from typing import NoReturn

from pdcd.concentrator import Concentrator
from pdcd.inputs.input import Input
from pdcd.monitoring.conditions import conditions

log = logging.getLogger("pdcd")

_INTERVAL = 1.0  # s between two looks, at least
_INPUTS_PER_SECOND = 200  # a large fleet is looked at less often


async def log_conditions(concentrator: Concentrator) -> NoReturn:
    """Log a state once it has been seen twice in a row, so that a single odd frame makes no line."""
    seen: dict[Input, str] = {}
    logged: dict[Input, str] = {}
    while True:
        await asyncio.sleep(max(_INTERVAL, len(concentrator.inputs) / _INPUTS_PER_SECOND))
        seen_before, logged_before = seen, logged
        seen, logged = {}, {}  # so that inputs that have left the settings are let go
        for some in conditions(concentrator):
            for source, state, problem, _ in some:
                seen[source] = state
                logged[source] = logged_before.get(source, "ok")
                if state == "down":  # the input's adapters log that themselves
                    logged[source] = "ok"
                elif state == seen_before.get(source, "ok") and state != logged[source]:
                    logged[source] = state
                    log.log(
                        logging.WARNING if problem else logging.INFO,
                        "%s: %s",
                        source,
                        problem or "good again",
                    )
            await asyncio.sleep(0)

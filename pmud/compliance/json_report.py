"""The results for programs. The keys are listed in docs/compliance.md."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from pmud.compliance import wording
from pmud.compliance.results import Check, Result
from pmud.compliance.rig import Setup
from synchrod import __version__
from synchrod.tables.cells import number_or_null


def as_record(results: Sequence[Result]) -> dict[str, Any]:
    """Return the results as an object that JSON can hold, with null where there was no result."""
    return {
        "version": __version__,
        "standard": wording.STANDARD,
        "notices": [wording.NOTICE, wording.SOURCES, *wording.caveats([result.setup for result in results])],
        "passed": all(result.passed for result in results),
        "results": [
            setup_record(result.setup, result.window, result.look_ahead, result.cost_us)
            | {
                "class": result.service_class,
                "passed": result.passed,
                "tests": [_check(check) for check in result.checks],
                "extras": [_check(check) for check in result.extras],
            }
            for result in results
        ],
    }


def setup_record(setup: Setup, window: float, look_ahead: float, cost_us: float) -> dict[str, Any]:
    """Return a setup's keys with its window, latency and cost. `window` and `look_ahead` are in seconds."""
    return asdict(setup) | {"window_ms": 1000 * window, "latency_ms": 1000 * look_ahead, "cost_us": cost_us}


def _check(check: Check) -> dict[str, Any]:
    return {
        "test": check.test,
        "quantity": check.quantity,
        "unit": check.unit,
        "worst": number_or_null(check.worst),
        "limit": check.limit,
        "share": number_or_null(check.share),
        "passed": None if check.limit is None else check.passed,
        "at": check.at,
        "signal": check.signal,
        "note": check.note,
    }

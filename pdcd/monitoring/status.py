"""The concentrator's part of /status. Its keys are a public interface, and `metrics.py` reads them."""

import asyncio
import math
from collections.abc import Sequence

from pdcd.concentrator import Concentrator
from pdcd.diagnosis.fleet import Doubt
from pdcd.inputs.input import Input
from pdcd.model.quality import Condition
from pdcd.monitoring.conditions import InputCondition, conditions
from pdcd.monitoring.losses import LOSS_STATES
from synchrod.metrics import Status
from synchrod.tables.cells import number_or_null
from synchrod.text import unique_names
from synchrod.times import format_time


def is_delivering(concentrator: Concentrator) -> bool:
    """Return whether the frames of any input reach their slots."""
    return any(condition.is_delivering for some in conditions(concentrator) for condition in some)


async def concentrator_status(concentrator: Concentrator) -> Status:
    """Return the counters of the slots, and an entry for each input and each output."""
    inputs, pmus, doubts, is_ready = [], [], [], False
    for some in conditions(concentrator):
        for condition in some:
            own_doubts = concentrator.value_watch.doubts.get(condition.source.timing, [])
            inputs.append(
                _input_status(condition.with_doubts(own_doubts), own_doubts, concentrator.host_offset)
            )
            pmus += _pmu_statuses(condition)
            doubts += [_doubt_status(condition.source, doubt) for doubt in own_doubts]
        is_ready = is_ready or any(condition.is_delivering for condition in some)
        await asyncio.sleep(0)
    time_ns = concentrator.time_ns
    return {
        "ready": is_ready,
        "rate": concentrator.aligner.rate,
        "time": None if time_ns is None else format_time(time_ns),
        "slots": concentrator.counters.sent,
        "slots_incomplete": concentrator.counters.incomplete,
        "time_jumps": concentrator.aligner.jumps,
        "wait_seconds": concentrator.counters.wait_seconds.snapshot(),
        "inputs": inputs,
        "pmus": pmus,
        "doubts": doubts,
        "outputs": [output.status() for output in concentrator.outputs],
    }


def problems_in(status: Status) -> list[str]:
    """Return what is wrong with the inputs, outputs, archive and applications of a status, in one list."""
    problems = [f"input {e['name']}, ID {e['id']}: {e['problem']}" for e in status["inputs"] if e["problem"]]
    problems += [f"output {e['url']}: {e['problem']}" for e in status["outputs"] if e["problem"]]
    if status["archive"] and status["archive"]["problem"]:
        problems.append(f"archive: {status['archive']['problem']}")
    if status["analytics"]:
        problems += [f"applications: {problem}" for problem in status["analytics"]["problems"]]
    return problems


def _pmu_statuses(condition: InputCondition) -> list[Status]:
    source = condition.source
    pmus = source.config.pmus if source.config else ()
    frequencies = condition.newest.frequencies if condition.is_heard else ()
    return [
        _pmu_names(source, label, pmu.station) | {"frequency": number_or_null(frequency)}
        for pmu, label, frequency in zip(
            pmus,
            unique_names(str(pmu.id) for pmu in pmus),
            frequencies or [math.nan] * len(pmus),
            strict=True,
        )
    ]


def _doubt_status(source: Input, doubt: Doubt) -> Status:
    names = _pmu_names(source, doubt.pmu.label, doubt.pmu.config.station)
    return names | {"check": doubt.kind, "since": doubt.since, "problem": doubt.text, "doubtful": True}


def _pmu_names(source: Input, label: str, station: str) -> Status:
    return {"input": source.settings.label, "id": source.settings.id, "pmu": label, "station": station}


def _input_status(condition: InputCondition, doubts: Sequence[Doubt], host_offset: int) -> Status:
    source, timing = condition.source, condition.source.timing
    is_heard = condition.is_heard
    flags = [fault.condition for fault in condition.newest.faults.values()] if is_heard else []
    pmus = source.config.pmus if source.config else ()
    return {
        "name": source.settings.label,
        "url": source.settings.addresses[0],
        "id": source.settings.id,
        "state": condition.state,
        "problem": condition.problem,
        "connected": source.is_connected,
        "paths_up": sum(path.is_used for path in source.paths),
        "stored_config": any(path.adapter.uses_stored_config for path in source.paths),
        "pmus": [{"id": pmu.id, "station": pmu.station} for pmu in pmus],
        "completeness": condition.completeness,
        **{state: condition.loss == state for state in LOSS_STATES},
        "received": source.received,
        "missing": timing.missing,
        "filled": timing.filled,
        "invalid": timing.invalid,
        "unsynchronised": timing.unsynchronised,
        "pmus_invalid": flags.count(Condition.INVALID),
        "pmus_unsynchronised": flags.count(Condition.UNSYNCHRONISED),
        "pmus_doubtful": len({doubt.pmu.identity for doubt in doubts}),
        "aligned": timing.window is not None,
        "late": timing.late,
        "early": timing.early,
        "duplicate": timing.duplicate,
        "redundant": source.copies.further_copies,
        "skipped": source.skipped + timing.discarded,
        "off_grid": source.off_grid,
        "rejected": source.counters.rejected,
        "crc_errors": source.counters.crc_errors,
        "junk_bytes": source.counters.junk_bytes,
        "connects": sum(path.connects for path in source.paths),
        "latency_seconds": (timing.typical_offset - host_offset) / 1e9 if is_heard else None,
        "clock_skew_seconds": (host_offset - min(timing.offsets)) / 1e9 if is_heard else None,
    }

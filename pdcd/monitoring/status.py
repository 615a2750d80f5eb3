"""Each input's counters, and its condition in words."""

import math
import struct
import time
from typing import NamedTuple

import numpy as np

from c37118 import Format, Stat, TimeQuality, describe_stat
from c37118.envelope import HEAD_SIZE, QUALITY_OFFSET
from c37118.timing import SECOND, describe_rate, slot_time
from pdcd.alignment.aligner import typical_offset
from pdcd.concentrator import Concentrator
from pdcd.inputs.input import Input
from pdcd.model.outgoing import is_impossible
from synchrod.metrics import Status
from synchrod.text import describe_duration, listing

DELIVERING = ("ok", "invalid", "unsynchronised", "off-grid", "other-rate", "skewed", "degraded")
_FAULTS = Stat.VALIDITY | Stat.SYNC_LOST
_SKEW_WORTH_TELLING = 2 * SECOND


class _Fault(NamedTuple):
    state: str  # the worse comes first in the alphabet
    problem: str


def _describe_lead(lead_ns: int) -> str:
    return f"{describe_duration(lead_ns / 1e9)} {'ahead' if lead_ns > 0 else 'behind'}"


def input_condition(concentrator: Concentrator, source: Input) -> tuple[str, str]:
    """One word for programs, and for people what is wrong (empty when nothing is)."""
    return _condition(concentrator, source, _newest_faults(source))


def _condition(concentrator: Concentrator, source: Input, faults: dict[int, _Fault]) -> tuple[str, str]:
    timing, config = source.timing, source.config
    is_doubted = source.settings.config_file and source.stored is None
    advice = "; it has signalled a change, so check its config_file and reload" if is_doubted else ""
    if not source.is_connected or config is None:
        reasons = (path.why_down or "its configuration describes no possible frame" for path in source.paths)
        return "down", "; ".join(dict.fromkeys(reasons)) + advice
    period = slot_time(timing.stride, concentrator.aligner.rate)
    if not timing.offsets or time.monotonic_ns() - timing.last_arrival > SECOND + 2 * period:
        complaint = next(
            (path.link.complaint for path in source.paths if path.link and path.link.complaint), ""
        )
        return "silent", f"connected, but {source.stamp_problem or complaint or 'no data is coming'}{advice}"
    if timing.lead:
        return "wrong-clock", f"connected, but its clock is {_describe_lead(timing.lead)}"
    offset = typical_offset(timing)
    if timing.window and concentrator.slots and (lag := offset - timing.window.offset) > timing.window.wait:
        return (
            "late",
            f"its frames come {describe_duration(lag / 1e9)} after the wait starts, and miss their slots",
        )
    if (
        len(faults) == len(config.pmus)
        and (worst := min(faults.values(), default=None))
        and worst.state != "upstream"
    ):
        return worst
    flagged = ""
    if faults:
        ids = listing([config.pmus[block].id for block in faults], 8)
        which = f"{len(faults)} of its {len(config.pmus)} PMUs ({ids}): " * (len(faults) < len(config.pmus))
        flagged = which + min(faults.values()).problem
    also = f"; {flagged}" if flagged else ""
    if source.stamp_problem:
        return "off-grid", source.stamp_problem + also
    if abs(skew := concentrator.host_offset - offset) > _SKEW_WORTH_TELLING:
        clock = f"its clock is {_describe_lead(skew)}, or this host's is wrong"
        return "skewed", f"connected, but {clock}; its data is used{also}"
    if config.rate != concentrator.aligner.rate:
        rates = f"it sends {describe_rate(config.rate)}, not {concentrator.aligner.rate}"
        return "other-rate", f"{rates}; only its frames that fall on a slot are used{also}"
    if flagged:
        return "degraded", flagged
    for path in source.paths:
        if path.link and path.link.collision:
            return "degraded", path.link.collision
        if path.is_flapping:
            return "degraded", "its publishers have different layouts, so some PMUs come and go"
        if not path.agrees:
            return (
                "degraded",
                f"its path {path.url} is not used: {path.why_down or 'it has another configuration'}",
            )
    return "ok", ""


def _newest_faults(source: Input) -> dict[int, _Fault]:
    """By block. It reads only a few bytes of each, since a status has thousands."""
    frame, offset, found = source.newest, HEAD_SIZE, {}
    if source.config is None or len(frame) != source.config.data_frame_size:
        return {}
    unlocked = Stat.SYNC_LOST if frame[QUALITY_OFFSET] & TimeQuality.CODE else 0
    for block, pmu in enumerate(source.config.pmus):
        stat, is_float = frame[offset] << 8 | unlocked, pmu.format & Format.FLOAT_PHASORS
        at = offset + 2 + len(pmu.phasors) * (8 if is_float else 4)
        if pmu.format & Format.FLOAT_FREQ:
            freq = struct.unpack_from(">f", frame, at)[0] + pmu.nominal * source.settings.freq_is_deviation
        else:
            freq = pmu.nominal + struct.unpack_from(">h", frame, at)[0] / 1000
        if stat & _FAULTS:
            state = "invalid" if stat & Stat.VALIDITY else "unsynchronised"
            found[block] = _Fault(state, f"it marks its data as {describe_stat(stat & _FAULTS)}")
        elif abs(freq - pmu.nominal) > 5 and is_impossible(np.array(freq)):
            found[block] = _Fault(
                "invalid", f"it marks {freq:g} Hz as good; it is idle, or needs freq_is_deviation"
            )
        elif math.isnan(freq) and is_float and math.isnan(struct.unpack_from(">f", frame, offset + 2)[0]):
            found[block] = _Fault("invalid", "it sends no values, and marks them as good")
        elif stat & Stat.MODIFIED:
            found[block] = _Fault(
                "upstream", "it marks its data as filled or computed, which the applications leave out"
            )
        offset += pmu.block_size
    return found


def input_status(concentrator: Concentrator, source: Input) -> Status:
    timing, host = source.timing, concentrator.host_offset
    faults = _newest_faults(source)
    state, problem = _condition(concentrator, source, faults)
    is_heard = state not in ("down", "silent")
    flags = [fault.state for fault in faults.values() if is_heard]
    return {
        "name": source.settings.label,
        "url": source.settings.url[0],
        "id": source.settings.id,
        "state": state,
        "problem": problem,
        "connected": source.is_connected,
        "paths_up": sum(path.agrees for path in source.paths),
        "stored_config": any(path.uses_stored for path in source.paths),
        "pmus": [
            {"id": pmu.id, "station": pmu.station} for pmu in (source.config.pmus if source.config else ())
        ],
        "received": source.received,
        "missing": timing.missing,
        "filled": timing.filled,
        "invalid": timing.invalid,
        "unsynchronised": timing.unsynchronised,
        "pmus_invalid": flags.count("invalid"),
        "pmus_unsynchronised": flags.count("unsynchronised"),
        "aligned": timing.window is not None,
        "late": timing.late,
        "early": timing.early,
        "duplicate": timing.duplicate,
        "redundant": source.copies,
        "skipped": source.skipped + timing.discarded,
        "off_grid": source.off_grid,
        "rejected": source.counters.rejected,
        "crc_errors": source.counters.crc_errors,
        "junk_bytes": source.counters.junk_bytes,
        "connects": sum(path.connects for path in source.paths),
        "latency_seconds": (typical_offset(timing) - host) / 1e9 if is_heard else None,
        "clock_skew_seconds": (host - min(timing.offsets)) / 1e9 if is_heard else None,
    }

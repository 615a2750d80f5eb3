"""Each input's counters, and its condition in words."""

import time
from statistics import median_low

from c37118 import Stat, TimeQuality, describe_stat
from c37118.envelope import HEAD_SIZE, QUALITY_OFFSET
from c37118.timing import SECOND, describe_rate, slot_time
from pdcd.aligner import Lane
from pdcd.concentrator import Concentrator, host_offset
from pdcd.inputs import Input
from pdcd.settings import Settings
from synchrod.metrics import Status
from synchrod.text import describe_duration

_FAULTS = Stat.VALIDITY | Stat.SYNC_LOST


def input_condition(concentrator: Concentrator, settings: Settings, index: int) -> tuple[str, str]:
    """One word for programs, and for people what is wrong (empty when nothing is)."""
    source, lane = concentrator.inputs[index], concentrator.aligner.lanes[index]
    if source.why_down or source.config is None:
        return "down", source.why_down
    period = slot_time(1, source.config.rate) if source.config.rate else 0
    if not lane.offsets or time.monotonic_ns() - lane.last_arrival > SECOND + 2 * period:
        return "silent", f"connected, but {source.stamp_problem or 'no data is coming'}"
    if lane.lead:
        direction = "ahead" if lane.lead > 0 else "behind"
        return "wrong-clock", f"connected, but its clock is {describe_duration(lane.lead / 1e9)} {direction}"
    lag = (median_low(lane.offsets) - concentrator.aligner.offset) / 1e9
    if concentrator.slots and lag > settings.pdc.wait_ms / 1000:
        return "late", f"its frames come {describe_duration(lag)} after the wait starts, and miss their slots"
    if faults := _stat_faults(source):
        word = "invalid" if faults & Stat.VALIDITY else "unsynchronised"
        return word, f"it marks its data as {describe_stat(faults)}"
    if source.stamp_problem:
        return "off-grid", source.stamp_problem
    if source.config.rate != settings.pdc.rate:
        rates = f"it sends {describe_rate(source.config.rate)}, not {settings.pdc.rate}"
        return "other-rate", f"{rates}; only its frames that fall on a slot are used"
    return "ok", ""


def _stat_faults(source: Input) -> int:
    """The fault bits of all blocks of the newest frame."""
    frame, faults, offset = source.newest, 0, HEAD_SIZE
    if source.config is None or len(frame) != source.config.data_frame_size:
        return 0
    for pmu in source.config.pmus:
        faults |= frame[offset] << 8 & _FAULTS
        offset += pmu.block_size
    return faults | (Stat.SYNC_LOST if frame[QUALITY_OFFSET] & TimeQuality.CODE else 0)


def input_status(concentrator: Concentrator, settings: Settings, index: int) -> Status:
    source, lane = concentrator.inputs[index], concentrator.aligner.lanes[index]
    state, problem = input_condition(concentrator, settings, index)
    latency, skew = _delays(lane) if state not in ("down", "silent") else (None, None)
    return {
        "name": source.settings.label,
        "url": source.settings.url,
        "id": source.settings.id,
        "state": state,
        "problem": problem,
        "connected": not source.why_down,
        "pmus": [
            {"id": pmu.id, "station": pmu.station} for pmu in (source.config.pmus if source.config else ())
        ],
        "received": source.received,
        "missing": int(concentrator.missing[index]),
        "filled": int(concentrator.filled[index]),
        "late": lane.late,
        "early": lane.early,
        "duplicate": lane.duplicate,
        "skipped": source.skipped + lane.discarded,
        "off_grid": source.off_grid,
        "rejected": source.counters.rejected,
        "crc_errors": source.counters.crc_errors,
        "junk_bytes": source.counters.junk_bytes,
        "connects": source.connects,
        "latency_seconds": latency,
        "clock_skew_seconds": skew,
    }


def _delays(lane: Lane) -> tuple[float, float]:
    host = host_offset()
    return (median_low(lane.offsets) - host) / 1e9, (host - min(lane.offsets)) / 1e9

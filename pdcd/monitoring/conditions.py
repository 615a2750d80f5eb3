"""An input's condition: one word for programs, and for people what is wrong.

An input can have several faults at once. They are looked for from the worst to the mildest, and the first
that is found gives the word. A loss of frames is told beside any other fault, because it may be the cause.
"""

import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

from c37118 import Config
from c37118.data_frames import read_stamp
from c37118.timing import SECOND, describe_rate, slot_time
from pdcd.concentrator import Concentrator
from pdcd.diagnosis.fleet import Doubt
from pdcd.inputs.input import Input
from pdcd.model.quality import Condition, Fault
from pdcd.monitoring.losses import LOSS_STATES, LossWatch
from pdcd.monitoring.newest_frames import Faults, NewestFrame, newest_frames
from synchrod.text import describe_duration, listing

_MILDER_THAN_A_LOSS = ("ok", "off-grid", "other-rate", "skewed", "degraded")
_DELIVERING = (*_MILDER_THAN_A_LOSS, *LOSS_STATES, "doubtful", "invalid", "unsynchronised")
_STATE_OF = {Condition.INVALID: "invalid", Condition.UNSYNCHRONISED: "unsynchronised"}
# So far from the host's clock, an input that is used is still named.
_MOST_AHEAD = SECOND // 4
_MOST_AHEAD_IN_A_BURST = 2 * SECOND
_MOST_BEHIND = 6 * SECOND
_INPUTS_AT_A_TIME = 25  # between two turns of the event loop
_IDS_SHOWN = 8
_DOUBTS_SHOWN = 3
_LONGEST_PAUSE = 3 * SECOND  # that is still part of a known loss of frames, and not yet silence

_LOSS_WATCHES: WeakKeyDictionary[Input, LossWatch] = WeakKeyDictionary()


class InputCondition(NamedTuple):
    """The state of one input. docs/metrics.md lists the words."""

    source: Input
    state: str
    problem: str  # empty when nothing is wrong
    newest: NewestFrame
    loss: str = ""  # one of `LOSS_STATES` while it keeps losing frames, even if `state` is a worse one
    completeness: float | None = None  # the share of its recent frames that came

    @property
    def is_delivering(self) -> bool:
        """Whether its frames reach their slots, good or not."""
        return self.state in _DELIVERING

    @property
    def is_heard(self) -> bool:
        """Whether frames are coming from it."""
        return self.state not in ("down", "silent")

    def with_doubts(self, doubts: Sequence[Doubt]) -> "InputCondition":
        """Return the condition with the doubts about its PMUs' values, which the log has had already."""
        if not (doubts and self.is_delivering):
            return self
        problems = [str(doubt) for doubt in doubts[:_DOUBTS_SHOWN]]
        if len(doubts) > _DOUBTS_SHOWN:
            problems.append(f"/status has {len(doubts) - _DOUBTS_SHOWN} more doubts")
        state = "doubtful" if self.state in (*_MILDER_THAN_A_LOSS, *LOSS_STATES) else self.state
        problems = [*problems, self.problem] if state == "doubtful" else [self.problem, *problems]
        return self._replace(state=state, problem="; also, ".join(filter(None, problems)))


def conditions(concentrator: Concentrator) -> Iterator[list[InputCondition]]:
    """Yield the inputs' conditions, a few at a time, so that the caller can let the event loop run."""
    inputs = concentrator.inputs
    for start in range(0, len(inputs), _INPUTS_AT_A_TIME):
        some = inputs[start : start + _INPUTS_AT_A_TIME]
        yield [
            _condition_of(concentrator, source, newest)
            for source, newest in zip(some, newest_frames(some), strict=True)
        ]


def sample_losses(inputs: Sequence[Input], now: int) -> None:
    """Show each input's counters to its watch for lost frames. Call this about once a second."""
    for source in inputs:
        config = source.config
        if config is None or not source.newest:
            continue
        watch = _LOSS_WATCHES.get(source)
        if watch is None:
            watch = _LOSS_WATCHES[source] = LossWatch()
        soc, fracsec, _ = read_stamp(source.newest)
        stamp_ns = soc * SECOND + fracsec * SECOND // config.time_base
        watch.sample(now, config.rate, stamp_ns, source.received, source.counters.crc_errors)


def _condition_of(concentrator: Concentrator, source: Input, newest: NewestFrame) -> InputCondition:
    watch = _LOSS_WATCHES.get(source) or LossWatch()
    loss = watch.loss
    state, problem = _state_of(concentrator, source, newest.faults, _LONGEST_PAUSE if loss else SECOND)
    if state == "down" or (state == "silent" and watch.is_idle(time.monotonic_ns())):
        return InputCondition(source, state, problem, newest, completeness=0.0)
    if loss is None:
        return InputCondition(source, state, problem, newest, completeness=watch.completeness)
    if state in _MILDER_THAN_A_LOSS:
        state = loss.state
        problems = [loss.problem, problem]
    else:
        problems = [problem, loss.problem]
    problem = "; also, ".join(text.removeprefix("connected, but ") for text in problems if text)
    return InputCondition(source, state, problem, newest, loss.state, watch.completeness)


def _state_of(concentrator: Concentrator, source: Input, faults: Faults, pause_ns: int) -> tuple[str, str]:
    """Return the state and the problem, apart from lost frames. A longer pause than `pause_ns` is silence."""
    if not source.is_connected or source.config is None:
        reasons = (path.why_down or "its configuration describes no possible frame" for path in source.paths)
        return "down", "; ".join(dict.fromkeys(reasons)) + _config_advice(source)
    return (
        _why_not_delivering(concentrator, source, pause_ns)
        or _fault_of_data(concentrator, source, source.config, faults)
        or _fault_of_paths(source)
        or ("ok", "")
    )


def _config_advice(source: Input) -> str:
    if source.settings.config_file and source.stored_config is None:
        return "; it has signalled a change, so check its config_file and reload"
    return ""


def _why_not_delivering(concentrator: Concentrator, source: Input, pause_ns: int) -> tuple[str, str] | None:
    timing = source.timing
    period = slot_time(timing.stride, concentrator.aligner.rate)
    if not timing.offsets or time.monotonic_ns() - timing.last_arrival > pause_ns + 2 * period:
        reasons = [
            source.stamp_problem,
            *(path.adapter.complaint for path in source.paths),
            "no data is coming",
        ]
        return "silent", f"connected, but {next(filter(None, reasons))}{_config_advice(source)}"
    if timing.jump and timing.jump.frames > 1:
        jump = _describe_lead(timing.pace - timing.jump.offset)
        return "wrong-clock", f"connected, but its time stamps have jumped, and are {jump}"
    if timing.lead:
        return "wrong-clock", f"connected, but its clock is {_describe_lead(timing.lead)}"
    if timing.window and concentrator.counters.sent:
        lag = timing.typical_offset - timing.window.offset
        if lag > timing.window.wait:
            how_late = describe_duration(lag / 1e9)
            return "late", f"its frames come {how_late} after the wait starts, and miss their slots"
    return None


def _fault_of_data(
    concentrator: Concentrator, source: Input, config: Config, faults: Faults
) -> tuple[str, str] | None:
    flagged = ""
    if faults:
        worst = _worst(list(faults.values()))
        flagged = worst.reason
        if len(faults) < len(config.pmus):
            ids = listing([config.pmus[block].id for block in faults], _IDS_SHOWN)
            flagged = f"{len(faults)} of its {len(config.pmus)} PMUs ({ids}): {worst.reason}"
        elif worst.condition in _STATE_OF:
            return _STATE_OF[worst.condition], worst.reason
    also = f"; {flagged}" if flagged else ""
    if source.stamp_problem:
        return "off-grid", source.stamp_problem + also
    skew = concentrator.host_offset - source.timing.typical_offset
    is_steady = source.timing.is_steady(source.timing.last_arrival)
    if not -_MOST_BEHIND <= skew <= (_MOST_AHEAD if is_steady else _MOST_AHEAD_IN_A_BURST):
        clock = f"its clock is {_describe_lead(skew)}, or this host's is wrong"
        return "skewed", f"connected, but {clock}; its data is used{also}"
    if config.rate != concentrator.aligner.rate:
        rates = f"it sends {describe_rate(config.rate)}, not {concentrator.aligner.rate}"
        return "other-rate", f"{rates}; only its frames that fall on a slot are used{also}"
    return ("degraded", flagged) if flagged else None


def _worst(faults: Sequence[Fault]) -> Fault:
    return min(faults, key=lambda fault: (fault.condition.value, fault.reason))


def _fault_of_paths(source: Input) -> tuple[str, str] | None:
    for path in source.paths:
        if path.adapter.warning:
            return "degraded", path.adapter.warning
        if not path.is_used:
            reason = path.why_down or "it has another configuration"
            return "degraded", f"its path {path.address} is not used: {reason}"
    return None


def _describe_lead(lead_ns: int) -> str:
    return f"{describe_duration(lead_ns / 1e9)} {'ahead' if lead_ns > 0 else 'behind'}"

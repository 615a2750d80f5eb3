"""Which inputs an output leaves out, so that one input's growth does not cost the others their consumers.

An output has two limits. The *link* must carry the data frames: each must fit its size field and a
datagram, and all must fit a serial line's speed. And a *CFG-2* must be able to describe the stream, or only
clients that ask for CFG-3 can use it.

When a limit is broken, the inputs that are most to blame are left out until the rest fits. An input's blame
is what it has grown by since the output first carried it. A newcomer is to blame for its whole size, and so
is a *giant*: an input with a PMU of hundreds of channels, beside far smaller PMUs.

The link's limit always holds. A large fleet may exceed a CFG-2 on purpose, so that limit holds only against
giants, or against a few inputs for the sake of a client that uses CFG-2.
"""

from bisect import bisect_left
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from pathlib import Path

from c37118 import Config, EncodeError, PmuConfig
from c37118.envelope import MAX_FRAME, MIN_FRAME
from c37118.net.endpoint import MAX_DATAGRAM, parse_endpoint
from pdcd.model.pmu import Pmu
from pdcd.model.signals import SignalList
from pdcd.outputs.left_out import LeftOutInputs
from pdcd.outputs.selection import Selection
from pdcd.settings import OutputSettings
from synchrod.links import OutputLinkSettings

_CFG2_OVERHEAD = MIN_FRAME + 8  # bytes, with TIME_BASE, NUM_PMU and DATA_RATE
_GIANT_SIZE = 4000  # bytes of CFG-2 for one PMU: 200 phasors
_GIANT_RATIO = 4  # to the output's smallest PMU
_FEW_INPUTS = 3  # or a tenth of all, if that is more
_SECOND_CHANCES = 16  # each costs a pass over the fleet
_INPUTS_NAMED = 3

_Inputs = Mapping[str, Sequence[PmuConfig]]  # each input's PMUs as they would be sent, by the input's name


class Capacity:
    """Fits one output's selection into its limits, each time that the output is planned."""

    def __init__(self) -> None:
        self._first_carried: dict[str, Sequence[PmuConfig]] = {}
        self._left_out = LeftOutInputs()

    def fit(
        self, selected: SignalList, settings: OutputSettings, state_dir: Path | None, has_cfg2_client: bool
    ) -> Selection:
        """Return the signals that fit, and a message that names the inputs left out, with the remedy.

        If leaving inputs out does not help, the signals are returned whole.
        """
        self._left_out.keep_in(state_dir, settings)
        inputs: dict[str, list[PmuConfig]] = {}
        for pmu in selected.pmus:
            inputs.setdefault(_input_of(pmu), []).append(pmu.config)
        rate = settings.rate or selected.rate

        link_problem = partial(_link_problem, settings, rate)
        beyond_link = self._to_leave_out(inputs, link_problem, _data_size)
        rest = _without(inputs, beyond_link)
        cfg2_problem = partial(_cfg2_problem, settings)
        beyond_cfg2 = self._to_leave_out(rest, cfg2_problem, _cfg2_size)
        if beyond_cfg2 and not self._is_cfg2_worth(beyond_cfg2, rest, has_cfg2_client):
            beyond_cfg2 = []

        carried = _without(rest, beyond_cfg2)
        self._first_carried = {name: self._first_carried.get(name, pmus) for name, pmus in carried.items()}
        self._left_out.update(inputs, [*beyond_link, *beyond_cfg2])
        if len(carried) == len(inputs):
            return Selection(selected, "")
        problems = []
        if beyond_link:
            problems.append(_message(beyond_link, link_problem(inputs)))
        if beyond_cfg2:
            advice = "If all clients ask for CFG-3, set cfg3 = true"
            problems.append(f"{_message(beyond_cfg2, cfg2_problem(rest))}. {advice}")
        pmus = [pmu for pmu in selected.pmus if _input_of(pmu) in carried]
        return Selection(SignalList(pmus, selected.rate, selected.stream_id), "; ".join(problems))

    def _to_leave_out(
        self,
        inputs: _Inputs,
        problem_of: Callable[[_Inputs], str],
        size_of: Callable[[Sequence[PmuConfig]], int],
    ) -> list[str]:
        """Return the inputs without which there is no problem, the worst first; never all of them."""
        if not inputs or not problem_of(inputs):
            return []
        giants = _giants(inputs)

        def blame(name: str) -> tuple[bool, int, int]:
            size = size_of(inputs[name])
            growth = size if name in giants else size - size_of(self._first_carried.get(name, ()))
            return name in self._left_out.names, growth, size

        def are_too_many(names: Sequence[str]) -> bool:
            return bool(problem_of({name: inputs[name] for name in names}))

        order = sorted(inputs, key=blame)
        fitting = bisect_left(range(len(order)), True, key=lambda last: are_too_many(order[: last + 1]))
        kept = order[:fitting]
        for name in order[fitting + 1 :][:_SECOND_CHANCES]:  # a smaller input may fit where a larger did not
            if not are_too_many([*kept, name]):
                kept.append(name)
        if not kept:
            return []
        left_out = set(order).difference(kept)
        return [name for name in reversed(order) if name in left_out]

    def _is_cfg2_worth(self, to_leave_out: Sequence[str], inputs: _Inputs, has_cfg2_client: bool) -> bool:
        """Return whether these inputs should give way to CFG-2, or are part of a fleet for CFG-3."""
        if _giants(inputs).issuperset(to_leave_out):
            return True
        is_cfg2_needed = has_cfg2_client or not self._left_out.names.isdisjoint(to_leave_out)
        return is_cfg2_needed and len(to_leave_out) <= max(_FEW_INPUTS, len(inputs) // 10)


def _input_of(pmu: Pmu) -> str:
    assert pmu.origin is not None  # only a recording's PMUs have none
    return f"input {pmu.origin.input_name}, ID {pmu.origin.stream_id}"


def _without(inputs: _Inputs, names: Collection[str]) -> _Inputs:
    left_out = set(names)
    return {name: pmus for name, pmus in inputs.items() if name not in left_out}


def _giants(inputs: _Inputs) -> set[str]:
    smallest = min(_cfg2_size([pmu]) for pmus in inputs.values() for pmu in pmus)
    least_size = max(_GIANT_SIZE, _GIANT_RATIO * smallest)
    return {name for name, pmus in inputs.items() if any(_cfg2_size([pmu]) > least_size for pmu in pmus)}


def _data_size(pmus: Sequence[PmuConfig]) -> int:
    """Return the bytes that these PMUs take in a data frame."""
    return sum(pmu.block_size for pmu in pmus)


def _cfg2_size(pmus: Sequence[PmuConfig]) -> int:
    """Return the bytes that they take in a CFG-2: 16 for each name, 4 for each unit, 30 for each PMU."""
    return sum(30 + 20 * (len(pmu.phasors) + len(pmu.analogs)) + 260 * len(pmu.digitals) for pmu in pmus)


def _link_problem(settings: OutputSettings, rate: int, inputs: _Inputs) -> str:
    """Return why the output's link cannot carry the data frames of these inputs, or nothing."""
    config = Config(settings.id, rate, [pmu for pmus in inputs.values() for pmu in pmus])
    try:
        settings.check_size(config)
    except EncodeError as error:
        return str(error)
    if isinstance(settings, OutputLinkSettings) and settings.baud_problem(config):
        return f"frames of {config.data_frame_size} bytes would be too much for the line's baud rate"
    return ""


def _cfg2_problem(settings: OutputSettings, inputs: _Inputs) -> str:
    """Return why no CFG-2 can describe these inputs, or nothing. An output may have no use for CFG-2."""
    if not isinstance(settings, OutputLinkSettings) or settings.cfg3:
        return ""
    size = _CFG2_OVERHEAD + sum(_cfg2_size(pmus) for pmus in inputs.values())
    limit = MAX_DATAGRAM if parse_endpoint(settings.url).is_datagram else MAX_FRAME
    return f"a CFG-2 would take {size} bytes and the limit is {limit}" if size > limit else ""


def _message(names: Sequence[str], cause: str) -> str:
    who = " and ".join(names[:_INPUTS_NAMED])
    if len(names) > _INPUTS_NAMED:
        who += f" and {len(names) - _INPUTS_NAMED} more"
    verb = "is" if len(names) == 1 else "are"
    return f"{who} {verb} left out, as {cause}. Choose fewer channels, or share the inputs out with pmus"

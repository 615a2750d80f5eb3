"""What an output's settings choose: its PMUs and channels, with their new names, IDs and format.

This is done once, when the output is planned. `stages/select.py` then takes those signals from each table.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from c37118 import Format
from pdcd.model.channels import Channels, channel_names
from pdcd.model.pmu import Pmu, Sharing
from pdcd.model.signals import SignalList
from pdcd.settings import OutputSettings, PmuChanges
from pdcd.stages.resample import is_untouched
from synchrod.text import unique_names

_FORMATS = {
    "float-polar": Format.FLOAT_POLAR,
    "float-rectangular": Format.FLOAT_POLAR & ~Format.POLAR,
    "integer-polar": Format.POLAR | Format.FLOAT_ANALOGS,  # CFG-2 has no agreed scale for integer analogs
    "integer-rectangular": Format.FLOAT_ANALOGS,
}
_PROBLEMS_SHOWN = 3
_IDS_SHOWN = 20


class Selection(NamedTuple):
    """What an output carries, and what is wrong with its settings."""

    signals: SignalList
    problem: str


def chosen_pmus(settings: OutputSettings, pmus: Sequence[Pmu]) -> list[Pmu]:
    """Return the PMUs that `pmus` lists, in that order. An input's ID stands for all its PMUs."""
    if settings.pmus is None:
        return list(pmus)
    by_own_id: dict[int, list[Pmu]] = {}
    by_stream_id: dict[int, list[Pmu]] = {}
    for pmu in pmus:
        by_own_id.setdefault(pmu.config.id, []).append(pmu)
        if pmu.origin:
            by_stream_id.setdefault(pmu.origin.stream_id, []).append(pmu)
    by_id = by_stream_id | by_own_id
    return list({pmu.identity: pmu for id in settings.pmus for pmu in by_id.get(id, ())}.values())


def chosen_signals(settings: OutputSettings, available: Sequence[Pmu], rate: int) -> Selection:
    """Return the signals that the output carries, before any change of rate."""
    chosen = chosen_pmus(settings, available)
    tables = {(table.id, table.input): table for table in settings.pmu}
    changes = [next((tables[key] for key in _keys_of(pmu) if key in tables), None) for pmu in chosen]
    shaped = [_shaped(pmu, own, settings) for pmu, own in zip(chosen, changes, strict=True)]
    labels = unique_names(str(pmu.config.id) for pmu in shaped)
    pmus = [
        replace(pmu, label=label, sharing=Sharing.NOTHING, rate=_own_rate(pmu, settings, rate))
        for pmu, label in zip(shaped, labels, strict=True)
    ]
    problems = [*_mistakes(settings, chosen, changes), *_shared_ids(pmus)]
    return Selection(SignalList(pmus, rate, settings.id), "; ".join(problems[:_PROBLEMS_SHOWN]))


def _own_rate(pmu: Pmu, settings: OutputSettings, rate: int) -> int:
    """Return the PMU's rate if the output's stream depends on it, and else the concentrator's `rate`.

    So an input that changes its rate gives the clients no needless change of layout.
    """
    return pmu.rate if is_untouched(pmu.rate, rate, settings.rate or rate) else rate


def _keys_of(pmu: Pmu) -> list[tuple[int, str | None]]:
    """Return the `id` and `input` of each `[[output.pmu]]` that would apply, the closer one first."""
    return [(pmu.config.id, pmu.origin.input_name if pmu.origin else None), (pmu.config.id, None)]


def _shaped(pmu: Pmu, changes: PmuChanges | None, settings: OutputSettings) -> Pmu:
    """Return the PMU as it is sent. Every scale of the input is applied, so that no client has to."""
    changes = changes or PmuChanges(id=pmu.config.id)
    names = channel_names(pmu.config)
    wanted = settings.channels if changes.channels is None else changes.channels
    places = Channels(*(_places(own_names, wanted) for own_names in names))
    pmu = pmu.with_channels(places)
    phasors = [
        replace(
            phasor,
            name=changes.names.get(names.phasors[place], phasor.name),
            scale=_phasor_scale(settings, phasor.is_current),
            angle_offset=0.0,
        )
        for place, phasor in zip(places.phasors, pmu.config.phasors, strict=True)
    ]
    analogs = [
        replace(analog, name=changes.names.get(names.analogs[place], analog.name), scale=1.0, offset=0.0)
        for place, analog in zip(places.analogs, pmu.config.analogs, strict=True)
    ]
    config = replace(
        pmu.config,
        id=changes.new_id or pmu.config.id,
        station=changes.station or pmu.config.station,
        format=_FORMATS[settings.format],
        phasors=phasors,
        analogs=analogs,
    )
    return replace(pmu, config=config)


def _places(names: Sequence[str], wanted: Sequence[str] | None) -> Sequence[int]:
    if wanted is None:
        return range(len(names))
    return [names.index(name) for name in dict.fromkeys(wanted) if name in names]


def _phasor_scale(settings: OutputSettings, is_current: bool) -> float:
    """Return volts or amperes per count. CFG-2 states a scale in steps of 1e-5, so it is rounded up."""
    if not settings.format.startswith("integer"):
        return 1.0
    largest = (settings.current_range if is_current else settings.voltage_range) or 0
    counts = 65535 if settings.format == "integer-polar" else 32767
    return math.ceil(largest / counts * 1e5) / 1e5


def _mistakes(
    settings: OutputSettings, chosen: Sequence[Pmu], changes: Sequence[PmuChanges | None]
) -> Iterator[str]:
    """Yield a message for each thing that the settings name, and that is not there."""
    for pmu, own in zip(chosen, changes, strict=True):
        if own and (lacking := _lacking([*(own.channels or ()), *own.names], [pmu])):
            yield f'PMU {pmu.config.id} has no channel "{lacking[0]}"'
    applicable = {key for pmu in chosen for key in _keys_of(pmu)}
    for id, input_name in dict.fromkeys((table.id, table.input) for table in settings.pmu):
        if (id, input_name) not in applicable:
            where = f' from the input "{input_name}"' if input_name else ""
            yield f"[[output.pmu]] changes nothing: this output has no PMU with block ID {id}{where}"
    known_ids = {pmu.config.id for pmu in chosen} | {pmu.origin.stream_id for pmu in chosen if pmu.origin}
    if unknown := [str(id) for id in settings.pmus or () if id not in known_ids]:
        yield f"no input has described PMU {', '.join(unknown[:_IDS_SHOWN])} yet, so it is left out"
    if chosen and settings.channels and (lacking := _lacking(settings.channels, chosen)):
        yield f'no PMU has a channel "{lacking[0]}"'


def _lacking(wanted: Sequence[str], pmus: Sequence[Pmu]) -> list[str]:
    known = {name for pmu in pmus for names in channel_names(pmu.config) for name in names}
    return [name for name in wanted if name not in known]


def _shared_ids(pmus: Sequence[Pmu]) -> Iterator[str]:
    if shared := [str(id) for id, count in Counter(pmu.config.id for pmu in pmus).items() if count > 1]:
        yield f"several PMUs share ID {', '.join(shared[:_IDS_SHOWN])}, which clients may confuse; see new_id"

"""`[[correction]]` and `[[computed]]` in words, for `pdcd check`."""

from collections.abc import Mapping

from c37118 import Config
from pdcd.model.pmu import InputDescription, pmus_of
from pdcd.model.signals import SignalList
from pdcd.settings import InputSettings, Settings
from pdcd.settings.adjustments import Adjustments, ComputedSettings, CorrectionSettings
from pdcd.stages.chain import adjustment_problems
from synchrod.times import format_time


def describe_adjustments(settings: Adjustments) -> list[str]:
    """Return a line for each correction and each computed phasor."""
    return [*map(_describe_correction, settings.correction), *map(_describe_computed, settings.computed)]


def _subject(entry: CorrectionSettings | ComputedSettings) -> str:
    return f'{entry.channel} at "{entry.station}"' if entry.station else entry.channel


def _describe_correction(entry: CorrectionSettings) -> str:
    steps = []
    if entry.source:
        steps.append(f"takes the values that were sent as {entry.source}")
    if entry.gain != 1:
        steps.append(f"is multiplied by {entry.gain:.9g}")
    if entry.angle_deg:
        steps.append(f"is turned by {entry.angle_deg:+.9g}°")
    line = f"correction: {_subject(entry)} {' and '.join(steps) or 'stays as it is'}"
    if "since" in entry.model_fields_set:
        line += f", from {format_time(entry.since)}"
    if "until" in entry.model_fields_set:
        line += f", until {format_time(entry.until)}"
    return line


def _describe_computed(entry: ComputedSettings) -> str:
    if entry.sum:
        return f"computed: {_subject(entry)} is {' + '.join(entry.parts)}"
    return f"computed: {_subject(entry)} is the {entry.operation} sequence of {', '.join(entry.parts)}"


def adjustment_doubts(settings: Settings, configs: Mapping[InputSettings, Config | None]) -> list[str]:
    """Return a warning for each entry that is probably not meant, given the last known configurations."""
    doubts = _lost_sources(settings)
    inputs = [InputDescription(entry.label, entry.id, configs[entry]) for entry in settings.input]
    signals = SignalList(
        [pmu for own in pmus_of(inputs, settings.pdc.rate) for pmu in own], settings.pdc.rate
    )
    if not all(configs.values()):
        return [*doubts, "the phasors' names can be checked only once pdcd has reached every input"]
    return doubts + adjustment_problems(settings, signals)


def _lost_sources(settings: Adjustments) -> list[str]:
    """Two phases are exchanged by two corrections. With only one, both channels carry the same phasor."""
    reassigned = {entry.channel.casefold() for entry in settings.correction if entry.source}
    return [
        f"{entry.channel} and {entry.source} will carry the same phasor; give {entry.source} a source too"
        for entry in settings.correction
        if entry.source and entry.source.casefold() not in reassigned
    ]

"""What a PMU's stream carries, and its reports as data frames."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from numpy.typing import NDArray

from c37118 import AnalogChannel, Component, Config, DigitalWord, PhasorChannel, PmuConfig
from c37118.data_codec import DataCodec
from pmud.pipeline import Pipeline, Reports
from pmud.ride_through import longest_step_ns
from pmud.sources.base import Group, SourceInfo
from pmud.triggers import Triggers, TriggerSettings

SEQUENCES = {
    "all": (Component.POSITIVE, Component.NEGATIVE, Component.ZERO),
    "positive": (Component.POSITIVE,),
    "none": (),
}
SEQUENCE_NAMES = {Component.POSITIVE: "pos", Component.NEGATIVE: "neg", Component.ZERO: "zero"}
_OTHERWISE_MODIFIED = 0x8000  # in a phasor's CFG-3 flags
_THIRD_TURN = np.exp(2j * np.pi / 3)


@cache
def _sequence_tables(
    groups: tuple[Group, ...], components: tuple[Component, ...]
) -> tuple[NDArray[np.intp], NDArray[np.complex128]]:
    turns = _THIRD_TURN ** np.outer(range(3), components) / 3  # a component's number is its order
    return np.array([group.phases for group in groups]), turns


def with_sequences(
    phasors: NDArray[np.complex128], groups: Sequence[Group], components: Sequence[Component]
) -> NDArray[np.complex128]:
    """Return the phasors, with columns added for these symmetrical components of each group."""
    if not groups or not components:
        return phasors
    columns, turns = _sequence_tables(tuple(groups), tuple(components))
    sequences = phasors.take(columns, axis=1) @ turns
    return np.concatenate([phasors, sequences.reshape(len(phasors), -1)], axis=1)


def phasor_channels(info: SourceInfo, components: Sequence[Component]) -> list[PhasorChannel]:
    """Return the stream's phasors, in the order of `with_sequences`: channels, then components."""
    phase_of = {
        index: Component(Component.A + place)
        for group in info.groups
        for place, index in enumerate(group.phases)
    }
    measured = [
        PhasorChannel(channel.name, channel.is_current, phase_of.get(index, Component.UNKNOWN))
        for index, channel in enumerate(info.channels)
        if channel.role == "phasor"
    ]
    taken = {channel.name for channel in measured}
    for group in info.groups:
        names = [f"{group.name}{component:d}" for component in components]
        if taken.intersection(names):  # meters call their phases V1, V2, V3
            names = [f"{group.name}.{SEQUENCE_NAMES[component]}" for component in components]
        taken.update(names)
        is_current = info.channels[group.phases[0]].is_current
        measured += [PhasorChannel(name, is_current, c) for name, c in zip(names, components, strict=True)]
    return measured


class Framer:
    """Holds the PMU's configuration, and encodes its reports as data frames.

    The format is floating-point polar with no scaling, which is the one that every client reads the same way.
    """

    def __init__(
        self,
        pipeline: Pipeline,
        id: int,
        station: str,
        sequences: str,
        triggers: Sequence[TriggerSettings] = (),
        classes: str = "",
    ) -> None:
        info, estimator = pipeline.info, pipeline.estimator
        self._groups = info.groups
        self._components = SEQUENCES[sequences]
        bits = [channel.name for channel in info.channels if channel.role == "digital"]
        words = [bits[first : first + 16] for first in range(0, len(bits), 16)]
        self._bit_values = np.zeros((len(bits), len(words)))
        for bit in range(len(bits)):
            self._bit_values[bit, bit // 16] = 1 << bit % 16
        flags = _OTHERWISE_MODIFIED if pipeline.is_modified else 0
        pmu = PmuConfig(
            id,
            station,
            [replace(channel, modifications=flags) for channel in phasor_channels(info, self._components)],
            [AnalogChannel(channel.name) for channel in info.channels if channel.role == "analog"],
            [DigitalWord(names, in_use=(1 << len(names)) - 1) for names in words],
            nominal=pipeline.nominal,
            service_class=classes[:1],  # the field holds one, so `pm` says P
            window_us=round((estimator.before + estimator.after + 1) / info.sample_rate * 1e6),
            group_delay_us=round(estimator.group_delay / info.sample_rate * 1e6),
        )
        self.config = Config(id, pipeline.rate, [pmu])
        self.triggers = Triggers(triggers, [phasor.name for phasor in pmu.phasors])
        if self.triggers.watches_frequency:
            pipeline.watch_for_steps()
            self.triggers.longest_step_ns = longest_step_ns(pipeline.estimator, pipeline.info.sample_rate)
        self._codec = DataCodec(self.config)

    def encode(self, reports: Reports) -> list[bytes]:
        """Return a data frame for each report. The triggers' bits are also set in `reports.stat`."""
        layout = self._codec.layout
        phasors = with_sequences(reports.phasors, self._groups, self._components)
        self.triggers.mark(reports._replace(phasors=phasors))
        values = np.empty((len(phasors), layout.width))
        values[:, layout.analog] = reports.analogs
        if self._bit_values.size:
            values[:, layout.digital] = (reports.digitals == 1) @ self._bit_values
        values[:, layout.magnitude] = np.abs(phasors)
        values[:, layout.angle] = np.angle(phasors)
        values[:, layout.stat.start] = reports.stat
        values[:, layout.freq.start] = reports.freq
        values[:, layout.rocof.start] = reports.rocof
        return self._codec.encode_rows(reports.times_ns.tolist(), reports.quality.tolist(), values)

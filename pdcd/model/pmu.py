"""One PMU among those of a table, and the PMUs that a list of inputs brings."""

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

from c37118 import Config, Format, PmuConfig
from pdcd.model.channels import ChannelIdentity, Channels, channel_identities
from synchrod.text import unique_names

#: An input's `freq_is_deviation`: all its PMUs, none, or those with these IDs.
AllOrSomePmus = bool | tuple[int, ...]


def is_among(pmu_id: int, pmus: AllOrSomePmus) -> bool:
    """Return whether the setting covers the PMU with this ID."""
    return pmus if isinstance(pmus, bool) else pmu_id in pmus


def as_floats(config: PmuConfig) -> PmuConfig:
    """Return the configuration with unscaled floats, which can hold any value."""
    is_scaled = any(phasor.scale != 1 or phasor.angle_offset for phasor in config.phasors)
    if config.format == Format.FLOAT_POLAR and not is_scaled and not config.analogs:
        return config  # the usual case, and a fleet has thousands of phasors
    return replace(
        config,
        format=Format.FLOAT_POLAR,
        phasors=[replace(phasor, scale=1.0, angle_offset=0.0) for phasor in config.phasors],
        analogs=[replace(analog, scale=1.0, offset=0.0) for analog in config.analogs],
    )


class Sharing(Enum):
    """What a PMU has in common with some other PMU of the fleet or the recording."""

    NOTHING = auto()
    ID = auto()
    ID_AND_STATION = auto()


class Origin(NamedTuple):
    """Where a live PMU's block comes from. An output that gives the PMU another ID does not change this."""

    input_name: str
    stream_id: int
    pmu_id: int
    repeat: int  # 0, unless the stream has several blocks with this ID


@dataclass(frozen=True)
class Pmu:
    """A PMU's configuration, with what pdcd needs to tell it from the others."""

    label: str  # starts the names of its signals: its ID, and `_2` if another PMU has that ID too
    config: PmuConfig
    rate: int  # its own, as on the wire
    origin: Origin | None = None  # None in a recording, where the label tells the PMUs apart
    freq_is_deviation: bool = False  # its float frequency still lacks the nominal one
    #: Its channels' identities, where `config` no longer has the channels as the source gave them.
    source_channels: Channels[ChannelIdentity] | None = None
    #: Labels follow the order of the inputs, which differs in an archive. So a correction must know of twins.
    sharing: Sharing = Sharing.NOTHING

    @property
    def identity(self) -> Hashable:
        """What stays the same while the PMU's channels, its place in a list and its rate change."""
        return self.origin or self.label

    @property
    def channels(self) -> Channels[ChannelIdentity]:
        """The identity of each channel of `config`."""
        return self.source_channels or channel_identities(self.config)

    def with_channels(self, places: Channels[int]) -> "Pmu":
        """Return the PMU with only the channels at these places, in this order."""
        config, identities = self.config, self.channels
        return replace(
            self,
            config=replace(
                config,
                phasors=[config.phasors[place] for place in places.phasors],
                analogs=[config.analogs[place] for place in places.analogs],
                digitals=[config.digitals[place] for place in places.digitals],
            ),
            source_channels=Channels(
                tuple(identities.phasors[place] for place in places.phasors),
                tuple(identities.analogs[place] for place in places.analogs),
                tuple(identities.digitals[place] for place in places.digitals),
            ),
        )


class InputDescription(NamedTuple):
    """What must be known of an input to give its frames a meaning."""

    name: str
    id: int
    config: Config | None  # None until the input has given one
    freq_is_deviation: AllOrSomePmus = False


def pmus_of(inputs: Sequence[InputDescription], rate: int) -> list[list[Pmu]]:
    """Return each input's PMUs, with labels that are unique among all of them.

    An input with no configuration has no PMUs yet, but reserves the label of its ID, so that the others'
    labels do not change when it answers. `rate` stands in for a stream that states none.
    """
    ids = [[pmu.id for pmu in entry.config.pmus] if entry.config else [entry.id] for entry in inputs]
    labels = iter(unique_names(str(id) for own_ids in ids for id in own_ids))
    by_input = [
        list(_labelled(entry, [next(labels) for _ in own_ids], rate))
        for entry, own_ids in zip(inputs, ids, strict=True)
    ]
    noted = iter(with_sharing([pmu for own in by_input for pmu in own]))
    return [[next(noted) for _ in own] for own in by_input]


def with_sharing(pmus: Sequence[Pmu]) -> list[Pmu]:
    """Return the PMUs, each with what it shares with another of them."""
    ids = Counter(pmu.config.id for pmu in pmus)
    stations = Counter((pmu.config.id, pmu.config.station.casefold()) for pmu in pmus)

    def noted(pmu: Pmu) -> Pmu:
        if stations[pmu.config.id, pmu.config.station.casefold()] > 1:
            return replace(pmu, sharing=Sharing.ID_AND_STATION)
        return replace(pmu, sharing=Sharing.ID) if ids[pmu.config.id] > 1 else pmu

    return list(map(noted, pmus))


def _labelled(entry: InputDescription, labels: Sequence[str], rate: int) -> Iterator[Pmu]:
    if entry.config is None:
        return
    seen: Counter[int] = Counter()
    for label, block in zip(labels, entry.config.pmus, strict=True):
        origin = Origin(entry.name, entry.config.id, block.id, seen[block.id])
        seen[block.id] += 1
        yield Pmu(
            label, block, entry.config.rate or rate, origin, is_among(block.id, entry.freq_is_deviation)
        )

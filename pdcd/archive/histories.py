"""Which blocks of an archive's streams are one PMU, across changes of configuration and of settings.

Each change of an input's name or configuration makes a new stream. An export must still give one set of
columns for each PMU. Two rules join the blocks:

1. Blocks with the same `Origin` (input, stream ID and PMU ID) are one PMU. If a stream has one ID twice,
   the stations tell those blocks apart.
2. Two origins with the same PMU ID and station are one PMU if no segment has both. An input was renamed.
"""

import logging
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from c37118 import AnalogChannel, DigitalWord, PhasorChannel, PmuConfig
from pdcd.archive.streams import RecordedStream
from pdcd.model.channels import ChannelIdentity, Channels, channel_identities
from pdcd.model.pmu import Origin, Pmu, as_floats
from synchrod.text import unique_names

log = logging.getLogger("pdcd")


@dataclass(eq=False)
class PmuHistory:
    """Where one PMU's blocks are in an archive."""

    label: str
    #: By the key of each stream that has the PMU, oldest first: the number of its block in that stream.
    blocks: dict[int, int] = field(default_factory=dict)
    origins: set[Origin] = field(default_factory=set)

    def within(self, keys: Collection[int]) -> "PmuHistory":
        """Return the part of the history that lies in these streams."""
        return replace(self, blocks={key: block for key, block in self.blocks.items() if key in keys})

    def as_pmu(self, streams: Mapping[int, RecordedStream]) -> Pmu:
        """Return a PMU that can hold all these blocks. It has their own format, if that never changed."""
        own_streams = [streams[key] for key in self.blocks]
        configs = [streams[key].config.pmus[block] for key, block in self.blocks.items()]
        newest = configs[-1]
        rate = own_streams[-1].config.rate
        is_unchanged = all(replace(config, change_count=newest.change_count) == newest for config in configs)
        if is_unchanged and not any(stream.freq_is_deviation for stream in own_streams):
            return Pmu(self.label, newest, rate)
        stations = dict.fromkeys(config.station for config in configs)
        if len(stations) > 1:
            log.warning(
                "PMU %s has had the stations %s, and goes by the last", self.label, ", ".join(stations)
            )
        return _with_every_channel(self.label, configs, rate)


def _with_every_channel(label: str, configs: Sequence[PmuConfig], rate: int) -> Pmu:
    """Return a PMU with every channel that any of the configurations has, as unscaled floats."""
    phasors: dict[ChannelIdentity, PhasorChannel] = {}
    analogs: dict[ChannelIdentity, AnalogChannel] = {}
    digitals: dict[ChannelIdentity, DigitalWord] = {}
    for config in configs:
        identities = channel_identities(config)
        phasors.update(zip(identities.phasors, config.phasors, strict=True))
        analogs.update(zip(identities.analogs, config.analogs, strict=True))
        digitals.update(zip(identities.digitals, config.digitals, strict=True))
    merged = as_floats(
        replace(
            configs[-1],
            phasors=list(phasors.values()),
            analogs=list(analogs.values()),
            digitals=list(digitals.values()),
        )
    )
    return Pmu(label, merged, rate, source_channels=Channels(tuple(phasors), tuple(analogs), tuple(digitals)))


def trace_histories(
    streams: Mapping[int, RecordedStream], segments: Iterable[Collection[int]]
) -> list[PmuHistory]:
    """Return each PMU's history, in the order of first appearance. `segments` gives each one's keys."""
    origins_by_key = _origins(streams)
    keys_in_order: dict[int, None] = {}  # an ordered set
    segments_with: defaultdict[Origin, set[int]] = defaultdict(set)
    for number, keys in enumerate(segments):
        for key in keys:
            keys_in_order[key] = None
            for origin in origins_by_key[key]:
                segments_with[origin].add(number)

    def never_meet(origin: Origin, history: PmuHistory) -> bool:
        return all(segments_with[origin].isdisjoint(segments_with[other]) for other in history.origins)

    histories: list[PmuHistory] = []
    by_origin: dict[Origin, PmuHistory] = {}
    by_id_and_station: defaultdict[tuple[int, str], list[PmuHistory]] = defaultdict(list)
    for key in keys_in_order:
        for block, (origin, pmu) in enumerate(
            zip(origins_by_key[key], streams[key].config.pmus, strict=True)
        ):
            if origin not in by_origin:
                namesakes = by_id_and_station[pmu.id, pmu.station]
                history = next((namesake for namesake in namesakes if never_meet(origin, namesake)), None)
                if history is None:
                    history = PmuHistory(str(pmu.id))
                    namesakes.append(history)
                    histories.append(history)
                history.origins.add(origin)
                by_origin[origin] = history
            by_origin[origin].blocks[key] = block
    labels = unique_names(history.label for history in histories)
    return [replace(history, label=label) for history, label in zip(histories, labels, strict=True)]


def _origins(streams: Mapping[int, RecordedStream]) -> dict[int, list[Origin]]:
    """Return the origin of each block of each stream.

    Blocks that share an ID are numbered by their stations, over the whole archive. So a block keeps its
    origin when the block before it is removed.
    """
    shared_ids = {
        (stream.input, stream.config.id, pmu_id)
        for stream in streams.values()
        for pmu_id, count in Counter(pmu.id for pmu in stream.config.pmus).items()
        if count > 1
    }
    # For each shared ID: the number of the first, second, ... block of each station.
    repeats: dict[tuple[str, int, int], dict[tuple[str, int], int]] = {source: {} for source in shared_ids}
    origins: dict[int, list[Origin]] = {key: [] for key in streams}
    for key, stream in streams.items():
        seen: Counter[tuple[int, str]] = Counter()
        for pmu in stream.config.pmus:
            source = (stream.input, stream.config.id, pmu.id)
            repeat = 0
            if source in shared_ids:
                numbers = repeats[source]
                repeat = numbers.setdefault((pmu.station, seen[pmu.id, pmu.station]), len(numbers))
                seen[pmu.id, pmu.station] += 1
            origins[key].append(Origin(*source, repeat))
    return origins

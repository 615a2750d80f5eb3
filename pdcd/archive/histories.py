"""Which blocks of an archive's streams are one PMU, across changes of configuration and of settings."""

import logging
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from c37118 import Format
from pdcd.archive.streams import RecordedStream
from pdcd.model.channels import ChannelIdentity, Channels, channel_identities
from pdcd.model.pmu import Pmu
from synchrod.text import unique_names

log = logging.getLogger("pdcd")

#: The input, its ID, the block's ID; if that repeats, its station and count.
Origin = tuple[str, int, int, str, int]


@dataclass(eq=False)
class History:
    """One PMU's blocks: by the key of each stream that has one, its place there."""

    label: str = ""
    places: dict[int, int] = field(default_factory=dict)
    origins: set[Origin] = field(default_factory=set)

    def within(self, keys: Collection[int]) -> "History":
        return replace(self, places={key: place for key, place in self.places.items() if key in keys})

    def member(self, streams: Mapping[int, RecordedStream]) -> Pmu:
        """Its one configuration as it is; or every channel that any has had, as plain floats."""
        versions = [streams[key].config.pmus[place] for key, place in self.places.items()]
        newest, rate = versions[-1], streams[list(self.places)[-1]].config.rate
        is_adjusted = any(streams[key].freq_is_deviation for key in self.places)
        if not is_adjusted and all(
            replace(pmu, change_count=newest.change_count) == newest for pmu in versions
        ):
            return Pmu(self.label, newest, rate)
        if len(stations := dict.fromkeys(pmu.station for pmu in versions)) > 1:
            log.warning(
                "PMU %s has had the stations %s, and goes by the last", self.label, ", ".join(stations)
            )
        kinds: list[dict[ChannelIdentity, Any]] = [{}, {}, {}]
        for pmu in versions:
            for kind, identities, own in zip(
                kinds, channel_identities(pmu), (pmu.phasors, pmu.analogs, pmu.digitals), strict=True
            ):
                kind.update(zip(identities, own, strict=True))
        config = replace(
            newest,
            format=Format.FLOAT_POLAR,
            phasors=[replace(phasor, scale=1.0, angle_offset=0.0) for phasor in kinds[0].values()],
            analogs=[replace(analog, scale=1.0, offset=0.0) for analog in kinds[1].values()],
            digitals=list(kinds[2].values()),
        )
        return Pmu(self.label, config, rate, source_channels=Channels(*map(tuple, kinds)))


def trace_histories(
    streams: Mapping[int, RecordedStream], segments: Iterable[Collection[int]]
) -> list[History]:
    """Two inputs are one PMU if they have its ID and station, and are never in the same segment."""
    repeated = {
        (stream.input, stream.config.id, id)
        for stream in streams.values()
        for id, count in Counter(pmu.id for pmu in stream.config.pmus).items()
        if count > 1
    }
    origins: dict[int, list[Origin]] = {}
    together: dict[Origin, set[int]] = {}
    for number, keys in enumerate(segments):
        for key in keys:
            origins[key] = origins.get(key) or _origins(streams[key], repeated)
            for origin in origins[key]:
                together.setdefault(origin, set()).add(number)

    by_origin: dict[Origin, History] = {}
    by_name: dict[tuple[int, str], list[History]] = {}
    for key, own in origins.items():
        for place, (origin, pmu) in enumerate(zip(own, streams[key].config.pmus, strict=True)):
            if origin not in by_origin:
                alike = by_name.setdefault((pmu.id, pmu.station), [])
                apart = (
                    h for h in alike if not any(together[origin] & together[other] for other in h.origins)
                )
                by_origin[origin] = history = next(apart, History(str(pmu.id)))
                alike += [history] * (not history.origins)
                history.origins.add(origin)
            by_origin[origin].places[key] = place
    histories = list(dict.fromkeys(by_origin.values()))
    labels = unique_names(history.label for history in histories)
    return [replace(history, label=label) for history, label in zip(histories, labels, strict=True)]


def _origins(stream: RecordedStream, repeated: Collection[tuple[str, int, int]]) -> list[Origin]:
    seen: Counter[tuple[int, str]] = Counter()
    found = []
    for pmu in stream.config.pmus:
        block = (stream.input, stream.config.id, pmu.id)
        station = pmu.station * (block in repeated)
        found.append((*block, station, seen[pmu.id, station]))
        seen[pmu.id, station] += 1
    return found

"""Judges each input's newest frame for the status, with the same stage that judges the stream."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from c37118.data_frames import read_stamps
from c37118.layout import Layout
from pdcd.inputs.input import Input
from pdcd.model import quality
from pdcd.model.pmu import Pmu
from pdcd.model.signals import SignalList
from pdcd.model.table import BlockTiming, PhasorTable
from pdcd.stages.check import Check

#: For each block of an input's newest frame that is not good, by its place in the frame: why.
Faults = dict[int, quality.Fault]


class _Judge:
    """Judges frames of one layout, as the rows of one table."""

    def __init__(self, layout: Layout, freq_is_deviation: bool) -> None:
        pmus = [Pmu(str(n), config, 1, None, freq_is_deviation) for n, config in enumerate(layout.pmus)]
        self._signals = SignalList(pmus, 1)
        self._check = Check()
        self._check.configure(self._signals)

    def faults(self, layout: Layout, frames: Sequence[bytes]) -> list[Faults]:
        joined, count = b"".join(frames), len(frames)
        time_quality = read_stamps(np.frombuffer(joined, np.uint8).reshape(count, -1)).time_quality
        table = PhasorTable(
            self._signals,
            np.arange(count),
            layout.decode(joined, count),
            np.ones((count, len(layout.pmus)), bool),
            time_quality,
            block_timing=BlockTiming(time_quality[:, np.newaxis]),
        )
        sent = table.stats
        judged = self._check.process(table).stats
        freq = table.values[:, self._signals.freq]
        found: list[Faults] = [{} for _ in frames]
        for row, block in np.argwhere(~quality.is_good(judged)).tolist():
            place = (row, block)
            found[row][block] = quality.explain(int(sent[place]), int(judged[place]), float(freq[place]))
        return found


_JUDGES: WeakKeyDictionary[Layout, dict[bool, _Judge]] = WeakKeyDictionary()


def newest_faults(inputs: Sequence[Input]) -> list[Faults]:
    """Return the faults of each input. Like inputs are judged together, since a status can have thousands."""
    alike: dict[tuple[Layout, bool], list[Input]] = {}
    for source in inputs:
        if source.config and len(source.newest) == source.config.data_frame_size:
            alike.setdefault((source.layout, source.settings.freq_is_deviation), []).append(source)
    found: dict[Input, Faults] = {}
    for (layout, freq_is_deviation), group in alike.items():
        judges = _JUDGES.setdefault(layout, {})
        if freq_is_deviation not in judges:
            judges[freq_is_deviation] = _Judge(layout, freq_is_deviation)
        faults = judges[freq_is_deviation].faults(layout, [source.newest for source in group])
        found.update(zip(group, faults, strict=True))
    return [found.get(source, {}) for source in inputs]

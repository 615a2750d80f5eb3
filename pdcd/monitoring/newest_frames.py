"""Judges each input's newest frame for the status, with the same stage that judges the stream."""

from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from c37118.data_frames import read_stamps
from c37118.layout import Layout
from pdcd.inputs.input import Input
from pdcd.model import quality
from pdcd.model.pmu import Pmu, is_among
from pdcd.model.signals import SignalList
from pdcd.model.table import BlockTiming, PhasorTable
from pdcd.stages.check import Check

#: For each block of an input's newest frame that is not good, by its place in the frame: why.
Faults = dict[int, quality.Fault]


class NewestFrame(NamedTuple):
    """What an input's newest frame shows."""

    faults: Faults
    frequencies: Sequence[float]  # Hz, by block; NaN in an invalid block, and none if there is no frame


class _Judge:
    """Judges frames of one layout, as the rows of one table."""

    def __init__(self, layout: Layout, deviations: Sequence[bool]) -> None:
        pmus = [Pmu(str(n), config, 1, None, deviations[n]) for n, config in enumerate(layout.pmus)]
        self._signals = SignalList(pmus, 1)
        self._check = Check()
        self._check.configure(self._signals)

    def verdicts(self, layout: Layout, inputs: Sequence[Input]) -> list[NewestFrame]:
        joined, count = b"".join(source.newest for source in inputs), len(inputs)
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
        table = self._check.process(table)
        frequencies = np.where(quality.is_invalid(table.stats), np.nan, table.values[:, self._signals.freq])
        judged = quality.with_missing_values(table)
        found = [NewestFrame({}, own) for own in frequencies.tolist()]
        for row, block in np.argwhere(~quality.is_good(judged)).tolist():
            config = inputs[row].config  # a shared layout has another device's names
            assert config is not None
            values = table.values[row, self._signals.columns_of([block])]
            found[row].faults[block] = quality.explain(
                int(sent[row, block]), int(judged[row, block]), config.pmus[block], values
            )
        return found


_JUDGES: WeakKeyDictionary[Layout, dict[tuple[bool, ...], _Judge]] = WeakKeyDictionary()


def newest_frames(inputs: Sequence[Input]) -> list[NewestFrame]:
    """Return the verdict on each input. Like inputs are judged together, as a status can have thousands."""
    alike: dict[tuple[Layout, tuple[bool, ...]], list[Input]] = {}
    for source in inputs:
        if source.config and len(source.newest) == source.config.data_frame_size:
            deviations = tuple(
                is_among(pmu.id, source.settings.freq_is_deviation) for pmu in source.config.pmus
            )
            alike.setdefault((source.layout, deviations), []).append(source)
    found: dict[Input, NewestFrame] = {}
    for (layout, deviations), group in alike.items():
        judges = _JUDGES.setdefault(layout, {})
        if deviations not in judges:
            judges[deviations] = _Judge(layout, deviations)
        found.update(zip(group, judges[deviations].verdicts(layout, group), strict=True))
    return [found.get(source, NewestFrame({}, ())) for source in inputs]

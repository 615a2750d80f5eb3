"""Takes a recording through the stages that an output's values go through, so that the two agree."""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from c37118.timing import slot_time
from pdcd.model import quality
from pdcd.model.choice import choose_pmus
from pdcd.model.historian import USUAL_CELLS, Historian, Request
from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable
from pdcd.settings.adjustments import Adjustments
from pdcd.stages.adjusting import MarkAdjusted
from pdcd.stages.chain import Chain, adjusting_stages, unknown_pmus

log = logging.getLogger("pdcd")

_PROBLEMS_SHOWN = 10


def widened(request: Request, adjustments: Adjustments) -> Request:
    """Return the request for all that the adjustments may need, beside what the user has chosen."""
    if adjustments.joins_pmus:
        return replace(request, pmus=(), channels=())
    if adjustments.correction or adjustments.computed:
        return replace(request, channels=())
    return request


class StagedHistorian(Historian):
    """Corrects and computes, takes the chosen signals, and marks the blocks.

    `recorded` must have been opened with the `widened` request.
    """

    def __init__(self, recorded: Historian, request: Request, adjustments: Adjustments) -> None:
        self._recorded = recorded
        self._is_for_applications = request.for_applications
        stages = adjusting_stages(adjustments)
        self._stages = Chain(stages if request.for_applications else [*stages, MarkAdjusted()])
        signals = adjusted = self._stages.configure(recorded.signals)
        problems = [problem for stage in stages for problem in stage.problems]
        if not request.pmus:
            problems += unknown_pmus(adjustments, adjusted)
        for problem in problems[:_PROBLEMS_SHOWN]:
            log.warning("%s: %s", recorded.path, problem)

        self._columns = None
        if widened(request, adjustments) != request:
            signals = SignalList(
                choose_pmus(adjusted.pmus, request).values(), signals.rate, signals.stream_id
            )
            self._columns = signals.map_from(adjusted)
        range_ns = (slot_time(recorded.first_slot, signals.rate), slot_time(recorded.end_slot, signals.rate))
        super().__init__(recorded.path, signals, range_ns)
        self.is_dated = recorded.is_dated
        self.most_rows = recorded.most_rows

    def tables(self, cells: int = USUAL_CELLS) -> Iterator[PhasorTable]:
        """Yield the range. `cells` counts the values of all signals that are read."""
        for table in map(self._process, self._recorded.tables(cells)):
            if len(table):
                yield table
            del table  # so that two are never held at once

    def running_slots(self) -> range:
        """Return those of the recording."""
        return self._recorded.running_slots()

    def _process(self, table: PhasorTable) -> PhasorTable:
        table = self._stages.process(table)
        if self._columns is not None:
            table = table.columns(self.signals, self._columns)
            table = table.rows(np.asarray(table.present.any(axis=1)))
        if not self._is_for_applications:
            table.stats = quality.with_missing_values(table)
        return table

"""Which stages a live table goes through, and in what order.

    decoded slot -> measurement stages -> the applications
                           |
                           +-> output stages -> select -> resample -> an output's adapter

Each feed makes its own instances. `select` and `resample` follow an output's own settings, and
`outputs/shape.py` makes them.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Self

from pdcd.model.signals import SignalList, UnknownSignal
from pdcd.model.stage import Stage
from pdcd.model.table import PhasorTable
from pdcd.settings import Settings
from pdcd.settings.adjustments import Adjustments, id_of
from pdcd.stages.adjusting import AdjustingStage, MarkAdjusted, named_pmu
from pdcd.stages.check import Check
from pdcd.stages.compute import Compute
from pdcd.stages.correct import Correct
from pdcd.stages.fill import Fill
from pdcd.stages.mark_picked import MarkPicked
from synchrod.text import listing


def measurement_stages(settings: Settings) -> list[Stage]:
    """Return the stages that settle what was measured, for the outputs and the applications alike.

    To interpolate across a gap, the block after the gap passes through these stages early, and then again in
    its own slot. So these stages must not remember earlier rows.
    """
    return [Check(), *adjusting_stages(settings)]


def adjusting_stages(settings: Adjustments) -> list[AdjustingStage]:
    """Return the stages of `[[correction]]` and `[[computed]]`, as far as the settings have any."""
    stages: list[AdjustingStage] = []
    if settings.correction:
        stages.append(Correct(settings.correction))
    if settings.computed:
        stages.append(Compute(settings.computed))
    return stages


def unknown_pmus(settings: Adjustments, signals: SignalList) -> list[str]:
    """Return a problem if corrections or computed phasors are for PMUs that the signals lack."""
    absent = []
    for entries in (settings.correction, settings.computed):
        for entry in entries:
            with suppress(UnknownSignal):  # its stage says so
                if named_pmu(signals, entry.channel, entry.station) is None:
                    absent.append(
                        f"{id_of(entry.channel)}" + (f' at "{entry.station}"' if entry.station else "")
                    )
    labels = list(dict.fromkeys(absent))
    if not labels:
        return []
    return [f"there is no PMU {listing(labels, 8)}, so its [[correction]] or [[computed]] does nothing"]


def adjustment_problems(settings: Adjustments, signals: SignalList) -> list[str]:
    """Return why some corrections or computed phasors do nothing, given the signals of all PMUs."""
    stages = adjusting_stages(settings)
    Chain(stages).configure(signals)
    return [*(problem for stage in stages for problem in stage.problems), *unknown_pmus(settings, signals)]


def output_stages(settings: Settings) -> list[Stage]:
    """Return the further stages that only the outputs and the page get. They see every slot, in order."""
    return [Fill(settings.fill), MarkPicked(), MarkAdjusted()]


class Chain(Stage):
    """Several stages as one."""

    def __init__(self, stages: Sequence[Stage]) -> None:
        self._stages = stages

    def configure(self, signals: SignalList) -> SignalList:
        """Configure each stage for the signals of the one before."""
        for stage in self._stages:
            signals = stage.configure(signals)
        return signals

    def process(self, table: PhasorTable) -> PhasorTable:
        """Pass the table through each stage in turn."""
        for stage in self._stages:
            table = stage.process(table)
        return table

    def take_over(self, earlier: Self) -> None:
        """Let each stage take over from an earlier stage of its own class, the first from the first."""
        unclaimed = list(earlier._stages)
        for stage in self._stages:
            predecessor = next((each for each in unclaimed if type(each) is type(stage)), None)
            if predecessor:
                unclaimed.remove(predecessor)
                stage.take_over(predecessor)

"""What the stages `Correct` and `Compute` share, and the stage that marks their blocks."""

from collections.abc import Sequence

from pdcd.model import quality
from pdcd.model.pmu import Sharing
from pdcd.model.signals import SignalList, UnknownSignal
from pdcd.model.stage import Stage
from pdcd.model.table import PhasorTable
from pdcd.settings.adjustments import id_of


class AdjustingStage(Stage):
    """Changes or adds phasors, and notes their blocks in `PhasorTable.is_adjusted`.

    An entry of the settings whose PMUs are not among the signals is skipped, since a feed may have only
    some PMUs. After `configure`, `problems` says which other entries are skipped, and why.
    """

    problems: Sequence[str] = ()


def named_pmu(signals: SignalList, channel: str, station: str | None) -> int | None:
    """Return the number of the PMU with the channel's ID and this station, or None if the signals lack it.

    Raises UnknownSignal if another PMU fits too, whether or not it is among these signals.
    """
    for number in signals.numbers_with_id(id_of(channel)):
        pmu = signals.pmus[number]
        if station and station.casefold() != pmu.config.station.casefold():
            continue
        if pmu.sharing is Sharing.ID_AND_STATION:
            raise UnknownSignal(
                f"several PMUs have the ID {pmu.config.id} and one station; rename one device"
            )
        if pmu.sharing is Sharing.ID and not station:
            raise UnknownSignal(
                f'several PMUs have the ID {pmu.config.id}; say which, as in station = "{pmu.config.station}"'
            )
        return number
    return None


class MarkAdjusted(Stage):
    """Sets STAT bit 9 in each block with a corrected or computed phasor, for outputs and exports.

    The applications come before this stage, and so take such a block as a measurement. So does filling.
    """

    def process(self, table: PhasorTable) -> PhasorTable:
        """Mark the blocks, in place."""
        if table.is_adjusted is not None:
            stats = table.stats
            table.stats = quality.as_modified(stats, table.is_adjusted & ~quality.is_only_absent(stats))
        return table

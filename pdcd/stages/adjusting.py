"""What the stages `Correct` and `Compute` share, and the stage that marks their blocks."""

from collections.abc import Sequence

from pdcd.model import quality
from pdcd.model.stage import Stage
from pdcd.model.table import PhasorTable


class AdjustingStage(Stage):
    """Changes or adds phasors, and notes their blocks in `PhasorTable.is_adjusted`.

    An entry of the settings whose PMUs are not among the signals is skipped, since a feed may have only
    some PMUs. After `configure`, `problems` says which other entries are skipped, and why.
    """

    problems: Sequence[str] = ()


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

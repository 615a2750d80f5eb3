"""The STAT words of virtual PMUs. All have bit 9, because their values are computed and not measured."""

import numpy as np

from c37118 import Stat
from pdcd.model import quality
from pdcd.model.arrays import Integers, Mask
from pdcd.model.table import PhasorTable

COMPUTED = Stat.MODIFIED
#: A channel is missing, or the values rest on old, weak or contradicted data.
DOUBTFUL = Stat.MODIFIED | Stat.ERROR
ABSENT = Stat.MODIFIED | Stat.ABSENT
#: Added to one of the above if the angles are not against UTC.
UNSYNCHRONISED = Stat.SYNC_LOST


def has_time_flaw(stats: Integers) -> Mask:
    """Return which blocks are unsynchronised or sorted by arrival: those that `use_unsynchronised` admits."""
    return ~quality.is_good(stats & ~(Stat.VALIDITY | Stat.MODIFIED))


def used_unsynchronised(table: PhasorTable) -> Mask:
    """Return, by row and PMU, the blocks with such a flaw in a table that has been through `only_good`."""
    return has_time_flaw(np.nan_to_num(table.values[:, table.signals.stat]).astype(np.int64))

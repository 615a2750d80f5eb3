"""The STAT words of virtual PMUs. All have bit 9, because their values are computed and not measured."""

from c37118 import Stat

COMPUTED = Stat.MODIFIED
#: A channel is missing, or the values rest on old, weak or contradicted data.
DOUBTFUL = Stat.MODIFIED | Stat.ERROR
ABSENT = Stat.MODIFIED | Stat.ABSENT
#: Added to one of the above if the angles are not against UTC.
UNSYNCHRONISED = Stat.SYNC_LOST

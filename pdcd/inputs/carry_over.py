"""What becomes of an input's waiting frames when its configuration changes.

An input can be another PDC with many PMUs. When one of them changes, the blocks of the others still mean
what they did, and must not be lost.
"""

from collections.abc import Callable
from dataclasses import replace

from c37118 import Config, PmuConfig
from c37118.data_frames import block_mover


def carry_over(old: Config, new: Config) -> Callable[[bytes], bytes]:
    """Return a function that brings a frame into the new layout. A PMU that has changed is absent in it."""
    unclaimed: dict[PmuConfig, list[int]] = {}
    for number, pmu in enumerate(old.pmus):
        unclaimed.setdefault(_meaning(pmu), []).append(number)
    sources = []
    for pmu in new.pmus:
        alike = unclaimed.get(_meaning(pmu))
        sources.append(alike.pop(0) if alike else None)
    return block_mover(old, new, sources)


def _meaning(pmu: PmuConfig) -> PmuConfig:
    """A PMU that has only restarted may count a change, though its blocks read as before."""
    return replace(pmu, change_count=0)

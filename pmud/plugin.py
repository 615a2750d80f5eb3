"""The public interface for adding a kind of source. See docs/hardware.md."""

from pmud.clocks.base import ClockState
from pmud.sources.arrival import ArrivalTimes
from pmud.sources.base import Block, Channel, Group, Mark, Pulse, Source, SourceError, SourceInfo
from pmud.sources.settings import SourceSettings

__all__ = [
    "ArrivalTimes",
    "Block",
    "Channel",
    "ClockState",
    "Group",
    "Mark",
    "Pulse",
    "Source",
    "SourceError",
    "SourceInfo",
    "SourceSettings",
]

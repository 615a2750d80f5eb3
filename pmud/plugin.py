"""The public interface for adding a kind of source. docs/hardware.md has a whole example.

Subclass `SourceSettings`, and name the subclass in your package's `synchrod.sources` entry points. Its
`preview` returns a `SourceInfo`, which lists each `Channel` and each three-phase `Group`. Its `open` returns
a `Source`, whose `read` returns one `Block` of samples after another, or raises `SourceError`.

The blocks must also say when their samples were taken. There are three ways:

- The device knows nothing of time. Give each block a `Mark` from `ArrivalTimes`. That alone never gives lock,
  so the user wires a PPS to a spare channel and sets `[clock] pps_channel`.
- The device captures the PPS itself. Set `has_pulses`, and give a `Pulse` for each edge. Give marks as well,
  because they tell which second a pulse begins.
- The device has its own synchronised clock. Set `has_own_time`, give marks in UTC, and say in a `ClockState`
  how good that clock is.
"""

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

"""The two kinds of evidence about when samples were taken: time marks and PPS pulses."""

from typing import NamedTuple


class Mark(NamedTuple):
    """A time mark: the time at which one point in the stream of samples was taken.

    The time is by the host's clock, unless the source's `SourceInfo` has `has_own_time`. Nothing is measured
    before the first mark. A source whose sample rate is not exact should give a mark at least once a second.
    """

    sample: float  # a sample number, as in `Block.first`; it may lie between samples
    time_ns: int  # since 1970
    error_ns: float = 0.0  # the bound on the error of `time_ns`, without the clock's own error against UTC


class Pulse(NamedTuple):
    """The place of a PPS edge in the stream of samples.

    A true pulse says that a second began there, but not which second. A source passes on every edge that it
    sees: pmud rejects the false ones.
    """

    sample: float  # a sample number, as in `Block.first`; it may lie between samples
    error_ns: float  # the bound on the error of that place
    known_at: int = 0  # the sample number by which the edge had been found; it is not used earlier

"""What the tests found."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

from pmud.compliance.rig import Setup
from pmud.estimators.base import Floats


class Family(Enum):
    """The kinds of test in the standard. Each value heads a column in a comparison of estimators."""

    STEADY = "Steady"
    HARMONICS = "Harmonics"
    OUT_OF_BAND = "Out of band"
    MODULATION = "Modulation"
    RAMP = "Ramp"
    STEPS = "Steps"
    LATENCY = "Latency"


class Curve(NamedTuple):
    """One line of a plot. `y` is not finite where there was no result."""

    name: str
    x: Floats
    y: Floats


class Plot(NamedTuple):
    """The curves behind one check, for the HTML report."""

    x_label: str
    y_label: str
    curves: Sequence[Curve]
    bound: float | None = None  # a limit, drawn as a level line
    logarithmic: bool = True


@dataclass(frozen=True)
class Check:
    """One quantity's worst value in one test.

    `worst` is infinite if a report was missing or flagged, or if the error never settled.
    """

    test: str
    quantity: str
    unit: str
    worst: float
    limit: float | None
    at: str  # the condition that gave it
    plot: Plot | None = None
    note: str = ""
    signal: str = ""  # what the test applies, in words
    family: Family | None = None  # None beyond the standard

    @property
    def passed(self) -> bool:
        """Whether the worst value is within the limit. A check with no limit passes."""
        return self.limit is None or self.worst <= self.limit

    @property
    def share(self) -> float | None:
        """The worst value divided by the limit, or None if there is no limit."""
        return None if self.limit is None else self.worst / self.limit


@dataclass(frozen=True)
class Result:
    """All the checks of one estimator against one class, with the estimator's window and cost."""

    setup: Setup
    service_class: str
    checks: Sequence[Check]
    extras: Sequence[Check]  # beyond the standard, with no part in the verdict
    window: float  # s
    look_ahead: float  # s
    cost_us: float  # for each channel and report

    @property
    def failures(self) -> list[Check]:
        """The checks that exceed their limits."""
        return [check for check in self.checks if not check.passed]

    @property
    def passed(self) -> bool:
        """Whether every check of the standard is within its limit."""
        return not self.failures

"""A test that varies one quantity from point to point, and keeps each point's worst errors."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pmud.compliance.limits import Limits
from pmud.compliance.results import Check, Curve, Family, Plot
from pmud.compliance.rig import Rig
from pmud.compliance.signals import Signal

QUANTITIES = (("TVE", "%"), ("FE", "Hz"), ("RFE", "Hz/s"))
#: A callback for a progress bar. It takes the share of a test that has just been done.
Advance = Callable[[float], None]


class Point(NamedTuple):
    """One signal of a sweep, observed for `seconds`. It is plotted at `x`, on the curve named `series`."""

    x: float
    signal: Signal
    seconds: float
    series: str = ""


@dataclass(frozen=True)
class Sweep:
    """A test made of points that are all judged against the same limits."""

    name: str
    x_label: str
    at: str  # a format for x
    points: Sequence[Point]
    limits: Limits = field(default_factory=Limits)
    unrounded: Limits = field(default_factory=Limits)  # the formulas behind rounded limits
    signal: str = ""
    family: Family | None = None

    def run(self, rig: Rig, advance: Advance, stop_at_failure: bool = False) -> list[Check]:
        """Return a check for each error that has a limit; for all three, if none has."""
        worst: dict[str, dict[float, np.ndarray]] = defaultdict(dict)
        limits = [np.inf if limit is None else limit for limit in self.limits]
        for x, signal, seconds, series in self.points:
            errors = np.max(rig.run(signal, 0.0, seconds).errors, axis=1)
            worst[series][x] = np.maximum(errors, worst[series].get(x, 0.0))
            advance(1 / len(self.points))
            if stop_at_failure and (errors > limits).any():
                break
        has_limits = self.limits != Limits()
        checks = []
        for column, limit in enumerate(self.limits):
            if has_limits and limit is None:
                continue
            curves = [_curve(series, errors_at, column) for series, errors_at in worst.items()]
            unrounded = self.unrounded[column]
            checks.append(judge_curves(self.name, column, curves, limit, self.x_label, self.at, unrounded))
        return checks


def _curve(series: str, errors_at: dict[float, np.ndarray], column: int) -> Curve:
    places = sorted(errors_at)
    return Curve(series, np.array(places, float), np.array([errors_at[x][column] for x in places]))


def judge_curves(
    test: str,
    column: int,
    curves: Sequence[Curve],
    limit: float | None,
    x_label: str,
    at: str,
    unrounded: float | None = None,
) -> Check:
    """Return the check of one error, from the highest point of its curves.

    `column` is its place in `QUANTITIES`, and `at` a format for the x of that point. A note says so if the
    `unrounded` limit would give the other verdict.
    """
    note = ""
    quantity, unit = QUANTITIES[column]
    curve = max(curves, key=lambda curve: curve.y.max())
    worst = float(curve.y.max())
    if limit is not None and unrounded is not None and (worst <= limit) != (worst <= unrounded):
        note = (
            f"Lies between the standard's rounded limit and its formula, which gives {unrounded:.3g} {unit}."
        )
    if worst == np.inf:
        note = f"{note} A report was missing, or flagged in STAT.".strip()
    where = ", ".join(filter(None, [at.format(curve.x[curve.y.argmax()]), curve.name]))
    return Check(
        test, quantity, unit, worst, limit, where, Plot(x_label, f"{quantity}, {unit}", curves, limit), note
    )

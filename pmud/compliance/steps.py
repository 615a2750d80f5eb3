"""The step tests, by equivalent-time sampling.

A response to a step lasts only a few reports, too few to measure its shape. So the step is repeated, each
time a little later between two reporting instants. The reports of all runs, placed by their time from the
step, give one curve with a point every millisecond or closer.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from pmud.compliance.limits import Requirements
from pmud.compliance.results import Check, Curve, Family, Plot
from pmud.compliance.rig import Rig, Trace
from pmud.compliance.signals import Signal, step
from pmud.compliance.sweeps import QUANTITIES, Advance
from pmud.estimators.base import Complexes, Floats

_RESOLUTION = 0.001  # s
_LEAST_REPEATS = 10
_TIME_LABEL = "Time from the step, ms"


@dataclass(frozen=True)
class Steps:
    """A test of steps in magnitude or in angle, one for each of `ends`."""

    name: str
    requirements: Requirements
    ends: Mapping[str, complex]  # the phasor after each step
    stepped: Callable[[Complexes], Floats]  # the part of a phasor that moves
    family: Family = Family.STEPS

    @property
    def signal(self) -> str:
        """The sizes of the steps, in words."""
        return f"{' and '.join(self.ends)} on all phases at once, at the nominal frequency."

    def run(self, rig: Rig, advance: Advance, stop_at_failure: bool = False) -> list[Check]:
        """Return the response times of TVE, FE and RFE, then the delay time and the overshoot."""
        traces = {}
        for name, after in self.ends.items():
            traces[name] = _merged(rig, after)
            advance(1 / len(self.ends))
        return [*(self._response(traces, column) for column in range(len(QUANTITIES))), *self._shape(traces)]

    def _response(self, traces: Mapping[str, Trace], column: int) -> Check:
        quantity, unit = QUANTITIES[column]
        bound = self.requirements.steady[column]
        assert bound is not None
        curves = [Curve(name, 1000 * trace.time, trace.errors[column]) for name, trace in traces.items()]
        worst, at = max((response_time(curve.x, curve.y, bound), curve.name) for curve in curves)
        limit = 1000 * self.requirements.response_times[column]
        plot = Plot(_TIME_LABEL, f"{quantity}, {unit}", curves, bound)
        note = ""
        if math.isinf(worst):
            note = f"It does not settle within {bound:g} {unit}, or a report was flagged."
        return Check(self.name, f"{quantity} response", "ms", worst, limit, at, plot, note)

    def _shape(self, traces: Mapping[str, Trace]) -> list[Check]:
        """Return the delay time and the overshoot of the worst phase."""
        delays = []
        curves = []
        for name, trace in traces.items():
            phases = [
                _progress(trace.time, self.stepped(phasor), self.requirements.rate)
                for phasor in trace.phasors.T
            ]
            delays += [(_delay(1000 * trace.time, progress), name) for progress in phases]
            curves.append(Curve(name, 1000 * trace.time, max(phases, key=_overshoot)))
        delay, slowest = max(delays)
        overshoot, highest = max((_overshoot(curve.y), curve.name) for curve in curves)
        plot = Plot(_TIME_LABEL, "Share of the step, %", curves, logarithmic=False)
        return [
            Check(self.name, "Delay", "ms", delay, 1000 * self.requirements.delay_time, slowest),
            Check(self.name, "Overshoot", "%", overshoot, self.requirements.overshoot, highest, plot),
        ]


def _merged(rig: Rig, after: complex) -> Trace:
    """Return many runs, each with the step a little later, as one trace against the time from the step."""
    rate = rig.setup.rate
    repeats = max(_LEAST_REPEATS, math.ceil(1 / (rate * _RESOLUTION)))
    runs = []
    for moment in np.arange(repeats) / (repeats * rate):
        trace = rig.run(
            Signal(step(moment, after), has_step=True),
            moment - rig.after - 2 / rate,
            moment + rig.before + 2 / rate,
        )
        runs.append(trace._replace(time=trace.time - moment))
    merged = Trace(*map(np.concatenate, zip(*runs, strict=True)))
    return merged.only(merged.time.argsort())


def response_time(time: Floats, error: Floats, bound: float) -> float:
    """Return the time from the error's first rise above `bound` to its last return, in the unit of `time`.

    It is infinite if the error is above the bound at either end, or if a report is missing.
    """
    outside = np.flatnonzero(error > bound)
    if not len(outside):
        return 0.0
    if outside[0] == 0 or outside[-1] == len(error) - 1 or np.isinf(error).any():
        return math.inf
    return _crossing(time, error, outside[-1], bound) - _crossing(time, error, outside[0] - 1, bound)


def _crossing(time: Floats, values: Floats, row: int, level: float) -> float:
    """Return the time at which the values pass `level`, between this row and the next."""
    return float(
        time[row] + (time[row + 1] - time[row]) * (level - values[row]) / (values[row + 1] - values[row])
    )


def _progress(time: Floats, values: Floats, rate: int) -> Floats:
    """Return how far the values have come, in per cent of the measured step."""
    initial = values[time < time[0] + 1 / rate].mean()
    final = values[time > time[-1] - 1 / rate].mean()
    progress: Floats = 100 * (values - initial) / (final - initial)
    return progress


def _delay(time: Floats, progress: Floats) -> float:
    """Return the time between the step and the half-way point; the furthest, if there are several."""
    rows = np.flatnonzero(np.diff(progress >= 50))
    if np.isnan(progress).any() or not len(rows):
        return math.inf
    return max(abs(_crossing(time, progress, row, 50)) for row in rows.tolist())


def _overshoot(progress: Floats) -> float:
    return math.inf if np.isnan(progress).any() else float(max(progress.max() - 100, -progress.min()))

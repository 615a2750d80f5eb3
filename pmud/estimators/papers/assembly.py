"""Runs a recipe as an estimator.

The recipe gives a phasor for each channel, and a frequency for each channel and each group's positive
sequence. Each phasor is then corrected for the filter's gain, and carried to the report's instant, with the
frequency that suits it best: its group's, else its own, else the report's.

The papers say nothing of dead channels, noise or frequencies out of range. So `p` runs beside each of them as
a witness: it decides which signal gives the report's frequency, and whether a report can be trusted.
"""

import numpy as np
from numpy.typing import NDArray

from c37118 import Stat
from pmud.estimators import class_p
from pmud.estimators.base import FROM_NOTHING, FROM_SEQUENCE, Complexes, Estimates, Floats, Integers, Task
from pmud.estimators.catalogue import Choice
from pmud.estimators.jit import warm_up
from pmud.estimators.papers.mix import Mix
from pmud.estimators.papers.recipe import DEVIATIONS, Gain, Recipe, Timeline

_REPORTS_AT_ONCE = 32  # bounds the memory that a long stencil takes
_LEAST_GAIN = 0.5  # the reach ends where the phasor stage passes less
_WIDEST_REACH = 12.0  # Hz from nominal to which a wide filter's frequency may ripple
_MOST_BENT = 0.02  # rad that ROCOF may add to a predicted angle; more comes from its ripple, or from a step
_LEAST_IN_ORDER = 0.5  # positive sequence over largest phase, for a group to have one frequency


class Assembly:
    """The estimator that a recipe and its options make."""

    def __init__(self, recipe: Recipe, choice: Choice, task: Task) -> None:
        self._recipe = recipe
        self._choice = choice
        self._task = task
        self._timeline = timeline = Timeline.of(recipe, choice)
        self._witness = class_p.build(task)
        self._witness_column = min(timeline.column, timeline.after - self._witness.after)
        self.before = max(timeline.before, self._witness.before - self._witness_column)
        self.after = timeline.after
        self.step_window = (self.before, self.after)
        self.group_delay = timeline.after - timeline.column
        is_weak = np.abs(Gain.of(recipe.phasor.front).direct) < _LEAST_GAIN
        self._reach = np.abs(DEVIATIONS[is_weak]).min(initial=_WIDEST_REACH)

        channels = len(task.skews)
        self._skews = np.array(task.skews)
        self._mix = Mix(task)
        self._is_current = np.isin(np.arange(channels), task.currents)
        warm_up(self, channels)

    def estimate(self, samples: Floats, centres: Integers, offsets: Floats) -> Estimates:
        """Return the estimates at `centres + offsets`, worked out a few reports at a time."""
        with np.errstate(all="ignore"):  # silence and missing samples give NaN, which is flagged
            parts = [
                self._estimate(
                    samples, centres[at : at + _REPORTS_AT_ONCE], offsets[at : at + _REPORTS_AT_ONCE]
                )
                for at in range(0, len(centres), _REPORTS_AT_ONCE)
            ]
        return parts[0] if len(parts) == 1 else Estimates(*map(np.concatenate, zip(*parts, strict=True)))

    def _estimate(self, samples: Floats, centres: Integers, offsets: Floats) -> Estimates:
        witnessed, sources, strong = self._witness.survey(samples, centres + self._witness_column, offsets)
        columns = centres + self._timeline.column
        terms = self._recipe.phasor.terms(samples, columns)
        deviations, rocof = self._timeline.frequency.rates(samples, columns, terms, self._mix)

        rows = np.arange(len(centres))
        channels = len(samples)
        reference = np.where(sources == FROM_SEQUENCE, channels, np.maximum(sources, 0))
        drivers = rows[:, np.newaxis], self._drivers(witnessed.phasors, strong, reference)
        has_none = sources == FROM_NOTHING
        speeds, ramps = (
            np.where(strong | ~has_none[:, np.newaxis], r[drivers], 0) for r in (deviations, rocof)
        )
        lead = offsets / self._task.sample_rate
        phasors = self._carried(terms[..., 0], speeds, ramps, lead)
        ramp = np.where(has_none, np.nan, rocof[rows, reference])
        deviation = deviations[rows, reference] + ramp * lead

        validity = witnessed.validity
        is_missing = ~np.isfinite(phasors)
        is_flawed = is_missing | (strong & (np.abs(deviations[:, :channels]) > self._reach))
        if self._choice.causal:
            is_flawed |= np.pi * np.abs(ramps) * (self.group_delay / self._task.sample_rate) ** 2 > _MOST_BENT
        validity[(validity == 0) & (is_flawed.any(axis=1) | ~np.isfinite(deviation))] = Stat.ERROR
        furthest = np.fmax(np.abs(deviation), np.abs(witnessed.freq - self._task.nominal))
        validity[furthest > self._reach] = Stat.UNUSABLE
        is_absent = is_missing.all(axis=1) | (validity == Stat.ABSENT)
        validity[is_absent] = Stat.ABSENT
        deviation[is_absent] = ramp[is_absent] = np.nan
        phasors[is_missing | is_absent[:, np.newaxis]] = complex(np.nan, np.nan)
        return Estimates(phasors, self._task.nominal + deviation, ramp, validity)

    def _drivers(self, witnessed: Complexes, strong: NDArray[np.bool_], reference: Integers) -> Integers:
        """Return for each channel the mix whose frequency corrects its gain and carries its angle."""
        channels = strong.shape[1]
        drivers = np.where(strong, np.arange(channels), reference[:, np.newaxis])
        sizes = np.abs(self._mix(witnessed[..., np.newaxis])[..., 0])
        for place, phases in enumerate(self._mix.groups, channels):
            is_in_order = sizes[:, place] > _LEAST_IN_ORDER * sizes[:, phases].max(axis=1)
            is_whole = strong[:, phases].all(axis=1) & is_in_order
            drivers[np.ix_(is_whole, phases)] = place
        if self._choice.causal in ("voltage", "current"):
            eligible = strong & (self._is_current == (self._choice.causal == "current"))
            first = np.take_along_axis(drivers, eligible.argmax(axis=1)[:, np.newaxis], axis=1)
            drivers = np.where(eligible.any(axis=1, keepdims=True), first, drivers)
        return drivers

    def _carried(self, phasors: Complexes, deviations: Floats, rocof: Floats, lead: Floats) -> Complexes:
        """Return the phasors with the gain divided out, carried from the stage's column to the instant."""
        recipe, choice, timeline = self._recipe, self._choice, self._timeline
        if recipe.gain:
            phasors = recipe.gain.undo(phasors, deviations.clip(-self._reach, self._reach))
        lag = -timeline.column / self._task.sample_rate
        short = lead[:, np.newaxis] - self._skews
        turns = self._task.nominal * (lag + short) + deviations * short
        if choice.causal:
            # The paper overlooks that the frequency is older than the phasor.
            age = 0 if choice.paper else timeline.frequency.lag / self._task.sample_rate
            turns += (deviations + rocof * (age + lag / 2)) * lag
        elif recipe.refers_to_start and choice.tag == "centre":
            turns += deviations * lag
        carried: Complexes = phasors * np.exp(2j * np.pi * turns)
        return carried

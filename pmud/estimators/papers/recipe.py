"""An estimator as a choice of parts, and where in time those parts then lie."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pmud.estimators.base import Complexes, Floats
from pmud.estimators.catalogue import Choice
from pmud.estimators.papers.frequency import FrequencyStage
from pmud.estimators.papers.stage import Fir, PhasorStage, Sampling

#: Hz from nominal at which gains are tabulated.
DEVIATIONS = np.linspace(-8, 8, 3201)
_P_LOOK_AHEAD = 1.9  # cycles; the rest of the two allowed is left for computing and sending


@dataclass(frozen=True)
class Gain:
    """A phasor stage's gain for a phasor, and for its conjugate (the image), at each of `DEVIATIONS`."""

    direct: Complexes | Floats
    image: Complexes | None = None

    @classmethod
    def of(cls, stage: Fir, with_image: bool = False) -> "Gain":
        """Return the gain that a filter's taps give. The image is neglected unless `with_image` is set."""
        low, high = stage.sampling.nominal + DEVIATIONS[0], stage.sampling.nominal + DEVIATIONS[-1]
        image = stage.response(-high, -low, len(DEVIATIONS))[::-1] if with_image else None
        return cls(stage.response(low, high, len(DEVIATIONS)), image)

    def undo(self, phasors: Complexes, deviations: Floats) -> Complexes:
        """Return the true phasors for measured ones, whose frequencies are `deviations` Hz from nominal."""
        direct = np.interp(deviations, DEVIATIONS, self.direct)
        image = np.zeros(1) if self.image is None else np.interp(deviations, DEVIATIONS, self.image)
        undone: Complexes = (direct.conj() * phasors - image * phasors.conj()) / (
            abs(direct) ** 2 - abs(image) ** 2
        )
        return undone


@dataclass(frozen=True)
class Recipe:
    """The parts of one estimator."""

    phasor: PhasorStage
    frequency: FrequencyStage
    gain: Gain | None = None  # is divided out at the measured frequency
    refers_to_start: bool = False  # its own frequency carries the angle back to the window's first sample


RecipeMaker = Callable[[Sampling, Choice], Recipe]


def in_time_for_p(sampling: Sampling, stage: FrequencyStage) -> FrequencyStage:
    """Return a frequency stage that looks no further ahead than class P's latency allows."""
    return stage.within(math.floor(_P_LOOK_AHEAD * sampling.cycle))


@dataclass(frozen=True)
class Timeline:
    """Where a recipe's parts lie, in samples from a report's time stamp."""

    frequency: FrequencyStage  # the recipe's, moved back if the stamp is at the window's end
    column: int  # the instant that the phasor stage describes
    before: int  # samples that either stage needs before the stamp
    after: int  # and after it

    @classmethod
    def of(cls, recipe: Recipe, choice: Choice) -> "Timeline":
        """Return the timeline for a stamp at the start, centre or end of the phasor stage's window."""
        phasor, frequency = recipe.phasor, recipe.frequency
        column = 0
        if choice.tag == "end":
            frequency = frequency.within(phasor.after)
            column = -phasor.after
        elif choice.tag == "start" or recipe.refers_to_start:
            column = phasor.before
        before, after = max(phasor.before, frequency.before), max(phasor.after, frequency.after)
        return cls(frequency, column, before - column, after + column)

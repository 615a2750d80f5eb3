"""The estimators of four papers, each put together from a window, a phasor stage and a frequency stage.

A phasor stage (`stage`, `filters`, `spectral`, `whitening`) turns a window of samples into a phasor, and
perhaps its derivatives. A frequency stage (`frequency`) turns those into frequency and ROCOF. A `Recipe`
names one of each, and every author's module has a recipe for each of that paper's estimators. `Assembly` runs
a recipe, and adds what a live PMU needs and the papers leave out.
"""

from dataclasses import replace

from pmud.estimators.base import Estimator, Task
from pmud.estimators.catalogue import Choice
from pmud.estimators.papers import aalam, barchi, macii, paolone
from pmud.estimators.papers.assembly import Assembly
from pmud.estimators.papers.frequency import named_frequency_stage
from pmud.estimators.papers.recipe import Recipe, Timeline
from pmud.estimators.papers.stage import Sampling

_RECIPES = barchi.RECIPES | paolone.RECIPES | macii.RECIPES | aalam.RECIPES


def build(choice: Choice, task: Task) -> Estimator:
    """Return the chosen estimator, built for a task and compiled."""
    sampling = Sampling(task.nominal, task.rate, task.sample_rate, bool(task.groups))
    return Assembly(_recipe(choice, sampling), choice, task)


def look_ahead(choice: Choice, nominal: int, rate: int) -> float:
    """Return the seconds needed after a report's instant, on three phases at 128 samples per cycle."""
    sampling = Sampling(nominal, rate, 128 * nominal)
    return Timeline.of(_recipe(choice, sampling), choice).after / sampling.sample_rate


def _recipe(choice: Choice, sampling: Sampling) -> Recipe:
    recipe = _RECIPES[choice.name](sampling, choice)
    if choice.frequency:
        return replace(recipe, frequency=named_frequency_stage(choice.frequency, recipe.phasor, sampling))
    return recipe

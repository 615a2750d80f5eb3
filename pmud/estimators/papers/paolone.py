"""M. Paolone, A. Borghetti and C. A. Nucci, a synchrophasor algorithm for distribution networks, 2011.

Its zero crossing of the rebuilt tone adds nothing to the interpolated phase. What it gains comes from
the delay between the PPS edge and the samples, over which every estimator here carries its angle.
"""

from pmud.estimators.catalogue import Choice
from pmud.estimators.papers.frequency import own
from pmud.estimators.papers.recipe import Recipe, RecipeMaker
from pmud.estimators.papers.spectral import Interpolated
from pmud.estimators.papers.stage import Sampling


def _paolone(sampling: Sampling, choice: Choice) -> Recipe:
    stage = (
        Interpolated(sampling, "hann", 4)
        if choice.paper
        else Interpolated(sampling, "hann", 3, image_passes=2)
    )
    return Recipe(stage, own(sampling, stage), refers_to_start=choice.paper)


RECIPES: dict[str, RecipeMaker] = {"paolone": _paolone}

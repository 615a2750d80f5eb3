"""D. Macii and others, "Single-cycle P Class phasor estimation based on harmonics whitening ...", 2024.

The paper leaves the Kalman filter's model to a reference, so `tw-tkf` is a reconstruction.
"""

from typing import Literal

from pmud.estimators.catalogue import Choice
from pmud.estimators.papers.frequency import FromTerms
from pmud.estimators.papers.recipe import Recipe, RecipeMaker
from pmud.estimators.papers.stage import Sampling
from pmud.estimators.papers.whitening import Whitened

#: In cycles: the instant, and ten records spread over a cycle.
PAPER_RECORDS = (0.0, *((place - 4.5) / 10 for place in range(10)))
# WTWLS needs the whole cycle's average against harmonics, and has the look-ahead to spare.
_WORKING_RECORDS = {"wtwls": PAPER_RECORDS[1:], "wi-twls": (-0.2, -0.1, 0.0, 0.1, 0.2)}


def _whitened(sampling: Sampling, choice: Choice) -> Recipe:
    method: Literal["wtwls", "wi-twls"] = "wtwls" if choice.name == "wtwls" else "wi-twls"
    if choice.paper:
        stage = Whitened(sampling, method, centred=False, offsets=PAPER_RECORDS, coherent=False)
    else:
        stage = Whitened(sampling, method, centred=True, offsets=_WORKING_RECORDS[method], without_dc=True)
    return Recipe(stage, FromTerms(stage))


def _kalman(sampling: Sampling, choice: Choice) -> Recipe:
    stage = Whitened(sampling, "tw-tkf", centred=False)
    return Recipe(stage, FromTerms(stage))


RECIPES: dict[str, RecipeMaker] = {"wtwls": _whitened, "wi-twls": _whitened, "tw-tkf": _kalman}

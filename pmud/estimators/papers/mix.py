"""The signals that have a frequency of their own: each channel, and then each group's positive sequence."""

import numpy as np

from pmud.estimators.base import Complexes, Task


class Mix:
    """Appends each group's positive sequence to the channels. A "mix" is any one of the resulting signals."""

    def __init__(self, task: Task) -> None:
        self.groups = np.array(task.groups, np.int64).reshape(-1, 3)
        turns = np.arange(3) / 3 - task.nominal * np.array(task.skews)[self.groups]
        self._weights = np.exp(2j * np.pi * turns)[..., np.newaxis] / 3

    def __call__(self, terms: Complexes) -> Complexes:
        """Return columns by mixes by terms, from columns by channels by terms.

        A missing channel spoils only its own group.
        """
        return np.concatenate([terms, (terms[:, self.groups] * self._weights).sum(axis=2)], axis=1)

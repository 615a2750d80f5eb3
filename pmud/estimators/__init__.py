"""Estimators by name. Numba is loaded only when one is needed.

`base` says what an estimator must do, and `catalogue` lists the names. Our own are `class_p`, `class_m` and
`class_pm`; those from the literature are in `papers`.
"""

from importlib import import_module

from pmud.estimators.base import Estimator, Task
from pmud.estimators.catalogue import choose


def build_estimator(name: str, task: Task) -> Estimator:
    """Return the estimator of this name, with its tables designed and its kernels already compiled."""
    choice = choose(name)
    if choice.entry.author:
        from pmud.estimators import papers

        return papers.build(choice, task)
    estimator: Estimator = import_module(f"pmud.estimators.class_{choice.name}").build(task)
    return estimator


def look_ahead(name: str, nominal: int, rate: int) -> float:
    """Return about how many seconds of signal a report needs after its instant, on three phases."""
    choice = choose(name)
    if choice.entry.author:
        from pmud.estimators import papers

        return papers.look_ahead(choice, nominal, rate)
    return float(import_module(f"pmud.estimators.class_{choice.name}").look_ahead(nominal, rate))

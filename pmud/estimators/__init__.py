"""Estimators by name. Numba is loaded only when one is built."""

from collections.abc import Sequence
from importlib import import_module

from pmud.estimators.base import Estimator, Task

# Name to the module that has `build(task) -> Estimator` and `look_ahead(nominal, rate) -> seconds`.
_MODULES = {"p": "pmud.estimators.class_p", "m": "pmud.estimators.class_m"}
NAMES: Sequence[str] = tuple(_MODULES)


def build_estimator(name: str, task: Task) -> Estimator:
    """Design the tables and compile the kernel, so that the first samples meet neither delay."""
    estimator: Estimator = import_module(_MODULES[name]).build(task)
    return estimator


def look_ahead(name: str, nominal: int, rate: int) -> float:
    """Seconds of signal after a report's instant that the estimator needs, at most."""
    return float(import_module(_MODULES[name]).look_ahead(nominal, rate))

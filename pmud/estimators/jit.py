"""How every kernel is compiled."""

import pickle
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import numba
import numpy as np

from pmud.estimators.base import Estimator

_P = ParamSpec("_P")
_R = TypeVar("_R")

# Sums may be reordered so that they vectorise, but NaN must survive: it marks a missing sample.
_OPTIONS = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
_KERNELS: list[Any] = []


def kernel(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Compile a function with Numba at its first call, and cache the result on disk where possible."""
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no writable folder for the cache: compile at every start
        compiled = numba.njit(**_OPTIONS)(function)
    _KERNELS.append(compiled)
    return cast(Callable[_P, _R], compiled)


def warm_up(estimator: Estimator, channels: int) -> None:
    """Compile or load an estimator's kernels, by running it on one window of silence."""
    window = np.zeros((channels, estimator.before + estimator.after + 1))
    centres, offsets = np.array([estimator.before], np.int64), np.zeros(1)
    compile_with(lambda: estimator.estimate(window, centres, offsets))


def compile_with(call: Callable[[], object]) -> None:
    """Compile or load the kernels that a call uses. A cache that a power cut has damaged is rebuilt."""
    try:
        call()
    except (EOFError, pickle.UnpicklingError):
        for compiled in _KERNELS:
            compiled.recompile()  # empties its cache
        call()

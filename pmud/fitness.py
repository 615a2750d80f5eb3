"""What can be claimed for an estimator in a live stream from this source, on this machine."""

import logging
import time
from typing import NamedTuple

import numpy as np

from pmud.compliance.bench import classes_met, needs_screening
from pmud.compliance.limits import LEAST_DYNAMIC_RATE, Requirements
from pmud.compliance.rig import Setup
from pmud.pipeline import Pipeline

log = logging.getLogger("pmud")

_SENDING = 0.001  # s that a report takes, at best, from its last sample to the wire
_BUSY = 0.5  # of a core


class Fitness(NamedTuple):
    """The performance classes that a live stream may claim, and what the operator should be warned of."""

    classes: str  # the letters of those that it meets
    warnings: list[str]


def judge_fitness(pipeline: Pipeline, name: str) -> Fitness:
    """Return the classes that the estimator `name` meets in this pipeline, with time left to send."""
    info = pipeline.info
    rate = pipeline.rate
    warnings = []
    setup = Setup(name, pipeline.nominal, rate, info.sample_rate, 3 if info.groups else 1)
    if needs_screening(setup):
        log.info("testing which classes %s meets on this source", name)
    classes = classes_met(setup)
    ahead = pipeline.estimator.after / info.sample_rate
    for letter in classes:
        if (
            rate >= LEAST_DYNAMIC_RATE
            and ahead + _SENDING > Requirements(letter, setup.nominal, rate).latency
        ):
            classes = classes.replace(letter, "")
            warnings.append(
                f"at {rate} frames/s the estimator's look-ahead leaves too little of class {letter}'s latency"
            )
    if not classes:
        warnings.append(
            f"the estimator meets neither class P nor class M at {rate} frames/s on "
            f"{'three phases' if info.groups else 'one phase'} at {info.sample_rate:g} samples/s, "
            f"so CFG-3 names no class{'' if warnings else '; pmud compliance shows why'}"
        )
    load = rate * _report_seconds(pipeline)
    if load > _BUSY:
        warnings.append(f"the estimator takes {load:.0%} of a core here, and may not keep up")
    return Fitness(classes, warnings)


def _report_seconds(pipeline: Pipeline) -> float:
    """Return the CPU time that the estimator takes for one report: the best of three tries."""
    estimator, info = pipeline.estimator, pipeline.info
    window = np.arange(estimator.before + estimator.after + 1)
    turns = 2 * np.pi * (pipeline.nominal + 0.25) * window / info.sample_rate
    channels = [channel.role for channel in info.channels].count("phasor")
    samples = np.cos(turns - 2 * np.pi / 3 * np.arange(channels)[:, np.newaxis])
    times = []
    for _ in range(3):
        started = time.thread_time()
        estimator.estimate(samples, np.array([estimator.before]), np.zeros(1))
        times.append(time.thread_time() - started)
    return min(times)

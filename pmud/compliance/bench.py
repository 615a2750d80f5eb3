"""Runs the plans: in full for a report, or briefly to learn which classes an estimator meets."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

from pmud.compliance.extras import extra_tests
from pmud.compliance.limits import Requirements, is_usual_rate
from pmud.compliance.plan import BRIEF, FULL, Plan, Test
from pmud.compliance.results import Check, Family, Result
from pmud.compliance.rig import Rig, Setup
from pmud.compliance.sweeps import Advance
from pmud.estimators.catalogue import choose

_MOST_SCREENED = 1100  # samples per cycle; a faster source is judged at about that
# Screening stops at the first failure, so the tests that fail most often run first.
_MOST_TELLING = (Family.LATENCY, Family.STEADY, Family.OUT_OF_BAND, Family.HARMONICS)


def run_tests(rig: Rig, tests: Sequence[Test], advance: Advance = lambda _: None) -> list[Check]:
    """Run the tests in turn and return their checks. The shares told to `advance` add up to 1."""
    checks = []
    for test in tests:
        rig.reseed()
        checks += [
            replace(check, signal=test.signal, family=test.family)
            for check in test.run(rig, lambda share: advance(share / len(tests)))
        ]
    return checks


def examine(setup: Setup, classes: Iterable[str], advance: Advance) -> list[Result]:
    """Run every test in full, and return a result for each class. `advance` is told 1 for each class."""
    rig = Rig(setup)
    checks = {name: run_tests(rig, Plan(name, setup, FULL).tests(), advance) for name in classes}
    extras = run_tests(rig, extra_tests(setup))
    cost = rig.cost()
    return [
        Result(setup, name, found, extras, rig.before + rig.after, rig.after, cost)
        for name, found in checks.items()
    ]


def screen(rig: Rig) -> str:
    """Run the tests briefly, and return the letters of the classes whose tests all pass."""
    setup = rig.setup
    choice = choose(setup.estimator)
    if choice.outside_standard:
        return ""
    # With no out-of-band test, class M would say nothing that is true of a filter not built for it.
    may_be_m = "M" in choice.entry.aims or Requirements("M", setup.nominal, setup.rate).has_out_of_band
    candidates = "PM" if may_be_m else "P"
    return "".join(name for name in candidates if _passes(rig, name))


def _passes(rig: Rig, service_class: str) -> bool:
    tests = sorted(
        Plan(service_class, rig.setup, BRIEF).tests(),
        key=lambda test: (*_MOST_TELLING, test.family).index(test.family),
    )
    for test in tests:
        rig.reseed()
        if not all(check.passed for check in test.run(rig, lambda _: None, stop_at_failure=True)):
            return False
    return True


def needs_screening(setup: Setup) -> bool:
    """Return whether only a run of the tests can tell which classes this setup meets.

    Our own estimators pass at every standard rate, unless a fast stream has very few samples.
    """
    if choose(setup.estimator).entry.author:
        return True
    has_enough_samples = setup.rate <= setup.nominal or setup.sample_rate >= 16 * setup.nominal
    return not (is_usual_rate(setup.nominal, setup.rate) and has_enough_samples)


def classes_met(setup: Setup) -> str:
    """Return the letters of the classes that a daemon may claim, testing only where that is needed."""
    if not needs_screening(setup):
        return choose(setup.estimator).entry.aims
    # Windows are cut alike when a cycle has some multiple of 60 samples fewer.
    surplus = 60 * max(0, math.ceil((setup.sample_rate / setup.nominal - _MOST_SCREENED) / 60))
    return screen(Rig(replace(setup, sample_rate=setup.sample_rate - surplus * setup.nominal)))

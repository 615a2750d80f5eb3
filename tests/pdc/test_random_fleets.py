"""The seven rules hold for random fleets with faults, and the model can tell when they do not."""

from collections import Counter

import pytest

from pdcd.alignment import election, pace
from tests.support.random_fleets import Fleet, check
from tests.support.scripted import DAY, SECOND


def rules_broken(seed):
    fleet = Fleet(seed)
    return check(fleet, fleet.run())


@pytest.mark.parametrize("first_seed", [0, 50])
def test_the_rules_hold(first_seed):
    totals = Counter()
    for seed in range(first_seed, first_seed + 50):
        broken, checked = rules_broken(seed)
        assert broken == [], f"seed {seed}\n{Fleet(seed)}"
        totals += checked
    assert min(totals["right frames within the wait"], totals["wrong stamps"]) > 5000


@pytest.mark.parametrize(
    ("module", "name", "value", "rule"),
    [
        (pace, "_STEADY_AFTER", DAY * SECOND, "5"),
        (election, "_LONGEST_PAUSE", 10 * DAY * SECOND, "6"),
        (election, "_MOST_EARLY", 30 * SECOND, "1"),
        (election, "_HOPELESS", -6 * SECOND, "4"),
        (election, "_FAR_BEHIND", 10**5 * DAY * SECOND, "7"),
    ],
)
def test_the_model_notices_a_broken_aligner(monkeypatch, module, name, value, rule):
    monkeypatch.setattr(module, name, value)
    assert any(text.startswith(rule) for seed in range(40) for text in rules_broken(seed)[0])

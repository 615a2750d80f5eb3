"""The recomputed values of the paper's tables: one phase, 5,000 samples/s, 66 dB.

Maxima of noise vary from run to run, so they are held to within a factor.
"""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from pmud.estimators.papers.frequency import FromTerms
from pmud.estimators.papers.macii import PAPER_RECORDS
from pmud.estimators.papers.recipe import Recipe
from pmud.estimators.papers.stage import Sampling
from pmud.estimators.papers.whitening import Whitened
from tests.support.waves import PHASE_STEP, Meter, modulated, ramp, steady

MILLIHERTZ = np.array([1, 1000, 1])
EN_50160 = {2: 0.02, 3: 0.05, 4: 0.01, 5: 0.06, 6: 0.005, 7: 0.05}


def variant(method, offsets):
    stage = Whitened(Sampling(50, 50, 5000), method, True, offsets, coherent=len(offsets) == 1)
    return Recipe(stage, FromTerms(stage))


def offset(meter):
    return meter.worst(map(steady, (-2, -1, 0, 1, 2)), end=2, every=97) * MILLIHERTZ


def phase_modulation(meter, seconds=20):
    return meter.worst([modulated(2, angle=0.1)], end=seconds, every=97) * MILLIHERTZ


def assert_near(found, expected, factor=1.5):
    assert (abs(np.log(np.array(found) / expected)) < np.log(factor)).all(), found


@pytest.mark.parametrize(
    ("estimator", "steadily", "modulated_", "ramp_fe", "magnitude_step", "phase_step"),
    [
        ("wi-twls", (0.02, 1.7, 0.20), (0.02, 2.9, 0.19), 1.7, (0.86, 3.02, 3.26), (1.02, 2.98, 3.24)),
        ("wi-twls:paper", (0.02, 1.2, 0.17), (0.06, 51, 0.72), 22, (1.56, 3.06, 3.66), (2.31, 3.33, 3.63)),
        (
            ("wi-twls", (0.0,)),
            (0.02, 1.8, 0.26),
            (0.02, 2.6, 0.26),
            1.4,
            (0.83, 2.80, 2.93),
            (1.49, 2.85, 2.93),
        ),
        (
            ("wtwls", PAPER_RECORDS),
            (0.02, 4.8, 0.25),
            (0.02, 2.3, 0.29),
            7.6,
            (1.00, 2.76, 2.88),
            (1.52, 2.84, 2.88),
        ),
    ],
    ids=str,
)
def test_tables(estimator, steadily, modulated_, ramp_fe, magnitude_step, phase_step):
    meter = Meter(estimator if isinstance(estimator, str) else variant(*estimator), 5000, snr_db=66)
    assert_near(offset(meter), steadily)
    assert_near(phase_modulation(meter), modulated_)
    assert_near(1000 * meter.worst([ramp()], start=-2, end=2, every=47)[1], ramp_fe, factor=2)
    meter.snr_db = None
    for afters, cycles in (((1.1, 0.9), magnitude_step), ((PHASE_STEP, 1 / PHASE_STEP), phase_step)):
        found = [meter.response(after, np.arange(4) * np.pi / 4, reach=0.065) for after in afters]
        assert 50 * np.max(found, axis=0) == approx(cycles, abs=0.2)


def distorted(meter):
    runs = [
        meter.errors(
            steady(hertz),
            [(size, order * (50 + hertz), order * turn) for order, size in EN_50160.items()],
            every=13,
        )
        for hertz in (-3, 2)
        for turn in (0, 2)
    ]
    return np.max([run.worst() for run in runs], axis=0) * MILLIHERTZ


def test_tuning_is_what_rejects_distortion_off_nominal():
    assert (distorted(Meter("wi-twls", 5000, snr_db=66)) < (0.06, 2.0, 0.3)).all()
    assert (distorted(Meter("wtwls:paper", 5000, snr_db=66)) > (0.5, 10, 3)).all()


def test_dc_is_taken_out_first():
    printed, working = (
        Meter(name, 5000).worst([steady(1)], every=13, dc=1.0)[0] for name in ("wi-twls:paper", "wi-twls")
    )
    assert printed > 10
    assert working < 0.01


def test_the_kalman_reconstruction():
    meter = Meter("tw-tkf", 5000, snr_db=66)
    assert_near(meter.worst(map(steady, (-2, 0, 2)), end=1.2, every=97) * MILLIHERTZ, (0.02, 1.6, 0.39))
    assert_near(phase_modulation(meter, seconds=3), (0.04, 25, 0.73), factor=(1.1, 1.1, 2))

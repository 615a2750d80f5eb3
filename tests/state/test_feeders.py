"""Barchi's linear power flow, Bayesian estimator, placement and sensitivity."""

import numpy as np
import pytest

from pdcd.applications.state import wls
from pdcd.applications.state.bad_data import Limits
from pdcd.applications.state.feeder import Bayesian, Feeder
from pdcd.applications.state.linear import SIGMA_PER_TVE
from pdcd.applications.state.placement import greedy_order
from pdcd.applications.state.power_flow import power_flow
from pdcd.applications.state.sensitivity import best_set, sensitivity
from tests.support.networks import measurement_set, network, panda, rural_feeder, voltages_of

COUNTS = [0, 1, 2, 3, 5, 11, 32]


def test_the_linear_power_flow():
    feeder = Feeder(network("case33bw"))
    voltages = feeder.unloaded
    for _ in range(10):
        voltages = feeder.step(voltages)
    assert voltages == pytest.approx(voltages_of(panda("case33bw")), abs=1e-9)
    for own, lowest, expected in (
        (feeder, 0.9131, [0.00643, 0.00426]),
        (Feeder(rural_feeder()), 0.94468, [0.00269, 0.00207]),
    ):
        misses = np.abs(own.step(own.unloaded) - own.power_flow())
        assert [misses.max(), np.sqrt(np.mean(misses**2))] == pytest.approx(expected, rel=0.005)
        assert np.abs(own.power_flow()).min() == pytest.approx(lowest, abs=5e-5)


@pytest.mark.parametrize(
    ("tve", "first", "predicted", "simulated"),
    [
        (
            0.01,
            [30, 17, 25, 33, 16],
            [8.51, 4.31, 2.89, 2.62, 2.08, 1.62, 1.32],
            [10.35, 5.02, 3.02, 2.73, 2.14, 1.66],
        ),
        (
            0.001,
            [26, 13, 24, 31, 22],
            [8.51, 3.32, 2.02, 1.43, 0.66, 0.33, 0.22],
            [10.35, 3.78, 2.14, 1.52, 0.7, 0.33],
        ),
    ],
)
def test_the_greedy_order_and_the_bayesian_estimators_errors(tve, first, predicted, simulated):
    grid, random, sigma = network("case33bw"), np.random.default_rng(0), SIGMA_PER_TVE * tve
    buses, errors = greedy_order(grid, 0.5, tve)
    assert ([bus + 1 for bus in buses[:5]], (np.diff(errors) <= 0).all()) == (first, True)
    assert 1e3 * np.array(errors)[COUNTS] == pytest.approx(predicted, rel=0.01, abs=0.005)
    feeder, truths = Feeder(grid), []
    mean, covariance, usual = feeder.step(feeder.unloaded), feeder.covariance(0.5), feeder.injections
    for factors in random.normal(1, 0.5, (4000, 2, 33)):
        feeder.injections = usual.real * factors[0] + 1j * usual.imag * factors[1]
        truths.append(feeder.power_flow())
    for count, expected in zip(COUNTS, simulated, strict=False):
        fit = Bayesian(mean, covariance, grid.rows[buses[:count]], np.full(count, sigma))
        misses = [
            fit.fit(v[buses[:count]] + random.normal(0, sigma, (count, 2)) @ [1, 1j])[0] - v for v in truths
        ]
        assert 1e3 * np.sqrt(np.mean(np.abs(misses) ** 2)) == pytest.approx(expected, rel=0.07)


def test_a_network_with_generators_is_no_feeder():
    with pytest.raises(ValueError, match="for a feeder"):
        Feeder(network("case14"))


def test_the_sensitivities_of_the_thesis():
    grid = rural_feeder()
    voltages, line = power_flow(grid), 29 + np.arange(15)
    for measurements, expected in (
        (measurement_set(grid, [0], powers=range(16, 30)), (1.046, 1.061)),
        (measurement_set(grid, range(15), range(1, 15)), (1.331, 1.374)),
        (measurement_set(grid, [12, *line[13:]], line[13:], line[1:13]), (0.932, 0.945)),
    ):
        assert sensitivity(measurements, voltages)[:2] == pytest.approx(expected, abs=0.005)
    phasors = [12, 13, *line[[5, 6, 7, 9, 13, 14]]]
    with pytest.raises(ValueError, match=r"27 measurements for 29 states .* unobservable"):
        sensitivity(measurement_set(grid, [6, *phasors], phasors, line[[2, 4, 8, 10, 11]]), voltages)


def test_monte_carlo_agrees_with_the_sensitivity():
    grid, random = rural_feeder(), np.random.default_rng(0)
    truth, injections = power_flow(grid), measurement_set(grid, [0], powers=range(16, 30))
    values = injections.values(truth)
    sigmas = 0.001 * np.abs(values)
    misses = [
        wls.solve(injections, random.normal(values, sigmas), sigmas, Limits()).estimate.voltages - truth
        for _ in range(2000)
    ]
    assert np.sqrt(np.mean(np.abs(misses) ** 2)) / 0.001 == pytest.approx(1.046, rel=0.05)


@pytest.mark.parametrize("worst", [False, True])
def test_the_search_does_as_well_as_the_thesis(worst):
    grid = rural_feeder()
    found = best_set(grid, voltages := power_flow(grid), worst)
    assert (len(found), sensitivity(found, voltages)[worst] <= (0.94, 0.95)[worst]) == (29, True)

"""The acceptance figures of each estimator."""

import numpy as np
import pytest
from scipy.linalg import null_space

from pdcd.applications.state import wls
from pdcd.applications.state.bad_data import Limits
from pdcd.applications.state.hybrid import Hybrid
from pdcd.applications.state.least_squares import observable
from pdcd.applications.state.linear import Coverage
from pdcd.applications.state.measurements import Part, stepped
from pdcd.applications.state.placement import fewest_pmus
from tests.support.networks import (
    estimator,
    finnmark,
    measurement_set,
    network,
    noisy,
    panda,
    pmu_channels,
    scada_set,
    voltages_of,
)

NO_REMOVAL = Limits(residual=np.inf)
FINNMARK_PMUS = [1, 5, 7, 10]


def test_the_jacobian_equals_finite_differences():
    grid, truth = network("case14"), voltages_of(panda("case14"))
    loaded = np.flatnonzero(np.abs(grid.rows @ truth) > 1e-3)
    everything = measurement_set(grid, loaded, loaded, loaded[grid.size :])
    ahead, behind = ([stepped(truth, [column], step) for column in range(28)] for step in (1e-7, -1e-7))
    differences = [everything.residuals(everything.values(a), b) for a, b in zip(ahead, behind, strict=True)]
    assert (
        pytest.approx(np.array(differences) / 2e-7, rel=1e-6, abs=1e-6)
        == everything.jacobian(truth).toarray().T
    )


def pandapowers_readings(name):
    """In the order of `scada_set`."""
    net = panda(name)
    shunts = net.res_shunt.groupby(net.shunt.bus).sum().reindex(net.bus.index, fill_value=0)
    powers = [
        np.concatenate(
            [
                shunts[f"{p}_{unit}"] - net.res_bus[f"{p}_{unit}"],
                net.res_line[f"{p}_from_{unit}"],
                net.res_trafo[f"{p}_hv_{unit}"],
            ]
        )
        for p, unit in (("p", "mw"), ("q", "mvar"))
    ]
    return np.concatenate(
        [net.res_bus.vm_pu, *(np.nan_to_num(own.astype(float)) / net.sn_mva for own in powers)]
    )


@pytest.mark.parametrize("name", ["case14", "case33bw", "case118"])
def test_wls_returns_pandapowers_power_flow(name):
    values = pandapowers_readings(name)
    solution = wls.solve(scada_set(network(name)), values, np.full(len(values), 0.01), Limits())
    assert solution.estimate.voltages == pytest.approx(voltages_of(panda(name)), abs=1e-6)


def test_wls_names_bad_data_and_reports_what_it_cannot_see():
    grid, values, truth = network("case14"), pandapowers_readings("case14"), voltages_of(panda("case14"))
    everything, sigmas = scada_set(grid), np.full(len(values), 0.01)
    for row, reading in ((3, 0), (3, 9999), (40, 99.99)):
        estimate = wls.solve(
            everything, np.where(np.arange(len(values)) == row, reading, values), sigmas, Limits()
        ).estimate
        assert (estimate.removed, estimate.voltages) == ((row,), pytest.approx(truth, abs=1e-6))
    values[30] += 0.3
    estimate = wls.solve(everything, values, sigmas, Limits()).estimate
    assert (estimate.removed, estimate.voltages) == ((30,), pytest.approx(truth, abs=1e-6))
    touches_leaf = (abs(everything.phasors[:, [7]]).toarray()[:, 0] > 0) & (
        everything.parts != Part.MAGNITUDE
    )
    voltages = wls.solve(
        everything, np.where(touches_leaf, np.nan, values), sigmas, Limits()
    ).estimate.voltages
    assert list(np.flatnonzero(np.isnan(voltages))) == [7]
    with pytest.raises(ValueError, match="not converged"):
        wls.solve(
            everything, values * np.where(everything.parts == Part.MAGNITUDE, 1, 1e3), sigmas, NO_REMOVAL
        )


def test_wls_with_phasor_angles_needs_no_reference():
    grid, truth = network("case14"), voltages_of(panda("case14")) * np.exp(3j)
    both = [0, 5, 30, 31]
    everything = measurement_set(grid, both, both, range(28, 48))
    solution = wls.solve(everything, everything.values(truth), np.full(len(everything), 0.01), Limits())
    assert (solution.reference, solution.estimate.voltages) == (None, pytest.approx(truth, abs=1e-6))


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("case14", 4),
        ("case30", 10),
        ("case33bw", 11),
        ("case39", 13),
        ("case57", 17),
        ("case118", 32),
        ("case1354pegase", 397),
    ],
)
def test_the_fewest_pmus_observe_everything_and_none_can_go(name, count):
    grid = network(name)
    buses = fewest_pmus(grid).buses
    channels = pmu_channels(grid, buses)
    assert (len(buses), Coverage(grid, channels.places, channels.owners >= 0).nodes.all()) == (count, True)
    assert not any(Coverage(grid, channels.places, channels.owners != bus).nodes.all() for bus in buses)


def test_observability_agrees_with_the_null_space():
    grid, random = network("case33bw"), np.random.default_rng(0)  # it has no shunts, so none is near the edge
    for _ in range(100):
        places = np.sort(random.choice(np.flatnonzero(np.diff(grid.rows.indptr)), 40, replace=False))
        nodes, _ = observable(grid.rows[places], np.flatnonzero(places < grid.size))
        assert (
            nodes == (np.abs(null_space(grid.rows[places].toarray())).max(axis=1, initial=0) < 1e-9)
        ).all()


def test_the_linear_estimator_on_finnmark():
    (grid, truth), random = finnmark(), np.random.default_rng(0)
    linear = estimator(grid, FINNMARK_PMUS, NO_REMOVAL)
    exact = grid.rows[linear.channels.places] @ truth
    estimates = [linear.estimate(noisy(exact, random)) for _ in range(4000)]
    assert np.sqrt(np.mean([np.abs(e.voltages - truth) ** 2 for e in estimates])) == pytest.approx(
        0.00348, rel=0.05
    )
    assert (np.mean([e.chi_square for e in estimates]), estimates[0].degrees) == (
        pytest.approx(6, rel=0.05),
        6,
    )
    currents = [grid.branch_place(*ends, None) for ends in ((1, 2), (1, 3), (5, 4), (7, 8), (10, 9))]
    assert set(linear.channels.places[linear.coverage.critical]) == {0, 9, *currents}
    for node, is_seen in ((4, True), (0, False)):
        estimate = linear.estimate(exact * np.where(linear.channels.places == node, 1.1, 1))
        assert Limits().fails(estimate.chi_square, estimate.degrees) == is_seen == estimate.is_suspect


@pytest.mark.parametrize("fault", [1.1, 0.0, -1.0, np.exp(0.2j), "clock", "reversed"])
def test_no_gross_error_that_can_be_seen_leaves_a_wrong_voltage_marked_good(fault):
    grid, truth, random = network("case118"), voltages_of(panda("case118")), np.random.default_rng(1)
    buses = fewest_pmus(grid).buses
    linear = estimator(grid, buses)
    places, owners = linear.channels.places, linear.channels.owners
    exact, named = grid.rows[places] @ truth, 0
    assert not linear.estimate(noisy(exact, random)).removed
    redundant = np.setdiff1d(np.arange(len(places)), linear.coverage.critical)
    if fault == "clock":
        cases = [np.where(owners == bus, np.exp(0.1j), 1) for bus in set(owners[redundant])]
    elif fault == "reversed":
        is_current = places >= grid.size
        cases = [
            np.where((owners == bus) & is_current, -1, 1)
            for bus in set(owners[redundant][is_current[redundant]])
        ]
    else:
        cases = [np.where(np.arange(len(places)) == row, fault, 1) for row in redundant]
    for factors in cases:
        estimate = linear.estimate(noisy(exact, random) * factors)
        is_judged = slice(None)
        if fault == "reversed" and not estimate.removed:  # it can show only at buses that another PMU sees
            is_judged = Coverage(grid, places, owners != owners[factors < 0][0]).nodes
        assert estimate.is_suspect or np.nanmax(np.abs(estimate.voltages - truth)[is_judged]) < 0.05
        assert not estimate.removed or set(np.flatnonzero(factors != 1)) <= set(estimate.removed)
        named += bool(estimate.removed)
    assert named >= 20


def test_moving_loads_keep_the_test_true_and_the_factors_are_reused():
    grid, truth, random = network("case118"), voltages_of(panda("case118")), np.random.default_rng(2)
    linear = estimator(grid, range(0, 118, 2))
    rows, estimates = grid.rows[linear.channels.places], []
    for stress in np.linspace(1, 1.05, 600):
        estimates.append(
            linear.estimate(noisy(rows @ (np.abs(truth) * np.exp(1j * stress * np.angle(truth))), random))
        )
    assert (any(e.removed or e.is_suspect for e in estimates), linear.weighings < 30) == (False, True)


def first_pass(grid, truth, random):
    everything = scada_set(grid)
    values = everything.values(truth)
    sigmas = np.maximum(0.02 * np.abs(values), 1e-4)
    return wls.solve(everything, random.normal(values, sigmas), sigmas, NO_REMOVAL)


def test_the_hybrids_table_and_the_mean_of_the_wls_residuals():
    (grid, truth), random = finnmark(), np.random.default_rng(3)
    truth *= np.exp(-1j * np.angle(truth[0]))  # the table takes the reference angle as exact
    linear, results, sums = estimator(grid, FINNMARK_PMUS, NO_REMOVAL), [], []
    for _ in range(1000):
        first, phasors = (
            first_pass(grid, truth, random),
            noisy(grid.rows[linear.channels.places] @ truth, random),
        )
        alone = linear.estimate(phasors)
        joined = [Hybrid(first, weight).join(linear, phasors, 0) for weight in (1, 5, 100, None)]
        results.append([e.voltages for e in (first.estimate, *joined[:3], alone, joined[3])])
        sums.append(first.estimate.chi_square / first.estimate.degrees)
    sizes, angles = np.abs(results) - np.abs(truth), np.angle(np.array(results) / truth, deg=True)
    assert 1e3 * np.sqrt((sizes**2).mean(axis=(0, 2))) == pytest.approx(
        [3.93, 3.03, 2.21, 2.44, 2.43, 1.25], rel=0.15
    )
    assert np.sqrt((angles**2).mean(axis=(0, 2))) == pytest.approx(
        [0.053, 0.055, 0.09, 0.137, 0.135, 0.06], rel=0.15
    )
    assert np.mean(sums) == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize("weight", [5, None])
def test_the_hybrid_turns_with_the_phasors_and_says_when_it_is_stale(weight):
    (grid, truth), random = finnmark(), np.random.default_rng(4)
    linear, hybrid = estimator(grid, FINNMARK_PMUS), Hybrid(first_pass(grid, truth, random), weight)
    phasors = noisy(grid.rows[linear.channels.places] @ truth, random)
    fresh = hybrid.estimate(linear, phasors, 0)
    assert (fresh.voltages, fresh.doubtful) == (pytest.approx(truth, abs=0.012), None)
    assert hybrid.estimate(linear, phasors * np.exp(2.5j), 0).voltages == pytest.approx(
        fresh.voltages * np.exp(2.5j)
    )
    old = hybrid.estimate(linear, np.where(linear.channels.owners < 7, np.nan, phasors), 6)
    assert (np.isfinite(old.voltages).all(), grid.buses_where(old.doubtful)) == (True, [1, 2, 3, 4])


@pytest.mark.parametrize("weight", [5, None])
def test_after_a_trip_the_hybrid_follows_the_phasors_and_not_the_snapshot(weight):
    (grid, before), random = finnmark(), np.random.default_rng(5)
    after = before * np.exp(-0.1j * np.clip(np.arange(10) - 3, 0, 4))
    linear, hybrid = estimator(grid, [5, 7, 10]), Hybrid(first_pass(grid, before, random), weight)
    estimate = hybrid.estimate(linear, noisy(grid.rows[linear.channels.places] @ after, random), 0.1)
    assert (estimate.removed, grid.buses_where(estimate.doubtful)) == ((), [1, 2, 3, 4, 8, 9, 10])
    assert estimate.voltages[3:] == pytest.approx(after[3:], abs=0.012)


@pytest.mark.parametrize("age", [0.1, 2.5])
@pytest.mark.parametrize("fault", ["voltage", "clock", "reversed"])
def test_parallel_lines_do_not_vouch_for_a_lone_pmu_against_the_snapshot(fault, age):
    grid, truth, random = network("case118"), voltages_of(panda("case118")), np.random.default_rng(6)
    values = pandapowers_readings("case118")
    first = wls.solve(scada_set(grid), values, 0.002 + 0.01 * np.abs(values), Limits())
    linear = estimator(grid, [11, 48, 79])
    places, is_own = linear.channels.places, linear.channels.owners == 48
    factors = {
        "voltage": np.where(places == 48, 1.1, 1),
        "clock": np.where(is_own, np.exp(0.3j), 1),
        "reversed": np.where(is_own & (places != 48), -1, 1),
    }[fault]
    estimate = Hybrid(first).estimate(linear, noisy(grid.rows[places] @ truth, random) * factors, age)
    is_wrong = np.abs(estimate.voltages - truth) > 0.03
    assert is_wrong.any()
    assert estimate.doubtful[is_wrong].all()
    assert 48 in places[linear.coverage.critical]


def test_a_healthy_pmu_does_not_take_the_blame_for_two_faulty_neighbours():
    grid, truth = network("case118"), voltages_of(panda("case118"))
    linear = estimator(grid, fewest_pmus(grid).buses)
    places = linear.channels.places
    is_bad = np.isin(places, [grid.branch_place(39, 41, None), grid.branch_place(44, 48, None)])
    estimate = linear.estimate(grid.rows[places] @ truth * np.where(is_bad, -1, 1))
    assert len(set(np.flatnonzero(is_bad)) & set(estimate.removed)) == 2
    assert np.nanmax(np.abs(estimate.voltages - truth)) < 1e-6


def test_wls_does_not_remove_rows_until_a_wrong_sign_fits():
    grid, truth = network("case14"), voltages_of(panda("case14"))
    own = measurement_set(grid, range(14), powers=range(14, 28))
    values = own.values(truth) * np.where(own.parts == Part.MAGNITUDE, 1, -1)
    sigmas = np.where(own.parts == Part.MAGNITUDE, 0.005, np.fmax(0.02 * np.abs(values), 1e-4))
    assert wls.solve(own, values, sigmas, Limits()).estimate.is_suspect
    values = pandapowers_readings("case14")
    values[[16, 30, 50]] += 0.3
    estimate = wls.solve(scada_set(grid), values, np.full(len(values), 0.01), Limits()).estimate
    assert (sorted(estimate.removed), estimate.is_suspect) == ([16, 30, 50], False)

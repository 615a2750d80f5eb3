"""Each estimator against every test of its class."""

import pytest

from tests.support.standard import STANDARD_RATES, Bench


def assert_passes(bench):
    results = bench.everything()
    assert len(results) >= 19
    assert not {name: share for name, share in results.items() if not share <= 1}


@pytest.mark.parametrize("phases", [3, 1])
@pytest.mark.parametrize(("nominal", "rate"), STANDARD_RATES)
@pytest.mark.parametrize("estimator", ["p", "m"])
def test_every_standard_rate(estimator, nominal, rate, phases):
    assert_passes(Bench(estimator, nominal, rate, 7001.3, phases))  # holds the 50th harmonic; divides nothing


@pytest.mark.parametrize("sample_rate", [400, 410, 455, 800, 1601.33, 4800, 44_100])
@pytest.mark.parametrize("estimator", ["p", "m"])
def test_any_sample_rate_on_one_phase(estimator, sample_rate):
    assert_passes(Bench(estimator, 50, 50, sample_rate, phases=1))


@pytest.mark.parametrize("estimator", ["p", "m"])
def test_with_noise(estimator):
    assert_passes(Bench(estimator, 60, 60, 15_360, snr_db=80, seconds=2))


def test_the_bench_can_fail():
    p_as_m = Bench("p", 50, 50, 4800)
    assert p_as_m.out_of_band()["TVE"] > 1
    m_as_p = Bench("m", 50, 50, 4800)
    m_as_p.is_p = True
    assert m_as_p.latency()["look-ahead"] > 1
    assert m_as_p.steps()["FE response"] > 1

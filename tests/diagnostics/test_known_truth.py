"""AR(1) chains, whose autocorrelation time is (1 + phi) / (1 - phi)."""

import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.sandwich_covariance import S_hac_simple

import jaxdiag as jd
from tests import oracle
from tests.support import ar1

PHI = np.array([-0.5, 0.0, 0.5, 0.9])
TAU = (1 + PHI) / (1 - PHI)
DRAWS = np.stack([ar1(phi, (4, 40_000), seed) for seed, phi in enumerate(PHI)], axis=-1)


def test_autocorrelation_and_its_time():
    np.testing.assert_allclose(jd.autocorrelation_time(DRAWS), TAU, rtol=0.1)
    rho = jd.autocorrelation(DRAWS, max_lag=3)
    np.testing.assert_allclose(rho.mean(axis=0), PHI ** np.arange(4)[:, None], atol=0.01)


def test_lags_from_num_draws_on_are_nan():
    rho = jd.autocorrelation(DRAWS[0, :12, 0], num_draws=7)
    assert np.isnan(rho).tolist() == [False] * 7 + [True] * 5


@pytest.mark.parametrize("method", ["ar", "glm", "bartlett"])
def test_spectral_density(method):
    draws = DRAWS.reshape(32, 5000, 4)
    np.testing.assert_allclose(jd.spectrum0(draws, method=method).mean(axis=0), TAU, rtol=0.2)


def test_bartlett_is_the_hac_estimate_at_andrews_bandwidth():
    draws = DRAWS.reshape(32, 5000, 4)
    for x, actual in zip(
        draws[0].T.astype(float), jd.spectrum0(draws, method="bartlett")[0], strict=True
    ):
        x = x - x.mean()
        rho = x[1:] @ x[:-1] / (x @ x)
        lags = int(1.1447 * (4 * rho**2 / ((1 - rho) ** 2 * (1 + rho) ** 2) * 5000) ** (1 / 3))
        assert actual == pytest.approx(S_hac_simple(x, nlags=lags).item() / 5000, rel=1e-4)


def test_ebfmi():
    np.testing.assert_allclose(jd.ebfmi(DRAWS).mean(axis=0), 2 * (1 - PHI), rtol=0.02)


def test_multi_ess_is_the_geometric_mean_over_hidden_directions():
    mixed = DRAWS @ np.random.default_rng(0).normal(size=(4, 4)).astype("f4")
    assert jd.multi_ess(mixed) == pytest.approx(160_000 / stats.gmean(TAU), rel=0.05)


def test_multi_ess_does_not_flatter_chains_that_never_meet():
    stuck = ar1(0, (256, 1, 2)) + 0.01 * ar1(0, (256, 100, 2), seed=1)
    assert jd.multi_ess(stuck, chain_axis=0) < 2 * 256


def test_min_ess_is_as_published():
    assert [jd.min_ess(dim) for dim in (1, 5, 10)] == [6146, 8605, 8831]
    assert jd.min_ess(1, alpha=0.1, eps=0.1) == round(4 * stats.chi2.ppf(0.9, 1) / 0.01)


def test_the_pareto_shape_of_each_tail():
    heavy_right = stats.genpareto.rvs(0.7, size=(4, 10_000, 16), random_state=0).astype("f4")
    assert jd.pareto_khat(heavy_right, tail="right").mean() == pytest.approx(0.7, abs=0.05)
    assert jd.pareto_khat(heavy_right, tail="left").max() < -0.5


@pytest.mark.slow
def test_tail_ess_of_chains_so_slow_that_every_lag_counts(route):
    draws = ar1(0.999, (4, 1000, 3))
    expected = [oracle.ess_tail(x) for x in np.moveaxis(draws, 2, 0)]
    np.testing.assert_allclose(jd.ess_tail(draws), expected, rtol=1e-4)

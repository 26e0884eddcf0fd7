"""How often the tests reject, when they should and when they should not."""

import jax
import numpy as np
import pytest

import jaxdiag as jd
from jaxdiag.criteria import Mixing
from tests.support import ar1, on_route


@pytest.fixture(scope="module", autouse=True)
def _on_numpy():
    """Rates belong to the formulas, which the routes share."""
    with on_route("host"):
        yield


@pytest.mark.parametrize("phi", [0.0, 0.5, 0.9])
@pytest.mark.slowest
def test_geweke_and_heidelberger_welch_keep_their_level(phi):
    draws = ar1(phi, (1, 5000, 1500))
    assert 0.03 <= np.mean(np.abs(jd.geweke(draws)) > 1.96) <= 0.08
    assert 0.03 <= np.mean(jd.heidelberger_welch(draws).start > 0) <= 0.08


def test_gross_drift_fails_heidelberger_welch():
    time = np.linspace(0, 1, 1000)[:, None]
    shapes = [time, time**2, np.sqrt(time), time < 0.45]
    drift = np.hstack([shape * np.array([30, 100, 1e3, 1e6]) for shape in shapes])
    draws = (ar1(0.3, (2, *drift.shape)) + drift).astype("f4")
    result = jd.heidelberger_welch(draws)
    assert not result.stest.any()
    assert not result.htest.any()
    assert (result.start == 1000).all()
    assert np.isnan(result.mean).all()
    assert (jd.burn_in(draws) == 1000).all()
    assert not jd.is_stationary(draws).any()


@pytest.fixture(scope="module")
def pvalues():
    return {
        phi: np.asarray(jd.mixing_test(ar1(phi, (4, 1000, 4000))).pvalue)
        for phi in (-0.5, 0.5, 0.8)
    }


@pytest.mark.parametrize("components", [1, 10])
@pytest.mark.slowest
def test_mixing_raises_few_false_alarms(pvalues, components):
    """`benchmarks.error_rates` goes on to models of 1,000 components."""
    for phi, values in pvalues.items():
        alarms = values.reshape(-1, components).min(axis=1) < 0.05 / components
        assert np.isfinite(values).all(), phi
        assert alarms.mean() <= 0.08, phi
        assert np.mean(values < 0.05) > 0.005, phi


@pytest.mark.slowest
def test_mixing_catches_a_small_shift_at_the_level_of_a_thousand_components():
    draws = ar1(0.5, (4, 1000, 4000))
    draws[0] += 0.5
    assert np.mean(jd.mixing_test(draws).pvalue < 0.05 / 1000) >= 0.9
    verdicts = jax.vmap(lambda x: jd.check(x, Mixing()), in_axes=2)(draws[..., :20])
    assert not verdicts.converged.any()


@pytest.mark.slow
def test_mixing_keeps_its_level_when_a_part_of_each_chain_is_slow():
    fast, slow = ar1(0, (4, 1000, 3000), 1), ar1(0.95, (4, 1000, 3000), 2)
    values = np.asarray(jd.mixing_test(0.8**0.5 * fast + 0.2**0.5 * slow).pvalue)
    assert np.isfinite(values).all()
    assert 0.005 <= np.mean(values < 0.05) <= 0.06
    assert np.mean(values.reshape(-1, 10).min(axis=1) < 0.005) <= 0.1


@pytest.mark.slow
def test_the_joint_test_keeps_its_level_when_a_part_of_each_factor_is_slow():
    """In a product that part is too faint to see, and ignoring it gives 16% false alarms."""
    slow = ar1(0.95, (400, 1000, 100), 2).reshape(100, 4, 1000, 100)
    fast = np.random.default_rng(1).standard_normal
    pvalues = [jd.joint_test(0.8**0.5 * fast(x.shape, "f4") + 0.2**0.5 * x).pvalue for x in slow]
    assert np.isfinite(pvalues).all()
    assert np.mean(np.array(pvalues) < 0.05) <= 0.1


@pytest.mark.parametrize("edges", [[0], [-0.43, 0.43], [-1.3, -0.5, 0, 0.5, 1.3]], ids=len)
@pytest.mark.parametrize("phi", [0, 0.5, 0.9, 0.99])
@pytest.mark.slowest
def test_the_categorical_test_keeps_its_level_on_the_bins_of_a_slow_variable(phi, edges):
    """At a level of 5%, over 7.5% of 800 comes once in 1,000 times."""
    bins = np.digitize(ar1(phi, (4, 1000, 800)), edges)
    pvalues = np.asarray(jd.categorical_test(bins, len(edges) + 1).pvalue)
    assert np.isfinite(pvalues).all()
    assert np.mean(pvalues < 0.05) <= 0.075
    assert np.mean(pvalues < 0.5) >= 0.25


def test_the_categorical_test_finds_a_chain_that_is_off_among_slow_ones():
    draws = ar1(0.9, (4, 1000, 100))
    draws[0] += 1
    assert np.mean(jd.categorical_test(np.digitize(draws, [-0.5, 0.5]), 3).pvalue < 0.05) >= 0.95

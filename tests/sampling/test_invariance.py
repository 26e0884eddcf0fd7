"""`invariance_test` passes samplers that keep their target, and no others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxdiag as jd
from benchmarks.invariance import BIASED, SOUND, State, pvalues
from jaxdiag._sampling.invariance import _product_z

EXACT = np.random.default_rng(0).standard_normal((1000, 2)).astype(np.float32)


def mapped(function):
    return lambda key, x: (function(x), {})


def test_it_sees_location_spread_shape_and_dependence():
    def pvalue(after):
        return jd.invariance_test(0, mapped(lambda _: after.astype(np.float32)), EXACT, 1).pvalue

    rng = np.random.default_rng(1)
    fresh = rng.standard_normal(EXACT.shape)
    assert pvalue(fresh) > 0.01
    assert pvalue(EXACT) == 1
    assert pvalue(fresh + np.array([0, 0.3])) < 1e-4
    assert pvalue(fresh * [1, 1.3]) < 1e-4
    assert pvalue(0.9 * np.sign(fresh) + 0.436 * rng.standard_normal(EXACT.shape)) < 1e-4
    assert pvalue(fresh @ [[1, 0.4], [0, 0.917]]) < 1e-4
    for bad in (np.nan, np.inf):
        assert pvalue(np.where(EXACT.max() == EXACT, bad, fresh)) == 0


def test_products_are_those_of_a_paired_test():
    scores = np.random.default_rng(2).standard_normal((400, 2)).astype(np.float32)
    before, after = np.split(scores.prod(axis=1), 2)
    t = stats.ttest_rel(after, before).statistic
    found = np.asarray(jax.jit(_product_z)(scores))
    assert found[~np.isnan(found)] == pytest.approx([t * np.sqrt(200 / (199 + t**2))], rel=1e-4)


@pytest.mark.slow
def test_the_log_density_counts_but_not_its_rounding():
    def pvalue(change):
        density = np.where(EXACT[:, 0] > 0, -1.1, -2.3).astype(np.float32)
        step = mapped(lambda state: state._replace(logdensity=change(state.logdensity)))
        return jd.invariance_test(0, step, State(EXACT, density), 1).pvalue

    assert pvalue(lambda x: jnp.nextafter(x, 0)) == 1
    assert pvalue(lambda x: x - 0.5) < 1e-4
    assert pvalue(lambda x: x.at[3].set(-jnp.inf)) == 0


@pytest.mark.slow
def test_a_state_may_be_a_tree_with_labels_and_keys():
    def flip(key, state):
        return state | {"label": jax.random.bernoulli(key, 0.5, (1000,)), "x": -state["x"]}, {}

    state = {"label": EXACT[:, 0] > 0, "x": EXACT[:, 1], "key": jax.random.key(0)}
    assert jd.invariance_test(0, flip, state, 3).pvalue > 0.01
    assert jd.invariance_test(0, flip, state | {"label": EXACT[:, 0] > 0.5}, 3).pvalue < 1e-4


def test_errors_name_their_cause():
    with pytest.raises(ValueError, match="4 chains, too few"):
        jd.invariance_test(0, mapped(abs), EXACT[:4])
    with pytest.raises(TypeError, match=r"must return \(state, info\)"):
        jd.invariance_test(0, lambda key, state: state, State(EXACT, EXACT[:, 0]))
    with pytest.raises(ValueError, match="num_steps=0"):
        jd.invariance_test(0, mapped(abs), EXACT, 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Metropolis", "NUTS, funnel"])
def test_it_holds_its_level(name):
    alarms = (pvalues(SOUND[name](), 1000, 60) < 0.05).sum()
    assert alarms <= stats.binom(60, 0.05).ppf(0.99)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["no Hastings ratio", "one key", "Langevin, variance +33%"])
def test_it_catches_a_biased_sampler(name):
    assert (pvalues(BIASED[name](), 1000, 10) < 0.01).all()

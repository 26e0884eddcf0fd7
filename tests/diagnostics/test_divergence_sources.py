import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import ks_2samp

import jaxdiag as jd


def test_it_is_the_kolmogorov_smirnov_distance(route):
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(4, 120, 3)).astype(np.float32)
    draws[..., 2] = draws[..., 2].round()
    flags = draws[..., 0] + draws[..., 2] < -1.5
    x, used = draws[:, :101], flags[:, :101]
    expected = [ks_2samp(x[used, k], x[~used, k]).statistic for k in range(3)]
    draws[:, 101:] = np.nan
    np.testing.assert_allclose(jd.divergence_sources(draws, flags, num_draws=101), expected, 1e-5)
    assert np.isnan(jd.divergence_sources(draws, 0 * flags, num_draws=101)).all()


def test_it_takes_traced_flags():
    draws = np.random.default_rng(0).normal(size=(2, 50, 2)).astype(np.float32)
    flags = draws[..., 0] > 1
    traced = jax.jit(jd.divergence_sources)(draws, flags)
    np.testing.assert_allclose(traced, jd.divergence_sources(draws, flags), 1e-6)


def test_a_file_brings_its_flags_and_names():
    values = np.random.default_rng(0).normal(size=(2, 200, 2))
    chains = jd.Chains(values, ["a", "b"], {"divergent__": 1.0 * (values[..., 1] < -1.5)})
    assert jd.divergence_sources(chains)["b"] == 1
    with pytest.raises(ValueError, match="which of them diverged"):
        jd.divergence_sources(jd.Chains(values, ["a", "b"]))


@pytest.mark.slow
def test_the_scale_of_a_funnel_ranks_first_among_fifty_others():
    def funnel(x):
        inside = x["scale"] ** 2 / 9 + (x["z"] ** 2 * jnp.exp(-x["scale"]) + x["scale"]).sum()
        return -(inside + (x["others"] ** 2).sum()) / 2

    start = {"scale": jnp.zeros(4), "z": jnp.ones((4, 5)), "others": jnp.zeros((4, 50))}
    kernel = blackjax.hmc(funnel, 0.5, jnp.ones(56), 8)
    state, step = jax.vmap(kernel.init)(start), jd.vmap_chains(kernel.step)
    sources = jd.divergence_sources(jd.sample_until(jax.random.key(0), step, state, max_steps=1000))
    assert sources["scale"] > max(sources["z"].max(), sources["others"].max())

"""A mode of negligible mass is left in the warm-up. One that could matter fails the run."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from jax.tree_util import Partial
from numpyro import sample

import jaxdiag as jd

KEY = jax.random.key(0)
STARTS = np.float32([-9, -11, 0, 10])[:, None]
SHORT = {"max_warmup": 400, "max_steps": 500}


def two_modes(log_weight, width, wall, x):
    """The main one is standard normal around -10."""
    both = jnp.logaddexp(norm.logpdf(x, -10), log_weight + norm.logpdf(x, 10, width)).sum()
    return jnp.where(abs(x[0] - 3) < wall, jnp.nan, both)


def run_of(log_weight, width=0.5, wall=0.0, starts=STARTS):
    target = Partial(two_modes, *map(np.array, np.float32([log_weight, width, wall])))
    return jd.sample(KEY, target, starts, **SHORT)


@pytest.mark.parametrize("wall", [0, 2.9])
def test_a_chain_in_a_negligible_mode_starts_again_and_the_run_says_so(wall):
    run = run_of(-40, wall=wall)
    assert run.reliable
    assert abs(run.draws.mean() + 10) < 0.2
    assert (run.warmup.num_restarts > 0).tolist() == [False, False, False, True]
    assert "Chain 3 got stuck in a place of negligible mass" in str(run)


@pytest.mark.parametrize("log_weight", [0, -7, -13])
def test_a_mode_that_could_hold_real_mass_fails_the_run(log_weight):
    run = run_of(log_weight)
    assert (run.converged, run.warmup.num_restarts.any()) == (False, False)
    assert "separate places" in str(run)


def test_a_low_mode_is_not_negligible_if_it_is_wide():
    def spike_and_slab(x):
        return jnp.logaddexp(norm.logpdf(x, 0, 0.01).sum(), norm.logpdf(x, 5).sum())

    starts = np.float32([0, 0.01, -0.01, 5])[:, None] + np.zeros(20, "f4")
    run = jd.sample(KEY, spike_and_slab, starts, **SHORT)
    assert np.ptp(run.stats.logdensity.mean(axis=1)) > 80
    assert (run.converged, run.warmup.num_restarts.any()) == (False, False)


@pytest.mark.parametrize("width", [1, 30])
@pytest.mark.slow
def test_a_heavy_mode_is_not_negligible_because_its_chain_only_crawls(width):
    """One stiff direction across the axes hides all the others from a short trajectory."""

    def light_and_heavy(width, x):
        across = (x - 200).sum() / 20**0.5
        heavy = norm.logpdf(x, 200, width).sum() - norm.logpdf(across, 0, width)
        return jnp.logaddexp(norm.logpdf(x).sum() - 4, heavy + norm.logpdf(across, 0, 0.01))

    starts = np.random.default_rng(0).normal(size=(4, 20))
    starts[3] = 200 + width * (starts[3] - starts[3].mean())
    run = jd.sample(KEY, Partial(light_and_heavy, np.array(float(width))), starts, **SHORT)
    assert (run.converged, run.warmup.num_restarts.any()) == (False, False)


def test_labels_are_swapped_without_features_of_the_same_number():
    def clusters(y):
        centres = sample("centres", dist.Normal(0, 5).expand([2, 2]))
        numpyro.factor("y", jnp.logaddexp(*norm.logpdf(y, centres[:, None]).sum(axis=2)).sum())

    centres = np.array([[-3.0, 1], [2, 5]])
    y = np.random.default_rng(0).normal(np.repeat(centres, 30, axis=0))
    starts = {"centres": np.stack([centres] * 4)}
    assert "separate places" in str(jd.sample(KEY, jd.numpyro_model(clusters, y), starts, **SHORT))


@pytest.mark.parametrize("weights", [dist.Dirichlet(np.ones(2)), dist.Beta(1, 1)], ids=type)
def test_a_mixture_fails_even_if_all_chains_start_with_one_order_of_its_labels(weights):
    def mixture(y):
        share = sample("weight", weights)
        parts = dist.Normal(sample("mu", dist.Normal(0, 5).expand([2])))
        labels = dist.Categorical(share if share.ndim else jnp.stack([share, 1 - share]))
        sample("y", dist.MixtureSameFamily(labels, parts), obs=y)

    y = np.random.default_rng(0).normal(np.repeat([-3, 3], [70, 30]))
    starts = {"mu": np.tile([-3.0, 3], (4, 1)), "weight": np.zeros((4, *[1] * weights.event_dim))}
    run = jd.sample(KEY, jd.numpyro_model(mixture, y), starts, **SHORT)
    assert not run.converged
    assert "separate places" in str(run)

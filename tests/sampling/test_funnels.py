"""A funnel never passes with its neck cut off. benchmarks/models.py has 100 seeds."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from jax.tree_util import Partial

import jaxdiag as jd

GROUP, _RNG = np.repeat(np.arange(20), 2), np.random.default_rng(0)
Y = _RNG.normal(_RNG.normal(1, 0.3, 20)[GROUP], 1)
SHAPES = {"mu": (), "log_tau": (), "log_sigma": (), "theta": (20,)}


def sparse_groups(p):
    """By quadrature, 5.9% of the posterior has a tau under 0.1."""
    tau, sigma = jnp.exp(p["log_tau"]), jnp.exp(p["log_sigma"])
    prior = norm.logpdf(p["mu"], 0, 5) - tau**2 / 2 - sigma**2 / 8 + p["log_tau"] + p["log_sigma"]
    effects = norm.logpdf(p["theta"], p["mu"], tau).sum()
    return prior + effects + norm.logpdf(Y, p["theta"][GROUP], sigma).sum()


def fit(seed, **options):
    rng = np.random.default_rng(seed)
    starts = {name: rng.uniform(-2, 2, (4, *shape)) for name, shape in SHAPES.items()}
    return jd.sample(jax.random.key(seed), sparse_groups, starts, **options)


@pytest.mark.optimised
@pytest.mark.slowest
def test_sparse_groups_never_pass_without_their_lower_tail():
    for seed in range(4):
        run = fit(seed)
        assert not run.converged or (run.draws["log_tau"] < np.log(0.1)).mean() > 0.03
        assert run.statistics.dropped[1] > 0  # of log_tau


def replayed(rate_at, **options):
    """A run of chains that linger, in which the acceptance rate depends on the first variable."""

    def step(key, state):
        x = 0.95 * state + 0.31 * jax.random.normal(key, state.shape)
        return x, {"acceptance_rate": rate_at(x[:, 0]), "is_divergent": jnp.zeros(4, bool)}

    return jd.sample_until(jax.random.key(0), step, jnp.zeros((4, 2)), **options)


def neck(x):
    return jnp.exp(-0.05 * jnp.exp(-2 * x))


def test_rejections_that_grow_towards_one_tail_fail_a_run_without_a_divergence(tmp_path):
    run = replayed(neck)
    assert (run.stop, run.converged, jd.check(run).converged) == (jd.Stop.FUNNEL, False, False)
    assert "the step is too long where x[0] is low" in " ".join(str(run).split())
    run.save(tmp_path / "run.npz")
    assert not jd.check(jd.read(tmp_path / "run.npz")).converged
    waived = replayed(neck, allow_divergences=True)
    assert (waived.converged, waived.reliable) == (True, False)


def test_rejections_in_both_tails_or_few_in_one_are_no_funnel():
    assert replayed(lambda x: jnp.exp(-0.1 * x**4)).reliable
    assert replayed(lambda x: neck(x) ** 0.001).reliable


@pytest.mark.parametrize(
    ("found", "stop", "retries"), [(0.4, "CONVERGED", 0), (1, "CONVERGED", 1), (20, "FUNNEL", 3)]
)
def test_what_a_dropped_attempt_found_counts_until_the_step_is_short_enough(found, stop, retries):
    run = jd.sample(jax.random.key(0), skewed(1000.0), np.linspace(-2, 2, 4), max_steps=50)
    run = replace(run, statistics=run.statistics._replace(dropped=np.float32([found])))
    run = jd.sample(jax.random.key(0), skewed(1000.0), resume=run)
    assert (run.stop, run.params.num_retries) == (jd.Stop[stop], retries)


def log_gamma(shape, x):
    return shape * x - jnp.exp(x)


def skewed(shape):
    return Partial(log_gamma, np.array(shape))


@pytest.mark.parametrize("shape", [3.0, 10.0, 1000.0])
def test_the_steep_side_of_one_variable_is_no_funnel(shape):
    for seed in range(3):
        run = jd.sample(jax.random.key(seed), skewed(shape), np.linspace(-2, 2, 4))
        assert (run.reliable, run.params.num_retries) == (True, 0)

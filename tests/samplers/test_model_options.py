"""`forward_mode`, `variables` and `initial_values`."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan

import jaxdiag as jd
from jaxdiag.samplers._targets.effects import no_centring
from jaxdiag.samplers.blackjax import sample_blackjax
from tests.samplers.targets import density_of, starts_of

KEY = jax.random.key(0)


def with_a_loop(x):
    """That of N(3, 1)."""
    shifted = jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] - 1), (0, x))[1]
    return -(shifted**2) / 2


def groups():
    mu = numpyro.sample("mu", dist.Normal(50, 3))
    tau = numpyro.sample("tau", dist.HalfNormal(1))
    numpyro.sample("theta", dist.Normal(mu, tau).expand([3]))
    numpyro.sample("share", dist.Dirichlet(jnp.ones(3)))
    numpyro.sample("below", dist.Uniform(0, tau))
    numpyro.deterministic("large", mu * jnp.ones(10**6))


@pytest.mark.parametrize("function", [jd.sample, sample_blackjax])
def test_a_while_loop_asks_for_forward_mode(function):
    with pytest.raises(ValueError, match="forward_mode=True"):
        function(0, with_a_loop, jnp.linspace(-2, 2, 4))


@pytest.mark.slow
@pytest.mark.parametrize("function", [jd.sample, sample_blackjax])
def test_forward_mode_samples_through_a_while_loop(function):
    run = function(KEY, with_a_loop, jnp.linspace(-2, 2, 4), forward_mode=True)
    assert run.converged
    assert abs(run.draws.mean() - 3) < 4 * jd.mcse_mean(run)


def test_a_site_that_is_not_chosen_is_not_compiled():
    density, data, like = density_of(jd.numpyro_model(groups))
    posterior = replace(density, variables=("mu", "theta[1]")).posterior(data, like)
    position = jax.tree.map(jnp.zeros_like, like)
    assert set(posterior.draw.function.result_types[0]) == {"mu", "theta[1]"}
    for function in (posterior.draw, posterior.density):
        program = jax.jit(lambda f, *own: f(*own)).lower(function, position, no_centring(position))
        assert "1000000x" not in program.as_text()


def test_chains_are_spread_around_the_given_values():
    given = {"theta": [7.0, 8.0, 9.0], "share": np.array([0.8, 0.1, 0.1]), "tau": 20}
    starts = starts_of(jd.numpyro_model(groups), given, ["mu", *given])
    for offsets in (starts["theta"] - np.array(given["theta"]), np.log(starts["tau"] / 20)):
        assert 0.4 < abs(offsets).max() < 0.501
    assert abs(starts["share"][:, 0] - 0.8).max() < 0.1
    assert 1.8 < abs(starts["mu"]).max() <= 2


def test_chains_start_from_the_prior():
    starts = starts_of(jd.numpyro_model(groups), "prior", ["mu", "tau", "theta"])
    standard = (starts["theta"] - starts["mu"][:, None]) / starts["tau"][:, None]
    for x in (standard, (starts["mu"] - 50) / 3):
        assert abs(x.mean()) < 4 / np.sqrt(x.size)
        assert abs(x.std() - 1) < 3 / np.sqrt(x.size)


def test_a_site_in_a_scan_takes_a_value():
    def walk():
        scan(lambda x, _: (numpyro.sample("x", dist.LogNormal(x)), None), 0.0, None, length=3)

    starts = starts_of(jd.numpyro_model(walk), {"x": [1.0, 10.0, 100.0]}, ["x"])
    assert abs(np.log(starts["x"] / np.array([1, 10, 100]))).max() < 0.501


def flat():
    numpyro.sample("level", dist.ImproperUniform(dist.constraints.real, (), ()))


@pytest.mark.parametrize(
    ("model", "values", "error", "words"),
    [
        (groups, {"sigma": 1}, ValueError, "'sigma', which is no latent site"),
        (groups, {"theta": np.zeros((4, 3))}, ValueError, r"\(4, 3\) for 'theta'"),
        (groups, {"mu": "high"}, TypeError, "real numbers"),
        (groups, "median", ValueError, 'Pass "prior"'),
        (groups, [1.0], TypeError, 'Pass "prior"'),
        (flat, "prior", ValueError, "cannot draw 'level'"),
    ],
)
def test_unusable_initial_values(model, values, error, words):
    with pytest.raises(error, match=words):
        jd.sample(KEY, jd.numpyro_model(model), initial_values=values)


def test_a_log_density_takes_no_initial_values():
    with pytest.raises(TypeError, match="initial_values is for a numpyro_model"):
        jd.sample(KEY, jnp.sum, initial_values="prior")


def two_modes():
    x = numpyro.sample("x", dist.ImproperUniform(dist.constraints.positive, (), ()))
    numpyro.factor("modes", jnp.logaddexp(-((x - 5) ** 2), -((x - 500) ** 2)))


@pytest.mark.slow
def test_initial_values_in_a_run():
    target = jd.numpyro_model(two_modes)
    assert abs(jd.sample(KEY, target, initial_values={"x": 500}).draws["x"].mean() - 500) < 1
    with pytest.raises(ValueError, match=r"initial_values for .*x.* inside the support"):
        jd.sample(KEY, target, initial_values={"x": -1})
    with pytest.raises(ValueError, match="Leave one out"):
        jd.sample(KEY, target, {"x": jnp.zeros(4)}, initial_values={"x": 1})


@pytest.mark.slowest
def test_initial_values_under_jit():
    def fit(x):
        return jd.sample(KEY, jd.numpyro_model(two_modes), initial_values={"x": x})

    assert abs(jax.jit(fit)(500.0).draws["x"].mean() - 500) < 1

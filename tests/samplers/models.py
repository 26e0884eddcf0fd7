"""NumPyro models at module level, where a new process or `pickle` can find them."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxdiag as jd
from tests.samplers.truth import MEAN, SD, assert_found


def gaussian():
    numpyro.sample("x", dist.Normal(MEAN, SD))


def two_modes(distance):
    gaussian()
    side = numpyro.sample("side", dist.ImproperUniform(dist.constraints.real, (), ()))
    numpyro.factor("modes", -0.5 * jnp.sum((jnp.abs(side) - distance) ** 2))


def positive():
    numpyro.deterministic("double", 2 * numpyro.sample("x", dist.LogNormal(0, 0.5)))


def awkward():
    """A support that depends on a site, a random `param`, and data with a gap."""
    a = numpyro.sample("a", dist.Uniform(0, 1))
    numpyro.sample("b", dist.ImproperUniform(dist.constraints.interval(0, 1 - a), (), ()))
    numpyro.sample("near", dist.Normal(numpyro.param("centre", jax.random.normal), 0.01))
    mu = numpyro.sample("mu", dist.Normal())
    with numpyro.plate("rows", 3):
        is_known = np.array([True, False, True])
        numpyro.sample("y", dist.Normal(mu), obs=np.float32([1, 0, 2]), obs_mask=is_known)


def assert_awkward_found(run):
    assert run.draws.keys() == {"a", "b", "near", "mu", "y", "y_unobserved"}
    for site in "ab":  # uniform on a triangle
        assert_found(run, 1 / 3, 18**-0.5, site)
    assert (run.draws["a"] + run.draws["b"]).max() <= 1
    assert_found(run, jax.random.normal(jax.random.split(jax.random.key(0))[1]), 0.01, "near")
    assert_found(run, 1, 3**-0.5, "mu")
    assert np.std(run.draws["y_unobserved"][..., 1]) > 1  # that of the prediction is 1.15
    constant, passed = jd.Status.CONSTANT, jd.Status.PASSED
    assert run.verdict.status["y_unobserved"].tolist() == [constant, passed, constant]
    assert "y_unobserved[0], y_unobserved[2] are unused" in " ".join(str(run).split())
    assert "y_observed" in run.to_arviz().observed_data


def shifted():
    """Two plates of one name, and a likelihood that depends on a random `param`."""
    for name, size in (("short", 2), ("long", 3)):
        with numpyro.plate("rows", size):
            numpyro.sample(name, dist.Normal())
    shift = numpyro.deterministic("used", numpyro.param("shift", jax.random.normal))
    numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal()) + shift), obs=0.5)

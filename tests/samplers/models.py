"""NumPyro models at module level, where a new process or `pickle` can find them."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from tests.samplers.truth import MEAN, SD


def gaussian():
    numpyro.sample("x", dist.Normal(MEAN, SD))


def two_modes(distance):
    gaussian()
    side = numpyro.sample("side", dist.ImproperUniform(dist.constraints.real, (), ()))
    numpyro.factor("modes", -0.5 * jnp.sum((jnp.abs(side) - distance) ** 2))


def positive():
    numpyro.deterministic("double", 2 * numpyro.sample("x", dist.LogNormal(0, 0.5)))

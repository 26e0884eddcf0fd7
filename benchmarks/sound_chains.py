"""Chains that have converged by construction: 4 x 1,000 draws, with the log density's gradients."""

from functools import partial

import blackjax
import jax
import jax.numpy as jnp
from jax import lax

CHAINS, DRAWS = 4, 1000


def ar1(key, size, phi):
    def step(x, noise):
        return phi * x + jnp.sqrt(1 - phi**2) * noise, x

    noise = jax.random.normal(key, (DRAWS + 1, CHAINS, size))
    return lax.scan(step, noise[0], noise[1:])[1].swapaxes(0, 1)


def normal(key, size, phi):
    x = ar1(key, size, phi)
    return x, -x


def slow_part(key, size):
    """A fifth of the variance has an autocorrelation of 0.95."""
    fast, slow = jax.random.split(key)
    x = 0.8**0.5 * ar1(fast, size, 0.0) + 0.2**0.5 * ar1(slow, size, 0.95)
    return x, -x


def skewed(key, size):
    """The log of an exponential variable."""
    z = ar1(key, size, 0.5)
    waits = -jax.scipy.special.log_ndtr(z)
    return jnp.log(waits), 1 - waits


def heavy_tailed(key, size):
    """Student's t on two degrees of freedom, which has no variance."""
    z = ar1(key, size, 0.5)
    below, above = jax.scipy.special.ndtr(z), jax.scipy.special.ndtr(-z)
    x = (below - above) / jnp.sqrt(2 * below * above)
    return x, -3 * x / (2 + x**2)


def metropolis(key, size):
    """A random walk in each component, which rejects more than half of its steps."""

    def step(x, chance):
        proposal = x + 2.4 * chance[0]
        return jnp.where((proposal**2 - x**2) / 2 < chance[1], proposal, x), x

    first, second = jax.random.split(key)
    noise = jax.random.normal(first, (DRAWS + 1, CHAINS, size))
    chances = noise[1:], jax.random.exponential(second, noise[1:].shape)
    x = lax.scan(step, noise[0], chances)[1].swapaxes(0, 1)
    return x, -x


def _eight_schools(x):
    effects = jnp.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    errors = jnp.array([15.0, 10, 16, 11, 9, 11, 10, 18])
    mean, log_scale, offsets = 3 * x[0], x[1], x[2:]
    misfit = (effects - mean - jnp.exp(log_scale) * offsets) / errors
    prior = log_scale - jnp.log1p(jnp.exp(2 * log_scale) / 25) - (mean / 5) ** 2 / 2
    return prior - (offsets**2 + misfit**2).sum() / 2


def nuts(key, size):
    """BlackJAX's NUTS on the non-centred eight schools, which have ten components."""
    kernel = blackjax.nuts(_eight_schools, 0.4, jnp.ones(size))

    def step(state, key):
        state, _ = kernel.step(key, state)
        return state, (state.position, state.logdensity_grad)

    def chain(key):
        kept = lax.scan(step, kernel.init(jnp.zeros(size)), jax.random.split(key, DRAWS + 100))[1]
        return tuple(x[100:] for x in kept)

    return lax.map(chain, jax.random.split(key, CHAINS))


SOUND = {
    "AR(1) -0.5": partial(normal, phi=-0.5),
    "AR(1) 0": partial(normal, phi=0.0),
    "AR(1) 0.5": partial(normal, phi=0.5),
    "AR(1) 0.9": partial(normal, phi=0.9),
    "slow hidden part": slow_part,
    "skewed": skewed,
    "heavy-tailed": heavy_tailed,
    "Metropolis": metropolis,
    "NUTS": nuts,
}

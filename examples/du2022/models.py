"""The three models of Du et al. (2022). Each function makes new data and two chains for it."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import random
from jax.scipy.linalg import solve_triangular

CHAINS = 2
OBSERVATIONS = 1000
LOADINGS = jnp.array([0.75, 0.75, 0.8, 0.85, 0.95])
WARM_UP = 1000
VAGUE = 0.001  # both parameters of the inverse gamma priors


@partial(jax.jit, static_argnums=(1, 2))
def regression(key, p, draws):
    """Exact draws of p + 1 coefficients and the noise variance."""
    keys, shape, df = random.split(key, 5), (CHAINS, draws, 1), OBSERVATIONS - p - 1
    x = random.normal(keys[0], (OBSERVATIONS, p + 1)).at[:, 0].set(1.0)
    y = x.sum(axis=1) + 0.5 * random.normal(keys[1], (OBSERVATIONS,))
    root = solve_triangular(jnp.linalg.cholesky(x.T @ x), jnp.eye(p + 1), lower=True)
    fit = root.T @ root @ x.T @ y
    squares = jnp.sum((y - x @ fit) ** 2)
    variance, t_scale = (squares / random.chisquare(k, df, shape) for k in keys[2:4])
    coefficients = fit + jnp.sqrt(t_scale) * (random.normal(keys[4], (CHAINS, draws, p + 1)) @ root)
    return jnp.concatenate([coefficients, variance], axis=2)


@partial(jax.jit, static_argnums=(1, 2))
def multivariate_normal(key, p, draws):
    """Exact draws of p means and the lower triangle of their covariance."""
    keys, n = random.split(key, 5), OBSERVATIONS
    y = random.multivariate_normal(keys[0], jnp.zeros(p), 0.3 + 0.7 * jnp.eye(p), (n,))
    root = jnp.linalg.cholesky((n - 1) * jnp.cov(y.T))
    t_scale = 1 / (n * random.chisquare(keys[1], n - p, (CHAINS, draws, 1)))
    mean = y.mean(axis=0) + jnp.sqrt(t_scale) * (
        random.normal(keys[2], (CHAINS, draws, p)) @ root.T
    )

    # Bartlett's triangular factor of a Wishart matrix, inverted.
    diagonal = jnp.sqrt(random.chisquare(keys[3], n - 1.0 - jnp.arange(p), (CHAINS, draws, p)))
    below = jnp.tril(random.normal(keys[4], (CHAINS, draws, p, p)), -1)
    factor = below + diagonal[..., None] * jnp.eye(p)
    half = solve_triangular(factor, jnp.broadcast_to(root.T, factor.shape), lower=True)
    covariance = half.mT @ half
    return jnp.concatenate([mean, covariance[..., *jnp.tril_indices(p)]], axis=2)


@partial(jax.jit, static_argnums=(1, 2))
def factor_model(key, n, steps, positive):
    """Gibbs draws of 5 loadings, 5 residual variances and a factor variance, after warm-up."""
    keys = random.split(key, 3)
    noise = jnp.sqrt(1 - LOADINGS**2) * random.normal(keys[0], (n, 5))
    y = random.normal(keys[1], (n, 1)) * LOADINGS + noise
    starts = jnp.array([[1.0] * 11, [0.05] * 5 + [1 / 0.5] * 5 + [1 / 50]])
    chain = partial(_gibbs, y.T @ y, n, WARM_UP + steps, positive)
    return jax.vmap(chain)(random.split(keys[2], CHAINS), starts)[:, WARM_UP:]


def _gibbs(scatter, n, steps, positive, key, start):
    root = jnp.linalg.cholesky(scatter)

    def sweep(state, noise):
        loadings, residual, factor = state[:5], state[5:10], state[10]
        normal, chi_square, uniform, gammas = noise

        # The n factor scores matter only through two sums, which can be drawn directly.
        variance = 1 / (1 / factor + jnp.sum(loadings**2 / residual))
        in_span = root.T @ (variance * loadings / residual) + jnp.sqrt(variance) * normal
        cross, squares = root @ in_span, in_span @ in_span + variance * chi_square

        precision = squares / residual + jnp.where(positive, 0, 1e-6)
        mean, sd = cross / residual / precision, precision**-0.5
        allowed = jnp.where(positive, jax.scipy.special.ndtr(mean / sd), 1)
        loadings = mean - sd * jax.scipy.special.ndtri(uniform * allowed)

        errors = jnp.diag(scatter) - 2 * loadings * cross + loadings**2 * squares
        variances = (VAGUE + jnp.append(jnp.maximum(errors, 0), squares) / 2) / gammas
        state = jnp.concatenate([loadings, variances])
        return state, state

    keys = random.split(key, 4)
    noise = (
        random.normal(keys[0], (steps, 5)),
        random.chisquare(keys[1], n - 5, (steps,)),
        random.uniform(keys[2], (steps, 5), minval=1e-7),
        random.gamma(keys[3], VAGUE + n / 2, (steps, 6)),
    )
    return jax.lax.scan(sweep, start, noise)[1]

"""The multivariate effective sample size, and the value that it should reach."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from jaxdiag._core.fisher import f_quantile
from jaxdiag._core.geyer import effective_size
from jaxdiag._core.series import Series
from jaxdiag._core.whitening import varying_draws, whitening
from jaxdiag._draws.sample import CHAIN_AXIS, DRAW_AXIS, Sample
from jaxdiag._execute.apply import Model, whole_model
from jaxdiag._execute.blocks import map_variables
from jaxdiag._ops.platform import matmul
from jaxdiag._util import options
from jaxdiag._util.trees import PyTree


def multi_ess_of(model: Model) -> Array:
    draws = varying_draws(model)
    m, capacity, num_variables = draws.shape
    size = (m * model.length).astype(draws.dtype)
    in_use = jnp.arange(capacity, dtype=jnp.int32)[None, :, None] < model.length
    centred = jnp.where(in_use, draws - draws.sum(axis=(0, 1), keepdims=True) / size, 0)

    def covariance(left: Array, right: Array) -> Array:
        return matmul(left.reshape(-1, num_variables).T, right.reshape(-1, num_variables)) / size

    # In any white basis the product of the autocorrelation times bounds the ratio of determinants
    # from above (Hadamard), so the ESS errs low. The lag-1 eigenvectors make the bound tight.
    whiten, varies = whitening(covariance(centred, centred))
    lagged = matmul(whiten.T, matmul(covariance(centred[:, :-1], centred[:, 1:]), whiten))
    # Unused directions are put below every correlation, so that they stay apart.
    unused = jnp.diag(jnp.where(varies, 0, -8).astype(draws.dtype))
    correlations, basis = jnp.linalg.eigh((lagged + lagged.T) / 2 + unused)
    modes = matmul(centred, matmul(whiten, basis)[None])
    sizes = map_variables(lambda x: effective_size(Series(x, model.length).split()), modes)
    value = jnp.exp(jnp.mean(jnp.log(sizes), where=correlations > -4))
    return jnp.where(model.varies.sum(dtype=jnp.int32) <= m * (model.length - 1), value, jnp.nan)


def min_ess(dim: ArrayLike, *, alpha: float = 0.05, eps: float = 0.05) -> Array:
    """The `multi_ess` that `dim` variables need, rounded to a whole number.

    With it, a `1 - alpha` confidence region for the means is `eps` times the posterior's size.

    Vats, Flegal and Jones (2019), Biometrika 106(2).

    >>> [int(jd.min_ess(dim)) for dim in (1, 5, 10)]
    [6146, 8605, 8831]
    """
    if not isinstance(dim, jax.core.Tracer):
        dim = options.integer("dim", dim, 1)
    level, eps = 1 - options.inside("alpha", alpha, 0, 1), options.inside("eps", eps, 0)
    return _min_ess(jnp.asarray(dim).astype(jnp.float32), level, eps)


@jax.jit
def _min_ess(dim: Array, level: Array, eps: Array) -> Array:
    chi_square = dim * f_quantile(level.astype(dim.dtype), dim, jnp.full_like(dim, jnp.inf))
    unit_ball = math.pi * jnp.exp(-2 / dim * gammaln(dim / 2 + 1))
    return jnp.round(unit_ball * chi_square / eps.astype(dim.dtype) ** 2)


def multi_ess(
    draws: PyTree,
    *,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> Array:
    """The multivariate effective sample size: one number for the whole tree.

    Below `min_ess`, run longer. It is the geometric mean of `ess_mean` over uncorrelated
    directions, so one slow direction among many hardly shows: pair it with `rhat`. Constant and
    collinear directions are left out, and with more variables than draws it is NaN.

    Vats, Flegal and Jones (2019), Biometrika 106(2).

    >>> bool(3000 < jd.multi_ess(jax.random.normal(jax.random.key(0), (4, 1000, 3))) < 5000)
    True
    """
    sample = Sample.of(draws, num_draws, chain_axis, draw_axis)
    return whole_model(multi_ess_of, sample)

"""The multivariate effective sample size, and the value that it should reach."""

import math

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxdiag._core.fisher import f_quantile
from jaxdiag._core.geyer import effective_size
from jaxdiag._core.series import Series
from jaxdiag._core.whitening import Model, if_enough_draws, varying_draws, whitening
from jaxdiag._draws.draws import CHAIN_AXIS, DRAW_AXIS, Draws
from jaxdiag._execute.batches import for_each_run
from jaxdiag._execute.measure import evaluate
from jaxdiag._execute.results import as_jax
from jaxdiag._execute.whole_model import whole_model
from jaxdiag._ops import xp
from jaxdiag._util import options
from jaxdiag._util.trees import PyTree


def multi_ess_of(model: Model) -> Array:
    return if_enough_draws(model, model.length, lambda: _of_white_directions(model))


def _of_white_directions(model: Model) -> Array:
    draws = varying_draws(model)
    m, capacity, num_variables = draws.shape
    size = (m * model.length).astype(draws.dtype)
    in_use = xp.arange(capacity, dtype=xp.int32)[None, :, None] < model.length
    centred = xp.where(in_use, draws - draws.sum(axis=(0, 1), keepdims=True) / size, 0)

    def covariance(left: Array, right: Array) -> Array:
        return xp.matmul(left.reshape(-1, num_variables).T, right.reshape(-1, num_variables)) / size

    # In any white basis the product of the autocorrelation times bounds the ratio of determinants
    # from above (Hadamard), so the ESS errs low. The lag-1 eigenvectors make the bound tight.
    whiten, varies = whitening(covariance(centred, centred))
    lagged = xp.matmul(whiten.T, xp.matmul(covariance(centred[:, :-1], centred[:, 1:]), whiten))
    # Unused directions are put below every correlation, so that they stay apart.
    unused = xp.diag(xp.where(varies, 0, -8).astype(draws.dtype))
    correlations, basis = xp.eigh((lagged + lagged.T) / 2 + unused)
    modes = xp.matmul(centred, xp.matmul(whiten, basis)[None])
    sizes = xp.map_variables(lambda x: effective_size(Series(x, model.length).split()), modes)
    is_used = correlations > -4
    return xp.exp(xp.where(is_used, xp.log(sizes), 0).sum() / is_used.astype(sizes.dtype).sum())


def min_ess(dim: ArrayLike, *, alpha: float = 0.05, eps: float = 0.05) -> Array:
    """The `multi_ess` that `dim` variables need, rounded to a whole number.

    With it, a `1 - alpha` confidence region for the means is `eps` times the posterior's size.

    Vats, Flegal and Jones (2019), Biometrika 106(2).

    >>> [int(jd.min_ess(dim)) for dim in (1, 5, 10)]
    [6146, 8605, 8831]
    """
    if not isinstance(dim, jax.core.Tracer):
        dim = options.integer("dim", dim, 1)
    alpha, eps = options.inside("alpha", alpha, 0, 1), options.inside("eps", eps, 0)
    return as_jax(evaluate(min_ess_of, (), dim, 1 - alpha, eps))


def min_ess_of(dim: ArrayLike, level: ArrayLike, eps: ArrayLike) -> Array:
    return _min_ess(*(xp.asarray(x).astype(xp.float32) for x in (dim, level, eps)))


def _min_ess(dim: Array, level: Array, eps: Array) -> Array:
    chi_square = dim * f_quantile(level, dim, xp.full_like(dim, xp.inf))
    unit_ball = math.pi * xp.exp(-2 / dim * xp.gammaln(dim / 2 + 1))
    return xp.round(unit_ball * chi_square / eps**2)


@for_each_run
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
    sample = Draws.of(draws, num_draws, chain_axis, draw_axis)
    return whole_model(multi_ess_of, sample)

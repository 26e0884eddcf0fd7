"""Autocorrelation: how long does a chain remember where it was?"""

from jax import Array
from jax.typing import ArrayLike

from jaxdiag._core import geyer
from jaxdiag._core.autocovariance import autocovariance
from jaxdiag._core.variable import Variable
from jaxdiag._draws.draws import CHAIN_AXIS, DRAW_AXIS, Draws
from jaxdiag._execute.apply import per_chain, per_variable
from jaxdiag._execute.batches import for_each_run
from jaxdiag._ops import xp
from jaxdiag._util import options
from jaxdiag._util.trees import PyTree


def _autocorrelation(chain: Variable, num_lags: int) -> Array:
    covariances = autocovariance(chain.unit, max(num_lags, 1))
    is_observed = xp.arange(num_lags, dtype=xp.int32) < chain.unit.length
    return xp.where(is_observed, covariances[:num_lags] / covariances[0], xp.nan)


def _autocorrelation_time(variable: Variable) -> Array:
    return geyer.autocorrelation_time(variable.unit.split())


@for_each_run
def autocorrelation(
    draws: PyTree,
    *,
    max_lag: int | None = None,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> PyTree:
    """Each chain's autocorrelation at lags 0 to `max_lag`, by default all.

    A slow decay means few effective draws. The result is `(chain, lag, *event)`, with NaN for lags
    from `num_draws` on.

    >>> jd.autocorrelation(jnp.array([1.0, -1.0, 1.0, -1.0]), max_lag=2).round(2)
    Array([ 1.  , -0.75,  0.5 ], dtype=float32)
    """
    sample = Draws.of(draws, num_draws, chain_axis, draw_axis)
    num_lags = sample.capacity if max_lag is None else options.integer("max_lag", max_lag) + 1
    return per_chain(_autocorrelation, sample, num_lags=num_lags)


@for_each_run
def autocorrelation_time(
    draws: PyTree,
    *,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> PyTree:
    """How many draws are worth one independent draw, for estimating the mean.

    It is the number of split draws over `ess_mean`. Chains should be 100 times as long as this, or
    more. One value per component.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000))
    >>> bool(4 < jd.autocorrelation_time(jnp.repeat(draws, 5, axis=1)) < 6)
    True
    """
    sample = Draws.of(draws, num_draws, chain_axis, draw_axis, takes="lengths")
    return per_variable(_autocorrelation_time, sample, moments_only=True)

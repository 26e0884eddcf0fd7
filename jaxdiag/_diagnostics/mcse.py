"""Monte Carlo standard errors: how far off is an estimate, for want of more draws?"""

from collections.abc import Sequence

from jax import Array
from jax.typing import ArrayLike

from jaxdiag._core.fisher import beta_quantile
from jaxdiag._core.variable import Variable
from jaxdiag._diagnostics.ess import ess_mean_of, ess_quantile_of, ess_sd_of
from jaxdiag._draws.draws import CHAIN_AXIS, DRAW_AXIS, Draws
from jaxdiag._execute.apply import at_each, per_variable
from jaxdiag._execute.batches import for_each_run
from jaxdiag._ops import xp
from jaxdiag._util import options
from jaxdiag._util.trees import PyTree

_ONE_SD_BELOW_AND_ABOVE = (0.1586553, 0.8413447)


def sd_of(variable: Variable) -> Array:
    return variable.scale * xp.sqrt(variable.unit.variance)


def mcse_mean_of(variable: Variable) -> Array:
    return sd_of(variable) / xp.sqrt(ess_mean_of(variable))


def mcse_sd_of(variable: Variable) -> Array:
    squares = variable.unit.squares
    spread = squares.squares.mean
    return variable.scale * xp.sqrt(spread / (4 * ess_sd_of(variable) * squares.mean))


def _mcse_quantile(variable: Variable, prob: Array) -> Array:
    ess, prob = ess_quantile_of(variable, prob), prob.astype(variable.dtype)
    levels = xp.array(_ONE_SD_BELOW_AND_ABOVE, variable.dtype)
    low, high = variable.draws_below(beta_quantile(levels, ess * prob + 1, ess * (1 - prob) + 1))
    below = variable.order_statistic(xp.floor(low).astype(xp.int32) - 1)
    above = variable.order_statistic(xp.ceil(high).astype(xp.int32) - 1)
    return xp.where(xp.isnan(ess), xp.nan, variable.half_distance(below, above))


def _mcse_quantiles(variable: Variable, probs: Array) -> Array:
    return at_each(_mcse_quantile, variable, probs)


@for_each_run
def mcse_mean(
    draws: PyTree,
    *,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> PyTree:
    """Monte Carlo standard error of the mean: the sd over the root of `ess_mean`.

    Report no digits of the mean beyond it. Four times the draws halve it. One value per component.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000))
    >>> bool(abs(jd.mcse_mean(draws) - 4000**-0.5) < 0.002)
    True
    """
    sample = Draws.of(draws, num_draws, chain_axis, draw_axis, takes="weights")
    return per_variable(mcse_mean_of, sample, moments_only=True)


@for_each_run
def mcse_sd(
    draws: PyTree,
    *,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> PyTree:
    """Monte Carlo standard error of the standard deviation, by the delta method.

    It needs a finite fourth moment. Four times the draws halve it. One value per component.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000))
    >>> bool(abs(jd.mcse_sd(draws) - 8000**-0.5) < 0.002)
    True
    """
    sample = Draws.of(draws, num_draws, chain_axis, draw_axis, takes="weights")
    return per_variable(mcse_sd_of, sample, moments_only=True)


@for_each_run
def mcse_quantile(
    draws: PyTree,
    prob: ArrayLike | Sequence[float],
    *,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> PyTree:
    """Monte Carlo standard error of the quantile at `prob`, from the order statistics.

    It needs no moments. One value per component, behind a leading axis if `prob` is a sequence.

    Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), Bayesian Analysis 16(2).

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000))
    >>> median, tail = jd.mcse_quantile(draws, [0.5, 0.99])
    >>> bool(median < tail)
    True
    """
    sample = Draws.of(draws, num_draws, chain_axis, draw_axis, takes="weights")
    return per_variable(_mcse_quantiles, sample, options.probabilities("prob", prob))

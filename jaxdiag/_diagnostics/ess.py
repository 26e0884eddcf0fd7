"""Effective sample size: how many independent draws are these worth?"""

from collections.abc import Sequence

from jax import Array
from jax.typing import ArrayLike

from jaxdiag._core.geyer import effective_size, indicator_effective_size
from jaxdiag._core.variable import Variable, shared
from jaxdiag._draws.draws import CHAIN_AXIS, DRAW_AXIS, Draws
from jaxdiag._execute.apply import at_each, per_variable
from jaxdiag._execute.batches import for_each_run
from jaxdiag._ops import xp
from jaxdiag._util import options
from jaxdiag._util.trees import PyTree


@shared
def ess_bulk_of(variable: Variable) -> Array:
    return effective_size(variable.scores)


def ess_tail_of(variable: Variable) -> Array:
    # The indicator of a discrete variable can be constant in one tail, or in both.
    tails = at_each(ess_quantile_of, variable, xp.array([0.05, 0.95], variable.dtype))
    lowest = xp.fmin(tails[0], tails[1])
    return xp.where(xp.isnan(lowest), ess_bulk_of(variable), lowest)


@shared
def ess_mean_of(variable: Variable) -> Array:
    return effective_size(variable.unit.split())


def ess_sd_of(variable: Variable) -> Array:
    return effective_size(variable.unit.squares.split())


def ess_quantile_of(variable: Variable, prob: Array) -> Array:
    return indicator_effective_size(variable.at_most_quantile(prob, split=True), variable.dtype)


def _ess_quantiles(variable: Variable, probs: Array) -> Array:
    return at_each(ess_quantile_of, variable, probs)


@for_each_run
def ess_bulk(
    draws: PyTree,
    *,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> PyTree:
    """Effective sample size for the centre of the distribution, from the ranks' normal scores.

    Below 400, R-hat and the ESS itself are unreliable: run longer, or reparameterise. It can exceed
    the number of draws when they are anticorrelated. One value per component.

    Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), Bayesian Analysis 16(2).

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000))
    >>> bool(3000 < jd.ess_bulk(draws) < 5000)
    True
    """
    sample = Draws.of(draws, num_draws, chain_axis, draw_axis, takes="weights")
    return per_variable(ess_bulk_of, sample)


@for_each_run
def ess_tail(
    draws: PyTree,
    *,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> PyTree:
    """Effective sample size for intervals: the smaller `ess_quantile` at 5% and at 95%.

    Below 400 the tails are poorly explored: run longer, or reparameterise. A tail in which a
    discrete variable never varies is left out, and without either this is `ess_bulk`. One value
    per component.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000))
    >>> bool(3000 < jd.ess_tail(draws) < 5000)
    True
    """
    sample = Draws.of(draws, num_draws, chain_axis, draw_axis, takes="weights")
    return per_variable(ess_tail_of, sample)


@for_each_run
def ess_mean(
    draws: PyTree,
    *,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> PyTree:
    """Effective sample size for the mean, from the draws themselves.

    It is differentiable and needs a finite variance. Below 400, run longer. One value per
    component.

    Geyer (1992), Statistical Science 7(4).

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000))
    >>> bool(3000 < jd.ess_mean(jnp.repeat(draws, 5, axis=1)) < 5000)
    True
    """
    sample = Draws.of(draws, num_draws, chain_axis, draw_axis, takes="weights")
    return per_variable(ess_mean_of, sample, moments_only=True)


@for_each_run
def ess_sd(
    draws: PyTree,
    *,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> PyTree:
    """Effective sample size for the standard deviation: `ess_mean` of the squared deviations.

    It can be low while `ess_mean` is high, as when HMC jumps to the mirror point at every step.
    Below 400, run longer or jitter the step. One value per component.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000))
    >>> bool(3000 < jd.ess_sd(draws) < 5000)
    True
    """
    sample = Draws.of(draws, num_draws, chain_axis, draw_axis, takes="weights")
    return per_variable(ess_sd_of, sample, moments_only=True)


@for_each_run
def ess_quantile(
    draws: PyTree,
    prob: ArrayLike | Sequence[float],
    *,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> PyTree:
    """Effective sample size for the quantile at `prob`.

    Below 400, run longer before reporting that quantile. One value per component, behind a leading
    axis if `prob` is a sequence.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000))
    >>> jd.ess_quantile(draws, [0.025, 0.5, 0.975]).shape
    (3,)
    """
    sample = Draws.of(draws, num_draws, chain_axis, draw_axis, takes="weights")
    return per_variable(_ess_quantiles, sample, options.probabilities("prob", prob))

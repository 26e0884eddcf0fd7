"""Rank-normalised R-hat with each of its hard choices softened."""

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdiag._core.variable import Variable
from jaxdiag._diagnostics.rhat import scale_reduction
from jaxdiag._draws.draws import CHAIN_AXIS, DRAW_AXIS, Draws
from jaxdiag._execute.apply import per_variable
from jaxdiag._execute.batches import for_each_run
from jaxdiag._ops import xp
from jaxdiag._util.trees import PyTree
from jaxdiag.smooth._arguments import width
from jaxdiag.smooth._ranks import soft_median, soft_scores

_RHAT_RESOLUTION = 0.01  # the size of a difference in R-hat that matters


def _soft_rhat(variable: Variable, temperature: Array) -> Array:
    series, temperature = variable.unit, xp.asarray(temperature, variable.dtype)
    softness = temperature * xp.sqrt(xp.where(variable.varies, series.variance, 1))

    def of_values(values: Array) -> Array:
        scores = soft_scores(series.with_values(values).split(), softness)
        # A balanced 0/1 variable has a constant fold, whose rounding noise must not count.
        variances = scores.chain_variances + np.finfo(variable.dtype).eps
        return scale_reduction(scores.chain_means, variances, scores.n)

    distances = xp.hypot(series.values - soft_median(series, softness), softness)
    bulk, folded = xp.vmap(of_values)(xp.stack([series.values, distances]))
    lead = folded - bulk
    return bulk + lead * xp.sigmoid(lead / (_RHAT_RESOLUTION * temperature))


@for_each_run
def rhat(
    draws: PyTree,
    temperature: ArrayLike,
    *,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> PyTree:
    """R-hat on soft ranks, which has a useful gradient and tends to `rhat` as `temperature` falls.

    Lower is better, and above 1.01 the chains differ in location or in spread. Draws closer than
    about `temperature` standard deviations share their ranks. 0.1 is a good start; far lower
    values make the gradient spiky. It may be traced. Use `jaxdiag.rhat` for a verdict. One value
    per component of the `(chain, draw, *event)` draws.

    Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), Bayesian Analysis 16(2).

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000)).at[0].add(1.0)
    >>> bool(abs(jd.smooth.rhat(draws, 0.01) - jd.rhat(draws)) < 0.001)
    True
    """
    sample = Draws.of(draws, num_draws, chain_axis, draw_axis)
    return per_variable(_soft_rhat, sample, width("temperature", temperature))

"""Gelman and Rubin's potential scale reduction factor, with its upper confidence bound."""

from typing import Any, NamedTuple

from jax.typing import ArrayLike

from jaxdiag._core.fisher import f_quantile
from jaxdiag._core.series import sample_variance
from jaxdiag._core.variable import Variable
from jaxdiag._draws.draws import CHAIN_AXIS, DRAW_AXIS, Draws
from jaxdiag._execute.apply import per_variable
from jaxdiag._execute.batches import for_each_run
from jaxdiag._ops import xp
from jaxdiag._util import options
from jaxdiag._util.grid import Caption
from jaxdiag._util.trees import PyTree


class PsrfResult(NamedTuple):
    point: PyTree
    upper: PyTree

    def _caption(self) -> Caption:
        return Caption("Potential scale reduction factor (Gelman-Rubin)")


def psrf_options(confidence: float, autoburnin: bool, transform: bool) -> dict[str, Any]:
    return {
        "confidence": options.inside("confidence", confidence, 0, 1),
        "autoburnin": options.flag("autoburnin", autoburnin),
        "transform": options.flag("transform", transform),
    }


def psrf_of(variable: Variable, confidence: float, autoburnin: bool, transform: bool) -> PsrfResult:
    if autoburnin:
        raw, half = variable.raw, variable.raw.length // 2
        variable = Variable(raw.window(raw.length - half, half, raw.capacity // 2))
    series = (_unbounded(variable) if transform else variable).unit
    m, n, variances = series.num_chains, series.n, series.chain_variances
    if m == 1:
        return PsrfResult(*xp.full(2, xp.nan, variable.dtype))
    means = series.chain_means - series.chain_means[0]
    squares = (means - means.mean()) ** 2
    within, between = variances.mean(), (1 + 1 / m) * squares.sum() / (m - 1)

    # The pooled variance is estimated with about 2 * pooled^2 / its_variance degrees of freedom.
    shrink, spread = (n - 1) / n, sample_variance(variances)
    pooled = shrink * within + between
    covariance = xp.sum((variances - within) * squares) / (m - 1)
    its_variance = (
        shrink**2 * spread / m
        + 2 * between**2 / (m - 1)
        + 2 * shrink * (1 + 1 / m) * covariance / m
    )
    correction = 1 + 2 * its_variance / (2 * pooled**2 + its_variance)

    within_df = xp.where(spread > 0, 2 * m * within**2 / xp.where(spread > 0, spread, 1), xp.inf)
    level = xp.asarray((1 + confidence) / 2, variable.dtype)
    factors = (1, f_quantile(level, xp.asarray(m - 1, variable.dtype), within_df))
    return PsrfResult(*(xp.sqrt(correction * (shrink + f * between / within)) for f in factors))


def _unbounded(variable: Variable) -> Variable:
    """The logit of draws in (0, 1), the logarithm of other positive ones, and else the draws."""
    low, high = (end.astype(variable.dtype) for end in variable.range)
    is_positive = variable.varies & (low > 0)
    is_share = is_positive & (high < 1)
    x = variable.raw.with_values(variable.raw.values.astype(variable.dtype)).masked(0.5)
    x = xp.where(is_positive, x, 0.5)
    # Close together, the draws' logarithms would differ only in their last digits.
    is_narrow = is_positive & (high < 2 * low)
    near = xp.log1p(variable.unit.values * xp.where(is_narrow, variable.scale / low, 0))
    logarithm = xp.where(is_narrow, near, xp.log(x)) - xp.log1p(-xp.where(is_share, x, 0))
    return Variable(
        variable.raw.with_values(xp.where(is_positive, logarithm, variable.unit.values))
    )


@for_each_run
def psrf(
    draws: PyTree,
    *,
    confidence: float = 0.95,
    autoburnin: bool = False,
    transform: bool = False,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> PsrfResult:
    """The potential scale reduction factor and its upper bound, on whole chains.

    The usual rule wants `upper` at most 1.1; above that, run longer. It needs two chains or more,
    started far apart, and misses a trend that they share. `point` and `upper` have one value per
    component.

    Args:
        confidence: the level of the two-sided interval that `upper` ends.
        autoburnin: use only the second half of the draws, as coda does by default.
        transform: take the logit of a variable in (0, 1), or the logarithm of a positive one.

    Brooks and Gelman (1998), Journal of Computational and Graphical Statistics 7(4).

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000))
    >>> bool(jd.psrf(draws).upper < 1.1), bool(jd.psrf(draws.at[0].add(1.0)).upper < 1.1)
    (True, False)
    """
    sample = Draws.of(draws, num_draws, chain_axis, draw_axis)
    settings = psrf_options(confidence, autoburnin, transform)
    return per_variable(psrf_of, sample, moments_only=True, **settings)

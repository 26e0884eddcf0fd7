"""Heidelberger and Welch's two tests: is a chain stationary, and is its mean precise?"""

import math
from statistics import NormalDist
from typing import Any, NamedTuple

from jax import Array
from jax.typing import ArrayLike

from jaxdiag._core.cramer import cramer_von_mises_survival
from jaxdiag._core.series import Series
from jaxdiag._core.variable import Variable
from jaxdiag._diagnostics.spectrum import density_at_zero, spectrum_option
from jaxdiag._draws.draws import CHAIN_AXIS, DRAW_AXIS, Draws
from jaxdiag._execute.apply import per_chain, per_variable
from jaxdiag._execute.batches import for_each_run
from jaxdiag._ops import xp
from jaxdiag._util import options
from jaxdiag._util.grid import Caption
from jaxdiag._util.shares import ceil_share
from jaxdiag._util.trees import PyTree

# In standard errors of the slope. A long random walk gets this far about 3 times in 1,000.
_GROSS_DRIFT = 17


class HeidelbergerWelchResult(NamedTuple):
    stest: PyTree
    start: PyTree
    pvalue: PyTree
    htest: PyTree
    mean: PyTree
    halfwidth: PyTree

    def _caption(self) -> Caption:
        return Caption(
            "Heidelberger-Welch: stationarity test, then halfwidth test",
            True,
            "stest",
            ("start", "htest", "mean", "halfwidth"),
        )


def heidelberger_welch_options(
    eps: float, pvalue: float, max_discard: float, spectrum: str
) -> dict[str, Any]:
    return {
        "eps": options.inside("eps", eps, 0),
        "pvalue": options.inside("pvalue", pvalue, 0, 1),
        "max_discard": options.number("max_discard", max_discard, 0, 0.9),
        "spectrum": spectrum_option("spectrum", spectrum),
    }


def heidelberger_welch_of(
    chain: Variable, eps: float, pvalue: float, max_discard: float, spectrum: str
) -> HeidelbergerWelchResult:
    series, tenths = chain.unit, range(math.floor(10 * max_discard + 1e-9) + 1)
    starts = xp.stack([xp.asarray(ceil_share(k / 10, series.length), xp.int32) for k in tenths])
    pvalues = _pvalues(series, starts, spectrum)
    stest = xp.any(pvalues > pvalue)
    chosen = xp.where(stest, xp.argmax(pvalues > pvalue), len(starts) - 1)
    start = xp.take(starts, chosen)
    kept = series.window(start, series.length - start, series.capacity)
    mean, halfwidth = (xp.where(stest, x, xp.nan) for x in interval(chain, kept, pvalue, spectrum))
    start = xp.where(stest, start.astype(chain.dtype), series.n)
    start = xp.where(xp.isnan(pvalues[0]), xp.nan, start)
    htest = halfwidth <= eps * xp.abs(mean)
    return HeidelbergerWelchResult(stest, start, xp.take(pvalues, chosen), htest, mean, halfwidth)


def interval(chain: Variable, kept: Series, pvalue: float, spectrum: str) -> tuple[Array, Array]:
    """The mean of `kept` and the half-width of its confidence interval, in the user's units."""
    error = chain.scale * xp.sqrt(density_at_zero(kept, spectrum) / kept.n)
    return chain.from_unit(kept.chain_means[0]), -NormalDist().inv_cdf(pvalue / 2) * error


def lowest_pvalue_of(variable: Variable, spectrum: str) -> Array:
    """The stationarity test's p-value with nothing discarded, for the worst chain."""
    from_start = xp.zeros(1, xp.int32)
    return -xp.highest(-variable.each_chain(lambda x: _pvalues(x.unit, from_start, spectrum)[0]))


def second_half(series: Series) -> Series:
    start = (series.length + 1) // 2 - 1
    return series.window(start, series.length - start, series.capacity // 2 + 1)


def _pvalues(series: Series, starts: Array, spectrum: str) -> Array:
    """The Cramer-von Mises test of the draws from each start on."""
    late = second_half(series)
    # Sums from the end serve every start, and a large transient does not round them.
    sums = xp.sums_to_end(series.with_values(series.values - late.chain_means[0]).masked()[0])
    time = xp.arange(series.capacity, dtype=xp.int32)
    left = xp.maximum(series.length - time, 0).astype(sums.dtype)
    kept = xp.take(left, starts)
    bridges = sums[None] - (xp.take(sums, starts) / kept)[:, None] * left[None]
    squares = xp.sum(xp.where(time[None] >= starts[:, None], bridges, 0) ** 2, axis=1)
    density = _density_unless_drifting(late, spectrum)
    statistics = xp.where(density == 0, xp.inf, squares / kept**2 / density)
    return cramer_von_mises_survival(statistics)


def _density_unless_drifting(late: Series, spectrum: str) -> Array:
    """The density of the second half, or 0, which fails every start, if that half clearly drifts.

    A steep trend would pass for slow mixing, and inflate the density until it hid itself.
    """
    time = xp.arange(late.capacity, dtype=late.values.dtype)[None] - (late.n - 1) / 2
    time = late.with_values(time / late.n).masked()
    slope = xp.sum(time * late.deviations) / xp.sum(time**2)
    both = xp.stack([late.deviations, late.deviations - slope * time])
    density, around_line = xp.vmap(lambda x: density_at_zero(late.with_values(x), spectrum))(both)
    drifts = slope**2 * xp.sum(time**2) > _GROSS_DRIFT**2 * around_line
    return xp.where(drifts, 0, density)


def _is_stationary(variable: Variable, pvalue: float) -> Array:
    return lowest_pvalue_of(variable, "ar") > pvalue / variable.raw.num_chains


@for_each_run
def heidelberger_welch(
    draws: PyTree,
    *,
    eps: float = 0.1,
    pvalue: float = 0.05,
    max_discard: float = 0.4,
    spectrum: str = "ar",
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> HeidelbergerWelchResult:
    """Discard tenths of each chain until the rest is stationary, then test its mean's precision.

    Every field is shaped `(chain, *event)`. If `stest` fails, run longer: `start` is then the
    number of draws, `htest` is False, and `mean` and `halfwidth` are NaN. Otherwise `x[start:]` was
    kept, and `htest` says whether `halfwidth` is within `eps` times the size of `mean`.

    Args:
        eps: the relative half-width to reach. A mean near 0 never reaches it.
        pvalue: the level of both tests.
        max_discard: the largest share of the chain that may be discarded.
        spectrum: the `method` of `spectrum0`.

    Heidelberger and Welch (1983), Operations Research 31(6).

    >>> chain = jax.random.normal(jax.random.key(0), (1000,)).at[:150].add(10.0)
    >>> int(jd.heidelberger_welch(chain).start)
    200
    """
    sample = Draws.of(draws, num_draws, chain_axis, draw_axis)
    settings = heidelberger_welch_options(eps, pvalue, max_discard, spectrum)
    return per_chain(heidelberger_welch_of, sample, **settings)


@for_each_run
def is_stationary(
    draws: PyTree,
    *,
    pvalue: float = 0.05,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> PyTree:
    """Whether no chain needs a discard by `heidelberger_welch`. One flag per component.

    `pvalue` is shared among the chains. If it is False, see `burn_in`. It does not compare chains,
    so chains in different modes can all be stationary.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000))
    >>> bool(jd.is_stationary(draws)), bool(jd.is_stationary(draws.at[0, :100].add(2.0)))
    (True, False)
    """
    sample = Draws.of(draws, num_draws, chain_axis, draw_axis)
    level = options.inside("pvalue", pvalue, 0, 1)
    return per_variable(_is_stationary, sample, moments_only=True, pvalue=level)

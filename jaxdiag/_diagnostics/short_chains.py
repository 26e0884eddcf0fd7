"""Tests for many short chains. Their errors come from the spread among the chains, which is exact.

Each looks at the normal scores and at their fold, and gives one p-value for both.
"""

from collections.abc import Callable

import numpy as np
from jax import Array

from jaxdiag._core.fisher import f_survival
from jaxdiag._core.long_run import LongRun
from jaxdiag._core.series import Series, sample_variance
from jaxdiag._core.variable import Variable
from jaxdiag._diagnostics.rhat import by_superchain, whole_scores
from jaxdiag._ops import xp

_FEWEST_DEGREES, _LONG_CHAIN = 16, 100


def superchains_agree(variable: Variable, num_superchains: int) -> Array:
    """An analysis of variance of the chains' means, by superchain."""

    def test(series: Series) -> Array:
        means = by_superchain(series, num_superchains)
        size, freedom = means.shape[1], means.size - num_superchains
        between = size * sample_variance(means.mean(axis=1))
        pvalue = xp.nan * between
        if freedom:
            pvalue = _f_test(between / sample_variance(means).mean(), num_superchains - 1, freedom)
        if freedom >= _FEWEST_DEGREES or series.capacity < 4:
            return pvalue
        # So few chains tell little of their spread, but long ones tell it by their autocorrelation.
        long_run = LongRun.of(series)
        by_length = long_run.pvalue(between * series.n / long_run.variance, num_superchains - 1)
        return xp.where((series.n >= _LONG_CHAIN) | (freedom == 0), by_length, pvalue)

    if variable.raw.num_chains == 1:
        return xp.full((), xp.nan, variable.dtype)
    return _of_both(test, variable)


def chains_forget(variable: Variable) -> Array:
    """Whether the last third of a chain is independent of its first, wherever the chains began."""

    def test(series: Series) -> Array:
        early, late = (x - x.mean() for x in (_mean_of(series, 0, 4), _mean_of(series, 8, 12)))
        r = (early * late).sum() / xp.sqrt((early**2).sum() * (late**2).sum())
        freedom = series.num_chains - 2
        tail = _f_test(freedom * r**2 / xp.maximum(1 - r**2, 0), 1, freedom) / 2
        return xp.where(r > 0, tail, 1 - tail)

    return _of_both(test, variable)


def chains_are_level(variable: Variable) -> Array:
    return _of_both(level_pvalue, variable)


def level_pvalue(series: Series) -> Array:
    """Whether the first quarter of the chains lies where their last half does."""
    changes, m = _mean_of(series, 6, 12) - _mean_of(series, 0, 3), series.num_chains
    return _f_test(m * changes.mean() ** 2 / sample_variance(changes), 1, m - 1)


def chains_overlap(variable: Variable) -> Array:
    """0 if some chains lie wholly above all the others, however few they are, and else 1."""
    series = variable.raw.with_values(xp.stop_gradient(variable.raw.values).astype(variable.dtype))
    lowest, highest = series.masked(np.inf).min(axis=1), series.masked(-np.inf).max(axis=1)
    return (xp.sort(lowest)[1:] <= xp.sort(highest)[:-1]).all().astype(variable.dtype)


def _of_both(test: Callable[[Series], Array], variable: Variable) -> Array:
    scores, folded = whole_scores(variable)
    pvalues = xp.vmap(lambda x: test(scores.with_values(x)))(
        xp.stack([scores.values, folded.values])
    )
    return xp.minimum(2 * xp.fmin(pvalues[0], pvalues[1]), 1)


def _mean_of(series: Series, start: int, end: int) -> Array:
    """Each chain's, between so many twelfths of its length."""
    time, lengths = xp.arange(series.capacity, dtype=xp.int32)[None], series.ends
    first, stop = lengths * start // 12, lengths * end // 12
    total = xp.where((time >= first) & (time < stop), series.values, 0).sum(axis=1)
    return total / (stop - first)[:, 0].astype(total.dtype)


def _f_test(ratio: Array, *degrees: int) -> Array:
    return f_survival(ratio, *(np.asarray(x, ratio.dtype) for x in degrees))

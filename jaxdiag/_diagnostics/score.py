"""Are the draws of this density? R-hat cannot see a bias that all chains share."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdiag._core.long_run import LongRun
from jaxdiag._core.series import Series
from jaxdiag._core.variable import Variable
from jaxdiag._core.whitening import Model
from jaxdiag._draws.draws import CHAIN_AXIS, DRAW_AXIS, Draws
from jaxdiag._execute.batches import for_each_run
from jaxdiag._execute.whole_model import whole_model
from jaxdiag._ops import xp
from jaxdiag._util.grid import Caption
from jaxdiag._util.named import with_names
from jaxdiag._util.trees import PyTree, holds_tracers

# Skewed terms make the estimated error smallest just when the mean strays. This many times the
# first-order effect holds the level far out in the tail: see benchmarks/error_rates.py.
_SKEW_ALLOWANCE = 2.0
_MANY_CHAINS = 64  # the spread of their means gives the error, however short they are


class ScoreResult(NamedTuple):
    statistic: PyTree
    pvalue: PyTree
    model_pvalue: Array

    def _caption(self) -> Caption:
        return Caption("Score test")


def _terms(both: Variable) -> Array:
    """From the draws and then their scores, two series whose mean is 0. Also by chain."""
    m = len(both.raw.values) // 2
    x, g = (
        Variable(both.raw.with_values(own)) for own in (both.raw.values[:m], both.raw.values[m:])
    )
    # Centred on its own mean, each draw would be biased by one part in the ESS.
    is_early = xp.arange(x.raw.capacity, dtype=xp.int32)[None] < x.raw.length // 2
    early, size = xp.where(is_early, x.unit.values, 0).sum(), x.unit.size
    early_size = xp.asarray(x.raw.length // 2 * m).astype(x.dtype)
    others = xp.where(
        is_early, (x.unit.mean * size - early) / (size - early_size), early / early_size
    )
    steepest = xp.power_of_two_below(xp.maximum(*map(abs, g.range)))
    series = g.raw.values / steepest, 1 + (x.unit.values - others) * (x.scale * g.raw.values)
    terms = both.raw.with_values(xp.concatenate(series)).masked()
    return xp.where(x.varies & both.is_finite, terms, 0)


def _test_of_zero(terms: Array, length: Array) -> tuple[Array, Array]:
    series = Series(terms, length)
    mean = series.mean
    if series.num_chains < _MANY_CHAINS:
        long_run = LongRun.of(series.split())
    else:
        long_run = LongRun(series.between_chains, xp.full_like(mean, series.num_chains - 1))
    cubes = series.with_values((terms - mean) ** 3).mean
    lean = xp.maximum(-mean * cubes / xp.maximum(series.variance**2, 1e-30), 0)
    z = mean / xp.sqrt(long_run.variance * (1 + _SKEW_ALLOWANCE * lean) / series.size)
    return z, long_run.pvalue(z**2)


def _score_test(model: Model) -> tuple[ScoreResult, Array]:
    """Also the p-value of each variable at the level of the whole model."""
    m, dtype = len(model.unit) // 2, model.unit.dtype

    def of_variable(terms: Array) -> tuple[Array, Array]:
        both = xp.stack([terms[:m], terms[m:]])
        z, p = xp.vmap(lambda x: _test_of_zero(x, model.length))(both)
        statistic = xp.where((p[0] < p[1]) | xp.isnan(p[1]), z[0], z[1])
        return statistic, xp.minimum(2 * xp.fmin(p[0], p[1]), 1)

    statistic, pvalue = xp.map_variables(of_variable, model.unit)
    count = (~xp.isnan(pvalue)).sum(dtype=dtype)
    _, pooled = _test_of_zero(model.unit[m:].sum(axis=2) / count, model.length)
    shared = xp.minimum(xp.where(count > 1, 2 * xp.minimum(count * pvalue, pooled), pvalue), 1)
    overall = xp.where(count > 0, xp.where(xp.isnan(shared), 1, shared).min(), xp.nan)
    return ScoreResult(statistic, pvalue, overall), shared


def score_test_of(sample: Draws, scores: Draws) -> tuple[ScoreResult, PyTree]:
    if not all(jax.dtypes.issubdtype(x.dtype, np.floating) for x in sample.leaves):
        raise TypeError("The score test needs floating-point draws. Leave discrete variables out.")
    return whole_model(_score_test, sample, transform=_terms, beside=scores)


def _require_alike(sample: Draws, scores: Draws) -> None:
    def layout(x: Draws) -> tuple[Any, ...]:
        return x.treedef, x.num_chains, x.event_shapes

    # The scores of a run end with its draws, before its buffer.
    lengths = sample.capacity, None if holds_tracers(sample.length) else int(sample.length)
    if layout(sample) != layout(scores) or scores.capacity not in lengths:
        shapes = [x.treedef.unflatten(leaf.shape for leaf in x.leaves) for x in (scores, sample)]
        raise ValueError(
            f"scores has the shapes {shapes[0]}, but draws has {shapes[1]}. Pass the gradient of "
            "the log density at each draw, as from vmap(vmap(grad(logdensity_fn)))(draws)."
        )


@for_each_run
def score_test(
    draws: PyTree,
    scores: PyTree,
    *,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> ScoreResult:
    """Test whether the draws come from the density whose log has the gradients `scores` at them.

    With `g` the gradient, `g` and `1 + (x - mean) g` have mean 0, if the density vanishes at the
    edges: use unconstrained draws. `statistic` is the worse of their z-scores and has a `pvalue`,
    per component. `model_pvalue` also pools all components. If it is small, the sampler is biased:
    shorten its step, or add a Metropolis correction. It cannot see a missing mode.

    After Fan, Brooks and Gelman (2006), Journal of Computational and Graphical Statistics 15(3).

    >>> draws = 1.04 * jax.random.normal(jax.random.key(0), (4, 1000, 10))
    >>> bool(jd.score_test(draws, -draws).model_pvalue < 0.001)
    True
    """
    sample = Draws.of(draws, num_draws, chain_axis, draw_axis)
    gradients = Draws.of(scores, None, chain_axis, draw_axis, warn=False)
    _require_alike(sample, gradients)
    return with_names(score_test_of(sample, gradients)[0], sample.names)

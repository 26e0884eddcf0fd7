"""The highest-density interval: the shortest that holds a given share of the draws."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdiag._core.ranks import Ranking
from jaxdiag._core.uneven import WeightedSeries
from jaxdiag._core.variable import Variable
from jaxdiag._draws.draws import CHAIN_AXIS, DRAW_AXIS, Draws
from jaxdiag._execute.batches import for_each_run
from jaxdiag._execute.measure import measure
from jaxdiag._execute.results import in_full_precision
from jaxdiag._execute.statistic import Statistic
from jaxdiag._ops import xp
from jaxdiag._util import options
from jaxdiag._util.named import with_names
from jaxdiag._util.trees import PyTree, holds_tracers


class Coverage(NamedTuple):
    """What an interval must hold: more than the share `prob`, or `span` draws beyond its first."""

    prob: Any
    span: Any

    @classmethod
    def of(cls, sample: Draws, prob: Any) -> "Coverage":
        """The span is rounded down in float64, as ArviZ's is, unless `prob` is traced."""
        is_even = sample.chain_lengths is None
        units, size = (
            (sample.length, sample.num_chains) if is_even else (sample.chain_lengths.sum(), 1)
        )
        if holds_tracers(prob):
            return cls(prob, None)
        if not holds_tracers(units):
            return cls(np.float64(prob), np.int32(prob * (int(units) * size)))
        counts = np.arange(0, sample.num_chains * sample.capacity + 1, size)
        return cls(np.float64(prob), xp.asarray((prob * counts).astype(np.int32))[units])


def hdi_of(variable: Variable, coverage: Coverage, period: float | None = None) -> Array:
    """With a `period`, the draws lie on a circle, and the interval may run on into a second lap."""
    ranking, dtype = variable.whole_ranking, variable.dtype
    rising, count = ranking.rising, xp.asarray(variable.count, xp.int32)
    firsts = xp.arange(rising.size, dtype=xp.int32)
    prob = xp.asarray(coverage.prob).astype(dtype)
    share = prob * (1 + np.finfo(dtype).eps)  # or 0.94 of 100 could come to just under 94
    if isinstance(variable.raw, WeightedSeries):
        lasts = _weighted_lasts(variable.raw, ranking, share)
    else:
        span = share * count.astype(dtype) if coverage.span is None else coverage.span
        lasts = firsts + xp.minimum(xp.asarray(span).astype(xp.int32), count - 1)
    is_lapped = lasts >= count
    ends = xp.take(rising, xp.where(is_lapped, lasts - count, lasts))
    if period is not None:
        ends = xp.where(is_lapped, ends + period, ends)
    is_possible = (lasts if period is None else firsts) < count
    best = xp.argmin(xp.where(is_possible, variable.half_distance(rising, ends), xp.inf))
    interval = xp.stack([xp.take(x, best) for x in (rising, ends)]).astype(dtype)
    return xp.where(variable.is_finite & (count > 0) & (prob > 0) & (prob < 1), interval, xp.nan)


def _weighted_lasts(series: WeightedSeries, ranking: Ranking, share: Array) -> Array:
    """From each draw on, in rising order, the one with which the weight exceeds that share."""
    weights = xp.take(series.weights.ravel(), ranking.order)
    running = xp.cumsum(weights)
    wanted = running - weights + xp.minimum(share, 1 - np.finfo(share.dtype).eps) * running[-1]
    is_lapped = wanted >= running[-1]
    wanted = xp.where(is_lapped, wanted - running[-1], wanted)
    below = xp.zeros(running.size, xp.int32)
    for power in reversed(range(math.ceil(math.log2(running.size)))):  # a binary search
        further = xp.minimum(below + 2**power, running.size)
        below = xp.where(xp.take(running, further - 1) <= wanted, further, below)
    return xp.where(is_lapped, below + series.count, below)


@for_each_run
def hdi(
    draws: PyTree,
    prob: ArrayLike = 0.94,
    *,
    log_weights: ArrayLike | None = None,
    num_draws: ArrayLike | None = None,
    chain_axis: int | None = CHAIN_AXIS,
    draw_axis: int = DRAW_AXIS,
) -> PyTree:
    """The shortest interval that holds the share `prob` of the pooled draws, or of their weight.

    The result is `(2, *event)`: the lower ends, and the upper. It is NaN for a component with a NaN
    or infinite draw, and a single point for a constant. Its ends are noisier than quantiles, and it
    spans the gap between two modes. For angles, use `summary(hdi=prob, circular=...)`.

    Chen and Shao (1999), Journal of Computational and Graphical Statistics 8(1).

    >>> jd.hdi(jnp.array([0.0, 1.0, 1.5, 2.0, 9.0]), 0.5)
    Array([1., 2.], dtype=float32)
    """
    sample = Draws.of(
        draws, num_draws, chain_axis, draw_axis, takes="weights", log_weights=log_weights
    )
    if not isinstance(prob, jax.core.Tracer):
        prob = options.inside("prob", prob, 0, 1)
    elif prob.shape:
        raise TypeError(f"prob has shape {prob.shape}. Pass one probability, or use jax.vmap.")

    def compute() -> PyTree:
        grouping, results = measure(Statistic(hdi_of), sample, Coverage.of(sample, prob))
        return grouping.unpack(results)

    # The ends are draws, so those of 64-bit draws keep their digits.
    found = in_full_precision(sample, compute, prob, narrow=lambda x: jax.tree.map(np.asarray, x))
    return with_names(found, sample.names)

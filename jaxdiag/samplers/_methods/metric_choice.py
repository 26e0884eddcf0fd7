"""How much of a metric is worth its time. Work is counted, not timed, so a key fixes the draws."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdiag._ops import xp
from jaxdiag.samplers._methods.metric import FEW_DIRECTIONS, Metric
from jaxdiag.samplers._targets.density import Posterior

METRICS = ("auto", "diagonal", "low_rank", "dense")
_MOST_DENSE, _LOW_RANK = 200, 32
# In multiply-adds of a matrix product.
_WORK_OF_A_LEAPFROG, _WORK_PER_NUMBER = 40_000, 2
# Axes that differ by this factor save nothing: it is the noise of their estimates, and a target
# that is no Gaussian needs short steps anyway.
_HARMLESS_RATIO = 1.5


def rank_for(metric: str, posterior: Posterior) -> int:
    """The directions to estimate."""
    if metric == "auto":
        metric = "dense" if posterior.size <= _MOST_DENSE else "low_rank"
    ranks = {"diagonal": 0, "low_rank": min(posterior.size, _LOW_RANK), "dense": posterior.size}
    return ranks[metric]


def slowdown(metric: str, posterior: Posterior) -> float:
    """How many times as long a leapfrog takes with all directions as with few, or 0 to keep all."""
    step = _WORK_OF_A_LEAPFROG + _work_of(posterior.density.function.computation.jaxpr)
    every, few = (
        step + 4 * posterior.size * x for x in (rank_for(metric, posterior), FEW_DIRECTIONS)
    )
    return every / few if metric == "auto" and every > 1.15 * few else 0.0


def worthwhile(metric: Metric, slowdown: Array) -> Metric:
    """Only its first few directions, unless the rest shorten the trees by more than they cost.

    A tree's length grows as the ratio of the longest to the shortest axis that is left.
    """
    rest = metric.lengths[FEW_DIRECTIONS:]
    saving = rest.max(initial=1) / rest.min(initial=1) / _HARMLESS_RATIO
    is_kept = (np.arange(len(metric.lengths)) < FEW_DIRECTIONS) | (saving > slowdown)
    directions = xp.where(is_kept[:, None], metric.directions, 0)
    return Metric(metric.scale, directions, xp.where(is_kept, metric.lengths, 1))


def _work_of(jaxpr: Any) -> float:
    def of_operation(operation: Any) -> float:
        if inner := [x for x in jax.tree.leaves(operation.params) if hasattr(x, "eqns")]:
            return operation.params.get("length", 1) * sum(map(_work_of, inner))
        size = max((math.prod(x.aval.shape) for x in operation.outvars), default=0)
        if operation.primitive.name != "dot_general":
            return _WORK_PER_NUMBER * size
        summed = operation.params["dimension_numbers"][0][0]
        return size * math.prod(operation.invars[0].aval.shape[axis] for axis in summed)

    return sum(map(of_operation, jaxpr.eqns))

"""A health check for short chains: whether a tail is so heavy that they cannot fill it.

By parts, `|z| (1 + d + z . grad log p)` has mean 0 for any `d` coordinates `z` that have a mean.
For those of a Cauchy it is positive throughout, so the chains show that without going far out.
"""

import math
from typing import Any

from jax import Array

from jaxdiag._ops import xp
from jaxdiag._util.trees import as_matrix, common_float

NAME = "the far tails"  # among the `unmixed`
WARNING = (
    "The posterior has a tail as heavy as a Cauchy's, which such short chains do not fill. Use a "
    'prior with lighter tails, or method="nuts".'
)
# The terms are so skewed that 128 chains reach 10 standard errors once in 5,000 times. A Cauchy
# gives 2 sds, and a jump in the density a fraction of one.
_MOST_ERRORS, _MOST_SDS = 13, 0.7
_SHARE_FOR_BALANCE = 0.3  # of that limit


def is_too_heavy(points: Any) -> Array:
    """From each chain's position and gradient. It is void where the support has an edge."""
    dtype = common_float(points.position)
    position, gradient = (as_matrix(x, 1, dtype, xp) for x in (points.position, points.gradient))
    z = position - xp.median(position, axis=0)[None]
    size = abs(z) / xp.median(abs(z), axis=0)[None]
    balance = 1 + z * gradient
    # A multivariate Cauchy shows only in its coordinates together, so add them up, heaviest first.
    order = xp.argsort(-size.mean(axis=0))
    squares, balances = (xp.cumsum(x[:, order], axis=1) for x in (size**2, balance))
    return _has_no_mean(size, balance) | _has_no_mean(xp.sqrt(squares), balances)


def _has_no_mean(radius: Array, balance: Array) -> Array:
    """`balance` has mean 0 for any tail, but not if the density jumps or the chains are bunched."""
    limit, terms = max(_MOST_ERRORS / math.sqrt(len(radius)), _MOST_SDS), radius * (1 + balance)
    is_balanced = balance.mean(axis=0) < _SHARE_FOR_BALANCE * limit * balance.std(axis=0)
    return (is_balanced & (terms.mean(axis=0) > limit * terms.std(axis=0))).any()

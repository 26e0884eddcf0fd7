"""A health check for short chains: whether a tail is so heavy that they cannot fill it.

By parts, `2|z| + z|z| d/dz log p` has mean 0 wherever `z` has a mean. For a Cauchy it is positive
throughout, so the chains show that without going far out.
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


def is_too_heavy(points: Any) -> Array:
    """From each chain's position and gradient. It is void where the support has an edge."""
    dtype = common_float(points.position)
    position, gradient = (as_matrix(x, 1, dtype, xp) for x in (points.position, points.gradient))
    z = position - xp.median(position, axis=0)[None]
    terms = abs(z) * (2 + z * gradient)
    limit = max(_MOST_ERRORS / math.sqrt(len(z)), _MOST_SDS)
    return (terms.mean(axis=0) > limit * terms.std(axis=0)).any()

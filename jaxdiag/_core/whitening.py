"""Linear algebra on the subspace in which a model's draws vary."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxdiag._ops import xp


class Model(NamedTuple):
    """All variables side by side, for statistics of the whole model.

    Attributes:
        unit: `(chain, draw, variable)` draws of size about 1, and 0 where unused or not varying.
        length: how many draws of each chain are in use.
        varies, is_finite: a flag per variable.
    """

    unit: Array
    length: Array
    varies: Array
    is_finite: Array


def if_enough_draws(model: Model, length: Array, compute: Callable[[], Array]) -> Array:
    """`compute()`, or NaN at once if more variables vary than `length` draws per chain can span."""
    has_enough = model.varies.sum(dtype=xp.int32) <= len(model.unit) * (length - 1)
    undefined = xp.nan + xp.zeros_like(model.unit[0, 0, 0])
    return xp.where(has_enough, xp.if_any(has_enough, compute, undefined), xp.nan)


def varying_draws(model: Model) -> Array:
    """`model.unit` with no more variables than draws. Beyond that no covariance has full rank."""
    chains, capacity, variables = model.unit.shape
    if variables <= chains * capacity:
        return model.unit
    return model.unit[:, :, xp.flagged_first(model.varies)[: chains * capacity]]


def whitening(covariance: Array) -> tuple[Array, Array]:
    """Columns that map draws to uncorrelated ones of variance 1, and which of them are in use.

    Directions in which nothing varies, such as the sum of a simplex, get a column of zeros.
    """
    variances = xp.diag(covariance)
    inverse_sd = xp.where(variances > 0, xp.rsqrt(xp.where(variances > 0, variances, 1)), 0)
    values, vectors = xp.eigh(inverse_sd[:, None] * covariance * inverse_sd[None])
    # Above the rounding of the arithmetic, and of draws that were written with six digits.
    noise = max(1e-10, float(np.finfo(covariance.dtype).eps) * max(8, 2 * len(covariance) ** 0.5))
    in_use = values > noise * values[-1]
    lengths = xp.where(in_use, xp.rsqrt(xp.where(in_use, values, 1)), 0)
    return inverse_sd[:, None] * vectors * lengths[None], in_use

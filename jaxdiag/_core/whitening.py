"""Linear algebra on the subspace in which a model's draws vary."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdiag._execute.apply import Model


def varying_draws(model: Model) -> Array:
    """`model.unit` with no more variables than draws. Beyond that no covariance has full rank."""
    chains, capacity, variables = model.unit.shape
    if variables <= chains * capacity:
        return model.unit
    return model.unit[:, :, jnp.argsort(~model.varies, dtype=jnp.int32)[: chains * capacity]]


def whitening(covariance: Array) -> tuple[Array, Array]:
    """Columns that map draws to uncorrelated ones of variance 1, and which of them are in use.

    Directions in which nothing varies, such as the sum of a simplex, get a column of zeros.
    """
    variances = jnp.diag(covariance)
    inverse_sd = jnp.where(variances > 0, lax.rsqrt(jnp.where(variances > 0, variances, 1)), 0)
    values, vectors = jnp.linalg.eigh(inverse_sd[:, None] * covariance * inverse_sd[None])
    # Above the rounding of the arithmetic, and of draws that were written with six digits.
    noise = max(1e-10, float(np.finfo(covariance.dtype).eps) * max(8, 2 * len(covariance) ** 0.5))
    in_use = values > noise * values[-1]
    lengths = jnp.where(in_use, lax.rsqrt(jnp.where(in_use, values, 1)), 0)
    return inverse_sd[:, None] * vectors * lengths[None], in_use

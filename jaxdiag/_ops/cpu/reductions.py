"""Reductions of integers, in pairs: XLA's CPU code for a single one is not vectorised."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def lowest_and_highest(keys: Array) -> tuple[Array, Array]:
    limits = np.iinfo(keys.dtype)
    return lax.reduce(
        (keys, keys),
        (keys.dtype.type(limits.max), keys.dtype.type(limits.min)),
        lambda a, b: (lax.min(a[0], b[0]), lax.max(a[1], b[1])),
        range(keys.ndim),
    )


def total(values: Array, axis: int | None = None) -> Array:
    values, zero = jnp.asarray(values).astype(jnp.int32), np.int32(0)
    axes = range(values.ndim) if axis is None else (axis % values.ndim,)
    sums, bits = lax.reduce(
        (values, values), (zero, zero), lambda a, b: (lax.add(a[0], b[0]), a[1] | b[1]), axes
    )
    return jnp.where(bits == 0, zero, sums)  # unless both are used, XLA drops the second

"""Counts of gradients, which stop at the largest integer in place of wrapping around."""

import jax.numpy as jnp
from jax import Array

_LARGEST = 2**31 - 1


def add_gradients(so_far: Array, more: Array) -> Array:
    return so_far + jnp.minimum(more, _LARGEST - so_far)


def total_gradients(per_chain: Array) -> Array:
    total = per_chain.sum(dtype=int)
    largest = jnp.iinfo(total.dtype).max
    return jnp.where(per_chain.sum(dtype=float) < float(largest), total, largest)

"""Gather and scatter for indices that are known to be in range, which spares XLA the checks."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap


def take(values: Array, indices: Array) -> Array:
    return (
        jnp.asarray(values)
        .at[..., indices]
        .get(mode="promise_in_bounds", wrap_negative_indices=False)
    )


@custom_vmap
def put(values: Array, order: Array) -> Array:
    """The vector that `take` turns into `values`, for a permutation `order`."""
    return _put(values, order)


@put.def_vmap
def _put_end_to_end(
    size: int, is_batched: list[bool], values: Array, order: Array
) -> tuple[Array, bool]:
    """One index for each value is faster than the pair that `vmap` would make."""
    if not all(is_batched) or order.size >= 2**31:
        return jax.vmap(_put, [0 if own else None for own in is_batched])(values, order), True
    starts = order.shape[1] * jnp.arange(size, dtype=order.dtype)[:, None]
    return _put(values.ravel(), (starts + order).ravel()).reshape(values.shape), True


def _put(values: Array, order: Array) -> Array:
    places = jnp.zeros_like(values).at[order]
    return places.set(
        values, mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
    )

"""Control flow that stays real control flow under `vmap`."""

import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap


@custom_vmap
def any_in_batch(flag: Array) -> Array:
    """Whether `flag` holds for any member of any enclosing `vmap`.

    On a batched predicate `cond` runs both branches and `while_loop` copies its whole carry at
    every step. This one is never batched. Use it where doing more work is harmless.
    """
    return flag


@any_in_batch.def_vmap
def _reduce_batch(axis_size: int, in_batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return any_in_batch(flags.any()), False


@custom_vmap
def least_in_batch(count: Array) -> Array:
    """The lowest `count` of any member. Like `any_in_batch`, it is never batched."""
    return count


@least_in_batch.def_vmap
def _least_of_batch(axis_size: int, in_batched: list[bool], counts: Array) -> tuple[Array, bool]:
    return least_in_batch(counts.min()), False


@custom_vmap
def only_in_batch(flag: Array) -> Array:
    """`flag` under `vmap`, and else a constant False, so that what it selects is compiled away."""
    return jnp.zeros_like(flag)


@only_in_batch.def_vmap
def _keep_batch(axis_size: int, in_batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return flags, in_batched[0]

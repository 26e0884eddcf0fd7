"""The one switch between CPU tricks and the plain forms that accelerators want."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdiag._ops.batching import any_in_batch

T = TypeVar("T")

IS_OLDER_XLA = jax.__version_info__ < (0, 12)


def by_platform(*operands: Any, cpu: Callable[..., T], accelerator: Callable[..., T]) -> T:
    """Apply the form for whichever platform the program is lowered to."""
    return lax.platform_dependent(*operands, cpu=cpu, default=accelerator)


def matmul(left: Array, right: Array) -> Array:
    """A product in full precision, which is not what accelerators do by default."""
    usual, highest = (partial(jnp.matmul, precision=x) for x in ("default", "highest"))
    if IS_OLDER_XLA or min(left.ndim, right.ndim) > 1:
        return highest(left, right)
    return by_platform(left, right, cpu=usual, accelerator=highest)  # see `matmul_precision`


def materialised(array: T) -> T:
    """`array`, written to memory instead of being fused into whatever reads it.

    XLA's CPU backend emits scalar code when a pad or transpose is fused into a gather or a
    reduction. JAX 0.10 drops a plain barrier before it fuses, but never fuses across a branch.
    """

    on_cpu = _behind_branch if IS_OLDER_XLA else lax.optimization_barrier
    return by_platform(array, cpu=on_cpu, accelerator=_unchanged)


def spared(is_needed: Array, function: Callable[[T], T], operand: T) -> T:
    """`function(operand)`, which changes nothing unless it `is_needed`.

    A CPU skips it. An accelerator would lose more by asking the host which way to go.
    """

    def if_needed(is_needed: Array, operand: T) -> T:
        return lax.cond(any_in_batch(is_needed), function, _unchanged, operand)

    return by_platform(is_needed, operand, cpu=if_needed, accelerator=lambda _, x: function(x))


def _behind_branch(array: T) -> T:
    blank = partial(jax.tree.map, jnp.zeros_like)
    return lax.cond(lax.optimization_barrier(np.True_), _unchanged, blank, array)


def _unchanged(array: T) -> T:
    return array


def padded(values: Array, size: int, fill: Any) -> Array:
    """To a last axis of `size`. XLA copies a filling that it cannot see faster than it pads."""
    if size == values.shape[-1]:
        return values
    filling = jnp.full((*values.shape[:-1], size - values.shape[-1]), fill, values.dtype)
    hidden = by_platform(filling, cpu=lax.optimization_barrier, accelerator=_unchanged)
    return jnp.concatenate([values, hidden], axis=-1)

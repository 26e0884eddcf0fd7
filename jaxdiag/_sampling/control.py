"""Control flow and writes that work in compiled code, and in NumPy within `on_host()`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdiag._execute.sharded import varying_alike
from jaxdiag._ops import batching, is_on_host, xp
from jaxdiag._util.trees import restructured

T = TypeVar("T")


def any_in_batch(flag: Array) -> Array:
    return flag if is_on_host() else batching.any_in_batch(flag)


def least_in_batch(count: Array) -> Array:
    return count if is_on_host() else batching.least_in_batch(count)


def only_in_batch(flag: Array) -> Any:
    return False if is_on_host() else batching.only_in_batch(flag)


def when(flag: Array, function: Callable[[T], T], operand: T) -> T:
    """`function(operand)` if `flag` holds, and else `operand`."""
    if is_on_host():
        return function(operand) if flag else operand
    operand = varying_alike(operand, flag)
    return lax.cond(flag, lambda x: varying_alike(function(x), x), lambda x: x, operand)


def select(flag: Array, if_true: Callable[[], T], if_false: T) -> T:
    """A choice of trees without a branch. NumPy computes only the one that is chosen."""
    if is_on_host():
        return if_true() if flag else if_false
    return jax.tree.map(lambda x, y: jnp.where(flag, x, y), if_true(), if_false)


def only_if(flag: Array, function: Callable[[], T], like: Any) -> Any:
    """`function()` if any run of the batch needs it, and else its `placeholder`."""
    if is_on_host():
        return function() if flag else None
    traced_once = jax.jit(lambda: varying_alike(function(), like))
    zeros = placeholder(traced_once, like)
    return lax.cond(batching.any_in_batch(flag), traced_once, lambda: zeros)


def placeholder(function: Callable[[], T], like: Any) -> Any:
    """Zeros for a result not yet known, typed for a `shard_map` as `like`. None in NumPy."""
    if is_on_host():
        return None
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(function))
    return varying_alike(zeros, like)


def while_loop(goes_on: Callable[[T], Array], body: Callable[[T], T], carry: T, *like: Any) -> T:
    if not is_on_host():
        return lax.while_loop(
            goes_on, lambda x: varying_alike(body(x), x), varying_alike(carry, *like)
        )
    while goes_on(carry):
        carry = body(carry)
    return carry


def in_types_of(tree: Any, like: T) -> T:
    """A copy in the containers and types of `like`, as a loop's carry needs."""
    return jax.tree.map(lambda x, own: xp.array(x, own.dtype), restructured(tree, like), like)


def write(stored: Any, slots: Array, values: Array) -> Array:
    """`stored[:, slots] = values`, in place. Compiled code writes one slot at a time."""
    if not is_on_host():
        return lax.dynamic_update_slice_in_dim(stored, values, slots[0], axis=1)
    stored[:, slots] = values
    return stored


def running(operation: str, first: Array, values: Array) -> Array:
    """`first`, and then each result of folding `values` into it along axis 1."""
    if is_on_host():
        whole = np.concatenate([first[:, None], values], axis=1)
        return getattr(np, operation).accumulate(whole, axis=1, dtype=first.dtype)
    return jnp.stack([first, getattr(jnp, operation)(first, values.squeeze(1))], axis=1)


def between(stored: Any, first: Array, end: Array) -> tuple[Any, Any]:
    """Slots of `(chain, slot, ...)` leaves that include those, and which of them lie between."""
    slots = np.arange(jax.tree.leaves(stored)[0].shape[1], dtype=np.int32)
    if is_on_host():
        part = slice(min(first, len(slots) - 1), max(end, first + 1))
        stored, slots = jax.tree.map(lambda x: x[:, part], stored), slots[part]
    return stored, (slots >= first) & (slots < end)

"""Updates that never bring in NaN."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxdiag._util.trees import PyTree


def descend(
    optimizer: Any,
    optimizer_state: Any,
    floats: PyTree,
    value: Array,
    grads: PyTree,
    value_fn: Callable[[PyTree], Array],
) -> tuple[PyTree, Any]:
    """One update of the optimiser, or none if it would bring in NaN."""
    # Adam squares the gradient, and would never recover from an overflow.
    usable = jax.tree.map(lambda x: jnp.isfinite(x**2), grads)
    grads = jax.tree.map(lambda x, keep: jnp.where(keep, x, 0), grads, usable)
    with jax.numpy_dtype_promotion("standard"):  # optax mixes its counters with floats
        updates, next_state = optimizer.update(
            grads, optimizer_state, floats, value=value, grad=grads, value_fn=value_fn
        )
        moved = optax.apply_updates(floats, updates)
    is_sound = jnp.isfinite(value) & _any(jax.tree.leaves(usable)) & ~has_broken(floats, moved)
    return select(is_sound, (moved, next_state), (floats, optimizer_state))


def is_float(array: Any) -> bool:
    return jnp.issubdtype(jax.typeof(array).dtype, jnp.floating)


def has_broken(before: PyTree, after: PyTree) -> Array:
    """Whether any number that was finite no longer is."""
    pairs = zip(jax.tree.leaves(before), jax.tree.leaves(after), strict=True)
    return _any([jnp.isfinite(old) & ~jnp.isfinite(new) for old, new in pairs if is_float(new)])


def _any(flags: list[Array]) -> Array:
    return jnp.array([own.any() for own in flags], bool).any()


def select(flag: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    return jax.tree.map(partial(jnp.where, flag), if_true, if_false)

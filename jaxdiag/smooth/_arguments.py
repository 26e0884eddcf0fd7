"""Checks and conversions that the smooth objectives share."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiag._core import options
from jaxdiag._core.sample import PyTree


def width(name: str, value: Any) -> Any:
    """`value` as one positive number. A traced one cannot be checked, and gives NaN if not."""
    if not isinstance(value, jax.core.Tracer):
        return options.inside(name, value, 0)
    if value.shape:
        raise TypeError(f"{name} has shape {value.shape}. Pass one number, or use jax.vmap.")
    return jnp.where(value > 0, value.astype(float), jnp.nan)


def require_alike(name: str, tree: PyTree, model_name: str, model: PyTree) -> None:
    """Raise unless `tree` has the structure and the shapes of `model`."""
    own, wanted = (
        (jax.tree.structure(x), list(map(np.shape, jax.tree.leaves(x)))) for x in (tree, model)
    )
    if own != wanted:
        raise ValueError(
            f"{name} has the shapes {jax.tree.map(np.shape, tree)}, but {model_name} has "
            f"{jax.tree.map(np.shape, model)}. Pass one for each, in the same structure."
        )


def common_float(tree: PyTree) -> np.dtype:
    """float64 if any leaf is, else float32."""
    is_wide = any(jnp.result_type(leaf) == np.float64 for leaf in jax.tree.leaves(tree))
    return np.dtype(np.float64 if is_wide else np.float32)


def as_matrix(tree: PyTree, num_batch_axes: int, dtype: np.dtype) -> Array:
    """The leaves side by side, with a row per point and a column per coordinate."""

    def flatten(leaf: Array) -> Array:
        batch, event = leaf.shape[:num_batch_axes], leaf.shape[num_batch_axes:]
        return leaf.reshape(math.prod(batch), math.prod(event))

    return jnp.hstack([flatten(jnp.asarray(leaf, dtype)) for leaf in jax.tree.leaves(tree)])

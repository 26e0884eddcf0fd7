"""Checks and conversions of users' pytrees."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

PyTree = Any


def holds_tracers(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_real(dtype: Any) -> bool:
    return any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_))


def all_finite(tree: PyTree) -> Array:
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()


def as_floats(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf, float)), tree)


def count_chains(tree: PyTree, name: str) -> int:
    """The length of the first axis, on which all leaves must agree."""
    shapes = {
        name + jax.tree_util.keystr(path): jnp.shape(leaf)
        for path, leaf in jax.tree.leaves_with_path(tree)
    }
    if not shapes:
        raise ValueError(f"{name} holds no arrays. It needs at least one, with chains first.")
    first, first_shape = next(iter(shapes.items()))
    for label, shape in shapes.items():
        if not shape or shape[:1] != first_shape[:1] or not shape[0]:
            other = "" if label == first else f", and {first} has shape {first_shape}"
            raise ValueError(
                f"{label} has shape {shape}{other}. Every leaf needs the chains on its first "
                "axis: stack the chains, make them with jax.vmap, or for a single one use x[None]."
            )
    return first_shape[0]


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


def restructured(tree: PyTree, like: PyTree) -> PyTree:
    """The leaves of `tree` in the containers of `like`, if they are as many."""
    leaves, structure = jax.tree.leaves(tree), jax.tree.structure(like)
    return (
        jax.tree.unflatten(structure, leaves) if len(jax.tree.leaves(like)) == len(leaves) else tree
    )


def is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def to_host(array: Any) -> np.ndarray:
    """`array` in NumPy. If it is spread over several processes, all of them must call this."""
    if isinstance(array, jax.Array) and not array.is_fully_addressable:
        whole = NamedSharding(array.sharding.mesh, PartitionSpec())  # type: ignore[attr-defined]
        array = (
            array if array.is_fully_replicated else jax.jit(lambda x: x, out_shardings=whole)(array)
        )
    return np.asarray(array)


def in_numpy(tree: PyTree) -> PyTree:
    """All but its typed keys, which NumPy cannot hold."""
    return jax.tree.map(lambda x: x if is_key(x) else to_host(x), tree)


def readable(tree: PyTree) -> PyTree:
    """In NumPy, which compiles nothing, unless it is traced."""
    return tree if holds_tracers(tree) else in_numpy(tree)


def in_float64(work: Callable[..., PyTree], *args: Any) -> PyTree:
    """`work(*args)` in 64-bit mode. Outside it JAX cannot use the result, so that is NumPy's."""
    with jax.enable_x64(True):
        return in_numpy(work(*args))


def is_concrete(tree: PyTree) -> bool:
    """Whether a result holds values to print, and not tracers or shapes."""
    first = next(iter(jax.tree.leaves(tree)), None)
    return not holds_tracers(tree) and hasattr(first, "__array__")


def common_float(tree: PyTree) -> np.dtype:
    """float64 if any leaf is, else float32."""
    is_wide = any(jnp.result_type(leaf) == np.float64 for leaf in jax.tree.leaves(tree))
    return np.dtype(np.float64 if is_wide else np.float32)


def as_matrix(tree: PyTree, num_batch_axes: int, dtype: np.dtype, xp: Any = jnp) -> Array:
    """The leaves side by side, with a row per point and a column per coordinate."""

    def flatten(leaf: Array) -> Array:
        batch, event = leaf.shape[:num_batch_axes], leaf.shape[num_batch_axes:]
        return leaf.reshape(math.prod(batch), math.prod(event))

    return xp.hstack([flatten(xp.asarray(leaf, dtype)) for leaf in jax.tree.leaves(tree)])

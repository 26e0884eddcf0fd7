"""A user's log density as it is at the time of a call, and positions as vectors."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AxisType

from jaxdiag._execute.sharded import with_auto_axes
from jaxdiag._sampling.programs import cold_program
from jaxdiag._util.traced import Traced
from jaxdiag._util.trees import PyTree

# From one chain's position to the log density and its gradient.
Density = Callable[..., tuple[Array, PyTree]]


def full_precision() -> Any:
    """A context for tracing. By default an accelerator's float32 products keep 10 bits or fewer."""
    return jax.default_matmul_precision("highest")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class TracedPartial:
    """A traced function with its first argument. Even the scalars in that are not compiled in."""

    function: Traced
    data: list[Any]

    @classmethod
    def of(cls, function: Callable[..., Any], data: list[Any], *like: Any) -> "TracedPartial":
        return cls(traced(function, list(data), *like), list(data))

    def __call__(self, *args: Any) -> Any:
        return self.function(self.data, *args)


def traced(function: Callable[..., Any], *like: Any) -> Traced:
    """`Traced.of` for code that will run inside `with_auto_axes`."""

    def plain(leaf: Any) -> jax.ShapeDtypeStruct:
        kind = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)

    mesh = jax.sharding.get_abstract_mesh()
    as_auto = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
    with jax.sharding.use_abstract_mesh(as_auto), full_precision():
        return Traced.of(function, *jax.tree.map(plain, like))


def one_chain(chains: PyTree) -> PyTree:
    """The shapes and types of the first of `chains`."""
    types = jax.tree.map(jax.typeof, chains)
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), types)


@cold_program
def has_logdensity(density: Density, stored: Array, *positions: PyTree) -> Array:
    """Whether some chain's log density is as `stored`. Another program may round it differently."""

    def values(density: Density, *positions: PyTree) -> Array:
        return jax.vmap(lambda *own: density(*own)[0])(*positions)

    now = with_auto_axes(values, density, *positions)
    return jnp.isclose(now, stored, rtol=1e-5, atol=1e-2, equal_nan=True).any()


class Layout:
    """Between trees like a position and vectors of JAX's widest float, with any leading axes."""

    def __init__(self, positions: PyTree, num_leading: int = 1) -> None:
        leaves, self._structure = jax.tree.flatten(positions)
        self._leaves = [(x.shape[num_leading:], x.dtype) for x in leaves]
        self._ends = np.cumsum([math.prod(shape) for shape, _ in self._leaves])
        self.size = int(self._ends[-1]) if leaves else 0

    def vector(self, tree: PyTree) -> Array:
        return jnp.hstack([x.ravel().astype(float) for x in jax.tree.leaves(tree)])

    def vectors(self, trees: PyTree) -> Array:
        leaves = jax.tree.leaves(trees)
        return jnp.hstack([x.reshape(len(x), x.size // len(x)).astype(float) for x in leaves])

    def tree(self, vector: Array) -> PyTree:
        parts = zip(jnp.split(vector, self._ends[:-1], axis=-1), self._leaves, strict=True)
        leaves = [x.reshape((*x.shape[:-1], *shape)).astype(dtype) for x, (shape, dtype) in parts]
        return jax.tree.unflatten(self._structure, leaves)

"""From a tree of positions to a few arrays, so that compile time hardly depends on the leaves."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from jaxdiag._execute.grouping import Grouping
from jaxdiag._execute.sharded import Placement, map_shards
from jaxdiag._monitor.batches import Batches, Draw
from jaxdiag._ops.blocks import Blocking, map_variables
from jaxdiag._util.trees import PyTree, count_chains, is_real

# Larger leaves keep their own shape and sharding. Stored states depend on this number.
LARGEST_JOINED = 2**12


def checked_leaves(positions: PyTree) -> list[Any]:
    """The leaves, which must hold real numbers and agree on the number of chains."""
    count_chains(positions, "positions")
    leaves = [x if hasattr(x, "dtype") else np.asarray(x) for x in jax.tree.leaves(positions)]
    for (path, _), x in zip(jax.tree.leaves_with_path(positions), leaves, strict=True):
        if not is_real(x.dtype):
            raise TypeError(
                f"positions{jax.tree_util.keystr(path)} has dtype {x.dtype}, but draws must be "
                "real numbers. Pass the positions and not the sampler's whole state, and complex "
                "draws as two variables."
            )
    return leaves


def result_dtype(leaf: Any) -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64 if leaf.dtype.itemsize > 4 else np.float32)


def grouping_of(template: PyTree) -> Grouping:
    """Each large leaf alone, and all the small ones together."""
    leaves, treedef = jax.tree.flatten(template)
    large = [(index,) for index, x in enumerate(leaves) if x.size > LARGEST_JOINED]
    small = tuple(index for index, x in enumerate(leaves) if x.size <= LARGEST_JOINED)
    return Grouping(treedef, tuple(x.shape for x in leaves), tuple(filter(None, [small, *large])))


def empty_batches(leaves: list[Any], num_slots: int, dtype: np.dtype) -> Batches:
    """Room for one group of leaves, on the devices where their chains lie."""
    first = leaves[0]
    event = first.shape[1:] if len(leaves) == 1 else (sum(math.prod(x.shape[1:]) for x in leaves),)

    def zeros(rows: int) -> Array:
        shape = (first.shape[0], rows, *event)
        if isinstance(first, jax.core.Tracer):
            # Deriving them from a position keeps its explicit sharding and its shard_map type.
            like = _join([x != x for x in leaves]) & False
            return jax.lax.broadcast_in_dim(like.astype(dtype), shape, (0, *range(2, len(shape))))
        sharding = getattr(first, "sharding", None)
        if not isinstance(sharding, NamedSharding):
            return jnp.zeros(shape, dtype)
        chain, *rest = tuple(sharding.spec) or (None,)
        spec = PartitionSpec(chain, None, *(rest if len(leaves) == 1 else ()))
        return jnp.zeros(shape, dtype, device=NamedSharding(sharding.mesh, spec))

    return Batches.empty(zeros, num_slots)


def map_components(
    function: Callable[..., Any], placement: Placement | None, batches: Batches, shared: Any
) -> Any:
    """`function(mesh_axes, shared, batches)` of each component's local chains, in blocks."""
    mesh_axes = () if placement is None else placement.chain

    def local(fields: list[Array], shared: Any) -> Any:
        event = fields[0].shape[2:]
        flat = Batches(*(x.reshape(*x.shape[:2], math.prod(event)) for x in fields))
        results = map_variables(
            partial(function, mesh_axes, shared), flat, Blocking(is_frugal=True)
        )
        return jax.tree.map(lambda x: x.reshape(event), results)

    if placement is None:
        return local(list(batches), shared)
    return map_shards(local, placement, list(batches), shared)


def with_remainder(leaf: Any) -> tuple[Any, Any]:
    """A 64-bit host array that JAX would round, as two float32 arrays. Others need no second."""
    if not isinstance(leaf, np.ndarray) or leaf.dtype.itemsize <= result_dtype(leaf).itemsize:
        return leaf, None
    with np.errstate(over="ignore", invalid="ignore"):
        high = leaf.astype(np.float32)
        low = (leaf - high.astype(leaf.dtype)).astype(np.float32)
    # Numbers too small for float32 must not look constant, so each gets a subnormal of its own.
    mark = (
        (leaf.astype(np.float64).view(np.uint64) % (2**23 - 1) + 1)
        .astype(np.uint32)
        .view(np.float32)
    )
    return high, np.where((high == 0) & (leaf != 0), mark, low)


def as_draw(leaves: list[tuple[Array, Array | None]], like: Array) -> tuple[Draw, Array]:
    """One group of leaves with their remainders, in the shape, type and sharding of `like`.

    Also the floats that each number has taken, 1 or 2.
    """
    highs, lows = zip(*(_exactly(*leaf, like.dtype) for leaf in leaves), strict=True)
    high = _join(list(highs))
    if all(low is None for low in lows):
        low, precision = jnp.zeros_like(high), jnp.ones_like(high)
    else:
        pairs = list(zip(highs, lows, strict=True))
        low = _join([jnp.zeros_like(x) if rest is None else rest for x, rest in pairs])
        precision = _join([jnp.full_like(x, 1 if rest is None else 2) for x, rest in pairs])
    spec = jax.typeof(like).sharding.spec
    high, low, precision = (_resharded(x[:, None], spec) for x in (high, low, precision))
    return Draw(high, low), precision


def _exactly(value: Array, remainder: Array | None, dtype: np.dtype) -> tuple[Array, Array | None]:
    if jnp.issubdtype(value.dtype, jnp.integer) and value.dtype.itemsize >= 4:
        remainder = value & 0x7FF  # the bits above these fit in a float of the same width
        value = value - remainder
    return value.astype(dtype), None if remainder is None else remainder.astype(dtype)


def _join(leaves: list[Array]) -> Array:
    if len(leaves) == 1:
        return leaves[0]
    shardings = (jax.typeof(x).sharding for x in leaves)
    if spread := next((own for own in shardings if any(own.spec)), None):
        leaves = jax.sharding.reshard(leaves, spread.update(spec=PartitionSpec(spread.spec[0])))
    return jnp.concatenate([x.reshape(len(x), math.prod(x.shape[1:])) for x in leaves], axis=1)


def _resharded(array: Array, spec: PartitionSpec) -> Array:
    """Explicit axes have to agree before arrays meet. The compiler looks after Auto axes."""
    own = jax.typeof(array).sharding
    return jax.sharding.reshard(array, own.update(spec=spec)) if own.mesh.explicit_axes else array

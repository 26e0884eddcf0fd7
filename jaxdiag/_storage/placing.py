"""Putting a run that comes from the host or a file on the devices where its chains belong."""

from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxdiag._util.trees import PyTree, holds_tracers

T = TypeVar("T")


def sharded_as(run: T, starts: PyTree) -> T:
    """`run` with its chains sharded as those of `starts` are, and all else on each device."""
    models = [x for x in jax.tree.leaves(starts) if _sharding_of(x)]
    if not models or holds_tracers(run):
        return run
    mesh = models[0].sharding.mesh

    def spec_for(shape: tuple[int, ...]) -> tuple[Any, ...]:
        specs = [(x.shape, tuple(x.sharding.spec)) for x in models]
        same = [spec for own, spec in specs if own == shape]
        of_draws = [(*x[:1], None, *x[1:]) for own, x in specs if own == shape[:1] + shape[2:]]
        by_chain = [spec[:1] for own, spec in specs if own[:1] == shape[:1]]
        return [*same, *of_draws, *by_chain, ()][0][: len(shape)]

    def place(leaf: Any) -> Any:
        own = _sharding_of(leaf)
        if (own and own.mesh == mesh) or not hasattr(leaf, "dtype"):
            return leaf
        if jax.dtypes.canonicalize_dtype(leaf.dtype, True) != leaf.dtype:  # JAX would round it
            return leaf
        sharding = NamedSharding(mesh, PartitionSpec(*spec_for(leaf.shape)))
        if sharding.is_fully_addressable:
            return jax.device_put(leaf, sharding)
        # Across hosts, `device_put` would compare their copies, and refuse any NaN.
        return jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__)

    return jax.tree.map(place, run)


def placed_as(new: Any, old: Any) -> Any:
    """A copy of `new` where `old` lies, unless that is NumPy's."""
    if not isinstance(old, jax.Array):
        return new
    if not old.is_fully_addressable:
        return jax.make_array_from_callback(old.shape, old.sharding, new.__getitem__)
    return jax.device_put(new, old.sharding if old.committed else None, may_alias=False)


def encode(leaf: Any) -> dict[str, Any] | None:
    """The sharding of `leaf` as JSON, if it lies on several devices of one process."""
    sharding = _sharding_of(leaf)
    if sharding is None or not sharding.is_fully_addressable:
        return None
    mesh: Any = sharding.mesh
    return {
        "devices": mesh.device_ids.tolist(),
        "axes": [
            [str(name), x.name] for name, x in zip(mesh.axis_names, mesh.axis_types, strict=True)
        ],
        "spec": list(sharding.spec),
    }


def restored(leaf: Any, sharding: dict[str, Any] | None) -> Any:
    """`leaf` as `encode` found it, if this process has those devices."""
    if sharding is None or not isinstance(leaf, jax.Array):
        return leaf
    devices, wanted = {x.id: x for x in jax.local_devices()}, np.array(sharding["devices"])
    if not devices.keys() >= set(wanted.flat):
        return leaf
    names, kinds = zip(*sharding["axes"], strict=True)
    grid = np.reshape([devices[x] for x in wanted.flat], wanted.shape)
    mesh = Mesh(grid, names, tuple(AxisType[x] for x in kinds))
    spec = (tuple(x) if isinstance(x, list) else x for x in sharding["spec"])
    return jax.device_put(leaf, NamedSharding(mesh, PartitionSpec(*spec)))


def _sharding_of(leaf: Any) -> NamedSharding | None:
    is_placed = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
    sharding = leaf.sharding if is_placed else None
    return sharding if isinstance(sharding, NamedSharding) and sharding.mesh.size > 1 else None

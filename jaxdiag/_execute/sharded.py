"""Diagnose draws on the devices where they lie."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

Axes = tuple[str, ...]


class Placement(NamedTuple):
    """The mesh axes that each axis of `(chain, draw, *event)` draws is spread over."""

    mesh: Mesh | AbstractMesh
    chain: Axes
    draw: Axes
    event: tuple[Axes, ...]  # empty when each device has whole variables

    @property
    def spec(self) -> PartitionSpec:
        return PartitionSpec(*(axes or None for axes in (self.chain, self.draw, *self.event)))


def placement_of(leaf: Any, axes: Sequence[int | None]) -> Placement | None:
    """Where `leaf` lies, or None if on one device. `axes` lists its chain, draw and event axes."""
    is_traced = isinstance(leaf, jax.core.Tracer)
    sharding = jax.typeof(leaf).sharding if is_traced else getattr(leaf, "sharding", None)
    if not isinstance(sharding, NamedSharding) or not _free_axes(sharding.mesh):
        return None
    mesh = sharding.mesh
    spec = [*map(_as_axes, sharding.spec), *[()] * leaf.ndim]
    spread = [() if axis is None else spec[axis] for axis in axes]
    if is_traced and mesh.auto_axes == _free_axes(mesh):
        # A tracer hides its Auto axes. By variable is right whatever they are, and free if true.
        devices = math.prod(mesh.shape[name] for name in mesh.auto_axes)
        for index in (*range(2, len(axes)), 0):
            axis = axes[index]
            if axis is not None and leaf.shape[axis] % devices == 0:
                spread[index] = mesh.auto_axes
                break
    if is_traced and not any(spread) and not mesh.auto_axes:
        return None  # as under a `vmap` that has taken the sharded axis
    chain, draw, *event = spread
    return Placement(mesh, chain, draw, tuple(event) if any(event) else ())


def map_shards(
    local: Callable[..., Any], placement: Placement, leaves: list[Array], *shared: Any
) -> Any:
    """Run `local(leaves, *shared)` on each device. Its results have the event axes first."""
    in_specs = placement.spec, *[PartitionSpec()] * len(shared)
    event = (axes or None for axes in placement.event)
    return on_each_device(local, placement.mesh, in_specs, PartitionSpec(*event))(leaves, *shared)


def on_each_device(
    function: Callable[..., Any], mesh: Mesh | AbstractMesh, in_specs: Any, out_specs: Any
) -> Callable[..., Any]:
    return jax.shard_map(
        function,
        mesh=mesh,
        in_specs=in_specs,
        out_specs=out_specs,
        axis_names=set(_free_axes(mesh)),
        check_vma=False,
    )


def by_member_under_vmap(
    mesh: Mesh | AbstractMesh, on_mesh: Callable[..., Any], alone: Callable[..., Any]
) -> Callable[..., Any]:
    """`on_mesh`, except that a `vmap` whose batch divides gives each device some members `alone`.

    Auto axes hide where a batch lies. A batch of data sets is most often what is sharded.
    """
    if mesh.auto_axes != _free_axes(mesh):
        return on_mesh
    num_devices = math.prod(mesh.shape[name] for name in mesh.auto_axes)
    batchable, spread = custom_vmap(on_mesh), PartitionSpec(mesh.auto_axes)

    @batchable.def_vmap
    def rule(size: int, is_batched: list[Any], *operands: Any) -> tuple[Any, Any]:
        in_axes = tuple(jax.tree.map(lambda own: 0 if own else None, is_batched))
        if size % num_devices:
            results = jax.vmap(on_mesh, in_axes)(*operands)
        else:
            specs = tuple(jax.tree.map(lambda own: spread if own else PartitionSpec(), is_batched))
            results = on_each_device(jax.vmap(alone, in_axes), mesh, specs, spread)(*operands)
        return results, jax.tree.map(lambda _: True, results)

    # `custom_vmap` has no reverse mode.
    differentiable = jax.custom_jvp(lambda *operands: batchable(*operands))
    differentiable.defjvp(partial(jax.jvp, on_mesh))
    return differentiable


def with_whole_axis(
    function: Callable[[Array], Any], axis: int, mesh_axes: Axes, draws: Array
) -> Any:
    """Trade a share of `axis` for a share of the variables, apply `function`, and pool results."""
    if not mesh_axes:
        return function(draws)
    num_variables = draws.shape[2]
    padded = jnp.pad(draws, ((0, 0), (0, 0), (0, -num_variables % lax.axis_size(mesh_axes))))
    results = function(lax.all_to_all(padded, mesh_axes, 2, axis, tiled=True))
    return jax.tree.map(lambda x: lax.all_gather(x, mesh_axes, tiled=True)[:num_variables], results)


def replicated(function: Callable[..., Any], *operands: Any) -> Any:
    """Call `function` on whole copies of traced operands, however they are sharded."""
    shardings = [jax.typeof(x).sharding for x in jax.tree.leaves(operands)]
    mesh = next(filter(_free_axes, (own.mesh for own in shardings)), None)
    if mesh is None:
        return function(*operands)
    if not mesh.auto_axes and not any(any(own.spec) for own in shardings):
        return with_auto_axes(function, *operands)
    whole = PartitionSpec()
    if mesh.explicit_axes:
        operands = jax.sharding.reshard(operands, NamedSharding(mesh, whole))
    on_mesh = on_each_device(function, mesh, whole, whole)
    return by_member_under_vmap(mesh, on_mesh, function)(*operands)


def with_auto_axes(function: Callable[..., Any], *operands: Any) -> Any:
    """Call `function` on traced, chains-first operands, and let the compiler place its work.

    Samplers are not written for Explicit axes, under which every array must state its sharding.
    Results that have chains first come back sharded as the operands' chains were.
    """
    types = [jax.typeof(x) for x in jax.tree.leaves(operands)]
    explicit = [x for x in types if x.sharding.mesh.explicit_axes]
    if not explicit:
        return function(*operands)
    chains = next((x for x in explicit if x.shape and x.sharding.spec[0]), None)
    mesh, names = explicit[0].sharding.mesh, explicit[0].sharding.mesh.explicit_axes

    def spec_of(result: Any) -> PartitionSpec:
        by_chain = chains is not None and result.shape[:1] == chains.shape[:1]
        return PartitionSpec(chains.sharding.spec[0]) if chains and by_chain else PartitionSpec()

    traced_once = jax.jit(function)
    as_auto = mesh.update_axis_types(dict.fromkeys(names, jax.sharding.AxisType.Auto))
    with jax.sharding.use_abstract_mesh(as_auto):
        plain = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), operands)
        specs = jax.tree.map(spec_of, jax.eval_shape(traced_once, *plain))
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(traced_once, axes=names, out_sharding=specs)(*operands)


def varying_alike(tree: Any, *others: Any) -> Any:
    """`tree`, typed as varying over each axis of the user's `shard_map` that any of these does.

    A loop's carry must start with the type that it will have.
    """
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves((tree, others))))

    def cast(leaf: Array) -> Array:
        missing = tuple(sorted(axes - _varying_axes(leaf)))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree)


def _free_axes(mesh: Mesh | AbstractMesh) -> Axes:
    """The axes that the caller's own `shard_map` has not already taken."""
    return tuple(name for name in mesh.axis_names if name not in mesh.manual_axes)


def _varying_axes(leaf: Any) -> frozenset[str]:
    return jax.typeof(leaf).manual_axis_type.varying


def _as_axes(entry: str | Axes | None) -> Axes:
    return (entry,) if isinstance(entry, str) else tuple(entry or ())

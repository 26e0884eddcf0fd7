"""Reduce all variables to one small result, a block at a time, wherever the draws lie."""

import math
from collections.abc import Callable, Hashable, Iterator
from contextlib import nullcontext
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

from jaxdiag._draws import slabs
from jaxdiag._draws.axes import Axes, to_chains_first
from jaxdiag._draws.draws import Draws, in_native_order
from jaxdiag._execute import route
from jaxdiag._execute.compiled import side_by_side
from jaxdiag._execute.grouping import Grouping
from jaxdiag._execute.measure import evaluate
from jaxdiag._execute.pieces import in_threads, threads_for, width_for
from jaxdiag._execute.sharded import (
    Placement,
    by_member_under_vmap,
    on_each_device,
    placement_of,
    varying_alike,
    with_auto_axes,
)
from jaxdiag._ops import on_host, platform, xp
from jaxdiag._ops.blocks import ACCELERATOR_BLOCK, CPU_BLOCK
from jaxdiag._util.programs import run_compiled
from jaxdiag._util.trees import holds_tracers

LEFT_OUT = -1


class Sweep(NamedTuple):
    """A reduction over variables.

    Attributes:
        of_block: takes `options`, `(chain, draw, variable)` draws, their numbers and the operands.
            It ignores variables whose number is `LEFT_OUT`.
        merged: makes one result of several that are stacked. A result of zeros must not count.
    """

    of_block: Callable[..., Any]
    merged: Callable[[Any], Any]
    options: tuple[Hashable, ...] = ()

    def joined(self, *results: Any) -> Any:
        return self.merged(jax.tree.map(lambda *x: xp.stack(x), *results))


def swept(
    sweep: Sweep, sample: Draws, grouping: Grouping, numbers: list[Array], *operands: Any
) -> Any:
    """The result for all variables. `numbers` has an array for each group, as `measure` gives."""
    parts = ((sample.part(list(x)), own) for x, own in zip(grouping.groups, numbers, strict=True))
    results = [_of_group(sweep, part, own, operands) for part, own in parts if part.num_variables]
    return evaluate(Sweep.joined, (sweep,), *results, gathers=True) if results[1:] else results[0]


def on_every_device(sample: Draws, grouping: Grouping, flags: list[Array]) -> list[Array]:
    """Whole copies of a flag for each variable, which `measure` leaves where its variable lies."""
    firsts = (group[0] for group in grouping.groups)
    placements = (placement_of(sample.leaves[i], sample.axes[i]) for i in firsts)
    return [
        run_compiled(_whole, (placement,), own) if placement and placement.event else own
        for placement, own in zip(placements, flags, strict=True)
    ]


def _whole(placement: Placement, flags: Array) -> Array:
    def local(own: Array) -> Array:
        own = own.astype(jnp.int32)
        for axis, names in enumerate(placement.event):
            own = jnp.concatenate(_from_all_devices(own, names), axis) if names else own
        return own > 0

    spec = PartitionSpec(*placement.spec[2:])
    return on_each_device(local, placement.mesh, spec, PartitionSpec())(flags)


def _of_group(sweep: Sweep, sample: Draws, numbers: Array, operands: tuple[Any, ...]) -> Any:
    placement = placement_of(sample.leaves[0], sample.axes[0])
    is_traced = holds_tracers((sample.leaves, numbers, operands))
    if placement is None and not is_traced and route.sweeps_on_host(sample, (numbers, operands)):
        numbers, operands = jax.device_get((numbers, operands))
        return _in_pieces(sweep, sample, numbers, operands, is_traced)
    if slabs.is_out_of_core(sample.leaves[0]):
        return _in_pieces(sweep, sample, numbers, operands, is_traced=True)
    static, leaves = (sweep, placement, tuple(sample.axes)), map(in_native_order, sample.leaves)
    return run_compiled(_compiled, static, list(leaves), numbers, operands)


def _in_pieces(sweep: Sweep, sample: Draws, numbers: Any, operands: Any, is_traced: bool) -> Any:
    width, numbers, dtype = (
        width_for(CPU_BLOCK, sample, sample.capacity),
        numbers.ravel(),
        sample.dtype,
    )
    back_end: Any = nullcontext if is_traced else on_host

    def one_piece(numbered: tuple[int, list[np.ndarray]]) -> Any:
        index, views = numbered
        piece = np.concatenate(views, 2, dtype=dtype) if views[1:] else np.asarray(views[0], dtype)
        own = numbers[index * width : (index + 1) * width]
        if is_traced:
            return run_compiled(sweep.of_block, sweep.options, piece, own, *operands)
        with on_host():
            return sweep.of_block(*sweep.options, piece, own, *operands)

    num_threads = 1 if is_traced else threads_for(sample, width)
    results: Iterator[Any] = in_threads(
        num_threads, one_piece, enumerate(slabs.pieces(sample, width))
    )
    with back_end():
        return reduce(sweep.joined, results)


def _compiled(
    sweep: Sweep, placement: Placement | None, axes: tuple[Axes, ...], leaves: Any, *shared: Any
) -> Any:
    leaves, alone = list(map(to_chains_first, leaves, axes)), partial(_local, sweep, None)
    if placement is None:
        return with_auto_axes(alone, leaves, *shared)

    def on_mesh(leaves: Any, *shared: Any) -> Any:
        whole = PartitionSpec()
        local, specs = partial(_local, sweep, placement), (placement.spec, whole, whole)
        return on_each_device(local, placement.mesh, specs, whole)(leaves, *shared)

    return by_member_under_vmap(placement.mesh, on_mesh, alone)(leaves, *shared)


def _local(
    sweep: Sweep, placement: Placement | None, leaves: list[Array], numbers: Array, operands: Any
) -> Any:
    """Each device trades its share of the draws for whole variables, and the results are pooled."""
    draws = side_by_side(leaves)
    if placement is None:
        return _in_blocks(sweep, draws, numbers.ravel(), operands)
    for axis, names in enumerate(placement.event):
        numbers = _own_share(numbers, axis, names) if names else numbers
    numbers = numbers.ravel()
    for axis, names in enumerate((placement.chain, placement.draw)):
        if names:
            spare = -len(numbers) % lax.axis_size(names)
            padded = jnp.pad(draws, ((0, 0), (0, 0), (0, spare)))
            draws = lax.all_to_all(padded, names, 2, axis, tiled=True)
            numbers = _own_share(jnp.pad(numbers, (0, spare), constant_values=LEFT_OUT), 0, names)
    result = _in_blocks(sweep, draws, numbers, operands)
    names = sum(placement.event, placement.chain + placement.draw)
    return sweep.merged(_from_all_devices(result, names)) if names else result


def _from_all_devices(result: Any, names: tuple[str, ...]) -> Any:
    """Each device's result, stacked. A sum is the only collective that whole variables need."""
    is_own = jnp.arange(lax.axis_size(names), dtype=jnp.int32) == lax.axis_index(names)
    spread = jax.vmap(lambda flag: jax.tree.map(lambda x: jnp.where(flag, x, 0), result))
    return lax.psum(spread(is_own), names)


def _own_share(numbers: Array, axis: int, names: tuple[str, ...]) -> Array:
    size = numbers.shape[axis] // lax.axis_size(names)
    return lax.dynamic_slice_in_dim(numbers, lax.axis_index(names) * size, size, axis)


def _in_blocks(sweep: Sweep, draws: Array, numbers: Array, operands: Any) -> Any:
    def of_block(draws: Array, numbers: Array) -> Any:
        return sweep.of_block(*sweep.options, draws, numbers, *operands)

    def in_blocks(block_size: int, draws: Array, numbers: Array) -> Any:
        width = math.ceil(len(numbers) / math.ceil(draws.size / block_size))

        @jax.jit
        def one_block(start: Array) -> Any:
            # The last block is moved back to fit, and leaves out what the one before has had.
            places = jnp.minimum(start, len(numbers) - width) + jnp.arange(width, dtype=jnp.int32)
            own = jnp.where(places >= start, numbers[places], LEFT_OUT)
            return of_block(lax.dynamic_slice_in_dim(draws, start, width, axis=2), own)

        starts = jnp.arange(0, len(numbers), width, dtype=jnp.int32)
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(one_block, starts[0]))
        nothing = varying_alike(nothing, draws, numbers, operands)
        return lax.scan(lambda x, i: (sweep.joined(x, one_block(i)), None), nothing, starts)[0]

    if draws.size <= CPU_BLOCK:
        return of_block(draws, numbers)
    on_cpu, elsewhere = (partial(in_blocks, size) for size in (CPU_BLOCK, ACCELERATOR_BLOCK))
    return platform.by_platform(draws, numbers, cpu=on_cpu, accelerator=elsewhere)

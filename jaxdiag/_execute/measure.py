"""Run a kernel on every variable of a sample: grouped, compiled, sharded or streamed."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdiag._core.series import Series
from jaxdiag._core.variable import Variable
from jaxdiag._draws.sample import Axes, Sample, to_chains_first
from jaxdiag._draws.slabs import Source, is_out_of_core
from jaxdiag._execute.blocks import map_variables
from jaxdiag._execute.sharded import (
    Placement,
    map_shards,
    placement_of,
    with_auto_axes,
    with_whole_axis,
)
from jaxdiag._execute.streamed import is_on_cpu, stream
from jaxdiag._ops.cpu.one_pass import Shortcut, with_shortcut
from jaxdiag._util.progress import Report, counter
from jaxdiag._util.trees import PyTree, holds_tracers

_LARGEST_JOINED_BYTES = 2**26  # joining leaves copies them
_MANY_VALUES = 2**19  # enough to share among threads
_SMALLEST_CAPACITY = 8  # shorter chains are padded, so that no kernel meets an empty axis


@dataclass(frozen=True)
class Kernel:
    """`function(variable, *operands, **options)`, hashable so that it compiles once.

    Attributes:
        moments_only: a promise that it reaches other chains only through the methods of `Series`,
            and takes no ranks across them. Then sharded chains can stay where they are.
        until: tells from one variable's result that the rest are not needed; see `map_variables`.
        shortcut: a faster form for ordinary draws; see `with_shortcut`.
        block_size: the draws in a block, if the platform is known.
    """

    function: Callable[..., Any]
    options: tuple[tuple[str, Hashable], ...] = ()
    moments_only: bool = False
    until: Callable[[Any], Array] | None = None
    shortcut: Shortcut | None = None
    block_size: int | None = None

    def __call__(self, variable: Variable, *operands: Any) -> Any:
        return self.function(variable, *operands, **dict(self.options))


class Grouping(NamedTuple):
    """Which leaves are measured together, so that compile time does not grow with their number.

    A group's results end in the event shape of its leaf, or in one flat axis if it has several.
    """

    treedef: Any
    event_shapes: tuple[tuple[int, ...], ...]
    groups: tuple[tuple[int, ...], ...]

    def pack(self, leaves: list[Array]) -> list[Array]:
        """Turn one value per component, leaf by leaf, into one array per group."""
        members = [[leaves[index] for index in group] for group in self.groups]
        return [jnp.hstack(list(map(jnp.ravel, own))) if own[1:] else own[0] for own in members]

    def unpack(self, results: list[Any]) -> Any:
        """Turn one result per group into one result whose fields are trees like the draws."""
        return jax.tree.map(lambda *arrays: self._to_tree(arrays), *results)

    def _to_tree(self, arrays: tuple[Array, ...]) -> PyTree:
        leaves: dict[int, Array] = {}
        for group, array in zip(self.groups, arrays, strict=True):
            shapes = tuple(self.event_shapes[index] for index in group)
            parts = [array] if len(group) == 1 else _split(array, shapes)
            leaves.update(zip(group, parts, strict=True))
        return self.treedef.unflatten(leaves[index] for index in sorted(leaves))


def measure(
    kernel: Kernel, sample: Sample, *operands: Any, report: Report | None = None
) -> tuple[Grouping, list[Any]]:
    """The results of `kernel` for each group of leaves. Its own axes come before the event's.

    With `report`, draws on the host are streamed however few they are.
    """
    placements = list(map(placement_of, sample.leaves, sample.axes))
    groups: dict[Hashable, list[int]] = {}
    for index, (leaf, placement) in enumerate(zip(sample.leaves, placements, strict=True)):
        stands_alone = (
            is_out_of_core(leaf)
            or leaf.size * leaf.dtype.itemsize > _LARGEST_JOINED_BYTES
            or (placement is not None and placement.event)
        )
        key = index if stands_alone else (_working_dtype(leaf.dtype), placement)
        groups.setdefault(key, []).append(index)
    is_traced = holds_tracers((sample.num_draws, operands))
    advance = counter(report, sample.num_variables) if report else None

    def one_piece(piece: np.ndarray, block_size: int | None) -> Any:
        own = replace(kernel, block_size=block_size)
        return _measure_group(own, None, sample.num_draws, operands, ((0, 1, 2),), [piece])

    def one_group(group: list[int]) -> Any:
        leaves, axes = [sample.leaves[i] for i in group], tuple(sample.axes[i] for i in group)
        placement = placements[group[0]]
        # Moments are so cheap that threads would not repay the copying.
        gains = advance or (not kernel.moments_only and sum(x.size for x in leaves) > _MANY_VALUES)
        may_stream = gains and not is_traced and placement is None and all(map(is_on_cpu, leaves))
        if may_stream or is_out_of_core(leaves[0]):
            source = Source(leaves, axes, _working_dtype(leaves[0].dtype))
            return stream(one_piece, source, is_traced, advance)
        leaves = list(map(_native, leaves))
        return _measure_group(kernel, placement, sample.num_draws, operands, axes, leaves)

    grouping = Grouping(sample.treedef, sample.event_shapes, tuple(map(tuple, groups.values())))
    return grouping, [one_group(group) for group in groups.values()]


@partial(jax.jit, static_argnums=(0, 1, 4))
def _measure_group(
    kernel: Kernel,
    placement: Placement | None,
    num_draws: Array | None,
    operands: tuple[Any, ...],
    axes: tuple[Axes, ...],
    leaves: list[Array],
) -> Any:
    leaves = list(map(to_chains_first, leaves, axes))
    local = partial(_measure_local, kernel, placement)
    if placement is None:
        results = with_auto_axes(local, leaves, num_draws, operands)
    else:
        results = map_shards(local, placement, leaves, num_draws, operands)
    event = range(leaves[0].ndim - 2 if len(leaves) == 1 else 1)
    return jax.tree.map(lambda x: x.transpose((*range(len(event), x.ndim), *event)), results)


def _measure_local(
    kernel: Kernel,
    placement: Placement | None,
    leaves: list[Array],
    num_draws: Array | None,
    operands: tuple[Any, ...],
) -> Any:
    """Measure one device's share of `(chain, draw, *event)` leaves. Event axes come out first."""
    chain_axes, draw_axes = (placement.chain, placement.draw) if placement else ((), ())
    kept_axes, traded_axes = (chain_axes, ()) if kernel.moments_only else ((), chain_axes)

    def one_variable(num_draws: Array | None, values: Array) -> Any:
        length = values.shape[1] if num_draws is None else num_draws
        values = values.astype(_working_dtype(values.dtype))
        if values.shape[1] < _SMALLEST_CAPACITY:
            values = jnp.pad(values, ((0, 0), (0, _SMALLEST_CAPACITY - values.shape[1])))
            length = jnp.asarray(length, jnp.int32)
        return kernel(Variable(Series(values, length, kept_axes)), *operands)

    def careful(num_draws: Array | None, draws: Array) -> Any:
        return map_variables(
            partial(one_variable, num_draws), draws, kernel.until, kernel.block_size
        )

    run: Callable[[Array], Any] = partial(careful, num_draws)
    if kernel.shortcut is not None and not kept_axes:
        run = partial(with_shortcut, kernel.shortcut, careful, num_draws)
    run = partial(with_whole_axis, run, 0, traded_axes)
    run = partial(with_whole_axis, run, 1, draw_axes)
    flat = [x.reshape(*x.shape[:2], math.prod(x.shape[2:])) for x in leaves]
    if len(leaves) > 1:
        return run(jnp.concatenate([x.astype(_working_dtype(x.dtype)) for x in flat], axis=2))
    return jax.tree.map(lambda x: x.reshape((*leaves[0].shape[2:], *x.shape[1:])), run(flat[0]))


def _working_dtype(dtype: np.dtype) -> np.dtype:
    """The 32- or 64-bit type that holds every value of `dtype`."""
    if dtype.itemsize < 4:
        return np.dtype(np.float32)
    return jax.dtypes.canonicalize_dtype(dtype.newbyteorder("="))


def _native(leaf: Any) -> Any:
    return leaf if leaf.dtype.isnative else leaf.astype(leaf.dtype.newbyteorder("="))


@partial(jax.jit, static_argnums=1)
def _split(flat: Array, shapes: tuple[tuple[int, ...], ...]) -> list[Array]:
    sizes = list(map(math.prod, shapes))
    # With their offsets hidden, slices of one size share a kernel and compile ten times as fast.
    starts = lax.optimization_barrier(list(np.cumsum([0, *sizes[:-1]], dtype=np.int32)))
    return [
        lax.dynamic_slice_in_dim(flat, start, size, -1, allow_negative_indices=False).reshape(
            (*flat.shape[:-1], *shape)
        )
        for start, size, shape in zip(starts, sizes, shapes, strict=True)
    ]

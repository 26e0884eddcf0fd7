"""The route of one compiled program, which takes the variables in blocks wherever they lie."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdiag._draws.axes import Axes, to_chains_first
from jaxdiag._draws.draws import Draws, in_native_order, working_dtype
from jaxdiag._execute.sharded import (
    Placement,
    by_member_under_vmap,
    map_shards,
    placement_of,
    with_auto_axes,
    with_whole_axis,
)
from jaxdiag._execute.statistic import OfChainMoments, Statistic, as_variable
from jaxdiag._ops.blocks import Blocking, map_variables
from jaxdiag._ops.cpu.one_pass import with_shortcut
from jaxdiag._util.programs import run_compiled


def measure_compiled(
    statistic: Statistic, sample: Draws, operands: tuple[Any, ...], blocking: Blocking
) -> Any:
    placement = placement_of(sample.leaves[0], sample.axes[0])
    static = statistic, blocking, placement, tuple(sample.axes)
    leaves = list(map(in_native_order, sample.leaves))
    return run_compiled(_measure, static, leaves, sample.num_draws, operands)


def _measure(
    statistic: Statistic,
    blocking: Blocking,
    placement: Placement | None,
    axes: tuple[Axes, ...],
    leaves: list[Array],
    *shared: Any,
) -> Any:
    leaves = list(map(to_chains_first, leaves, axes))
    local = partial(_measure_local, statistic, blocking, placement)
    if placement is None:
        results = with_auto_axes(local, leaves, *shared)
    else:
        on_mesh = partial(map_shards, local, placement)
        alone = partial(_measure_local, statistic, blocking, None)
        results = by_member_under_vmap(placement.mesh, on_mesh, alone)(leaves, *shared)
    event = range(leaves[0].ndim - 2 if len(leaves) == 1 else 1)
    return jax.tree.map(lambda x: x.transpose((*range(len(event), x.ndim), *event)), results)


def _measure_local(
    statistic: Statistic,
    blocking: Blocking,
    placement: Placement | None,
    leaves: list[Array],
    num_draws: Array | None,
    operands: tuple[Any, ...],
) -> Any:
    """Measure one device's share of `(chain, draw, *event)` leaves. Event axes come out first."""
    chain_axes, draw_axes = (placement.chain, placement.draw) if placement else ((), ())
    kept_axes, traded_axes = (chain_axes, ()) if statistic.moments_only else ((), chain_axes)

    def careful(num_draws: Array | None, draws: Array) -> Any:
        return map_variables(
            lambda x: statistic(as_variable(x, num_draws, kept_axes), *operands), draws, blocking
        )

    run: Callable[[Array], Any] = partial(careful, num_draws)
    if isinstance(statistic, OfChainMoments) and not kept_axes:
        run = partial(with_shortcut, statistic.function, statistic.split, careful, num_draws)
    run = partial(with_whole_axis, run, 0, traded_axes)
    run = partial(with_whole_axis, run, 1, draw_axes)
    results = run(side_by_side(leaves))
    if len(leaves) > 1:
        return results
    return jax.tree.map(lambda x: x.reshape((*leaves[0].shape[2:], *x.shape[1:])), results)


def side_by_side(leaves: list[Array]) -> Array:
    """`(chain, draw, *event)` leaves of one working type as `(chain, draw, variable)` draws."""
    flat = [x.reshape(*x.shape[:2], math.prod(x.shape[2:])) for x in leaves]
    if len(flat) == 1:
        return flat[0]
    return jnp.concatenate([x.astype(working_dtype(x.dtype)) for x in flat], axis=2)

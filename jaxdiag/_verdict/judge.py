"""Turn the measured statistics into statuses and one boolean."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdiag._core.extremes import highest, lowest
from jaxdiag._core.variable import Variable
from jaxdiag._execute.measure import Grouping
from jaxdiag._util.shares import floor_share
from jaxdiag._util.trees import PyTree
from jaxdiag._verdict.result import Verdict
from jaxdiag._verdict.status import Status
from jaxdiag.criteria._base import Bounds, Criterion, Extent, named_rules


class Readings(NamedTuple):
    """What was measured on one group of leaves."""

    values: dict[str, Array]
    is_finite: Array
    is_constant: Array
    is_decisive: Array | None = None

    @classmethod
    def of(cls, variable: Variable, values: dict[str, Array]) -> "Readings":
        return cls(values, variable.is_finite, variable.is_constant)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def judge(
    criterion: Criterion,
    grouping: Grouping,
    num_chains: int,
    readings: list[Readings],
    joint: dict[str, PyTree],
    num_draws: Array,
) -> Verdict:
    num_varying = _count([group.is_finite & ~group.is_constant for group in readings])
    extent = Extent(num_chains, num_draws.astype(jnp.int32), num_varying.astype(jnp.float32))
    failed = undefined = [jnp.zeros_like(group.is_finite) for group in readings]
    converged = (num_varying > 0) & (_count([~group.is_finite for group in readings]) == 0)
    values, limits = {}, {}
    for name, rule in named_rules(criterion).items():
        bounds = rule._bounds(extent)
        if name in joint:
            values[name], packed = _condense(joint[name], grouping, bounds)
        else:
            packed = [group.values[name] for group in readings]
            values[name] = grouping.unpack(packed)
        limits[name] = jnp.stack([jnp.asarray(x).astype(packed[0].dtype) for x in bounds])
        missed = [~g.is_constant & misses(x, bounds) for x, g in zip(packed, readings, strict=True)]
        converged &= _count(missed) <= floor_share(rule._tolerated_share(), num_varying)
        failed = jax.tree.map(jnp.logical_or, failed, missed)
        undefined = jax.tree.map(lambda so_far, x: so_far | jnp.isnan(x), undefined, packed)
    status = list(map(_status, readings, undefined, failed))
    converged &= _count([codes == int(Status.UNDEFINED) for codes in status]) == 0
    return Verdict(
        converged, grouping.unpack(status), values, limits, extent.num_draws, num_chains, criterion
    )


def _count(flags: list[Array]) -> Array:
    return functools.reduce(jnp.add, (group.sum(dtype=jnp.int32) for group in flags))


def misses(value: Array, bounds: Bounds) -> Array:
    low, high = (jnp.asarray(limit).astype(value.dtype) for limit in bounds)
    return (value < low) | (value > high)


def _status(group: Readings, undefined: Array, failed: Array) -> Array:
    """The first status that applies."""
    causes = {
        Status.NON_FINITE: ~group.is_finite,
        Status.CONSTANT: group.is_constant,
        Status.UNDEFINED: undefined,
        Status.FAILED: failed,
    }
    codes = jnp.full_like(failed, int(Status.PASSED), jnp.int32)
    for status, applies in reversed(causes.items()):
        codes = jnp.where(applies, int(status), codes)
    return codes


def _condense(result: PyTree, grouping: Grouping, bounds: Bounds) -> tuple[PyTree, list[Array]]:
    """The worst value of `result` per component, or overall: as reported, and for each group."""
    leaves, treedef = jax.tree.flatten(result)
    leaves = [x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(jnp.float32) for x in leaves]
    shapes = grouping.event_shapes
    if grouping.treedef == treedef and all(map(_ends_in, leaves, shapes)):
        worst = [_worst(x, shape, bounds) for x, shape in zip(leaves, shapes, strict=True)]
        return grouping.treedef.unflatten(worst), grouping.pack(worst)
    if not any(x.size for x in leaves):
        raise ValueError("The function of a Threshold returned no numbers. Return its diagnostic.")
    overall = _worst(jnp.concatenate([x.ravel() for x in leaves]), (), bounds)
    return overall, [overall] * len(grouping.groups)


def _ends_in(array: Any, shape: tuple[int, ...]) -> bool:
    return array.ndim >= len(shape) and array.shape[array.ndim - len(shape) :] == shape


def _worst(values: Array, shape: tuple[int, ...], bounds: Bounds) -> Array:
    """Over the axes before `shape`, the value that is furthest out of bounds, or nearest to it."""
    leading = tuple(range(values.ndim - len(shape)))
    low, high = lowest(values, leading), highest(values, leading)
    if isinstance(bounds[1], float) and math.isinf(bounds[1]):
        return low
    return jnp.where(misses(low, (bounds[0], math.inf)), low, high)

"""The rounding error of a log density, measured where the chains are.

Along a short line, each change of a smooth function lies between the changes that its slopes at
both ends predict. What lies outside is rounding, even if cancellation has left the total small.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiag._execute.sharded import with_auto_axes
from jaxdiag._ops import on_host, xp
from jaxdiag._util.programs import is_eager, run_compiled
from jaxdiag._util.trees import PyTree, in_numpy, readable
from jaxdiag.samplers._chains import each_chain
from jaxdiag.samplers._targets.density import Point, TracedPartial, as_tree, as_vectors, one_chain

# At this standard deviation, noise alone holds the acceptance rate of any step under 0.89.
MOST_ERROR = 0.2
NUM_CHAINS, _NUM_RESCALINGS, _NUM_ON_LINE = 3, 4, 16
GRADIENTS_PER_CHAIN = 1 + _NUM_RESCALINGS + _NUM_ON_LINE

_HALF_LENGTH = 2  # standard deviations
# Float64 errs by so little that a shorter line shows it, which real jumps then do not cross.
_HALF_LENGTH_IN_FLOAT64 = 1e-3
_MOST_RESCALING = 16


def rounding_error(
    density: TracedPartial,
    positions: PyTree,
    *others: PyTree,
    evaluate: Callable[..., Point] | None = None,
) -> Array:
    """Its standard deviation, or 0 if the chains are so far out that their distance explains it.

    Args:
        density: its gradient is None if it has none. Only the size of its value then tells.
        others: each chain's further arguments of `density`, which stay as they are.
        evaluate: gives `density` for some chains, by a program that is there already.
    """
    if not is_eager():
        return run_compiled(with_auto_axes, (_measure_traced,), density, positions, *others)
    with on_host():
        return _measure(evaluate, density, *in_numpy((positions, *others)))


def _points(density: TracedPartial, positions: PyTree, *others: PyTree) -> Point:
    return Point(positions, *each_chain(lambda own: density(*own), (positions, *others)))


def _measure(evaluate: Any, density: TracedPartial, *chains: PyTree) -> Array:
    def by_own_program(positions: PyTree, *others: PyTree) -> Point:
        points = run_compiled(with_auto_axes, (_points,), density, positions, *others)
        return readable(points)

    positions, *others = jax.tree.map(lambda x: x[:NUM_CHAINS], chains)
    evaluate, like = evaluate or by_own_program, one_chain(positions)
    if density.function.result_types[1] is None:
        return xp.median(_last_place(evaluate(positions, *others).logdensity))
    starts = as_vectors(positions)
    least = 2 * as_vectors(jax.tree.map(_spacing, positions))  # or the line might not move
    eps, root = _epsilon_of(density.function.computation.jaxpr, like), math.sqrt(starts.shape[1])
    half = _HALF_LENGTH if eps > np.finfo(np.float64).eps else _HALF_LENGTH_IN_FLOAT64
    offsets = np.r_[0, np.ones(_NUM_RESCALINGS), np.linspace(-half, half, _NUM_ON_LINE)]

    def visit(carry: tuple[Array, Array], index: Array) -> tuple[Any, Any]:
        (direction, first), offset = carry, xp.asarray(offsets, starts.dtype)[index]
        position, value, gradient = evaluate(as_tree(starts + offset * direction, like), *others)
        value, gradient = value.astype(starts.dtype), as_vectors(gradient)
        first = xp.where(index == 0, gradient, first)
        # A gradient's usual size is the reciprocal of its coordinate's scale.
        usual = abs(first).mean(axis=0, keepdims=True) * root
        curvature = abs(((gradient - first) * direction).sum(axis=1))
        factor = xp.where(xp.isfinite(curvature + value), xp.rsqrt(curvature), 0)
        factor = xp.clip(factor, 1 / _MOST_RESCALING, _MOST_RESCALING)[:, None]
        size = abs(direction) * xp.where(index <= _NUM_RESCALINGS, factor, 1)
        size = xp.where(index == 0, xp.where(usual > 0, 1 / usual, 0), size)
        carry = xp.copysign(xp.maximum(size, least), first), first
        return carry, (as_vectors(position), value, gradient)

    steps = np.arange(len(offsets), dtype=np.int32)
    (direction, first), points = xp.scan(visit, (xp.zeros_like(starts),) * 2, steps)
    vectors, values, gradients = (x[-_NUM_ON_LINE:] for x in points)
    of_position = xp.linalg.norm(gradients * least[None] / 2, axis=2) / math.sqrt(12)
    of_position = xp.median(xp.where(xp.isfinite(values), of_position, 0), axis=0)
    on_line = xp.stack([_unexplained(vectors, values, gradients), of_position])
    # From a plateau the line can run far down a steep side, where all is large, rounding too.
    fall = xp.where(xp.isfinite(values), points[1][:1] - values, 0).max(axis=0, keepdims=True)
    on_line = xp.where(on_line > 100 * eps * fall, on_line, 0)
    errors = xp.concatenate([on_line, _last_place(points[1][:1])])
    error = xp.where(xp.isfinite(errors), errors, 0).max(axis=0)
    # So many sds from the ridge, the log density is lower by their square, and so is rounded more.
    distance = xp.nan_to_num((first * direction).sum(axis=1)) / root
    return xp.median(xp.where(error > 100 * eps * distance**2, error, 0))


_measure_traced = partial(_measure, None)


def _unexplained(vectors: Array, values: Array, gradients: Array) -> Array:
    """For `(point, chain, ...)` arrays, how far each chain's values stray from their gradients."""
    moves, changes = xp.diff(vectors, axis=0), xp.diff(values, axis=0)
    ends = xp.stack([xp.sum(x * moves, axis=2) for x in (gradients[:-1], gradients[1:])])
    excess = changes - xp.clip(changes, ends.min(axis=0), ends.max(axis=0))
    excess = xp.where(xp.isfinite(excess), excess, 0)
    # Rounding shows in many moves. A density that really jumps does so in few.
    usual = xp.quantile(abs(excess), 2 / 3, axis=0, method="lower")
    return xp.minimum(xp.cumsum(excess, axis=0).std(axis=0), 4 * usual)


def _last_place(values: Array) -> Array:
    return _spacing(values) / math.sqrt(12)


def _spacing(values: Array) -> Array:
    return xp.abs(xp.spacing(values))


def _epsilon_of(jaxpr: Any, positions: PyTree) -> float:
    """That of float64, unless the position or something made from a float64 is narrower."""
    is_wide = all(x.dtype == np.float64 for x in jax.tree.leaves(positions)) and not _narrows(jaxpr)
    return float(np.finfo(np.float64 if is_wide else np.float32).eps)


def _narrows(jaxpr: Any) -> bool:
    def widths(variables: Any) -> set[int]:
        types = (getattr(x.aval, "dtype", np.dtype(bool)) for x in variables)
        return {x.itemsize for x in types if jnp.issubdtype(x, jnp.floating)}

    def narrows(operation: Any) -> bool:
        if inner := [x for x in jax.tree.leaves(operation.params) if hasattr(x, "eqns")]:
            return any(map(_narrows, inner))
        return 8 in widths(operation.invars) and min(widths(operation.outvars), default=8) < 8

    return any(map(narrows, jaxpr.eqns))

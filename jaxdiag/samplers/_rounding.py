"""The rounding error of a log density, measured where the chains are.

Along a short line, each change of a smooth function lies between the changes that its slopes at
both ends predict. What lies outside is rounding, even if cancellation has left the total small.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdiag._execute.sharded import with_auto_axes
from jaxdiag._sampling.programs import cold_program
from jaxdiag._util.trees import PyTree
from jaxdiag.samplers._chains import each_chain
from jaxdiag.samplers._density import Layout, TracedPartial

# At this standard deviation, noise alone holds the acceptance rate of any step under 0.89.
MOST_ERROR = 0.2
NUM_CHAINS, _NUM_RESCALINGS, _NUM_ON_LINE = 3, 4, 16
GRADIENTS_PER_CHAIN = 1 + _NUM_RESCALINGS + _NUM_ON_LINE

_HALF_LENGTH = 2  # standard deviations
# Float64 errs by so little that a shorter line shows it, which real jumps then do not cross.
_HALF_LENGTH_IN_FLOAT64 = 1e-3
_MOST_RESCALING = 16


@partial(cold_program, optimise=True)
def rounding_error(density: TracedPartial, positions: PyTree, *others: PyTree) -> Array:
    """Its standard deviation, or 0 if the chains are so far out that their distance explains it.

    Args:
        density: its gradient is None if it has none. Only the size of its value then tells.
        others: each chain's further arguments of `density`, which stay as they are.
    """
    return with_auto_axes(_measure, density, positions, *others)


def _measure(density: TracedPartial, *chains: PyTree) -> Array:
    positions, *others = jax.tree.map(lambda x: x[:NUM_CHAINS], chains)
    if jax.eval_shape(jax.vmap(density), positions, *others)[1] is None:
        return jnp.median(_last_place(jax.vmap(density)(positions, *others)[0]))
    layout = Layout(positions)
    starts = layout.vectors(positions)

    def evaluate(own: tuple[Array, Any]) -> tuple[Array, Array, Array]:
        position = layout.tree(own[0])
        value, gradient = density(position, *own[1])
        return layout.vector(position), value.astype(float), layout.vector(gradient)

    least = 2 * layout.vectors(jax.tree.map(_spacing, positions))  # or the line might not move

    def visit(carry: tuple[Array, Array], step: tuple[Array, Array]) -> tuple[Any, Any]:
        (direction, first), (index, offset) = carry, step
        _, value, gradient = point = each_chain(evaluate, (starts + offset * direction, others))
        first = jnp.where(index == 0, gradient, first)
        # A gradient's usual size is the reciprocal of its coordinate's scale.
        usual = jnp.abs(first).mean(axis=0, keepdims=True) * math.sqrt(layout.size)
        curvature = jnp.abs(jnp.sum((gradient - first) * direction, axis=1))
        factor = jnp.where(jnp.isfinite(curvature + value), lax.rsqrt(curvature), 0)
        factor = jnp.clip(factor, 1 / _MOST_RESCALING, _MOST_RESCALING)[:, None]
        size = jnp.abs(direction) * jnp.where(index <= _NUM_RESCALINGS, factor, 1)
        size = jnp.where(index == 0, jnp.where(usual > 0, 1 / usual, 0), size)
        return (jnp.copysign(jnp.maximum(size, least), first), first), point

    eps = _epsilon_of(density.function.computation.jaxpr, positions)
    half = _HALF_LENGTH if eps > np.finfo(np.float64).eps else _HALF_LENGTH_IN_FLOAT64
    offsets = np.r_[0, np.ones(_NUM_RESCALINGS), np.linspace(-half, half, _NUM_ON_LINE)]
    steps = jnp.arange(len(offsets), dtype=jnp.int32), jnp.asarray(offsets, starts.dtype)
    (direction, first), points = lax.scan(visit, (jnp.zeros_like(starts),) * 2, steps)
    vectors, values, gradients = (x[-_NUM_ON_LINE:] for x in points)
    of_position = jnp.linalg.norm(gradients * least[None] / 2, axis=2) / math.sqrt(12)
    errors = jnp.stack(
        [
            _unexplained(vectors, values, gradients),
            _last_place(points[1][0]),
            jnp.median(jnp.where(jnp.isfinite(values), of_position, 0), axis=0),
        ]
    )
    error = jnp.where(jnp.isfinite(errors), errors, 0).max(axis=0)
    # So many sds from the ridge, the log density is lower by their square, and so is rounded more.
    distance = jnp.nan_to_num(jnp.sum(first * direction, axis=1)) / math.sqrt(layout.size)
    return jnp.median(jnp.where(error > 100 * eps * distance**2, error, 0))


def _unexplained(vectors: Array, values: Array, gradients: Array) -> Array:
    """For `(point, chain, ...)` arrays, how far each chain's values stray from their gradients."""
    moves, changes = jnp.diff(vectors, axis=0), jnp.diff(values, axis=0)
    ends = jnp.stack([jnp.sum(x * moves, axis=2) for x in (gradients[:-1], gradients[1:])])
    excess = changes - jnp.clip(changes, ends.min(axis=0), ends.max(axis=0))
    excess = jnp.where(jnp.isfinite(excess), excess, 0)
    # Rounding shows in many moves. A density that really jumps does so in few.
    usual = jnp.quantile(abs(excess), 2 / 3, axis=0, method="lower")
    return jnp.minimum(jnp.cumsum(excess, axis=0).std(axis=0), 4 * usual)


def _last_place(values: Array) -> Array:
    return _spacing(values) / math.sqrt(12)


def _spacing(values: Array) -> Array:
    return jnp.abs(jnp.spacing(values))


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

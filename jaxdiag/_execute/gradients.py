"""The gradient of a user's log density at every draw."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdiag._draws.axes import to_chains_first
from jaxdiag._draws.draws import Draws
from jaxdiag._execute.sharded import replicated
from jaxdiag._util.programs import matmul_precision, run_compiled
from jaxdiag._util.traced import Computation, Traced
from jaxdiag._util.trees import PyTree, holds_tracers


def gradients_at(sample: Draws, logdensity_fn: Callable[[PyTree], Array]) -> Draws:
    """The function is traced anew, since the globals and arrays that it reads may have changed."""
    leaves = sample.in_memory()
    types = (jax.dtypes.canonicalize_dtype(x.dtype) for x in leaves)
    draw = sample.treedef.unflatten(map(jax.ShapeDtypeStruct, sample.event_shapes, types))
    with jax.default_matmul_precision(matmul_precision()):
        if holds_tracers(leaves):
            scores = _scores(jax.grad(logdensity_fn), sample.treedef, sample.axes, leaves)
        else:
            gradient = Traced.of(jax.grad(logdensity_fn), draw)
            static = gradient.computation, sample.treedef, tuple(sample.axes)
            scores = run_compiled(_scores_of_trace, static, gradient.constants, leaves)
    return Draws.of(scores, None, 0, warn=False)


def _scores_of_trace(
    computation: Computation, treedef: Any, axes: Any, constants: list[Array], leaves: list[Array]
) -> PyTree:
    return _scores(Traced(constants, computation), treedef, axes, leaves)


def _scores(gradient: Any, treedef: Any, axes: Any, leaves: list[Array]) -> PyTree:
    def at_each_draw(leaves: list[Array]) -> PyTree:
        by_draw = [jnp.swapaxes(x, 0, 1) for x in map(to_chains_first, leaves, axes)]
        scores = lax.map(jax.vmap(gradient), treedef.unflatten(by_draw))
        return jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), scores)

    return replicated(at_each_draw, leaves)

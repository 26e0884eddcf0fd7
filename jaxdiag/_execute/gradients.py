"""The gradient of a user's log density at every draw."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdiag._draws.axes import to_chains_first
from jaxdiag._draws.sample import Sample
from jaxdiag._execute.sharded import replicated
from jaxdiag._util.programs import run_compiled
from jaxdiag._util.trees import PyTree, holds_tracers


def gradients_at(sample: Sample, logdensity_fn: Callable[[PyTree], Array]) -> Sample:
    static, leaves = (logdensity_fn, sample.treedef, tuple(sample.axes)), sample.in_memory()
    is_traced = holds_tracers(leaves)  # then the function may hold tracers, and cannot be kept
    scores = _scores(*static, leaves) if is_traced else run_compiled(_scores, static, leaves)
    return Sample.of(scores, None, 0, warn=False)


def _scores(logdensity_fn: Any, treedef: Any, axes: Any, leaves: list[Array]) -> PyTree:
    def at_each_draw(leaves: list[Array]) -> PyTree:
        by_draw = [jnp.swapaxes(x, 0, 1) for x in map(to_chains_first, leaves, axes)]
        scores = lax.map(jax.vmap(jax.grad(logdensity_fn)), treedef.unflatten(by_draw))
        return jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), scores)

    return replicated(at_each_draw, leaves)

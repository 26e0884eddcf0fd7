"""The score test on a sampler's own position, which a run stores with its gradient."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiag._diagnostics.score import score_test_of
from jaxdiag._draws.draws import Draws
from jaxdiag._ops import xp
from jaxdiag._sampling import reports
from jaxdiag._util.trees import PyTree, as_matrix, common_float

# A run goes on below the first p-value, so that a bias shows more clearly, and ends at the second.
SUSPECT, PROOF = 0.005, 1e-6
_MOST_COORDINATES = 256  # which bounds the memory, whatever `observe` leaves out


def held_scores(state: Any, num_chains: int) -> Array | None:
    """`(chain, 2, coordinate)`: the position and its gradient, if the state holds both."""
    position, gradient = reports.position_and_gradient(state)
    coordinates = reports.coordinates(state, (num_chains,))
    shapes = [jax.tree.map(jnp.shape, x) for x in (position, gradient, coordinates)]
    if not jax.tree.leaves(position) or not shapes[0] == shapes[1] == shapes[2]:
        return None
    both = _side_by_side(position, gradient)
    return both[:, :, :: -(-both.shape[2] // _MOST_COORDINATES)] if both.size else None


def computed_scores(logdensity_fn: Callable[[PyTree], Array], state: Any, draw: PyTree) -> Any:
    """The same from `logdensity_fn`, or None if that is a function of what `observe` picks."""
    position = reports.named_position(state)
    if position is None or not _is_argument_of(logdensity_fn, position):
        if _is_argument_of(logdensity_fn, draw):
            return None
        position = state if position is None else position
    return _side_by_side(position, jax.vmap(jax.grad(logdensity_fn))(position))


def score_pvalue(scores: Any, num_draws: Any) -> Any:
    """From `(chain, draw, 2, coordinate)` scores."""
    draws, gradients = (Draws.of(scores[:, :, k], n, 0) for k, n in ((0, num_draws), (1, None)))
    return score_test_of(draws, gradients)[0].model_pvalue


def first_known(scores: Array, end: Array) -> Array:
    """A run that is continued with another criterion lacks the scores of its earlier draws."""
    slots = np.arange(scores.shape[1], dtype=np.int32)
    return (xp.isnan(scores[0, :, 0, 0]) & (slots < end)).sum(dtype=np.int32)


def _side_by_side(position: PyTree, gradient: PyTree) -> Array:
    dtype = common_float(position)
    return jnp.stack([as_matrix(x, 1, dtype) for x in (position, gradient)], axis=1)


def _is_argument_of(logdensity_fn: Callable[[PyTree], Array], chains: PyTree) -> bool:
    try:
        return jax.eval_shape(jax.vmap(logdensity_fn), chains).ndim == 1
    except (LookupError, AttributeError, TypeError, ValueError):
        return False

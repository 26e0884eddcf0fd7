"""The search for parameters that work, when nothing is accepted and so there is no gradient."""

import math

import jax.numpy as jnp
from jax import Array

PATIENCE = 25  # a few chains can all be rejected several times by chance
HEAD_START = PATIENCE - 5  # but at the start that is the less likely cause
STUCK_RATE = 0.05
_BLIND_RATE = 0.001  # below this a gradient is 0, or so large that it stuns an adaptive optimiser
_MOST_HALVINGS = 40


def judge(acceptance_rate: Array, num_stuck: Array) -> tuple[Array, Array]:
    """Whether a step went nowhere, and whether to ignore its parameters and its gradient too."""
    is_stuck = acceptance_rate < STUCK_RATE
    return is_stuck, jnp.where(num_stuck < PATIENCE, acceptance_rate < _BLIND_RATE, is_stuck)


def probe(param: Array, num_stuck: Array) -> Array:
    """What to try in place of `param` after `num_stuck` steps in a row went nowhere.

    Nothing says whether it is a step size, its logarithm or the logarithm of its inverse. So the
    three readings take turns to halve the step, once more in each round.
    """
    rounds, turn = jnp.divmod(num_stuck - PATIENCE, 3)
    reach = (1 + rounds % _MOST_HALVINGS).astype(param.dtype) * math.log(2)
    moved = jnp.where(
        turn == 0, param * jnp.exp(-reach), param + jnp.where(turn == 1, -reach, reach)
    )
    return jnp.where(num_stuck < PATIENCE, param, moved)

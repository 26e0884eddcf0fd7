"""A reversible, volume-preserving integrator that takes one gradient per step."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxdiag._util.trees import PyTree

LogDensity = Callable[[PyTree], Array]

# Leapfrog's energy error on a Gaussian is a term at each end of the trajectory. Moving this much
# of each outer kick one step inwards cancels its leading order, for no extra gradient.
_END_CORRECTION = 1 / 16


class HmcState(NamedTuple):
    """Where the chains are, and the log density and its gradient there."""

    position: PyTree
    logdensity: Array
    logdensity_grad: PyTree


class Trajectory(NamedTuple):
    """Where a trajectory has come to, and how often each coordinate has changed direction."""

    state: HmcState
    momentum: Array
    num_turns: Array


def state_at(logdensity_fn: LogDensity, position: PyTree) -> HmcState:
    return HmcState(position, *jax.value_and_grad(logdensity_fn)(position))


def integrate(
    logdensity_fn: LogDensity, num_steps: int, start: HmcState, momentum: Array, steps: Array
) -> Trajectory:
    """Leapfrog for one chain. `momentum` and `steps` hold one number per coordinate."""
    unravel = ravel_pytree(start.position)[1]

    def kick(path: Trajectory, weight: Array) -> Trajectory:
        momentum = path.momentum + weight * steps * ravel_pytree(path.state.logdensity_grad)[0]
        has_turned = (momentum > 0) != (path.momentum > 0)
        return Trajectory(path.state, momentum, path.num_turns + has_turned.astype(jnp.int32))

    def drift_and_kick(path: Trajectory, weight: Array) -> tuple[Trajectory, None]:
        position = unravel(ravel_pytree(path.state.position)[0] + steps * path.momentum)
        return kick(path._replace(state=state_at(logdensity_fn, position)), weight), None

    weights = jnp.asarray(_kick_weights(num_steps), steps.dtype)
    path = Trajectory(start, momentum, jnp.zeros_like(momentum, jnp.int32))
    return lax.scan(drift_and_kick, kick(path, weights[0]), weights[1:])[0]


def _kick_weights(num_steps: int) -> np.ndarray:
    """A palindrome, which makes the integrator reversible. One step gives MALA's halves."""
    one_way = np.append(np.full(num_steps, 0.5), 0)
    one_way[:2] += (-_END_CORRECTION, _END_CORRECTION)
    return one_way + one_way[::-1]

"""Hamiltonian Monte Carlo that is differentiable in its step sizes."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxdiag._execute.sharded import with_auto_axes
from jaxdiag._sampling.sampler import Step
from jaxdiag._tuning.integrator import HmcState, LogDensity, integrate, state_at
from jaxdiag._tuning.rescue import STUCK_RATE
from jaxdiag._util import options
from jaxdiag._util.programs import is_eager
from jaxdiag._util.traced import run_traced
from jaxdiag._util.trees import (
    PyTree,
    all_finite,
    as_floats,
    as_matrix,
    common_float,
    count_chains,
    require_alike,
    to_host,
)

_DIVERGENT_ENERGY_ERROR = 1000  # as in Stan and BlackJAX
# Now and then a far shorter step frees a chain from a stiff region, where the usual one fails.
_SHORT_SHARE = 0.01
_SHORTEST = 0.01
_HARDEST_KICK = 5  # in standard deviations of the momentum


class HmcInfo(NamedTuple):
    """One step of each chain.

    Attributes:
        position: where the step began.
        energy: the Hamiltonian where it ended.
        num_turns: `(chain, coordinate)`, how often the trajectory changed direction.
    """

    position: PyTree
    proposal: PyTree
    accept_prob: Array
    is_divergent: Array
    energy: Array
    num_turns: Array


def tunable_hmc(
    logdensity_fn: LogDensity,
    initial_positions: PyTree,
    *,
    num_integration_steps: int = 5,
    step_size: PyTree = 0.1,
    jitter: float = 0.2,
) -> tuple[Step, dict[str, PyTree], HmcState]:
    """HMC with a step size per coordinate, as the `(kernel, params, state)` that `tune` takes.

    `kernel(key, state, params)` advances all chains, and leaves the target invariant for any fixed
    `params`. Those are `{"log_step_size": tree}`, shaped like one position and shared by the
    chains. Its `info` has `position`, `proposal`, `accept_prob`, `is_divergent` and `energy`.

    Args:
        logdensity_fn: the log density of one unconstrained position. Tuning differentiates it
            twice.
        initial_positions: a pytree with leaves `(chain, *event)`. More chains tune more precisely.
        num_integration_steps: leapfrog steps, and so gradients, per draw. With 1 this is MALA.
            Raise it if the tuned chains mix slowly, as they do when coordinates are correlated.
        step_size: the first step size: one number, or a pytree that broadcasts to one position.
        jitter: each trajectory scales its steps by a uniform factor within this share of 1, so that
            it cannot keep returning to its start, and one in a hundred is far shorter. With 0 the
            steps are exactly as given.

    Neal (2011), Handbook of Markov Chain Monte Carlo, chapter 5.

    >>> kernel, params, state = jd.tunable_hmc(lambda x: -x @ x / 2, jnp.zeros((4, 3)))
    >>> state, info = kernel(jax.random.key(0), state, params)
    >>> params["log_step_size"].shape, state.position.shape, info.accept_prob.shape
    ((3,), (4, 3), (4,))
    """
    num_steps = options.integer("num_integration_steps", num_integration_steps, 1)
    kernel = Hmc(logdensity_fn, num_steps, options.share("jitter", jitter))
    count_chains(initial_positions, "initial_positions")
    positions = as_floats(initial_positions)
    positions = jax.tree.map(partial(jnp.asarray, dtype=common_float(positions)), positions)
    params = {"log_step_size": _log_step_sizes(step_size, positions)}
    state, is_usable = run_traced(partial(_start, logdensity_fn), positions)
    if not isinstance(is_usable, jax.core.Tracer) and not is_usable.all():
        raise ValueError(
            f"Chains {np.flatnonzero(~to_host(is_usable)).tolist()} of initial_positions could "
            "never move, because the log density or its gradient is not finite there. Start them "
            "inside the support."
        )
    return kernel, params, state


def _log_step_sizes(step_size: PyTree, positions: PyTree) -> PyTree:
    def one_leaf(size: Any, leaf: Array) -> Array:
        if not isinstance(size, jax.core.Tracer) and not np.all(np.isfinite(size) & (size > 0)):
            raise ValueError(f"it holds {size}")
        return jnp.log(jnp.broadcast_to(jnp.asarray(size, leaf.dtype), leaf.shape[1:]))

    try:
        return jax.tree.map(one_leaf, jax.tree.broadcast(step_size, positions), positions)
    except (TypeError, ValueError) as error:
        shapes = jax.tree.map(lambda x: x.shape[1:], positions)
        raise ValueError(
            f"step_size={step_size!r} is unusable. Pass a positive number, or a pytree of them "
            f"that broadcasts to one position, which has the shapes {shapes}."
        ) from error


def _start(logdensity_fn: LogDensity, positions: PyTree) -> tuple[HmcState, Array]:
    def one_chain(position: PyTree) -> tuple[HmcState, Array]:
        state = state_at(logdensity_fn, position)
        return state, all_finite(state)

    return with_auto_axes(jax.vmap(one_chain), positions)


def _with_finite_cotangent(array: Array) -> Array:
    """The identity, which in reverse mode drops the NaN that a diverged trajectory sends back.

    Otherwise one chain would spoil the gradient of all. `custom_vjp` would forbid forward mode.
    """

    def drop_non_finite(_: Any, cotangent: Array) -> Array:
        return jnp.where(jnp.isfinite(cotangent), cotangent, 0)

    return lax.custom_linear_solve(lambda x: x, array, lambda _, x: x, drop_non_finite)


@dataclass(frozen=True)
class Hmc:
    """The kernel. It reads its log density anew at every call."""

    logdensity_fn: LogDensity
    num_integration_steps: int
    jitter: float

    def __call__(
        self, key: Array, state: HmcState, params: dict[str, PyTree] | None = None
    ) -> tuple[HmcState, HmcInfo]:
        if not isinstance(params, dict) or "log_step_size" not in params:
            raise TypeError(
                "This kernel needs params with a 'log_step_size'. Pass those that tunable_hmc or "
                "tune returned, as in sample_until(key, kernel, tuned.state, params=tuned.params)."
            )
        if is_eager():
            return run_traced(self, key, state, params)
        one_position = jax.tree.map(lambda x: x[0], state.position)
        require_alike("log_step_size", params["log_step_size"], "a position", one_position)
        flat = ravel_pytree(one_position)[0]
        shape = (len(state.logdensity), flat.size)
        momentum_key, uniform_key = jax.random.split(key)
        momentum = jax.random.normal(momentum_key, shape, flat.dtype)
        chance, *dice = jax.random.uniform(uniform_key, (3, shape[0]), flat.dtype)
        steps = jnp.exp(ravel_pytree(params["log_step_size"])[0].astype(flat.dtype))
        steps = self._step_factor(*dice)[:, None] * steps[None]
        state, steps = jax.tree.map(_with_finite_cotangent, (state, steps))
        return jax.vmap(self._transition)(state, momentum, steps, chance)

    def rein_in(
        self, params: dict[str, PyTree], state: HmcState, info: HmcInfo
    ) -> dict[str, PyTree]:
        """Shorten the steps that are too long in ways that the gradient of a jump cannot see.

        A coordinate that turns twice has passed its mirror point, beyond which the jump has poorer
        local maxima. And a chain that is stuck on a steep wall adds nothing to the gradient.
        """
        flat, unravel = ravel_pytree(params["log_step_size"])
        looping_share = jnp.mean(info.num_turns >= 2, axis=0, dtype=flat.dtype)
        slopes = as_matrix(state.logdensity_grad, 1, flat.dtype)
        is_steep = jnp.isfinite(slopes) & (jnp.abs(slopes) * jnp.exp(flat)[None] > _HARDEST_KICK)
        is_walled = jnp.any(is_steep & (info.accept_prob[:, None] < STUCK_RATE), axis=0)
        return {**params, "log_step_size": unravel(flat - jnp.where(is_walled, 1, looping_share))}

    def _step_factor(self, spread: Array, luck: Array) -> Array:
        usual = 1 + self.jitter * (2 * spread - 1)
        return jnp.where(luck < (_SHORT_SHARE if self.jitter else 0), _SHORTEST**spread, usual)

    def _transition(
        self, start: HmcState, momentum: Array, steps: Array, chance: Array
    ) -> tuple[HmcState, HmcInfo]:
        end, end_momentum, num_turns = integrate(
            self.logdensity_fn, self.num_integration_steps, start, momentum, steps
        )
        dtype = start.logdensity.dtype
        kinetic, end_kinetic = (jnp.sum(p**2).astype(dtype) / 2 for p in (momentum, end_momentum))
        error = (start.logdensity - end.logdensity) + (end_kinetic - kinetic)
        error = jnp.where(jnp.isfinite(error) & all_finite(end), error, jnp.inf)
        accept_prob = jnp.exp(-jnp.maximum(error, 0))
        is_accepted = chance.astype(dtype) < accept_prob
        state = jax.tree.map(partial(jnp.where, is_accepted), end, start)
        energy = jnp.where(is_accepted, end_kinetic, kinetic) - state.logdensity
        is_divergent = error > _DIVERGENT_ENERGY_ERROR
        info = HmcInfo(start.position, end.position, accept_prob, is_divergent, energy, num_turns)
        return state, info

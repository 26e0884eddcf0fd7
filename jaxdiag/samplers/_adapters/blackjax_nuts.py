"""BlackJAX's NUTS, and its window adaptation from its parts, since whole it cannot pause."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdiag._execute.sharded import with_auto_axes
from jaxdiag._sampling.sampler import Warmup, vmap_chains
from jaxdiag._util.optional import require
from jaxdiag._util.programs import run_compiled
from jaxdiag._util.trees import PyTree, all_finite, to_host
from jaxdiag.samplers._targets.density import TracedPartial


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Nuts:
    """BlackJAX's NUTS as a step for all chains. As a pytree its leaves are the density's data."""

    density: TracedPartial
    max_tree_depth: int = field(metadata={"static": True})

    is_traced = True

    def __call__(self, key: Array, state: Any, params: dict[str, Array]) -> tuple[Any, Any]:
        def step(key: Array, state: Any, params: dict[str, Array]) -> tuple[Any, Any]:
            kernel = nuts(logdensity, **params, max_num_doublings=self.max_tree_depth)
            return kernel.step(key, state)

        nuts, logdensity = require("blackjax", "blackjax").nuts, partial(_value, self.density)
        return vmap_chains(step)(key, state, params)

    def init(self, positions: PyTree) -> Any:
        """Under `jit` nothing can be raised. A chain that cannot start then fails the checks."""
        state, usable = run_compiled(with_auto_axes, (_first_state,), positions, self.density)
        if not isinstance(usable, jax.core.Tracer) and not to_host(usable).all():
            raise ValueError(
                "The log density or its gradient is not finite at initial_positions, in chains "
                f"{np.flatnonzero(~to_host(usable)).tolist()}. Start inside the support, and "
                "sample constrained parameters on an unconstrained scale."
            )
        return state


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WindowAdaptation(Warmup):
    """Its adaptation is the states of each chain's two estimators, and the count of steps."""

    num_steps: int = field(metadata={"static": True})
    rate: float = field(default=0.8, metadata={"static": True})

    def init(self, state: Any, params: Any) -> tuple[Any, dict[str, Array]]:
        return run_compiled(with_auto_axes, (_first_adaptation,), state.position)

    def update(self, adaptation: Any, params: Any, state: Any, stats: Any) -> tuple[Any, Any, Any]:
        (new_step_size, nudge, mean_step_size), (_, add_draw, new_mass) = _estimators(self.rate)
        window = require("blackjax.adaptation.window_adaptation", "blackjax")
        step_size, mass, count = adaptation
        is_slow, ends_window = window.build_schedule(self.num_steps)[count].astype(bool)

        def of_chain(step_size: Any, mass: Any, position: PyTree, acceptance: Array) -> Any:
            mass = lax.cond(is_slow, lambda: add_draw(mass, position), lambda: mass)
            step_size = nudge(step_size, acceptance)
            renewed = new_step_size(mean_step_size(step_size)), new_mass(mass)
            return jax.tree.map(partial(jnp.where, ends_window), renewed, (step_size, mass))

        seen = state.position, stats["acceptance_rate"]
        step_size, mass = jax.vmap(of_chain)(step_size, mass, *seen)
        is_last = count + 1 == self.num_steps
        size = jnp.where(is_last, mean_step_size(step_size), jnp.exp(step_size.log_step_size))
        return (step_size, mass, count + 1), _params(size, mass), state

    def done(self, adaptation: Any) -> Array:
        return adaptation[2] >= self.num_steps


@jax.custom_jvp
def _value(density: TracedPartial, position: PyTree) -> Array:
    """The log density, whose gradient BlackJAX will find to be the one that was traced."""
    return density(position)[0]


@_value.defjvp
def _value_and_change(point: tuple[TracedPartial, PyTree], change: Any) -> tuple[Array, Array]:
    value, gradient = point[0](point[1])
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(change[1]), strict=True)
    return value, jnp.asarray(sum(jnp.sum(g * x) for g, x in pairs), value.dtype)


def _estimators(rate: float) -> tuple[Any, Any]:
    """The `(init, update, final)` of the step size, and of the diagonal mass matrix."""
    adaptation = require("blackjax", "blackjax").adaptation
    step_size = adaptation.step_size.dual_averaging_adaptation(rate)
    return step_size, adaptation.mass_matrix.mass_matrix_adaptation(True)


def _params(step_size: Array, mass: Any) -> dict[str, Array]:
    return {"step_size": step_size, "inverse_mass_matrix": mass.inverse_mass_matrix}


def _first_state(positions: PyTree, density: TracedPartial) -> tuple[Any, Array]:
    init = partial(
        require("blackjax", "blackjax").nuts.init, logdensity_fn=partial(_value, density)
    )
    state = jax.vmap(init)(positions)
    return state, jax.vmap(all_finite)((state.logdensity, state.logdensity_grad))


def _first_adaptation(positions: PyTree) -> tuple[Any, dict[str, Array]]:
    def of_chain(position: PyTree) -> Any:
        return first_step_size(1.0), first_mass(sum(x.size for x in jax.tree.leaves(position)))

    (first_step_size, *_), (first_mass, *_) = _estimators(0.8)
    # Without weak types, which a step would change, so that the next slice compiled anew.
    step_size, mass = jax.tree.map(lambda x: x.astype(x.dtype), jax.vmap(of_chain)(positions))
    return (step_size, mass, jnp.int32(0)), _params(jnp.exp(step_size.log_step_size), mass)

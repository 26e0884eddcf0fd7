"""BlackJAX's window adaptation, put together from its parts, since whole it cannot pause."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxdiag._execute.sharded import with_auto_axes
from jaxdiag._sampling.programs import program
from jaxdiag._sampling.steps import vmap_chains
from jaxdiag._sampling.warming import Warm, Warmed, as_operand
from jaxdiag._util.optional import require
from jaxdiag._util.trees import PyTree, all_finite, to_host
from jaxdiag.samplers._density import TracedPartial, full_precision


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Nuts:
    """BlackJAX's NUTS as a step for all chains. As a pytree its leaves are the density's data."""

    density: TracedPartial
    max_tree_depth: int = field(metadata={"static": True})

    def __call__(self, key: Array, state: Any, params: dict[str, Array]) -> tuple[Any, Any]:
        return vmap_chains(self.step)(key, state, params)

    def init(self, position: PyTree) -> Any:
        return require("blackjax", "blackjax").nuts.init(position, partial(_value, self.density))

    def step(self, key: Array, state: Any, params: dict[str, Array]) -> tuple[Any, Any]:
        nuts, logdensity = require("blackjax", "blackjax").nuts, partial(_value, self.density)
        with full_precision():
            return nuts(logdensity, **params, max_num_doublings=self.max_tree_depth).step(
                key, state
            )


@jax.custom_jvp
def _value(density: TracedPartial, position: PyTree) -> Array:
    """The log density, whose gradient BlackJAX will find to be the one that was traced."""
    return density(position)[0]


@_value.defjvp
def _value_and_change(point: tuple[TracedPartial, PyTree], change: Any) -> tuple[Array, Array]:
    value, gradient = point[0](point[1])
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(change[1]), strict=True)
    return value, jnp.asarray(sum(jnp.sum(g * x) for g, x in pairs), value.dtype)


class Chain(NamedTuple):
    """The states of the kernel and of its two estimators. Checkpoints hold it."""

    kernel: Any
    step_size: Any
    mass: Any


def first_carry(nuts: Nuts, positions: PyTree) -> tuple[Chain, Array]:
    """Under `jit` nothing can be raised. A chain that cannot start then fails the checks."""
    carry, usable = _begin(nuts, positions)
    if not isinstance(usable, jax.core.Tracer) and not to_host(usable).all():
        raise ValueError(
            "The log density or its gradient is not finite at initial_positions, in chains "
            f"{np.flatnonzero(~to_host(usable)).tolist()}. Start inside the support, and sample "
            "constrained parameters on an unconstrained scale."
        )
    return carry


def warm_of(key: Array, nuts: Nuts, num_warmup: int, target_acceptance_rate: float) -> Warm:
    settings = nuts, num_warmup, target_acceptance_rate
    return lambda carry, steps: _slice(settings, key, carry, as_operand(steps))


def _estimators(rate: float) -> tuple[Any, Any]:
    """The `(init, update, final)` of the step size, and of the diagonal mass matrix."""
    adaptation = require("blackjax", "blackjax").adaptation
    step_size = adaptation.step_size.dual_averaging_adaptation(rate)
    return step_size, adaptation.mass_matrix.mass_matrix_adaptation(True)


@program
def _begin(nuts: Nuts, positions: PyTree) -> tuple[tuple[Chain, Array], Array]:
    (first_step_size, *_), (first_mass, *_) = _estimators(0.8)

    def one_chain(nuts: Nuts, position: PyTree) -> tuple[Chain, Array]:
        state = nuts.init(position)
        chain = Chain(state, first_step_size(1.0), first_mass(ravel_pytree(position)[0].size))
        return chain, all_finite((state.logdensity, state.logdensity_grad))

    chains, usable = with_auto_axes(
        lambda x, own: jax.vmap(partial(one_chain, own))(x), positions, nuts
    )
    return _strongly_typed((chains, jnp.int32(0))), usable


@program
def _slice(settings: tuple[Nuts, int, float], *operands: Any) -> Warmed:
    return with_auto_axes(partial(_adapt, *settings[1:]), *operands, settings[0])


def _adapt(total: int, rate: float, key: Array, carry: Any, steps: Array, nuts: Nuts) -> Warmed:
    (new_step_size, nudge, mean_step_size), (_, add_draw, new_mass) = _estimators(rate)
    schedule = require("blackjax.adaptation.window_adaptation", "blackjax").build_schedule(total)

    def end_window(chain: Chain) -> Chain:
        step_size = new_step_size(mean_step_size(chain.step_size))
        return Chain(chain.kernel, step_size, new_mass(chain.mass))

    def one_step(index: Array, key: Array, chain: Chain) -> tuple[Chain, None]:
        step_size, mass = jnp.exp(chain.step_size.log_step_size), chain.mass
        params = {"step_size": step_size, "inverse_mass_matrix": mass.inverse_mass_matrix}
        state, info = nuts.step(jax.random.fold_in(key, index), chain.kernel, params)
        is_slow, ends_window = schedule[index].astype(bool)
        mass = lax.cond(is_slow, lambda: add_draw(mass, state.position), lambda: mass)
        chain = Chain(state, nudge(chain.step_size, info.acceptance_rate), mass)
        return lax.cond(ends_window, end_window, lambda same: same, chain), None

    def all_chains(index: Array, chains: Chain) -> Chain:
        return vmap_chains(partial(one_step, index))(key, chains)[0]

    chains, done = carry
    end = jnp.minimum(done + steps, total)
    chains = _strongly_typed(lax.fori_loop(done, end, all_chains, chains))
    params = {
        "step_size": mean_step_size(chains.step_size),
        "inverse_mass_matrix": chains.mass.inverse_mass_matrix,
    }
    return Warmed((chains, end), end, jnp.int32(total), chains.kernel, params)


def _strongly_typed(tree: Any) -> Any:
    """Or a slice would change the types of its operands, and the next would compile anew."""
    return jax.tree.map(lambda x: lax.convert_element_type(x, x.dtype), tree)
